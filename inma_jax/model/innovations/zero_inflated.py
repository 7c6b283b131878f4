"""Zero-inflated Poisson innovations."""

from collections.abc import Iterable
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from inma_jax._core.checks import Requirement, non_negative, probability
from inma_jax._core.contexts import standard_promotion
from inma_jax._numerics.power_series import Wide, add, wide
from inma_jax._numerics.saddle_point import log_poisson
from inma_jax.model.innovations.base import Draws, Innovations, counts_from
from inma_jax.model.innovations.poisson import Poisson


class ZeroInflatedPoisson(Innovations):
    """Zero with probability `zero_prob`, and otherwise ``Poisson(rate)``."""

    rate: Array
    zero_prob: Array

    excess_range = (0.0, jnp.inf)

    def __init__(self, rate: ArrayLike, zero_prob: ArrayLike) -> None:
        self.set_parameters(rate=rate, zero_prob=zero_prob)

    def requirements(self) -> Iterable[Requirement]:
        return [non_negative("rate", self.rate), probability("zero_prob", self.zero_prob)]

    @property
    def mean(self) -> Array:
        return (1 - self.zero_prob) * self.rate

    @property
    def variance(self) -> Array:
        return self.mean * (1 + self.zero_prob * self.rate)

    @standard_promotion
    def pgf(self, u: Array) -> Array:
        return self.zero_prob + (1 - self.zero_prob) * jnp.exp(self.rate * (u - 1))

    def cgf(self, t: Array) -> Array:
        poisson = jnp.log1p(-self.zero_prob) + self.rate * jnp.expm1(t)
        return jnp.logaddexp(jnp.log(self.zero_prob), poisson)

    def log_probabilities(self, first: Array | int, size: int) -> Array:
        k = counts_from(first, size, self.rate)
        poisson = jnp.log1p(-self.zero_prob) + log_poisson(k, self.rate)
        return jnp.where(k == 0, jnp.logaddexp(jnp.log(self.zero_prob), poisson), poisson)

    def taylor(self, prob: Array, size: int) -> Wide:
        poisson = wide(1 - self.zero_prob) * Poisson.unchecked(mean=self.rate).taylor(prob, size)
        return add(poisson, wide(self.zero_prob)[None].padded((0, size - 1)))

    def draw(self, draws: Draws) -> Array:
        return jnp.where(draws.uniform() < self.zero_prob, 0, draws.poisson(self.rate))

    @classmethod
    def matching(cls, mean: Array, excess: Array, **fixed: Array) -> Self:
        if "zero_prob" in fixed:
            zero_prob = fixed["zero_prob"]
            return cls.unchecked(
                rate=fixed.get("rate", mean / (1 - zero_prob)), zero_prob=zero_prob
            )
        rate = fixed.get("rate", mean + excess)
        return cls.unchecked(rate=rate, zero_prob=jnp.where(rate >= mean, 1 - mean / rate, 0))
