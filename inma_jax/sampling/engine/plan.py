"""How large a model's counts can get, and so which method draws them."""

import enum
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from inma_jax._core import loops
from inma_jax._core.compilation import jit
from inma_jax._numerics.power_series import tail_bound
from inma_jax.model.inar import INAR
from inma_jax.model.inma import INMA
from inma_jax.sampling.engine.digits import Digits
from inma_jax.sampling.engine.joint.chain import COUNTS
from inma_jax.sampling.engine.pools import Pools, is_wide

Field = TypeVar("Field", bound=INMA | INAR)

TABLE_TAIL = 1e-8
"""The most probability that a table of innovations leaves out at either end."""
NEVER = 1e-18
"""A chance per cell that no run will meet."""


class Method(enum.IntEnum):
    """The ways to draw, from the fastest."""

    TABLE = 0
    DIGITS = 1
    REJECTION = 2
    NONE = 3


COUNT_LIMITS = {Method.TABLE: COUNTS, Method.DIGITS: 2**20}
# For a wide window these two draw alike, and differ in the entries that they have room for: so
# many for each position, and so many in all.
_WIDE_ROOM = {Method.TABLE: (2**13, 2**23), Method.DIGITS: (2**17, 2**25)}


class Plan(NamedTuple):
    """int32 values that follow from the model alone."""

    method: Array
    low: Array
    """The smallest innovation that a table holds."""
    high: Array
    """The largest."""
    least_thinned: Array
    """The smallest count that is ever thinned."""
    most_thinned: Array
    """The largest."""
    pools: Pools | None = None
    """For a wide window, as are `digits`."""
    digits: Digits | None = None


def methods_for(model: INMA | INAR) -> list[Method]:
    """Those that a traced model compiles. The first also stands in for any before it."""
    return [*([] if is_wide(model) else [Method.TABLE]), Method.DIGITS, Method.REJECTION]


def wide_capacity(model: INMA, method: Method) -> int:
    each, in_all = _WIDE_ROOM[method]
    return min(model.beta.size * each, in_all)


@jit
def make_plan(model: INMA | INAR) -> Plan:
    """The method is NONE for a bad model, and where a count could overflow int32."""
    valid = model.is_valid()
    with jax.enable_x64(True):
        model = as_float64(model)
        cgf = model.innovations.cgf
        # Far left, a cgf written with expm1 has lost its digits.
        low = -_upper_bound(lambda t: jnp.where(t < 10, cgf(-t), jnp.inf), TABLE_TAIL)
        high = _upper_bound(cgf, TABLE_TAIL)
        if isinstance(model, INMA):
            least_thinned = low if model.thinning.keeps_pool else 0
            most_thinned, largest = high, _largest_inma_count(model)
        else:
            least_thinned = 0
            most_thinned = largest = _upper_bound(lambda t: _inar_cgf_bound(model, t), NEVER)
        method = sum((most_thinned >= limit).astype(jnp.int32) for limit in COUNT_LIMITS.values())
        pools = digits = None
        if isinstance(model, INMA) and is_wide(model):
            method, most_thinned, pools, digits = _plan_pools(model)
        method = jnp.where(valid & (largest < 2**31), method, int(Method.NONE))
        bounds = (jnp.clip(x, 0, 2**31 - 1) for x in (low, high, least_thinned, most_thinned))
        return Plan._make([*(x.astype(jnp.int32) for x in (method, *bounds)), pools, digits])


def as_float64(model: Field) -> Field:
    """The model in float64, without gradients. Needs x64."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf).astype(jnp.float64), model)


def _upper_bound(cgf: Callable[[Array], Array], tail: float) -> Array:
    """A whole number that is exceeded with probability below `tail`."""
    return jnp.floor(tail_bound(cgf, math.log(tail)))


def _plan_pools(model: INMA) -> tuple[Array, Array, Pools, Digits]:
    """The method, the largest pool that is ever thinned, the pools and their tables."""
    beta, law, limit = model.beta.ravel(), model.innovations, COUNT_LIMITS[Method.DIGITS]
    pools = Pools.of(beta, law.mean)
    most = _upper_bound(lambda t: jnp.maximum(pools.largest, 1) * law.cgf(t), TABLE_TAIL)
    digits = Digits.of(pools.rates(beta), jnp.minimum(most, limit - 1).astype(jnp.int32))
    method = sum((digits.entries > wide_capacity(model, m)).astype(jnp.int32) for m in _WIDE_ROOM)
    return jnp.where(most < limit, method, int(Method.REJECTION)), most, pools, digits


def _largest_inma_count(model: INMA) -> Array:
    innovation = _upper_bound(model.innovations.cgf, NEVER)
    centre = innovation * jnp.sum(model.beta)
    # Thinning adds at most ten standard deviations to that.
    return jnp.maximum(innovation, centre + 10 * jnp.sqrt(centre))


def _inar_cgf_bound(model: INAR, t: Array) -> Array:
    """Hölder's inequality gives ``K_X(t) ≤ K_ε(t) + K_X(Σα (e^t - 1))``; this iterates it."""
    total = model.alpha10 + model.alpha01 + model.alpha11

    def generation(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        bound, t = state
        return bound + model.innovations.cgf(t), total * jnp.expm1(t)

    generations = jnp.clip(jnp.nan_to_num(50 / (1 - total)), 1, 1e6).astype(jnp.int32)
    bound, rest = loops.fori_loop(jnp.int32(0), generations, generation, (jnp.zeros_like(t), t))
    return jnp.where(rest < 1e-15, bound, jnp.inf)
