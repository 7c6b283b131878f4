"""Binomial innovations."""

from collections.abc import Iterable
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from inma_jax.model.checks import Requirement, non_negative, probability
from inma_jax.model.innovations.base import Draws, Innovations, counts_from
from inma_jax.model.saddle_point import log_binomial


class Binomial(Innovations):
    """Underdispersed counts from 0 to `trials`, which is a whole number stored as a float."""

    trials: Array
    prob: Array

    whole_parameters = ("trials",)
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

    def pgf(self, u: Array) -> Array:
        return (1 + self.prob * (u - 1)) ** self.trials

    def cgf(self, t: Array) -> Array:
        return self.trials * jnp.log1p(self.prob * jnp.expm1(t))

    def log_probabilities(self, first: Array | int, size: int) -> Array:
        return log_binomial(counts_from(first, size, self.prob), self.trials, self.prob)

    def draw(self, draws: Draws) -> Array:
        return draws.binomial(self.trials, self.prob)

    @classmethod
    def matching(cls, mean: Array, excess: Array, **fixed: Array) -> Self:
        trials = fixed.get("trials", mean / fixed.get("prob", -excess))
        return cls.unchecked(trials=trials, prob=fixed.get("prob", jnp.minimum(mean / trials, 1)))
