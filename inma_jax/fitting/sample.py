"""What an estimator knows of the data."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core.node import Node
from inma_jax.data.grids import Grid
from inma_jax.data.sample_moments import lag_sums

Lags = tuple[tuple[int, int], ...]


class Moments(Node):
    """The moments to match: the data's, or a target's."""

    mean: Array
    variance: Array
    acf: Array
    cells: Array
    """How many cells they come from; infinite for a target."""
    lags: Lags
    """The lags of `acf`."""

    _static = ("lags",)

    @property
    def lag_array(self) -> np.ndarray:
        return np.array(self.lags, np.int32).reshape(-1, 2)

    @property
    def is_usable(self) -> Array:
        return jnp.isfinite(self.mean + self.acf.sum())

    @property
    def informative_cells(self) -> Array:
        """About how many cells differ from the commonest count, where that is few of them."""
        occupied = self.mean**2 / (self.variance + self.mean**2)
        return self.cells * jnp.minimum(self.variance, occupied)


class Sample(NamedTuple):
    moments: Moments
    grid: Grid | None
    """``(pooled, rows, columns)``, or None where the moments are a target's."""


def as_lag_tuples(lags: np.ndarray) -> Lags:
    return tuple((k, l) for k, l in lags.tolist())


def sample_of(grid: Grid, lags: np.ndarray) -> Sample:
    """Grids ``(pooled, rows, columns)`` with their moments, which are NaN unless counts vary.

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
    moments = Moments.unchecked(
        mean=jnp.where(usable, sums.mean, jnp.nan),
        variance=jnp.where(usable, squares / (cells - 1), jnp.nan),
        acf=jnp.where(usable & (sums.pairs > 0), acf, jnp.nan),
        cells=sums.cells,
        lags=as_lag_tuples(lags),
    )
    return Sample(moments, grid)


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
