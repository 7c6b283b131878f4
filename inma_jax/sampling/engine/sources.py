"""The source of innovations and single thinnings for each method."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from inma_jax.model.inar import INAR
from inma_jax.model.inma import INMA
from inma_jax.sampling.engine.plan import Method, Plan, as_float64, wide_capacity
from inma_jax.sampling.engine.pools import is_wide
from inma_jax.sampling.engine.rejection import HugeCounts
from inma_jax.sampling.engine.tables import LargeCounts, LargeInnovations, SmallCounts
from inma_jax.sampling.engine.words import Cells


class Source(Protocol):
    """Flat int32 draws for a box of cells."""

    def innovations(self, cells: Cells) -> Array: ...
    def thin(self, cells: Cells, stage: Array, pool: Array) -> Array: ...


TABLES: dict[Method, type[SmallCounts | LargeCounts]] = {
    Method.TABLE: SmallCounts,
    Method.DIGITS: LargeCounts,
}
"""Each is built under x64 from a float64 law and rates, the number of rates used, and a plan."""


def source_for(model: INMA | INAR, plan: Plan, method: Method, lean: bool = False) -> Any:
    """Build the tables. A wide window gets a source of innovations, and its pools' entries.

    `lean` asks for the same draws from a smaller and slower program.
    """

    def source(rates: Array, used: Array) -> Source:
        if method == Method.REJECTION:
            return HugeCounts(exact.innovations, rates, lean)
        return TABLES[method](exact.innovations, rates, used, plan)

    with jax.enable_x64(True):
        exact = as_float64(model)
        if isinstance(exact, INAR):
            return source(jnp.stack([exact.alpha10, exact.alpha01, exact.alpha11]), jnp.int32(3))
        if not is_wide(exact):
            stages = exact.thinning.stages(exact.beta.ravel())
            return source(stages.rates, stages.used.astype(jnp.int32))
        assert plan.pools is not None and plan.digits is not None
        rates = plan.pools.rates(exact.beta.ravel())
        if method == Method.REJECTION:
            return source(rates, plan.pools.used)
        entries = plan.digits.build(rates, wide_capacity(exact, method))
        return LargeInnovations(exact.innovations, plan), entries
