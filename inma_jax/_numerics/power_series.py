"""Power series whose coefficients may be far too small for a float, and their arithmetic.

A `Wide` number is a float64 mantissa times a power of two, and is never negative. Sums and
products keep every digit however small the result, which logarithms do not, and need no
exponentials. All of this runs with x64 switched on.

The series are those of a pgf G about ``1 - prob``: coefficient n times ``prob**n`` is the chance
that thinning with `prob` leaves n individuals.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from inma_jax._core import loops

NO_FLOOR = -1e14
"""An exponent below that of every positive number and above that of zero."""
_ZERO_EXPONENT = -1e15
_NUDGE = 2.0**-400
# log 2 in two parts, the first so short that its product with an exponent is exact.
_LOG_2_HEAD, _LOG_2_REST = 0.6931471803691238, 1.9082149292705877e-10

_BLOCK = 64
_MOST_TERMS = 2**20
_NEGLIGIBLE_BITS = 64


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Wide:
    """``mantissa · 2**exponent``. Mantissas only grow, so a loop calls `normalised` at times."""

    mantissa: Array
    exponent: Array

    def map(self, function: Callable[[Array], Array]) -> "Wide":
        """The same numbers, rearranged by `function`."""
        return Wide(function(self.mantissa), function(self.exponent))

    def __getitem__(self, index: Any) -> "Wide":
        return self.map(lambda part: part[index])

    def __mul__(self, other: "Wide") -> "Wide":
        return Wide(self.mantissa * other.mantissa, self.exponent + other.exponent)

    def sum(self) -> "Wide":
        """The sum along axis 0."""
        top = self.exponent.max(axis=0)
        return Wide(jnp.sum(self.mantissa * _two_to(self.exponent - top[None]), axis=0), top)

    def padded(self, *widths: tuple[int, int]) -> "Wide":
        """With zeros added before and after along each axis; a negative width cuts."""
        config = [(before, after, 0) for before, after in widths]
        return Wide(
            jax.lax.pad(self.mantissa, jnp.float64(0), config),
            jax.lax.pad(self.exponent, jnp.float64(_ZERO_EXPONENT), config),
        )

    def normalised(self) -> "Wide":
        """The same numbers with mantissas in [1, 2), or 0."""
        bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(self.mantissa), jnp.int64)
        shift = ((bits >> 52).astype(jnp.int32) & 2047).astype(jnp.float64) - 1023
        zero = self.mantissa == 0
        mantissa = self.mantissa * _two_to(jnp.where(zero, -1023, -shift))
        return Wide(mantissa, jnp.where(zero, _ZERO_EXPONENT, self.exponent + shift))

    def value(self) -> Array:
        half = jnp.floor(self.exponent / 2)
        return self.mantissa * _two_to(half) * _two_to(self.exponent - half)

    def log(self) -> Array:
        # A zero is kept out of the logarithm, or its neighbours' gradients would be NaN.
        zero = self.mantissa == 0
        finite = jnp.log(jnp.where(zero, 1, self.mantissa)) + self.exponent * math.log(2)
        return jnp.where(zero, -jnp.inf, finite)

    def over(self, other: "Wide") -> Array:
        """The quotient as an ordinary float."""
        return Wide(self.mantissa / other.mantissa, self.exponent - other.exponent).value()


def wide(x: Any) -> Wide:
    """`x` as a wide number. A rounding error below zero counts as zero."""
    x = jnp.asarray(x, jnp.float64)
    x = _off_zero(x - jax.lax.stop_gradient(jnp.minimum(x, 0)))
    return Wide(x, jnp.zeros(x.shape)).normalised()


def wide_exp(x: Array) -> Wide:
    """``exp(x)``."""
    zero = x < NO_FLOOR / 2
    x = jnp.where(zero, 0, x)
    exponent = jnp.floor(jax.lax.stop_gradient(x) / math.log(2))
    mantissa = jnp.exp(x - exponent * _LOG_2_HEAD - exponent * _LOG_2_REST)
    return Wide(jnp.where(zero, 0, mantissa), jnp.where(zero, _ZERO_EXPONENT, exponent))


def complement_power(x: Array, power: Array) -> Wide:
    """``(1 - x) ** power`` for a scalar `x` and whole powers."""
    base = wide(1 - x)
    log_base = jnp.where(x < 0.5, jnp.log1p(-x), base.log())
    return choose(power == 1, base, wide_exp(jnp.where(power == 0, 0, power * log_base)))


def add(*terms: Wide) -> Wide:
    top = functools.reduce(jnp.maximum, [term.exponent for term in terms])
    scaled = [term.mantissa * _two_to(term.exponent - top) for term in terms]
    return Wide(functools.reduce(jnp.add, scaled), top)


def choose(condition: Any, yes: Wide, no: Wide) -> Wide:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def join(first: Wide, rest: Wide) -> Wide:
    """`first` put in front of `rest` along axis 0."""
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, rest)


def running_product(first: Wide, ratios: Wide) -> Wide:
    """`first`, and its products with the first one, two, … of `ratios` along axis 0."""

    def advance(product: Wide, ratio: Wide) -> tuple[Wide, Wide]:
        return ((product * ratio).normalised(),) * 2

    return join(first, loops.scan(advance, first, ratios)[1])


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


def _two_to(exponent: Array) -> Array:
    biased = (jnp.clip(exponent, -1023, 1023) + 1023).astype(jnp.int32).astype(jnp.int64)
    return jax.lax.bitcast_convert_type(biased << 52, jnp.float64)


@jax.custom_jvp
def _off_zero(x: Array) -> Array:
    """`x`, except that derivatives at 0 are taken at 4e-121: a zero has no scale to carry one."""
    return x


@_off_zero.defjvp
def _off_zero_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,) = primals
    return x + _NUDGE * (x < _NUDGE).astype(x.dtype), tangents[0]
