"""The innovation laws that a fit searches, and how the moments pick one of them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from inma_jax._core.node import Node
from inma_jax.fitting.sample import Moments
from inma_jax.fitting.solver import Bounds, Params
from inma_jax.model.inma import INMA
from inma_jax.model.innovations.base import Innovations

_MEAN_RANGE, _SPREAD_RANGE = 3.0, 3.0


class Law(Node):
    """A kind of law with some parameters held. The rest follow from the mean and the variance.

    An estimator that sees more than moments may vary `log_mean`, the logarithm of a factor on
    the matched mean, and `excess`, which is ``variance / mean - 1`` in units that suit the data.
    One that estimates the variance may vary `log_spread`, that of a factor on the matched excess.
    """

    held: dict[str, Array]
    kind: type[Innovations]

    _static = ("kind",)

    @classmethod
    def of(cls, innovations: Any) -> "Law":
        if isinstance(innovations, Innovations) and not innovations.batch_shape:
            held = {name: getattr(innovations, name) for name in innovations.parameter_names()}
            return cls.unchecked(held=held, kind=type(innovations))
        if isinstance(innovations, type) and issubclass(innovations, Innovations):
            return cls.unchecked(held={}, kind=innovations)
        raise ValueError(
            "innovations must be a class such as Poisson, to estimate its parameters, or one law "
            f"such as Poisson(2.0), to hold them; not {innovations!r}"
        )

    def holding(self, values: dict[str, Any]) -> "Law":
        return self._replace(held=self.held | values)

    @property
    def excess_range(self) -> tuple[Any, Any]:
        return self.kind.excess_range

    @property
    def is_held(self) -> bool:
        return set(self.held) >= set(self.kind.parameter_names())

    @property
    def matches_mean(self) -> bool:
        return "mean" not in self.held and not self.is_held

    @property
    def matches_variance(self) -> bool:
        low, high = self.kind.excess_range
        return low < high and set(self.held) <= {"mean"}

    @property
    def size(self) -> int:
        """The number of parameters that the data settle."""
        return self.matches_mean + self.matches_variance

    @property
    def rounded(self) -> list[str]:
        """The estimated parameters that must end as whole numbers."""
        return [name for name in self.kind.whole_parameters if name not in self.held]

    def asked(self, beta: Array, moments: Moments, params: Params) -> tuple[Array, Array]:
        """The innovations' mean and excess, before the law's own limits apply.

        They solve Proposition 2.1: ``μ_X = μ_ε Σβ`` and ``σ_X² = μ_X + μ_ε · excess · Σβ²``.
        """
        mean = self.held.get("mean", moments.mean / beta.sum())
        if "log_mean" in params:
            mean *= jnp.exp(params["log_mean"])
        if "excess" in params:
            return mean, params["excess"] * _excess_unit(moments)
        dispersion = moments.variance / (mean * beta.sum())
        excess = (dispersion - 1) * beta.sum() / jnp.sum(beta**2)
        return mean, excess * jnp.exp(params["log_spread"]) if "log_spread" in params else excess

    def innovations(self, beta: Array, moments: Moments, params: Params) -> Innovations:
        mean, excess = self.asked(beta, moments, params)
        if "excess" not in params:
            excess = jnp.clip(excess, *self.excess_range)
        return self.matching(mean, excess)

    def matching(self, mean: Array, excess: Array) -> Innovations:
        if self.is_held:
            return self.kind.unchecked(**{n: self.held[n] for n in self.kind.parameter_names()})
        others = {name: value for name, value in self.held.items() if name != "mean"}
        return self.kind.matching(mean, excess, **others)

    def start(self, beta: Array, moments: Moments) -> Params:
        """`log_mean` and `excess`, where they are free, at the values that the moments give."""
        start = {"log_mean": jnp.zeros_like(moments.mean)} if self.matches_mean else {}
        if self.matches_variance:
            # On its bound a law loses a parameter, and with it the gradient that would lead away.
            low, high = self.kind.excess_range
            excess = jnp.clip(self.asked(beta, moments, {})[1], low + 0.02, high - 0.02)
            start["excess"] = excess / _excess_unit(moments)
        return start

    def bounds(self, moments: Moments) -> Bounds:
        low, high = (limit / _excess_unit(moments) for limit in self.kind.excess_range)
        spread = _SPREAD_RANGE * self.takes_any_variance(moments)
        return {
            "log_mean": (-_MEAN_RANGE, _MEAN_RANGE),
            "excess": (low, high),
            "log_spread": (-spread, spread),
        }

    def takes_any_variance(self, moments: Moments) -> Array:
        """Whether the data's variance is within the law's range, whatever the window."""
        return (moments.variance > moments.mean) & self.is_unbounded

    @property
    def is_unbounded(self) -> bool:
        return not self.held and self.kind.excess_range[1] == jnp.inf

    def falls_short(self, beta: Array, moments: Moments, params: Params) -> Array:
        """Whether the law cannot take the mean or the variance that it is asked for."""
        mean, excess = self.asked(beta, moments, params)
        short = jnp.asarray(False)
        if self.matches_mean and self.held:
            short |= jnp.abs(self.innovations(beta, moments, params).mean - mean) > 1e-5 * mean
        if self.matches_variance:
            low, high = self.excess_range
            short |= (low < high) & ((excess < low - 1e-5) | (excess > high + 1e-5))
        return short

    def made_whole(self, model: INMA, largest: Array | None) -> "Law":
        """With `rounded` held at whole numbers near the model's, that leave the data possible.

        `largest` is the data's largest count, or None where there are no data.
        """
        model = lax.stop_gradient(model)
        mean = model.innovations.mean
        if largest is None:
            least = jnp.maximum(jnp.ceil(mean * (1 - 1e-6)), 1)
        else:  # Above the mean, so that an innovation can be small too.
            reaching = jnp.ceil(lax.stop_gradient(largest) / _reach(model.beta))
            least = jnp.maximum(jnp.floor(mean * (1 + 1e-6)) + 1, reaching)
        near = {name: jnp.round(getattr(model.innovations, name)) for name in self.rounded}
        return self.holding(jax.tree.map(lambda value: jnp.maximum(value, least), near))


def largest_count(model: INMA) -> Array:
    """The largest count that a cell can hold; huge or infinite for a law with no ceiling."""
    # Far to the right, the slope of the cgf is the ceiling.
    near, far = model.innovations.cgf(jnp.array([30.0, 60.0], model.beta.dtype))
    ceiling = jnp.where(jnp.isfinite(far), jnp.round((far - near) / 30), jnp.inf)
    return ceiling * _reach(model.beta)


def _reach(beta: Array) -> Array:
    return jnp.maximum(jnp.sum(beta > 0), 1)


def _excess_unit(moments: Moments) -> Array:
    return lax.stop_gradient(jnp.maximum(moments.variance / moments.mean, 1))
