"""What an estimator knows of the data."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core.node import Node
from inma_jax.data.grids import Grid
from inma_jax.data.sample_moments import centre, lag_sums, lagged_products, pair_counts

Lags = tuple[tuple[int, int], ...]

_LEAST_KEEP = 1e-12
_LEAST_DISPERSION = 0.01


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
    def informative_cells(self) -> Array:
        """About how many cells differ from the commonest count, where that is few of them."""
        occupied = self.mean**2 / (self.variance + self.mean**2)
        return self.cells * occupied.clip(max=self.variance)


class FittedMean(NamedTuple):
    """Cell a has mean ``level · keep[a]``."""

    effects: Array
    level: Array
    keep: Array
    columns: Array
    """The directions in which the log of the mean was free, as grids."""


class Sample(NamedTuple):
    """Data, and the moments of the stationary field Y behind them.

    With weights ``w = √keep``, the residuals ``(x - mean) / w`` of two cells have covariance
    ``w[a] w[b] Cov(Y[a], Y[b])``, and a cell has ``(1 - w²) · level`` more with itself.
    """

    moments: Moments
    grid: Grid | None
    """``(pooled, rows, columns)``, or None where the moments are a target's."""
    mean: FittedMean | None = None
    """None where all cells have one mean, and every weight is 1."""

    def weights(self) -> Array:
        """0 where a cell is missing."""
        assert self.grid is not None
        if self.mean is None:
            return self.grid.mask.astype(float)
        return self.grid.mask * jnp.sqrt(jnp.maximum(self.mean.keep, _LEAST_KEEP))[None]

    def residuals(self) -> Array:
        assert self.grid is not None
        if self.mean is None:
            return centre(self.grid, counts=True)[2]
        gaps = self.grid.values.astype(float) - self.mean.level * self.mean.keep[None]
        return jnp.where(self.grid.mask, gaps / jnp.where(self.grid.mask, self.weights(), 1), 0)

    def pairs(self, lags: np.ndarray) -> Array:
        """``Σ w[a] w[b]`` over the pairs at each of the lags ``(n, 2)``."""
        assert self.grid is not None
        if self.mean is None:
            return pair_counts(self.grid, lags)
        return lagged_products(self.weights(), lags)

    def own_variance(self) -> Array:
        """``Σ (1 - w²) · level`` over the observed cells."""
        if self.mean is None:
            return jnp.zeros_like(self.moments.mean)
        return (self.moments.cells - jnp.sum(self.weights() ** 2)) * self.mean.level


def as_lag_tuples(lags: np.ndarray) -> Lags:
    return tuple((k, l) for k, l in lags.tolist())


def sample_of(grid: Grid, lags: np.ndarray) -> Sample:
    """Grids ``(pooled, rows, columns)`` with their moments, which are NaN unless counts vary.

    On one complete grid the ACF is `sample_acf`, which the edges shrink a little. That is the
    paper's estimator. Missing cells are allowed for in full, so they shrink it no further, and
    the edges' effect is divided by the number of grids, so that pooling is consistent.
    """
    sums = lag_sums(grid, lags, counts=True)
    usable = ~jnp.isnan(sums.mean) & (sums.squares > 0)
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


def sample_about(mean: FittedMean, solved: Array, grid: Grid, lags: np.ndarray) -> Sample:
    """As `sample_of`, from the residuals about a mean that varies."""
    cells, level, deviations = centre(grid, counts=True)
    usable = solved & ~jnp.isnan(level) & jnp.any(deviations != 0)
    bare = Sample(Moments.unchecked(cells=cells), grid, mean)
    residuals, pairs = bare.residuals(), bare.pairs(lags)
    # Each effect takes up the variance of one cell.
    effects = jnp.any(mean.columns != 0, axis=(1, 2)).sum(dtype=cells.dtype)
    freedom, usable = jnp.maximum(cells - effects, 1), usable & (cells >= 2 * effects)
    squares = jnp.sum(residuals**2) * cells / freedom - bare.own_variance()
    total = jnp.where(usable, jnp.sum(bare.weights() ** 2), 1)
    variance = jnp.maximum(squares / total, _LEAST_DISPERSION * mean.level)
    acf = lagged_products(residuals, lags) / (jnp.where(pairs > 0, pairs, 1) * variance)
    moments = Moments.unchecked(
        mean=jnp.where(usable, mean.level, jnp.nan),
        variance=jnp.where(usable, variance, jnp.nan),
        acf=jnp.where(usable & (pairs > 0), acf, jnp.nan),
        cells=cells,
        lags=as_lag_tuples(lags),
    )
    return bare._replace(moments=moments)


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
