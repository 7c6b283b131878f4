"""Innovations with any law of finite support."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from inma_jax._core.checks import Requirement, distribution
from inma_jax._core.contexts import standard_promotion
from inma_jax._numerics.power_series import Wide, polynomial_taylor
from inma_jax.model.innovations.base import Draws, Innovations, counts_from


class Tabulated(Innovations):
    """The count k with probability ``pmf[k]``, from k = 0."""

    pmf: Array

    vector_parameters = ("pmf",)

    def __init__(self, pmf: Any) -> None:
        self.set_parameters(pmf=pmf)

    def requirements(self) -> Iterable[Requirement]:
        return distribution("pmf", self.pmf)

    @property
    def _weights(self) -> Array:
        return self.pmf / self.pmf.sum(axis=-1, keepdims=True)

    @property
    def _counts(self) -> Array:
        return jnp.broadcast_to(counts_from(0, self.pmf.shape[-1], self.pmf), self.pmf.shape)

    @property
    def mean(self) -> Array:
        return jnp.sum(self._weights * self._counts, axis=-1)

    @property
    def variance(self) -> Array:
        return jnp.sum(self._weights * (self._counts - self.mean[..., None]) ** 2, axis=-1)

    @standard_promotion
    def pgf(self, u: Array) -> Array:
        return jnp.polyval(self._weights[::-1], u)

    def cgf(self, t: Array) -> Array:
        logs = jnp.log(self._weights)
        return jnp.vectorize(lambda t: logsumexp(logs + t * self._counts))(t)

    def log_probabilities(self, first: Array | int, size: int) -> Array:
        counts = first + jnp.arange(size, dtype=jnp.int32)
        return jnp.log(self._weights.at[counts].get(mode="fill", fill_value=0))

    def taylor(self, prob: Array, size: int) -> Wide:
        return polynomial_taylor(self._weights, prob, size)

    def draw(self, draws: Draws) -> Array:
        return jnp.searchsorted(jnp.cumsum(self._weights)[:-1], draws.uniform(), side="right")
