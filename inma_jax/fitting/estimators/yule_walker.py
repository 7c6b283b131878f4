"""Yule–Walker: least squares on the autocorrelations."""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core.checks import is_traced
from inma_jax.data.grids import Grid
from inma_jax.fitting.estimators.base import Estimate, Estimator
from inma_jax.fitting.estimators.minimising import adopt, match_moments
from inma_jax.fitting.estimators.poisson_corner import nearest_window
from inma_jax.fitting.family.family import Family
from inma_jax.fitting.family.free_window import FreeWindow
from inma_jax.fitting.optimise.controls import Controls
from inma_jax.fitting.optimise.criterion import Criterion
from inma_jax.fitting.optimise.solver import Params
from inma_jax.fitting.sample import Moments, Sample
from inma_jax.model.fields import INMA
from inma_jax.theory.moments import inma_acf


@dataclasses.dataclass(frozen=True)
class YuleWalker(Estimator):
    """The paper's estimator: it solves ``ρ(k,l) = sample ρ(k,l)`` where that has a root."""

    direct: bool = False
    """Whether the family is the one that `nearest_window` solves."""

    name = "yule_walker"

    @classmethod
    def for_data(cls, grids: Grid, family: Family, max_count: int | None) -> Self:
        window = family.window
        return cls(
            isinstance(window, FreeWindow)
            and (window.order, window.size, window.has_one_root) == ((1, 1), 3, True)
            and family.law.kind.multiplicative
            and not is_traced(window)
            and bool(np.sum(window.held) == 1)
        )

    def estimate(
        self, family: Family, sample: Sample, controls: Controls, key: Array | None
    ) -> Estimate:
        mismatch = self.criterion(family, sample)
        if self.direct and controls == Controls():
            found = adopt(mismatch, family, sample.moments, _nearest(family, sample.moments))
        else:
            found = match_moments(mismatch, family, sample, controls)
        gap = jnp.max(jnp.abs(mismatch.terms(found.model) - sample.moments.acf), initial=0)
        has_root = gap <= max(50 * controls.accuracy(gap.dtype), 1e-9)
        # With more lags than coefficients, a mismatch is to be expected.
        square = family.window.size == len(sample.moments.lags)
        short = ~has_root if square else ~has_root & found.limits.window
        return found._replace(limits=found.limits._replace(window=short))

    def criterion(self, family: Family, sample: Sample) -> Criterion:
        return Mismatch.unchecked(target=sample.moments)

    def lags_seen(self, family: Family, moments: Moments) -> np.ndarray:
        return moments.lag_array


def _nearest(family: Family, moments: Moments) -> Params:
    window, towards = family.window, [(0, 1), (1, 0), (1, 1)]
    assert isinstance(window, FreeWindow)
    acf = dict(zip(map(tuple, abs(moments.lag_array)), lax.stop_gradient(moments.acf), strict=True))
    found = dict(zip(towards, nearest_window(*(acf[lag] for lag in towards)), strict=True))
    lags = abs(np.array([divmod(position, 2) for position in window.free]) - window.origin)
    return {"weights": jnp.stack([found[k, l] for k, l in lags])}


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
