"""The covariance of all the cells of a grid, held as a table of lags and not as a matrix."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._numerics.dense import times
from inma_jax._numerics.fourier import filtered, kernel_spectrum, quick_shape
from inma_jax.model.fields import INMA, Thinned
from inma_jax.theory.moments import inma_acvf_table, inma_variance, own_variance, thinned_mean


class Covariance(NamedTuple):
    """``Cov(X[a], X[b]) = keep[a] keep[b] γ(a - b)``, plus ``own[a]`` where a = b."""

    table: Array
    """γ, laid out like `lag_grid`, at the lags that the grid has."""
    keep: Array
    own: Array
    """The variance that the last thinning and the added count give to each cell."""
    mean: Array

    @classmethod
    def of(cls, model: INMA | Thinned, shape: tuple[int, ...]) -> "Covariance":
        if not isinstance(model, Thinned):
            keep = jnp.ones(shape, model.beta.dtype)
            model = Thinned.unchecked(field=model, keep=keep, added=None)
        table = inma_acvf_table(model.field)
        i, j = (max(q - n + 1, 0) for q, n in zip(model.field.order, shape, strict=True))
        table = table[i : len(table) - i, j : table.shape[1] - j]
        return cls(table, model.keep, own_variance(model), thinned_mean(model))

    @property
    def variance(self) -> Array:
        rows, columns = self.table.shape
        return self.keep**2 * self.table[rows // 2, columns // 2] + self.own

    def spectrum(self) -> tuple[Array, tuple[int, ...]]:
        """The transform of γ, and the padded shape that it is for."""
        shape = quick_shape(self.keep.shape, tuple(n // 2 for n in self.table.shape))
        return kernel_spectrum(self.table, shape), shape

    def times(self, grid: Array) -> Array:
        """The product of the covariance matrix with one grid of values."""
        return self.keep * filtered(self.keep * grid, *self.spectrum()) + self.own * grid

    def among(self, rows: Array, columns: Array, offsets: Any = None) -> Array:
        """The covariance matrix of these cells. Their static `offsets` spare looking lags up."""
        keep = self.keep[rows, columns]
        s, t = (jnp.asarray(rows), jnp.asarray(columns)) if offsets is None else offsets.T
        lagged = at_lags(self.table, s[:, None] - s[None], t[:, None] - t[None])
        return keep[:, None] * keep[None] * lagged + jnp.diag(self.own[rows, columns])


def mirrored_acvf(model: INMA) -> Array:
    """γ at the lags ``0 ≤ k, l ≤ order``, for a centred window that is its own mirror image.

    The window's transform is then a sum of cosines over one quadrant, and so is that of its
    square. The coupling must have a `pair_factor`.
    """
    law, factor, (i, j) = model.innovations, model.thinning.pair_factor, model.origin
    assert factor is not None
    down, across = (jnp.asarray(_cosine_sums(2 * reach), model.beta.dtype) for reach in (i, j))
    transform = times(times(down[:, : i + 1], model.beta[i:, j:]), across[:, : j + 1].T)
    products = times(times(down, transform**2), across.T) / ((4 * i + 1) * (4 * j + 1))
    at_zero = np.arange(products.size).reshape(products.shape) == 0
    return jnp.where(
        at_zero, inma_variance(model), (law.variance - (1 - factor) * law.mean) * products
    )


def _cosine_sums(last: int) -> np.ndarray:
    """The DFT of an even sequence from ``-last`` to `last`, as a matrix on its second half."""
    index = np.arange(last + 1)
    return np.cos(2 * np.pi * np.outer(index, index) / (2 * last + 1)) * np.where(index, 2, 1)


def at_lags(table: Array, k: Any, l: Any) -> Array:
    """The entries of a table laid out like `lag_grid`, and 0 beyond it."""
    q1, q2 = (n // 2 for n in table.shape)
    inside = (abs(k) <= q1) & (abs(l) <= q2)
    index = jnp.where(inside, (k + q1) * (2 * q2 + 1) + l + q2, table.size)
    return jnp.pad(table.ravel(), (0, 1))[index]
