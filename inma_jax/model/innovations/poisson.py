"""Poisson innovations."""

from collections.abc import Iterable
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from inma_jax._core.checks import Requirement, non_negative
from inma_jax._core.contexts import standard_promotion
from inma_jax._numerics.power_series import Panjer
from inma_jax._numerics.saddle_point import log_poisson
from inma_jax.model.innovations.base import Draws, Innovations, counts_from


class Poisson(Innovations):
    """Variance equal to the mean. The field's cells are then Poisson too."""

    mean: Array

    multiplicative = True

    def __init__(self, mean: ArrayLike) -> None:
        self.set_parameters(mean=mean)

    def requirements(self) -> Iterable[Requirement]:
        return [non_negative("mean", self.mean)]

    @property
    def variance(self) -> Array:
        return self.mean

    @standard_promotion
    def pgf(self, u: Array) -> Array:
        return jnp.exp(self.mean * (u - 1))

    def cgf(self, t: Array) -> Array:
        return self.mean * jnp.expm1(t)

    def log_probabilities(self, first: Array | int, size: int) -> Array:
        return log_poisson(counts_from(first, size, self.mean), self.mean)

    def panjer(self, prob: Array) -> Panjer:
        return Panjer(-self.mean * prob, self.mean * jnp.ones_like(prob), jnp.zeros_like(prob))

    def draw(self, draws: Draws) -> Array:
        return draws.poisson(self.mean)

    @classmethod
    def matching(cls, mean: Array, excess: Array, **fixed: Array) -> Self:
        return cls.unchecked(mean=mean)
