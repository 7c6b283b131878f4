"""Whittle: the Gaussian likelihood of the periodogram."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax.inference.estimators.base import Layout, Moments, Objective
from inma_jax.inference.grids import Grid
from inma_jax.inference.sample_moments import centre, pair_counts
from inma_jax.model.fields import INMA
from inma_jax.model.lags import lag_grid
from inma_jax.theory.moments import inma_acvf


class Whittle(Objective):
    """The mean of ``log f + I / f`` over the non-zero Fourier frequencies.

    I is the periodogram. f is its expectation: the transform of the autocovariance times the
    pairs a cell has at each lag, which allows for the edges and for missing cells. Both are in
    units of the sample variance.
    """

    periodogram: Array
    taper: Array
    """Pairs a cell over the sample variance, at the lags with ``k ≥ 0``; doubled for ``k > 0``."""
    shape: tuple[int, int]

    _static = ("shape",)
    frees_variance = True

    @classmethod
    def of(cls, grid: Grid, moments: Moments, layout: Layout) -> Self:
        cells, _, deviations = centre(grid)
        transform = jnp.fft.rfft2(deviations)
        power = jnp.sum(transform.real**2 + transform.imag**2, axis=0)
        lags = _lags(layout.order)
        pairs = pair_counts(grid, lags.reshape(-1, 2)).reshape(lags.shape[:-1])
        unit = cells * jax.lax.stop_gradient(moments.variance)
        return cls.unchecked(
            periodogram=power.ravel()[1:] / unit,
            taper=jnp.where(lags[..., 0] > 0, 2 * pairs, pairs) / unit,
            shape=deviations.shape[-2:],
        )

    def terms(self, model: INMA) -> Array:
        order = self.taper.shape[0] - 1, self.taper.shape[1] // 2
        lags, (rows, columns) = _lags(order), self.shape
        weighted = inma_acvf(model, lags) * self.taper
        down = 2 * np.pi * np.outer(np.arange(rows) / rows, lags[:, 0, 0])
        along = 2 * np.pi * np.outer(lags[0, :, 1], np.arange(columns // 2 + 1) / columns)

        def transform(wave: np.ufunc) -> Array:
            left, right = (jnp.asarray(wave(angles), weighted.dtype) for angles in (down, along))
            return jnp.einsum("sk,kl,lt->st", left, weighted, right, precision="highest")

        return (transform(np.cos) - transform(np.sin)).ravel()[1:]

    def loss(self, terms: Array) -> Array:
        return jnp.sum(self._shares() * (jnp.log(terms) + self.periodogram / terms))

    def weights(self, terms: Array) -> Array:
        return self._shares() / terms**2

    def shape_loss(self, model: INMA) -> Array:
        """The loss with f rescaled as well as can be, less that of white noise."""
        terms, shares = self.terms(model), self._shares()
        scale = jnp.sum(shares * self.periodogram / terms) / jnp.sum(shares * self.periodogram)
        return jnp.sum(shares * jnp.log(terms * scale))

    def _shares(self) -> Array:
        """Each stored frequency's share of all; most stand for their mirror image too."""
        rows, columns = self.shape
        twice = np.where(2 * np.arange(columns // 2 + 1) % columns == 0, 1.0, 2.0)
        shares = jnp.asarray(twice / (rows * columns - 1), self.taper.dtype)
        return jnp.tile(shares, rows)[1:]


def _lags(order: tuple[int, int]) -> np.ndarray:
    return lag_grid(*order)[order[0] :]
