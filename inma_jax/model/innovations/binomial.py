"""Binomial innovations."""

from collections.abc import Iterable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from inma_jax._core.checks import Requirement, non_negative, probability
from inma_jax._core.contexts import standard_promotion
from inma_jax._numerics.power_series import Wide, complement_power, running_product, wide
from inma_jax._numerics.saddle_point import log_binomial
from inma_jax.model.innovations.base import Draws, Innovations, counts_from


class Binomial(Innovations):
    """Underdispersed counts from 0 to `trials`, which is a whole number stored as a float."""

    trials: Array
    prob: Array

    whole_parameters = unbounded_parameters = ("trials",)
    excess_range = (-1.0, -1e-4)

    def __init__(self, trials: ArrayLike, prob: ArrayLike) -> None:
        self.set_parameters(trials=trials, prob=prob)

    def requirements(self) -> Iterable[Requirement]:
        whole = Requirement("trials", self.trials, self.trials % 1 == 0, "a whole number")
        return [non_negative("trials", self.trials), whole, probability("prob", self.prob)]

    @property
    def mean(self) -> Array:
        return self.trials * self.prob

    @property
    def variance(self) -> Array:
        return self.mean * (1 - self.prob)

    @standard_promotion
    def pgf(self, u: Array) -> Array:
        step = self.prob * (u - 1)
        # The logarithm is exact for many trials; only a whole power exists left of zero.
        smooth = jnp.real(step) > -1
        by_log = jnp.exp(self.trials * jnp.log1p(jnp.where(smooth, step, 0)))
        trials, base = jax.lax.stop_gradient(self.trials), jnp.where(smooth, 1, 1 + step)
        low = jnp.where(trials == 0, 1, jnp.where(trials == 1, base, base * base))
        high = jnp.where(base == 0, 0, jnp.where(base == 0, 1, base) ** trials)
        return jnp.where(smooth, by_log, jnp.where(trials <= 2, low, high))

    def cgf(self, t: Array) -> Array:
        return self.trials * jnp.log1p(self.prob * jnp.expm1(t))

    def log_probabilities(self, first: Array | int, size: int) -> Array:
        return log_binomial(counts_from(first, size, self.prob), self.trials, self.prob)

    def taylor(self, prob: Array, size: int) -> Wide:
        # C(trials, n) p^n (1 - p·prob)^(trials - n), which has no derivative in `trials`.
        n = jnp.arange(float(size))
        left = jnp.maximum(jax.lax.stop_gradient(self.trials) - n, 0)
        chosen = running_product(wide(1.0), wide(left / (n + 1))[:-1] * wide(self.prob))
        return chosen * complement_power(self.prob * prob, left)

    def draw(self, draws: Draws) -> Array:
        return draws.binomial(self.trials, self.prob)

    @classmethod
    def matching(cls, mean: Array, excess: Array, **fixed: Array) -> Self:
        trials = fixed.get("trials", mean / fixed.get("prob", -excess))
        return cls.unchecked(trials=trials, prob=fixed.get("prob", jnp.minimum(mean / trials, 1)))
