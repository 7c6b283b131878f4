"""Whittle: the Gaussian likelihood of the periodogram."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax.fitting.estimators.base import Estimate, Estimator
from inma_jax.fitting.estimators.minimising import match_moments
from inma_jax.fitting.family.family import Family
from inma_jax.fitting.optimise.controls import Controls
from inma_jax.fitting.optimise.criterion import Criterion
from inma_jax.fitting.sample import Sample
from inma_jax.model.fields import INMA
from inma_jax.model.lags import lag_grid
from inma_jax.theory.moments import inma_acvf


class Whittle(Estimator):
    """It fits the spectrum's shape alone, so that a wrong dispersion is not read as dependence."""

    name = "whittle"

    def estimate(
        self, family: Family, sample: Sample, controls: Controls, key: Array | None
    ) -> Estimate:
        return match_moments(self.criterion(family, sample), family, sample, controls)

    def criterion(self, family: Family, sample: Sample) -> "Spectrum":
        assert sample.grid is not None
        shape = sample.grid.values.shape[-2:]
        transform = jnp.fft.rfft2(sample.residuals())
        power = jnp.sum(transform.real**2 + transform.imag**2, axis=0)
        lags = _lags(np.minimum(family.window.order, np.subtract(shape, 1)))
        pairs = sample.pairs(lags.reshape(-1, 2)).reshape(lags.shape[:-1])
        unit = sample.moments.cells * lax.stop_gradient(sample.moments.variance)
        return Spectrum.unchecked(
            periodogram=power.ravel()[1:] / unit,
            taper=jnp.where(lags[..., 0] > 0, 2 * pairs, pairs) / unit,
            floor=sample.own_variance() / unit,
            shape=shape,
        )


class Spectrum(Criterion):
    """The mean of ``log f + I / f`` over the non-zero Fourier frequencies, at f's best scale.

    I is the periodogram. f is its expectation: the transform of the autocovariance times the
    pairs a cell has at each lag, which allows for the edges and for missing cells. Both are in
    units of the sample variance. The terms are f over its geometric mean, and then the least
    value over all scales is ``1 + log mean(I / terms)``.
    """

    periodogram: Array
    taper: Array
    """Pairs a cell over the sample variance, at the lags with ``k ≥ 0``; doubled for ``k > 0``."""
    floor: Array
    """What the last thinning of a `Thinned` model adds at every frequency."""
    shape: tuple[int, int]

    _static = ("shape",)

    def terms(self, model: INMA) -> Array:
        expected = self._expected(model)
        return expected * jnp.exp(-jnp.sum(self._shares() * jnp.log(expected)))

    def loss(self, terms: Array) -> Array:
        return 1 + jnp.log(jnp.sum(self._shares() * self.periodogram / terms))

    def weights(self, terms: Array) -> Array:
        return self._shares() / terms**2

    def at_own_scale(self, model: INMA) -> Array:
        expected = self._expected(model)
        return jnp.sum(self._shares() * (jnp.log(expected) + self.periodogram / expected))

    def over_white_noise(self, model: INMA) -> Array:
        return self(model) - self.loss(jnp.ones_like(self.periodogram))

    def _expected(self, model: INMA) -> Array:
        order = self.taper.shape[0] - 1, self.taper.shape[1] // 2
        lags, (rows, columns) = _lags(order), self.shape
        weighted = inma_acvf(model, lags) * self.taper
        down = 2 * np.pi * np.outer(np.arange(rows) / rows, lags[:, 0, 0])
        along = 2 * np.pi * np.outer(lags[0, :, 1], np.arange(columns // 2 + 1) / columns)

        def transform(wave: np.ufunc) -> Array:
            left, right = (jnp.asarray(wave(angles), weighted.dtype) for angles in (down, along))
            return jnp.einsum("sk,kl,lt->st", left, weighted, right, precision="highest")

        return (transform(np.cos) - transform(np.sin)).ravel()[1:] + self.floor

    def _shares(self) -> Array:
        """Each stored frequency's share of all; most stand for their mirror image too."""
        rows, columns = self.shape
        twice = np.where(2 * np.arange(columns // 2 + 1) % columns == 0, 1.0, 2.0)
        shares = jnp.asarray(twice / (rows * columns - 1), self.taper.dtype)
        return jnp.tile(shares, rows)[1:]


def _lags(order: Any) -> np.ndarray:
    return lag_grid(*order)[order[0] :]
