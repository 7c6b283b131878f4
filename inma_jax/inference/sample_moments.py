"""Sample moments of grids with missing cells."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax.inference.grids import Grid, as_grid
from inma_jax.model.batches import over_axes
from inma_jax.model.lags import as_lags

_MOST_UNROLLED_LAGS = 12


class LagSums(NamedTuple):
    """Sums over the observed cells of one grid, or of several pooled, centred by their mean."""

    cells: Array
    mean: Array
    squares: Array
    products: Array
    """``(lags,)``"""
    pairs: Array
    """``(lags,)``: how many pairs of observed cells each lag has."""


def sample_acf(x: Any, lags: Any) -> Array:
    """The sum of centred products over the pairs at each lag, over the sum of centred squares.

    Missing cells drop out of every sum. The result has the leading axes of `x`, then those of
    `lags`. It is NaN for a constant grid, and 0 at a lag with no pairs.

    >>> print(inma.sample_acf([[1, 2, 3], [4, 5, 6]], [(0, 1), (1, 0)]))
    [ 0.514 -0.271]
    """
    grid, lags = as_grid(x, counts=False), as_lags(lags)
    flat = lags.reshape(-1, 2)
    static = tuple(map(tuple, flat.tolist())) if isinstance(flat, np.ndarray) else None
    return _sample_acf(grid, flat, static).reshape(*grid.values.shape[:-2], *lags.shape[:-1])


@functools.partial(jax.jit, static_argnums=2)
def _sample_acf(grid: Grid, lags: Array, static_lags: Any) -> Array:
    def one(grid: Grid) -> Array:
        sums = lag_sums(grid, np.array(static_lags) if static_lags else lags)
        return sums.products / sums.squares

    return over_axes(one, grid.values.ndim - 2)(grid)


def centre(grid: Grid) -> tuple[Array, Array, Array]:
    """The number of observed cells, their mean, and deviations from it, 0 where missing."""
    values, mask = grid.values.astype(float), grid.mask
    cells = jnp.asarray(values.size, float) if grid.observed is None else jnp.sum(mask, dtype=float)
    # Measured from one of its own cells, a constant grid is exactly 0 however its mean rounds.
    first = 0 if grid.observed is None else jnp.argmax(mask)
    anchor = jax.lax.stop_gradient(values.ravel()[first])
    shifted = jnp.where(mask, values - anchor, 0)
    offset = jnp.sum(shifted) / cells
    return cells, anchor + offset, jnp.where(mask, shifted - offset, 0)


def lag_sums(grid: Grid, lags: Any) -> LagSums:
    """The sums at lags ``(n, 2)``. Leading axes of `grid` are pooled."""
    cells, mean, deviations = centre(grid)
    products = lagged_products(deviations, lags)
    return LagSums(cells, mean, jnp.sum(deviations**2), products, pair_counts(grid, lags))


def pair_counts(grid: Grid, lags: Any) -> Array:
    """The pairs of observed cells at each of the lags ``(n, 2)``, over all leading axes."""
    if grid.observed is not None:
        return lagged_products(grid.observed.astype(float), lags)
    *pooled, rows, columns = grid.values.shape
    room = jnp.maximum(np.array([[rows, columns]]) - abs(lags), 0).astype(float)
    return room[:, 0] * room[:, 1] * float(np.prod(pooled))


def lagged_products(x: Array, lags: Any) -> Array:
    """``Σ x[s,t] x[s-k,t-l]`` over the pairs inside the grid, for each of the lags ``(n, 2)``."""
    # With margins of zeros between its rows, x is one flat array and a lag is one offset in it.
    shape, concrete = np.array(x.shape[-2:]), isinstance(lags, np.ndarray)
    lags = lags.clip(-shape[None], shape[None])
    reach = np.abs(lags).max(axis=0, initial=0) if concrete else shape
    flat = jnp.pad(x, [(0, 0)] * (x.ndim - 2) + [(0, reach[0] + 1), (0, reach[1])]).ravel()
    width = int(shape[1] + reach[1])
    offsets, size = abs(lags[:, 0] * width + lags[:, 1]), flat.size - int(reach @ [width, 1])

    def at(offset: Any) -> Array:
        return jnp.sum(jax.lax.dynamic_slice_in_dim(flat, offset, size) * flat[:size])

    if concrete and 0 < len(lags) <= _MOST_UNROLLED_LAGS:
        return jnp.stack([at(offset) for offset in offsets])
    return jax.lax.map(at, jnp.asarray(offsets))


def paired(x: Any, lag: Any) -> tuple[Any, Any]:
    """``x[s,t]`` and ``x[s-k,t-l]`` over all pairs inside the grid, for one concrete lag."""

    def part(shift: int, length: int) -> slice:
        return slice(max(shift, 0), max(length + min(shift, 0), 0))

    (k, l), (rows, columns) = map(int, lag), x.shape[-2:]
    return x[..., part(k, rows), part(l, columns)], x[..., part(-k, rows), part(-l, columns)]
