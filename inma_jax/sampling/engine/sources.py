"""The source of innovations and thinnings for each method."""

from collections.abc import Callable
from typing import Protocol

from jax import Array

from inma_jax.model.innovations.base import Innovations
from inma_jax.sampling.engine.plan import Method, Plan
from inma_jax.sampling.engine.rejection import HugeCounts
from inma_jax.sampling.engine.tables import LargeCounts, SmallCounts
from inma_jax.sampling.engine.words import Cells


class Source(Protocol):
    """Flat int32 draws for a box of cells."""

    def innovations(self, cells: Cells) -> Array: ...
    def thin(self, cells: Cells, stage: Array, pool: Array) -> Array: ...


SOURCES: dict[Method, Callable[[Innovations, Array, Array, Plan], Source]] = {
    Method.TABLE: SmallCounts,
    Method.DIGITS: LargeCounts,
    Method.REJECTION: HugeCounts,
}
"""Each is built under x64 from a float64 law and rates, the number of rates used, and a plan."""
