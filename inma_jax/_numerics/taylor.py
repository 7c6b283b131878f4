"""Taylor coefficients of a pgf G about ``1 - prob``, from a recursion or from probabilities.

Coefficient n times ``prob**n`` is the chance that thinning with `prob` leaves n individuals.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from inma_jax._core import loops
from inma_jax._numerics.wide import Wide, add, running_product, wide, wide_exp

_BLOCK = 64
_MOST_TERMS = 2**20
_NEGLIGIBLE_BITS = 64


class Panjer(NamedTuple):
    """``f(z) = G(1 - prob + z)`` as the solution of ``(1 - ratio·z) f' = slope·f``."""

    log_start: Array
    """``log f(0)``."""
    slope: Array
    ratio: Array
    """At least 0, so that the recursions add and never subtract."""

    def taylor(self, size: int) -> Wide:
        n = jnp.arange(size - 1.0)
        ratios = wide((self.slope + self.ratio * n) / (n + 1))
        return running_product(wide_exp(self.log_start), ratios)


def polynomial_taylor(coefficients: Array, prob: Array, size: int) -> Wide:
    """The first `size` coefficients of ``Σ c_k (1 - prob + z)^k``."""
    kept = min(size, len(coefficients))
    total, _ = _accumulate(_zeros(kept), _one(kept), wide(coefficients), prob)
    return total.padded((0, size - kept))


def summed_taylor(
    log_probabilities: Callable[[Array, int], Array], reach: Array, prob: Array, size: int
) -> Wide:
    """The same for an endless sum, taken past `reach` and on until no coefficient changes."""
    matters = (prob > 0) | (jnp.arange(size) == 0)
    at_least = jnp.minimum(jnp.maximum(reach, size), _MOST_TERMS)

    def advance(state: tuple[Array, Array, Wide, Wide]) -> tuple[Array, Array, Wide, Wide]:
        first, _, total, power = state
        block = wide_exp(log_probabilities(first, _BLOCK).astype(jnp.float64))
        extra, power = _accumulate(_zeros(size), power, block, prob)
        moving = (extra.mantissa > 0) & (extra.exponent > total.exponent - _NEGLIGIBLE_BITS)
        return first + _BLOCK, jnp.any(moving & matters), add(total, extra).normalised(), power

    def unfinished(state: tuple[Array, Array, Wide, Wide]) -> Array:
        first, moving, _, _ = state
        return (first < at_least) | (moving & (first < _MOST_TERMS))

    start = (jnp.int32(0), jnp.asarray(True), _zeros(size), _one(size))
    _, moving, total, _ = loops.while_loop(unfinished, advance, start)
    cut_short = moving | ((reach > _MOST_TERMS) & (reach < jnp.inf))
    return Wide(total.mantissa * jnp.where(cut_short, jnp.nan, 1), total.exponent)


def tail_bound(cgf: Callable[[Array], Array], log_mass: Array | float) -> Array:
    """Chernoff's bound: a value that is exceeded with probability below ``exp(log_mass)``."""
    t = 2.0 ** jnp.arange(-30, 6, 0.25)
    bounds = (jax.lax.stop_gradient(cgf(t)) - log_mass) / t
    return jnp.min(jnp.where(jnp.isfinite(bounds), bounds, jnp.inf))


def _accumulate(total: Wide, power: Wide, coefficients: Wide, prob: Array) -> tuple[Wide, Wide]:
    """Add ``c_k · power · (1 - prob + z)^k`` to `total` for each k; also give the next power."""
    missed = wide(1 - prob)

    def advance(state: tuple[Wide, Wide], coefficient: Wide) -> tuple[tuple[Wide, Wide], None]:
        total, power = state
        following = add(missed * power, power.padded((1, -1))).normalised()
        return (add(total, coefficient * power), following), None

    total, power = loops.scan(advance, (total, power), coefficients)[0]
    return total.normalised(), power


def _zeros(size: int) -> Wide:
    return wide(jnp.zeros(size))


def _one(size: int) -> Wide:
    return wide(jnp.arange(size) == 0)
