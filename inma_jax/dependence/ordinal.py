"""Tests by the spatial ordinal patterns of Weiß and Kim (2024)."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from inma_jax._core.compilation import own_kernel
from inma_jax.dependence.scores import Arrangement, Lags, Score, normal_score
from inma_jax.model.lags import paired


class _TypeShares(NamedTuple):
    excess: tuple[Array, Array, Array]
    """``p_i - 1/3`` for the three types."""
    blocks: Array
    """How many blocks have all four cells."""
    sides: Array
    """How many pairs of those blocks share a side."""


@dataclasses.dataclass(frozen=True)
class _Contrast:
    """The statistic ``Σ weights[i] (p_i - 1/3)`` of the three types' shares.

    Over N complete blocks, of which E pairs share a side, its null variance is
    ``(alone + shared · E / 2N) / N``. Blocks that share only a corner are uncorrelated.
    """

    weights: tuple[int, int, int]
    alone: float
    shared: float

    def __call__(self, field: Arrangement, lags: Lags) -> Score:
        lag = abs(lags[0][0]), abs(lags[0][1])  # A mirror image has the same type.
        if lag not in field.type_shares:
            field.type_shares[lag] = _type_shares(field, lag)
        excess, blocks, sides = field.type_shares[lag]
        statistic = jnp.asarray(sum(w * p for w, p in zip(self.weights, excess, strict=True)))
        variance = (self.alone + self.shared * sides / (2 * blocks)) / blocks
        return normal_score(statistic, jnp.zeros_like(statistic), variance, blocks > 0)


TAU_HAT = _Contrast((1, 0, 0), 2 / 9, 1 / 45)
KAPPA_HAT = _Contrast((0, 1, -1), 2 / 3, 1 / 9)
TAU_TILDE = _Contrast((0, 0, 1), 2 / 9, 2 / 45)
KAPPA_TILDE = _Contrast((1, -1, 0), 2 / 3, 2 / 45)
CONTRASTS = TAU_HAT, KAPPA_HAT, TAU_TILDE, KAPPA_TILDE


def _type_shares(field: Arrangement, lag: tuple[int, int]) -> _TypeShares:
    """A block ``[[a, b], [c, d]]`` has type ``1 + [(a<b) ≠ (c<d)] + [(a<c) ≠ (b<d)]``."""
    complete, blocks, sides = _complete_blocks(field, lag)
    # Flat corners make one long loop, which vectorises where many short rows do not.
    b, c = lag[1], lag[0] * field.deviations.shape[1]
    a, d, size = 0, b + c, field.ranks.size - b - c

    def types_less_two(ranks: Array, words: Array, complete: Array) -> Array:
        def less(i: int, j: int) -> Array:
            first, second = slice(i, i + size), slice(j, j + size)
            tied = ranks[first] == ranks[second]
            return (ranks[first] < ranks[second]) | (tied & (words[first] < words[second]))

        across, down = less(a, b) != less(c, d), less(a, c) != less(b, d)
        return (across.astype(float) + down - 1) * complete

    counted = jnp.pad(complete, [(0, 0), (0, lag[1])]).ravel()[:size].astype(float)
    types = own_kernel(types_less_two, field.ranks, field.tie_breakers, counted)
    difference, total = jnp.sum(types), jnp.sum(types**2)
    counts = (total - difference) / 2, blocks - total, (total + difference) / 2
    first, second, third = ((3 * count - blocks) / (3 * blocks) for count in counts)
    return _TypeShares((first, second, third), blocks, sides)


def _complete_blocks(field: Arrangement, lag: tuple[int, int]) -> tuple[Array, Array, Array]:
    """Which blocks have all four cells, how many do, and how many pairs of those share a side."""
    if field.observed is None:
        m, n = field.deviations.shape[0] - lag[0], field.deviations.shape[1] - lag[1]
        sides = max(m - lag[0], 0) * n + m * max(n - lag[1], 0)
        return jnp.ones((m, n), bool), jnp.asarray(float(m * n)), jnp.asarray(float(sides))

    def both(present: Array, step: tuple[int, int]) -> Array:
        return jnp.logical_and(*paired(present, step))

    down, across = (lag[0], 0), (0, lag[1])
    complete = both(both(field.observed, down), across)
    shared = jnp.sum(both(complete, down)) + jnp.sum(both(complete, across))
    return complete, jnp.sum(complete).astype(float), shared.astype(float)
