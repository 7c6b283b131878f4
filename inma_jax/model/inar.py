"""The INAR(1,1) field, with ``(a, b, c) = (α10, α01, α11)``.

The paper prints some of its correlations, in Table 1, and none of these formulas.
"""

from collections.abc import Iterable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from inma_jax._core import loops
from inma_jax._core.checks import Requirement, as_parameter, as_table, probability, spread
from inma_jax.model.base import Stationary, Thinnings, broadcast_batches
from inma_jax.model.covariance import Covariance
from inma_jax.model.description import (
    Description,
    describe_law,
    read_innovations,
    read_numbers,
    shortest,
)
from inma_jax.model.innovations.base import Innovations, as_innovations
from inma_jax.samplers.autoregressive import AutoregressiveSampler, choose_burn_in
from inma_jax.samplers.base import Sampler

ALPHAS = ("alpha10", "alpha01", "alpha11")

_TRACED_DEPTH = 64
_MOST_RECURSION_CELLS = 10**8


class INAR(Stationary):
    """The autoregressive field ``X[s,t] = α10∘X[s-1,t] + α01∘X[s,t-1] + α11∘X[s-1,t-1] + ε[s,t]``.

    All thinnings are independent, and the three coefficients sum to less than 1.

    >>> round(float(inma.mean(inma.INAR(0.2, 0.2, 0.2, inma.Poisson(1.0)))), 3)
    2.5
    """

    alpha10: Array
    alpha01: Array
    alpha11: Array
    innovations: Innovations

    saved_keys = (*ALPHAS, "innovations")

    def __init__(
        self, alpha10: ArrayLike, alpha01: ArrayLike, alpha11: ArrayLike, innovations: Innovations
    ) -> None:
        given = {"alpha10": alpha10, "alpha01": alpha01, "alpha11": alpha11}
        alphas = {name: as_parameter(name, value) for name, value in given.items()}
        law = as_innovations(innovations)
        for name, alpha in alphas.items():
            batch, law = broadcast_batches(f"{name} of shape {alpha.shape}", alpha.shape, law)
        self.assign(**{name: spread(x, batch) for name, x in alphas.items()}, innovations=law)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch of models, and ``()`` for one model."""
        return self.alpha10.shape

    def requirements(self) -> Iterable[Requirement]:
        for name in ALPHAS:
            yield probability(name, getattr(self, name))
        total = self.alpha10 + self.alpha01 + self.alpha11
        # Three float32 values that stand for a sum of 1 can add up to just below it.
        stationary = total < 1 - 1e-7
        yield Requirement(
            "alpha10 + alpha01 + alpha11", total, stationary, "below 1 for a stationary field"
        )
        yield from self.innovations.requirements()

    def cell_mean(self) -> Array:
        return self.innovations.mean / (1 - self.alpha10 - self.alpha01 - self.alpha11)

    def cell_variance(self) -> Array:
        """``(σ_ε² + μ Σ α(1-α)) / D``."""
        a, b, c = self.alpha10, self.alpha01, self.alpha11
        thinning = self.cell_mean() * (a * (1 - a) + b * (1 - b) + c * (1 - c))
        return (self.innovations.variance + thinning) / _root(a, b, c)

    def autocovariance(self, lags: Any, *depth: int) -> Array:
        return self.cell_variance() * self.autocorrelation(lags, *depth)

    def autocorrelation(self, lags: Any, *depth: int) -> Array:
        """``λ^|k| η^|l|`` where ``k·l ≤ 0``, and the model's own recursion elsewhere."""
        depth = depth or self.static_for_lags(lags)
        a, b, c = self.alpha10, self.alpha01, self.alpha11
        root = _root(a, b, c)
        lam = 2 * (a + b * c) / (1 + a**2 - b**2 - c**2 + root)
        eta = 2 * (b + a * c) / (1 + b**2 - a**2 - c**2 + root)

        def next_row(above: Array, first: Array) -> tuple[Array, Array]:
            def next_cell(left: Array, inflow: Array) -> tuple[Array, Array]:
                return (b * left + inflow,) * 2

            row = loops.scan(next_cell, first, a * above[1:] + c * above[:-1])[1]
            return jnp.append(first, row), row

        top = _power(eta, jnp.arange(depth[1] + 1))
        quadrant = loops.scan(next_row, top, _power(lam, jnp.arange(1, depth[0] + 1)))[1]
        k, l = jnp.abs(lags[..., 0]), jnp.abs(lags[..., 1])
        recursed = quadrant.at[k - 1, l - 1].get(mode="fill", fill_value=np.nan)
        same_sign = jnp.sign(lags[..., 0]) * jnp.sign(lags[..., 1]) > 0
        return jnp.where(same_sign, recursed, _power(lam, k) * _power(eta, l))

    def static_for_lags(self, lags: Any) -> tuple[int, int]:
        """How far the recursion must go. Traced lags get a fixed depth, and NaN beyond it."""
        if not isinstance(lags, np.ndarray):
            return _TRACED_DEPTH, _TRACED_DEPTH
        same_sign = np.sign(lags[..., 0]) * np.sign(lags[..., 1]) > 0
        k, l = (int(depth) for depth in np.abs(lags[same_sign]).max(axis=0, initial=1))
        if k * l > _MOST_RECURSION_CELLS:
            raise ValueError(f"lags of an INAR field need k·l ≤ 1e8, but reach {(k, l)}")
        return k, l

    def covariance(self, shape: tuple[int, ...]) -> Covariance:
        raise ValueError("predict needs an INMA field; approximate(model, order).model is one")

    def sampler(self, burn_in: Any = None, direct: bool = False) -> Sampler:
        self.check()
        make = AutoregressiveSampler.without_tables if direct else AutoregressiveSampler.of
        return make(self, burn_in=choose_burn_in(self, burn_in))

    def require_cell_law(self, purpose: str) -> None:
        raise ValueError(
            f"{purpose} needs an INMA model: only the moments of an INAR field are known. "
            "approximate(model, order).model is an INMA field close to it"
        )

    def thinnings(self, purpose: str) -> Thinnings:
        raise ValueError(f"{purpose} needs an INMA field; approximate(model, order).model is one")

    def description(self) -> Description:
        alphas = {name: shortest(getattr(self, name)) for name in ALPHAS}
        return {**alphas, "innovations": describe_law(self.innovations)}

    @classmethod
    def from_description(cls, given: Description, text_hint: str = "") -> tuple[Self, Description]:
        law, innovations = read_innovations(given, text_hint)
        if "keep" in given:
            raise ValueError("keep thins an INMA field, and this model is an INAR one")
        alphas = read_numbers(as_table(given, cls.saved_keys, []), ALPHAS, text_hint)
        return cls(**alphas, innovations=law), {**alphas, "innovations": innovations}


def _root(a: Array, b: Array, c: Array) -> Array:
    return jnp.sqrt((1 - a - b - c) * (1 + a + b - c) * (1 + a - b + c) * (1 - a + b + c))


def _power(base: Array, exponent: Array) -> Array:
    """``base ** exponent`` with the right derivative where the base is 0."""
    higher = base ** jnp.maximum(exponent, 2).astype(base.dtype)
    return jnp.where(exponent == 0, 1, jnp.where(exponent == 1, base, higher))
