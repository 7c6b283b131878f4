"""Whittle: the Gaussian likelihood of the periodogram."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._numerics.linear import matmul
from inma_jax.fitting.estimators.base import Estimator
from inma_jax.fitting.family.family import Family
from inma_jax.fitting.sample import Sample
from inma_jax.fitting.solver import Criterion
from inma_jax.model.inma import INMA
from inma_jax.model.lags import lag_grid


class Whittle(Estimator):
    """It fits the spectrum's shape alone, so that a wrong dispersion is not read as dependence."""

    name = "whittle"

    def criterion(self, family: Family, sample: Sample) -> "Spectrum":
        assert sample.grid is not None
        shape, window = sample.grid.values.shape[-2:], family.window
        transform = jnp.fft.rfft2(sample.residuals())
        power = jnp.sum(transform.real**2 + transform.imag**2, axis=0)
        lags = _lags(np.minimum(window.order, np.subtract(shape, 1)))
        pairs = sample.pairs(lags.reshape(-1, 2)).reshape(lags.shape[:-1])
        unit = sample.moments.cells * lax.stop_gradient(sample.moments.variance)
        mirrored = window.is_mirrored and window.thinning.pair_factor is not None
        return (_MirroredSpectrum if mirrored else Spectrum).unchecked(
            periodogram=power / unit,
            taper=jnp.where(lags[..., 0] > 0, 2 * pairs, pairs) / unit,
            floor=sample.own_variance() / unit,
            shape=shape,
        )


class Spectrum(Criterion):
    """The mean of ``log f + I / f`` over the non-zero Fourier frequencies, at f's best scale.

    I is the periodogram. f is its expectation: the transform of the autocovariance times the
    pairs a cell has at each lag, which allows for the edges and for missing cells. Both are in
    units of the sample variance. The terms are f, and the least value over all its scales is
    ``1 + mean log f + log mean(I / f)``.
    """

    periodogram: Array
    taper: Array
    """Pairs a cell over the sample variance, at the lags with ``k ≥ 0``; doubled for ``k > 0``."""
    floor: Array
    """What the last thinning of a `Thinned` model adds at every frequency."""
    shape: tuple[int, int]

    _static = ("shape",)

    def terms(self, model: INMA) -> Array:
        lags = _lags((self.taper.shape[0] - 1, self.taper.shape[1] // 2))
        weighted = model.autocovariance(lags) * self.taper
        return self._transform(weighted, weighted, lags[0, :, 1])

    def loss(self, terms: Array) -> Array:
        return 1 + self._mean(jnp.log(terms)) + jnp.log(self._mean(self.periodogram / terms))

    def linearise(self, terms: Array, jacobian: Array) -> tuple[Array, Array, Array]:
        """The curvature is the covariance, over the frequencies, of the slopes of ``log f``."""
        slopes = (jacobian / terms[None]).reshape(len(jacobian), -1)
        weighted, ratios = slopes * self._shares().reshape(1, -1), self.periodogram / terms
        means = weighted.sum(axis=1)
        gradient = means - jnp.sum(weighted * ratios.reshape(1, -1), axis=1) / self._mean(ratios)
        curvature = (
            jnp.sum(weighted[:, None] * slopes[None], axis=-1) - means[:, None] * means[None]
        )
        curvature += jnp.diag(jnp.maximum(-jnp.diagonal(curvature), 0))
        return self.loss(terms), gradient, curvature

    def at_own_scale(self, model: INMA) -> Array:
        terms = self.terms(model)
        return self._mean(jnp.log(terms) + self.periodogram / terms)

    def over_white_noise(self, model: INMA) -> Array:
        return self(model) - self.loss(jnp.ones_like(self.periodogram))

    def _transform(self, even: Array, odd: Array, across: np.ndarray) -> Array:
        """``floor + Σ even · cos(k ω₁) cos(l ω₂) - odd · sin(k ω₁) sin(l ω₂)``, l in `across`."""
        rows, columns = self.shape
        down = 2 * np.pi * np.outer(np.arange(rows) / rows, np.arange(len(even)))
        along = 2 * np.pi * np.outer(across, np.arange(columns // 2 + 1) / columns)
        left, cosines, sines = (
            jnp.asarray(waves, even.dtype)
            for waves in (np.hstack([np.cos(down), -np.sin(down)]), np.cos(along), np.sin(along))
        )
        return (
            matmul(left, jnp.concatenate([matmul(even, cosines), matmul(odd, sines)])) + self.floor
        )

    def _mean(self, values: Array) -> Array:
        return jnp.sum(self._shares() * values)

    def _shares(self) -> Array:
        """Each stored frequency's share of all; most stand for their mirror image too."""
        rows, columns = self.shape
        twice = np.where(2 * np.arange(columns // 2 + 1) % columns == 0, 1.0, 2.0)
        shares = jnp.asarray(twice / (rows * columns - 1), self.taper.dtype)
        index = lax.iota(jnp.int32, rows * len(twice)).reshape(rows, -1)
        return jnp.where(index > 0, shares[None], 0)


class _MirroredSpectrum(Spectrum):
    """For a window that is its own mirror image along both axes, from one quadrant of its lags."""

    def terms(self, model: INMA) -> Array:
        middle = self.taper.shape[1] // 2
        acvf = model.mirrored_autocovariance()[: len(self.taper), : middle + 1]
        right, left = self.taper[:, middle:], self.taper[:, middle::-1]
        left *= np.arange(middle + 1)[None] > 0
        return self._transform(acvf * (right + left), acvf * (right - left), np.arange(middle + 1))


def _lags(order: Any) -> np.ndarray:
    return lag_grid(*order)[order[0] :]
