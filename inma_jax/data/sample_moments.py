"""Sample moments of grids with missing cells: the mean, sums at lags, and frequencies.

Grids are measured from one of their own cells, so no shift of the counts costs any digits.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core.compilation import jit
from inma_jax._core.contexts import any_sharding, standard_promotion, vary_alike
from inma_jax._core.loops import over_axes
from inma_jax._numerics.fourier import lagged_sums
from inma_jax.data.grids import Grid, as_relative_grid
from inma_jax.model.lags import as_lags

_MOST_UNROLLED_LAGS, _MOST_DIRECT_LAGS = 13, 128
# One pass adds in order, which loses more to rounding than `jnp.sum` does on long arrays.
_LONGEST_IN_ONE_PASS = 4096


@standard_promotion
def sample_acf(x: Any, lags: Any) -> Array:
    """The sum of centred products over the pairs at each lag, over the sum of centred squares.

    Missing cells drop out of every sum. The result has the leading axes of `x`, then those of
    `lags`. It is NaN for a constant grid, and 0 at a lag with no pairs.

    >>> print(inma.sample_acf([[1, 2, 3], [4, 5, 6]], [(0, 1), (1, 0)]))
    [ 0.514 -0.271]
    """
    grid, lags = as_relative_grid(x), as_lags(lags)
    flat = lags.reshape(-1, 2)
    static = tuple(map(tuple, flat.tolist())) if isinstance(flat, np.ndarray) else None
    return _sample_acf(grid, flat, static).reshape(*grid.values.shape[:-2], *lags.shape[:-1])


@jit(static_argnums=2)
@any_sharding
def _sample_acf(grid: Grid, lags: Array, static_lags: Any) -> Array:
    def one(grid: Grid) -> Array:
        sums = lag_sums(rescaled(grid), np.array(static_lags) if static_lags else lags)
        return _quotient(sums.products, sums.squares)

    return over_axes(one, grid.values.ndim - 2)(grid)


class LagSums(NamedTuple):
    """Sums over the observed cells of one grid, or of several pooled, centred by their mean."""

    cells: Array
    mean: Array
    squares: Array
    products: Array
    """``(lags,)``"""
    pairs: Array
    """``(lags,)``: how many pairs of observed cells each lag has."""


def lag_sums(grid: Grid, lags: Any, *, counts: bool = False) -> LagSums:
    """The sums at lags ``(n, 2)``. Leading axes of `grid` are pooled; `counts` is `centre`'s."""
    cells, mean, deviations = centre(grid, counts=counts)
    if isinstance(lags, np.ndarray) and 0 < len(lags) < _MOST_UNROLLED_LAGS:
        sums = lagged_products(deviations, np.pad(lags, ((1, 0), (0, 0))))
        squares, products = sums[0], sums[1:]
    else:
        squares, products = jnp.sum(deviations**2), lagged_products(deviations, lags)
    return LagSums(cells, mean, squares, products, pair_counts(grid, lags))


def centre(grid: Grid, *, counts: bool = False) -> tuple[Array, Array, Array]:
    """The number of observed cells, their mean, and deviations from it, 0 where missing.

    With `counts`, the mean is NaN unless every cell holds a count.
    """
    values, mask = grid.values, grid.mask
    # Measured from one of its own cells, a constant grid is exactly 0 however its mean rounds.
    anchor = _first_observed(grid)
    # The difference of two counts cannot wrap around, which spares the work of allowing for it.
    gaps = (values - anchor).astype(float) if counts else _difference(values, anchor)
    shifted = jnp.where(mask, gaps, 0)
    cells = jnp.asarray(values.size, float) if grid.observed is None else jnp.sum(mask, dtype=float)
    total, *faults = _sums_of([shifted, *[_is_no_count(values).astype(float)] * counts])
    offset = _quotient(total, cells)
    mean = jnp.where(sum(faults) > 0, jnp.nan, anchor.astype(float) + offset)
    return cells, mean, jnp.where(mask, shifted - offset, 0)


def rescaled(grid: Grid) -> Grid:
    """`grid` up to a shift and a scale, such that its squares neither overflow nor vanish."""
    if not jnp.issubdtype(grid.values.dtype, jnp.floating):
        return grid
    halves = jnp.where(grid.mask, _difference(grid.values / 2, _first_observed(grid) / 2), 0)
    exponent = jnp.frexp(jnp.max(jnp.abs(lax.stop_gradient(halves))))[1]
    return Grid(halves * jnp.ldexp(1.0, -jnp.clip(exponent, -120, 120)), grid.observed)


