"""Yule–Walker: least squares on the autocorrelations."""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core import loops
from inma_jax._core.checks import is_traced
from inma_jax.data.grids import Grid
from inma_jax.fitting.estimators.base import Estimator, adopt, match_moments
from inma_jax.fitting.family.family import Family
from inma_jax.fitting.family.window import FreeWindow
from inma_jax.fitting.sample import Moments, Sample
from inma_jax.fitting.solver import Controls, Criterion, Params, Solution
from inma_jax.model.inma import INMA

_SCANNED_BITS = 3


@dataclasses.dataclass(frozen=True)
class YuleWalker(Estimator):
    """The estimator of Section 5: it solves ``ρ(k,l) = sample ρ(k,l)`` where that has a root."""

    direct: bool = False
    """Whether the family is the one that `nearest_window` solves."""

    name = "yule_walker"
    matches_acf = True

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
    ) -> Solution:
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


class Mismatch(Criterion):
    """``½ Σ (ρ(k,l) - target)²``."""

    target: Moments

    has_ridges = True

    def terms(self, model: INMA) -> Array:
        return model.autocorrelation(self.target.lag_array)

    def loss(self, terms: Array) -> Array:
        return jnp.sum((terms - self.target.acf) ** 2) / 2

    def weights(self, terms: Array) -> Array:
        return jnp.ones_like(terms)

    def noise(self, value: Array) -> Array:
        return 2 * jnp.finfo(value.dtype).eps * jnp.sqrt(2 * value)

    def tolerance(self, value: Array, accuracy: float) -> Array:
        # Relative to the mismatch that is left, so that a flat approach to a root goes on.
        return accuracy * (1 + 200 * jnp.sqrt(2 * value))


def _nearest(family: Family, moments: Moments) -> Params:
    window, towards = family.window, [(0, 1), (1, 0), (1, 1)]
    assert isinstance(window, FreeWindow)
    acf = dict(zip(map(tuple, abs(moments.lag_array)), lax.stop_gradient(moments.acf), strict=True))
    found = dict(zip(towards, nearest_window(*(acf[lag] for lag in towards)), strict=True))
    lags = abs(np.array([divmod(position, 2) for position in window.free]) - window.origin)
    return {"weights": jnp.stack([found[k, l] for k, l in lags])}


def nearest_window(u: Array, v: Array, r: Array) -> tuple[Array, Array, Array]:
    """The a, b and c in [0, 1] whose correlations are nearest to these.

    This is the least squares for a Poisson field of order (1, 1), with no general solver.
    The origin is a corner, with coefficient 1. Let a and b lie beside it and c opposite, and let
    ``S = 1 + a + b + c``. By Example 4.3, the correlations towards them are

        u = (a + b c) / S,    v = (b + a c) / S,    r = c / S.

    For a given c they are linear in ``s = (a + b) / S`` and ``d = (a - b) / S``:

        u + v = (1 + c) s,    u - v = (1 - c) d,    r = c (1 - s) / (1 + c).

    So the best a and b in [0, 1] have a formula, and a scan and bisection find c. All of it is
    arithmetic on single numbers in a fixed number of steps, which suits a batch on any device.
    """
    target, floats = (jnp.maximum(u, v), jnp.minimum(u, v), r), jnp.finfo(r.dtype)
    spacing = jnp.asarray(2.0**-_SCANNED_BITS, r.dtype)

    def scan(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        c = jnp.full_like(r, index * spacing)
        mismatch = _profile(c, *target)[0]
        return jnp.where(mismatch < best[1], c, best[0]), jnp.minimum(mismatch, best[1])

    def bisect(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        c, step = jnp.clip(state[0], floats.eps, 1 - floats.eps), state[1]
        return jnp.where(_profile(c, *target)[1] < 0, c + step, c - step), step / 2

    # Correlations far beyond the model's reach can have two minima.
    c, _ = loops.fori_loop(0, 2**_SCANNED_BITS + 1, scan, (r, jnp.full_like(r, jnp.inf)))
    c = _on_bounds(loops.fori_loop(_SCANNED_BITS, floats.nmant, bisect, (c, spacing / 2))[0])
    a, b = map(_on_bounds, _best_sides(c, *target))
    return jnp.where(u >= v, a, b), jnp.where(u >= v, b, a), c


def _best_sides(c: Array, u: Array, v: Array, r: Array) -> tuple[Array, Array]:
    """For ``u ≥ v``. The bounds leave a triangle, ``0 ≤ d ≤ min(s, top - fall · s)``."""
    more, less, eps = 1 + c, 1 - c, jnp.finfo(c.dtype).eps
    share, top = c / more, 2 / more
    fall, gap = 1 + top, u - v
    # The mismatches of u + v and of r come to weight · (s - unbound)², and a constant.
    weight, pull = more**2 + 2 * share**2, more * (u + v) + 2 * share * (share - r)
    unbound = pull / weight
    # Where a side of the triangle holds d back, s gives way towards the apex.
    rising = (pull + less * gap) / (weight + less**2)
    falling = (pull - less * fall * (gap - less * top)) / (weight + (less * fall) ** 2)
    s = jnp.clip(1 / (1 + more), jnp.minimum(unbound, falling), jnp.maximum(unbound, rising))
    s = jnp.clip(s, 0, top / fall)
    # At c = 1, d changes no correlation, and the window nearest 0 has a = b.
    wanted = jnp.where((less > 0) & (gap > eps), gap / less, 0)
    d, total = jnp.minimum(wanted, jnp.minimum(s, top - fall * s)), more / (1 - s)
    return total * (s + d) / 2, total * (s - d) / 2


def _profile(c: Array, u: Array, v: Array, r: Array) -> tuple[Array, Array]:
    """The least sum of squares for this c, and a number with the sign of its slope."""
    a, b = _best_sides(c, u, v, r)
    scale = 1 / (1 + a + b + c)
    own_u, own_v, own_r = (a + b * c) * scale, (b + a * c) * scale, c * scale
    return (
        (own_u - u) ** 2 + (own_v - v) ** 2 + (own_r - r) ** 2,
        (own_u - u) * (b - own_u) + (own_v - v) * (a - own_v) + (own_r - r) * (1 - own_r),
    )


def _on_bounds(x: Array) -> Array:
    """Exactly 0 or 1, where rounding alone keeps it from that."""
    eps = jnp.finfo(x.dtype).eps
    return jnp.where(x < 2 * eps, 0, jnp.where(x > 1 - 8 * eps, 1, x))
