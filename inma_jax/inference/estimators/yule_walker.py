"""Yule–Walker: least squares on the autocorrelations."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax.inference.estimators.base import Layout, Moments, Objective
from inma_jax.model.fields import INMA
from inma_jax.theory.moments import inma_acf


class YuleWalker(Objective):
    """``½ Σ (ρ(k,l) - target)²``, which is 0 where the moment equations have a root."""

    target: Array
    lags: tuple[tuple[int, int], ...]

    _static = ("lags",)
    is_least_squares = True

    @classmethod
    def of(cls, grid: Any, moments: Moments, layout: Layout) -> Self:
        return cls.unchecked(target=moments.acf, lags=layout.lags)

    def terms(self, model: INMA) -> Array:
        return inma_acf(model, np.array(self.lags, np.int32).reshape(-1, 2))

    def loss(self, terms: Array) -> Array:
        return jnp.sum((terms - self.target) ** 2) / 2

    def weights(self, terms: Array) -> Array:
        return jnp.ones_like(terms)

    def noise(self, value: Array) -> Array:
        return 2 * jnp.finfo(value.dtype).eps * jnp.sqrt(2 * value)

    def tolerance(self, value: Array, accuracy: float) -> Array:
        # Relative to the mismatch that is left, so that a flat approach to a root goes on.
        return accuracy * (1 + 200 * jnp.sqrt(2 * value))
