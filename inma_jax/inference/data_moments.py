"""The moments of a data set as the estimators use them."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax.inference.estimators.base import Moments
from inma_jax.inference.grids import Grid
from inma_jax.inference.sample_moments import lag_sums


def data_moments(grid: Grid, lags: np.ndarray) -> Moments:
    """The moments of grids ``(pooled, rows, columns)``, or NaN unless they are varying counts.

    On one complete grid the ACF is `sample_acf`, which the edges shrink a little. That is the
    paper's estimator. Missing cells are allowed for in full, so they shrink it no further, and
    the edges' effect is divided by the number of grids, so that pooling is consistent.
    """
    sums = lag_sums(grid, lags)
    counts = grid.values >= 0
    if jnp.issubdtype(grid.values.dtype, jnp.floating):
        # In float32, the largest counts round up to 2**31.
        counts &= (grid.values == jnp.floor(grid.values)) & (grid.values <= 2.0**31)
    usable = jnp.all(counts) & (sums.squares > 0)
    # NaN enters last: a factor or a divisor that is NaN would spoil a whole batch's gradient.
    cells, squares = jnp.where(usable, sums.cells, 2), jnp.where(usable, sums.squares, 1)
    per_pair = (sums.products / jnp.maximum(sums.pairs, 1)) / (squares / cells)
    acf = per_pair * (1 - _lost_to_edges(grid, lags) / len(grid.values))
    moments = sums.mean, squares / (cells - 1), jnp.where(sums.pairs > 0, acf, jnp.nan)
    return Moments(*(jnp.where(usable, moment, jnp.nan) for moment in moments))


def _lost_to_edges(grid: Grid, lags: np.ndarray) -> Array | np.ndarray:
    """The share of cells with no partner at each lag, in the box around the observed cells."""
    if grid.observed is None:
        return 1 - np.prod(1 - abs(lags) / np.array(grid.values.shape[1:]), axis=-1)
    extents = jnp.stack([_extent(grid.observed.any(axis)) for axis in (2, 1)], axis=-1)
    kept = jnp.prod(jnp.maximum(1 - abs(lags)[None] / extents[:, None], 0), axis=-1)
    cells = grid.observed.sum(axis=(1, 2))
    return 1 - jnp.sum(kept * cells[:, None], axis=0) / jnp.maximum(cells.sum(), 1)


def _extent(occupied: Array) -> Array:
    return occupied.shape[1] - occupied.argmax(axis=1) - occupied[:, ::-1].argmax(axis=1)
