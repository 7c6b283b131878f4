"""Yule–Walker: least squares on the autocorrelations."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax.fitting.estimators.base import Estimate, Estimator
from inma_jax.fitting.estimators.minimising import match_moments
from inma_jax.fitting.family.family import Family
from inma_jax.fitting.optimise.controls import Controls
from inma_jax.fitting.optimise.criterion import Criterion
from inma_jax.fitting.sample import Moments, Sample
from inma_jax.model.fields import INMA
from inma_jax.theory.moments import inma_acf


class YuleWalker(Estimator):
    """The paper's estimator: it solves ``ρ(k,l) = sample ρ(k,l)`` where that has a root."""

    name = "yule_walker"

    def estimate(
        self, family: Family, sample: Sample, controls: Controls, key: Array | None
    ) -> Estimate:
        mismatch = self.criterion(family, sample)
        found = match_moments(mismatch, family, sample, controls)
        gap = jnp.max(jnp.abs(mismatch.terms(found.model) - sample.moments.acf), initial=0)
        has_root = gap <= max(50 * controls.accuracy(gap.dtype), 1e-9)
        # With more lags than coefficients, a mismatch is to be expected.
        short = ~has_root & (found.limits.window | (family.window.size == len(sample.moments.lags)))
        return found._replace(limits=found.limits._replace(window=short))

    def criterion(self, family: Family, sample: Sample) -> Criterion:
        return Mismatch.unchecked(target=sample.moments)

    def lags_seen(self, family: Family, moments: Moments) -> np.ndarray:
        return moments.lag_array


class Mismatch(Criterion):
    """``½ Σ (ρ(k,l) - target)²``."""

    target: Moments

    has_ridges = True

    def terms(self, model: INMA) -> Array:
        return inma_acf(model, self.target.lag_array)

    def loss(self, terms: Array) -> Array:
        return jnp.sum((terms - self.target.acf) ** 2) / 2

    def weights(self, terms: Array) -> Array:
        return jnp.ones_like(terms)

    def noise(self, value: Array) -> Array:
        return 2 * jnp.finfo(value.dtype).eps * jnp.sqrt(2 * value)

    def tolerance(self, value: Array, accuracy: float) -> Array:
        # Relative to the mismatch that is left, so that a flat approach to a root goes on.
        return accuracy * (1 + 200 * jnp.sqrt(2 * value))
