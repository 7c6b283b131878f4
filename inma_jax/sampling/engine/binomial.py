"""Binomial draws with no table, where each cell has its own trials and probability.

A small mean is drawn by inversion, and any other by Hörmann's (1993) transformed rejection.
All of it needs x64.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from inma_jax._core import loops
from inma_jax.sampling.engine.logarithms import log_growth, stirling_error
from inma_jax.sampling.engine.words import Cells, uniforms_by_cell

STREAMS_A_DRAW = 64
"""Over two thirds of all attempts succeed, so these are never used up."""

_LEAST_MEAN_FOR_REJECTION = 32
# Below that mean, a count of 104 has a chance under 1e-23.
_MOST_INVERTED, _STEPS_A_ROUND = 104, 8


def draw_binomials(cells: Cells, stream: Any, trials: Array, prob: Array) -> Array:
    """int32 draws from the streams that begin at `stream`, flat in the order of `words_by_cell`."""
    rarer = jnp.minimum(prob, 1 - prob)
    small = trials * rarer < _LEAST_MEAN_FOR_REJECTION
    counts = invert(uniforms_by_cell(cells, stream)[0], jnp.where(small, trials, 0), rarer)
    hat = Hat.over(trials, rarer)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tries, counts = state
        count, accepted = hat.attempt(*uniforms_by_cell(cells, stream + tries))
        return tries + 1, jnp.where((counts < 0) & accepted, count, counts)

    def pending(state: tuple[Array, Array]) -> Array:
        return (state[0] < STREAMS_A_DRAW) & jnp.any(state[1] < 0)

    counts = loops.while_loop(pending, attempt, (jnp.uint32(1), jnp.where(small, counts, -1)))[1]
    return jnp.where(prob > 0.5, trials - counts, counts).astype(jnp.int32)


def invert(u: Array, trials: Array, prob: Array) -> Array:
    """How many of the probabilities of 0, 1, 2 … can be taken from `u` in turn."""
    odds = prob / (1 - prob)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, chance, rest, count = state
        for _ in range(_STEPS_A_ROUND):
            rest -= chance
            count += rest > 0
            chance *= (trials - k) * odds * (1 / (k + 1))
            k += 1
        return k, chance, rest, count

    def pending(state: tuple[Array, ...]) -> Array:
        return (state[0] < _MOST_INVERTED) & jnp.any(state[2] > 0)

    none = jnp.exp(trials * log_growth(1.0, -prob))
    start: tuple[Array, ...] = jnp.float64(0), none, u, jnp.zeros_like(u)
    return jnp.minimum(loops.while_loop(pending, advance, start)[3], trials)


class Hat(NamedTuple):
    """A bound on a binomial pmf with a probability of at most 1/2 and a mean of at least 10."""

    trials: Array
    prob: Array
    deviation: Array
    mode: Array
    tilt: Array
    """The part of ``log P(k) / P(mode)`` that is linear in k."""
    errors: Array
    """Those of Stirling's formula at the mode."""

    @classmethod
    def over(cls, n: Array, p: Array) -> "Hat":
        m = jnp.floor((n + 1) * p)
        tilt = log_growth((1 - p) * (m + 1), p * (n + 2) - (m + 1))
        errors = stirling_error(m) + stirling_error(n - m)
        return cls(n, p, jnp.sqrt(n * p * (1 - p)), m, tilt, errors)

    @property
    def width(self) -> Array:
        """Hörmann's b."""
        return 1.15 + 2.53 * self.deviation

    def attempt(self, u: Array, v: Array) -> tuple[Array, Array]:
        """The count that two uniforms propose, and whether it is accepted."""
        count, height = self.propose(u)
        return count, (count >= 0) & (count <= self.trials) & (v * height <= self.ratio(count))

    def is_sure(self, u: Array, v: Array) -> Array:
        """Hörmann's squeeze: most of the attempts that are accepted, told with no logarithm."""
        return (abs(u - 0.5) <= 0.43) & ((0.92 - v) * self.width >= 4.2)

    def propose(self, u: Array) -> tuple[Array, Array]:
        """The count at quantile `u`, and the bound there as a multiple of the mode's chance."""
        b = self.width
        a = -0.0873 + 0.0248 * b + 0.01 * self.prob
        edge = jnp.minimum(u, 1 - u)
        count = jnp.floor((2 * a / edge + b) * (u - 0.5) + self.trials * self.prob + 0.5)
        return count, (2.83 + 5.1 / b) * self.deviation / (a / edge**2 + b)

    def ratio(self, k: Array) -> Array:
        """``P(k) / P(mode)`` for k from 0 to `trials`, in a form with no large terms to cancel."""
        n, m = self.trials, self.mode
        hits = (k + 0.5) * log_growth(m + 1, k - m) + stirling_error(k)
        misses = (n - k + 0.5) * log_growth(n - m + 1, m - k) + stirling_error(n - k)
        return jnp.exp((k - m) * self.tilt + self.errors - hits - misses)
