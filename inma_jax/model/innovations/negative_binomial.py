"""Negative binomial innovations."""

from collections.abc import Iterable
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from inma_jax._core.checks import Requirement, non_negative, positive
from inma_jax._core.contexts import standard_promotion
from inma_jax._numerics.power_series import Panjer
from inma_jax._numerics.saddle_point import log_negative_binomial
from inma_jax.model.innovations.base import Draws, Innovations, counts_from


class NegativeBinomial(Innovations):
    """Overdispersed counts, with variance ``mean + mean² / size``."""

    mean: Array
    size: Array

    unbounded_parameters = ("size",)
    excess_range = (1e-6, jnp.inf)

    def __init__(self, mean: ArrayLike, size: ArrayLike) -> None:
        self.set_parameters(mean=mean, size=size)

    def requirements(self) -> Iterable[Requirement]:
        return [non_negative("mean", self.mean), positive("size", self.size)]

    @property
    def variance(self) -> Array:
        return self.mean + self.mean**2 / self.size

    @standard_promotion
    def pgf(self, u: Array) -> Array:
        return jnp.exp(-self.size * jnp.log1p(self.mean / self.size * (1 - u)))

    def cgf(self, t: Array) -> Array:
        load = self.mean / self.size * jnp.expm1(t)
        return jnp.where(load < 1, -self.size * jnp.log1p(-jnp.where(load < 1, load, 0)), jnp.inf)

    def log_probabilities(self, first: Array | int, size: int) -> Array:
        return log_negative_binomial(counts_from(first, size, self.mean), self.mean, self.size)

    def panjer(self, prob: Array) -> Panjer:
        load = self.mean * prob / self.size
        slope = self.mean / (1 + load)
        return Panjer(-self.size * jnp.log1p(load), slope, slope / self.size)

    def draw(self, draws: Draws) -> Array:
        return draws.poisson(draws.gamma(self.size) * self.mean / self.size)

    @classmethod
    def matching(cls, mean: Array, excess: Array, **fixed: Array) -> Self:
        return cls.unchecked(mean=mean, size=fixed.get("size", mean / excess))
