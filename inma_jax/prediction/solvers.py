"""The best linear predictor: by one matrix on a small grid, and with none on a large one."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core import loops
from inma_jax._numerics.dense import invert_definite, times
from inma_jax._numerics.fourier import filtered
from inma_jax._numerics.linear import restrict
from inma_jax.theory.covariance import Covariance

_REFINEMENTS = 2
_MOST_ITERATIONS = 2000
_HELD_OUT, _AT_ONCE = 4096, 256
_NEAR = [(i, j) for i in range(-2, 3) for j in range(-2, 3) if i or j]
_FAR = [(r * i, r * j) for r in (4, 8) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j]
_NEIGHBOURS = np.array([*_FAR, *_NEAR, (0, 0)], np.int32)


class Solved(NamedTuple):
    shift: Array
    """``C₂₁ C₁₁⁻¹ (x - λ)``, as a grid."""
    variance: Array
    """``diag(C₂₂ - C₂₁ C₁₁⁻¹ C₁₂)``, as a grid."""
    held_out: Array
    """The flat indices of observed cells that were each predicted from the others, or -1."""
    errors: Array
    error_variances: Array


def by_matrix(
    covariance: Covariance, gaps: Array, observed: Array, missing: Array, hidden: int
) -> Solved:
    """`gaps` is ``x - λ`` and 0 where missing; `hidden` is a bound on the `missing` cells."""
    seen, gaps = observed.ravel(), gaps.ravel()
    whole = covariance.among(*np.indices(observed.shape, np.int32).reshape(2, -1))
    among_seen = restrict(whole, seen)
    inverse = invert_definite(among_seen)[0]
    solution = times(inverse, gaps)
    for _ in range(_REFINEMENTS):
        solution += times(inverse, gaps - times(among_seen, solution))
    at = jnp.flatnonzero(missing, size=hidden)
    across = jnp.where(seen[None], whole[at], 0)
    weights = times(across, inverse)
    # The error variance of the weights as they are, in which their rounding hardly shows.
    left = jnp.diagonal(whole)[at] - jnp.sum(weights * (2 * across - times(weights, among_seen)), 1)
    variance = jnp.zeros_like(gaps).at[at].set(left).reshape(observed.shape)
    precision = jnp.diagonal(inverse)
    cells = jnp.where(seen, jnp.arange(seen.size, dtype=jnp.int32), -1)
    shift = times(whole, solution).reshape(observed.shape)
    return Solved(shift, variance, cells, solution / precision, 1 / precision)


def by_convolution(
    covariance: Covariance, gaps: Array, observed: Array, missing: Array, hidden: int
) -> Solved:
    """The same predictor. Its variance is that given 40 cells nearby, and so a little high."""
    shift = covariance.times(_conjugate_gradients(covariance, gaps, observed))
    local = functools.partial(_given_neighbours, covariance, gaps, observed)
    at = jnp.flatnonzero(missing, size=hidden)
    left = lax.map(local, at, batch_size=_AT_ONCE)[1]
    variance = jnp.zeros(gaps.size, gaps.dtype).at[at].set(left).reshape(gaps.shape)
    count = observed.sum()
    ranks = jnp.floor(jnp.arange(_HELD_OUT) * jnp.maximum(count / _HELD_OUT, 1)).astype(jnp.int32)
    cells = jnp.searchsorted(jnp.cumsum(observed.ravel()), ranks + 1).astype(jnp.int32)
    cells = jnp.where(ranks < count, cells, -1)
    return Solved(shift, variance, cells, *lax.map(local, cells, batch_size=_AT_ONCE))


def each_by_convolution(covariance: Covariance, gaps: Array, observed: Array) -> Solved:
    """The held-out errors of all the cells, each from 40 cells nearby, and nothing else."""
    local = functools.partial(_given_neighbours, covariance, gaps, observed)
    cells = jnp.arange(gaps.size, dtype=jnp.int32)
    errors = lax.map(local, cells, batch_size=_AT_ONCE)
    return Solved(0 * gaps, 0 * gaps, jnp.where(observed.ravel(), cells, -1), *errors)


def _conjugate_gradients(covariance: Covariance, gaps: Array, observed: Array) -> Array:
    """``C₁₁⁻¹ gaps``, or NaN if the iteration does not converge."""

    def multiply(grid: Array) -> Array:
        return jnp.where(observed, covariance.times(jnp.where(observed, grid, 0)), grid)

    # The preconditioner is the inverse for a complete stationary grid, at each cell's own scale.
    frozen = lax.stop_gradient(covariance)
    spectrum, shape = frozen.spectrum()
    scale = jnp.where(observed, lax.rsqrt(jnp.where(observed, frozen.variance, 1)), 0)
    shared = jnp.sum((scale * frozen.keep) ** 2) * jnp.maximum(spectrum, 0)
    inverse = 1 / (shared + jnp.sum(scale**2 * frozen.own) + 0.01 * observed.sum() + 1e-6)

    def precondition(grid: Array) -> Array:
        return scale * filtered(scale * grid, inverse, shape)

    def solve(multiply: Callable[[Array], Array], given: Array) -> Array:
        def advance(state: Any) -> Any:
            solution, rest, direction, size, count = state
            image = multiply(direction)
            step = size / jnp.sum(direction * image)
            rest -= step * image
            smoothed = precondition(rest)
            following = jnp.sum(rest * smoothed)
            turned = smoothed + following / size * direction
            return solution + step * direction, rest, turned, following, count + 1

        first = precondition(given)
        initial = jnp.sum(given * first)
        enough = initial * max((100 * jnp.finfo(given.dtype).eps) ** 2, 1e-20)
        solution, _, _, size, _ = loops.while_loop(
            lambda state: (state[3] > enough) & (state[4] < _MOST_ITERATIONS),
            advance,
            (jnp.zeros_like(given), given, first, initial, jnp.int32(0)),
        )
        return jnp.where(size <= enough, jnp.where(observed, solution, given), jnp.nan)

    return lax.custom_linear_solve(multiply, gaps, solve, symmetric=True)


def _given_neighbours(
    covariance: Covariance, gaps: Array, observed: Array, cell: Array
) -> tuple[Array, Array]:
    """A cell's gap less its prediction from observed cells nearby, and the error's variance."""
    rows, columns = gaps.shape
    s, t = cell // columns + _NEIGHBOURS[:, 0], cell % columns + _NEIGHBOURS[:, 1]
    inside = (s >= 0) & (s < rows) & (t >= 0) & (t < columns)
    s, t = jnp.clip(s, 0, rows - 1), jnp.clip(t, 0, columns - 1)
    used = (inside & observed[s, t]).at[-1].set(True)
    table = restrict(covariance.among(s, t, _NEIGHBOURS), used)
    table = jnp.concatenate([table, jnp.where(used, gaps[s, t], 0)[:, None]], axis=1)
    for _ in range(len(_NEIGHBOURS) - 1):  # Each step conditions the rest on one more cell.
        table = table[1:, 1:] - table[1:, :1] * (table[:1, 1:] / table[0, 0])
    return table[0, 1], table[0, 0]