def pair_counts(grid: Grid, lags: Any) -> Array:
    """The pairs of observed cells at each of the lags ``(n, 2)``, over all leading axes."""
    if grid.observed is not None:
        return jnp.round(lagged_products(grid.observed.astype(float), lags))
    *pooled, rows, columns = grid.values.shape
    room = jnp.maximum(np.array([[rows, columns]]) - abs(lags), 0).astype(float)
    return room[:, 0] * room[:, 1] * float(np.prod(pooled))


def lagged_products(x: Array, lags: Any) -> Array:
    """``Σ x[s,t] x[s-k,t-l]`` over the pairs inside the grid, for each of the lags ``(n, 2)``."""
    if isinstance(lags, np.ndarray) and len(lags) > _MOST_DIRECT_LAGS:
        return lagged_sums(x, lags)
    # With margins of zeros between its rows, x is one flat array and a lag is one offset in it.
    shape, concrete = np.array(x.shape[-2:]), isinstance(lags, np.ndarray)
    lags = lags.clip(-shape[None], shape[None])
    reach = np.abs(lags).max(axis=0, initial=0) if concrete else shape
    flat = jnp.pad(x, [(0, 0)] * (x.ndim - 2) + [(0, reach[0] + 1), (0, reach[1])]).ravel()
    width = int(shape[1] + reach[1])
    offsets, size = abs(lags[:, 0] * width + lags[:, 1]), flat.size - int(reach @ [width, 1])

    def at(offset: Array) -> Array:
        return jnp.sum(lax.dynamic_slice_in_dim(flat, offset, size) * flat[:size])

    if concrete and 0 < len(lags) <= _MOST_UNROLLED_LAGS:
        return _sums_of([flat[offset : offset + size] * flat[:size] for offset in offsets.tolist()])
    return lax.map(at, jnp.asarray(offsets))


def frequencies(grid: Grid, max_count: int) -> Array:
    """How many observed cells hold each count from 0 to `max_count`."""
    counts, seen = grid.values.astype(jnp.int32).ravel(), grid.mask.astype(jnp.int32).ravel()
    return jnp.bincount(counts, seen, length=max_count + 1)


def _quotient(numerator: Array, denominator: Array) -> Array:
    """NaN where the denominator is 0, but with no NaN in a gradient that a batch may share."""
    zero = denominator == 0
    return jnp.where(zero, jnp.nan, numerator / jnp.where(zero, 1, denominator))


def _is_no_count(values: Array) -> Array:
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return values < 0
    # In float32, the largest counts round up to 2**31.
    return (values < 0) | (values != jnp.floor(values)) | (values > 2.0**31)


def _first_observed(grid: Grid) -> Array:
    first = 0 if grid.observed is None else jnp.argmax(grid.observed)
    return lax.stop_gradient(grid.values.ravel()[first])


def _difference(values: Array, anchor: Array) -> Array:
    """``values - anchor`` in floats. Integers are subtracted exactly, and only then rounded."""
    if not jnp.issubdtype(values.dtype, jnp.integer):
        return values.astype(float) - anchor.astype(float)
    # A gap that wraps around is right once it is read as unsigned.
    gap = jnp.maximum(values, anchor) - jnp.minimum(values, anchor)
    size = gap.astype(f"uint{8 * gap.dtype.itemsize}").astype(float)
    return jnp.where(values < anchor, -size, size)


def _sums_of(arrays: Sequence[Array]) -> Array:
    """The sum of each of these floating arrays, which have one shape and one type.

    On a CPU, XLA writes out the terms of a lone sum before it adds them. It computes those of a
    joint reduction as it goes, which is several times quicker for a batch of small grids.
    """
    if len(arrays) == 1 or arrays[0].size > _LONGEST_IN_ONE_PASS:
        return jnp.stack([jnp.sum(x) for x in arrays])
    return _in_one_pass(vary_alike([x.ravel() for x in arrays]))


@jax.custom_jvp
def _in_one_pass(arrays: list[Array]) -> Array:
    zeros = [np.zeros((), x.dtype) for x in arrays]
    return jnp.stack(lax.reduce(arrays, zeros, lambda a, b: list(map(lax.add, a, b)), [0]))


@_in_one_pass.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _in_one_pass(*primals), jnp.stack([jnp.sum(x) for x in tangents[0]])
