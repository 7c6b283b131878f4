"""The covariance of all the cells of a grid, held as a table of lags and not as a matrix."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from inma_jax._numerics.fourier import filtered, kernel_spectrum, quick_shape
from inma_jax.model.lags import at_lags


class Covariance(NamedTuple):
    """``Cov(X[a], X[b]) = scale[a] scale[b] γ(a - b)``, plus ``own[a]`` where a = b."""

    table: Array
    """γ, laid out like `lag_grid`, at the lags that the grid has."""
    scale: Array
    own: Array
    """The part of each cell's variance that no other cell shares."""
    mean: Array

    @property
    def variance(self) -> Array:
        rows, columns = self.table.shape
        return self.scale**2 * self.table[rows // 2, columns // 2] + self.own

    def at_lags(self, k: Any, l: Any) -> Array:
        """γ, which is 0 beyond the table."""
        return at_lags(self.table, k, l)

    def spectrum(self) -> tuple[Array, tuple[int, ...]]:
        """The transform of γ, and the padded shape that it is for."""
        shape = quick_shape(self.scale.shape, tuple(n // 2 for n in self.table.shape))
        return kernel_spectrum(self.table, shape), shape

    def times(self, grid: Array) -> Array:
        """The product of the covariance matrix with one grid of values."""
        return self.scale * filtered(self.scale * grid, *self.spectrum()) + self.own * grid

    def among(self, rows: Array, columns: Array, offsets: Any = None) -> Array:
        """The covariance matrix of these cells. Their static `offsets` spare looking lags up."""
        scale = self.scale[rows, columns]
        s, t = (jnp.asarray(rows), jnp.asarray(columns)) if offsets is None else offsets.T
        lagged = self.at_lags(s[:, None] - s[None], t[:, None] - t[None])
        return scale[:, None] * scale[None] * lagged + jnp.diag(self.own[rows, columns])
