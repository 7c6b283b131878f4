"""The positions of a wide window that share a coefficient, and the tables that they need.

Under independence, ``β∘ε + β∘ε'`` has the law of ``β∘(ε + ε')``. So a cell pools the innovations
that it sees through equal coefficients, and thins each pool once. A smooth window is symmetric
about both axes, which makes pools of four.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax.model.couplings import Independence
from inma_jax.model.fields import INMA

POOL_SIZE = 4
LEAST_BITS = 4

_LEAST_WIDE = 49
# A pool's count is cut into digits at these bits. Each digit has a table with a row for each value.
_DIGIT_EDGES = np.array([0, 6, 10, 14, 18, 20], np.int32)
_ENTRIES_A_POSITION, _MOST_ENTRIES = 2**16, 2**25
_LOG_TAIL = 18.0
_NEGLIGIBLE_MEAN = 1e-12


def is_wide(model: Any) -> bool:
    """Whether the model is drawn by pools. This depends on nothing that can be traced."""
    independent = isinstance(model, INMA) and type(model.thinning) is Independence
    return independent and model.beta.size >= _LEAST_WIDE


def table_capacity(positions: int) -> int:
    return min(positions * _ENTRIES_A_POSITION, _MOST_ENTRIES)


class Pools(NamedTuple):
    """There is room for as many pools as positions, and those in use come first."""

    members: Array
    """``(positions, POOL_SIZE)``: each pool's positions, padded with -1."""
    used: Array

    @classmethod
    def of(cls, beta: Array, mean: Array) -> "Pools":
        """From flat coefficients and the innovations' mean."""
        index = lax.iota(jnp.int32, beta.size)
        beta = jnp.where(beta * mean > _NEGLIGIBLE_MEAN, beta, 0)
        order = jnp.argsort(-beta).astype(jnp.int32)
        descending = beta[order]
        run_start = lax.cummax(jnp.where(descending != jnp.roll(descending, 1), index, 0))
        seat = (index - run_start) % POOL_SIZE
        pool = jnp.cumsum(seat == 0, dtype=jnp.int32) - 1
        members = jnp.full((beta.size, POOL_SIZE), -1, jnp.int32)
        members = members.at[pool, seat].set(jnp.where(descending > 0, order, -1))
        return cls(members, jnp.sum(members[:, 0] >= 0, dtype=jnp.int32))

    @property
    def largest(self) -> Array:
        return jnp.sum(jnp.any(self.members >= 0, axis=0))

    def rates(self, beta: Array) -> Array:
        return jnp.where(self.members[:, 0] >= 0, beta[self.members[:, 0]], 0)


class Digits(NamedTuple):
    """A table for each digit of each pool, packed from the widest rows to the narrowest.

    In that order each row starts at a multiple of its width, which is what `build_rows` needs.
    """

    pool: Array
    shift: Array
    """The table's row r is for ``r << shift`` individuals."""
    mask: Array
    bits: Array
    """Its rows have ``2**bits`` entries."""
    offset: Array
    used: Array
    """How many tables are in use. These come first."""
    entries: Array
    """How many they hold, or 2**30 if that is less."""

    @classmethod
    def of(cls, pools: Pools, beta: Array, most: Array) -> "Digits":
        """The tables for pools of up to `most` individuals, below 2**20. Needs x64."""
        # One digit of seven bits is cheaper than two digits.
        edges = jnp.asarray(_DIGIT_EDGES).at[1].add((most < 2**7).astype(jnp.int32))
        shift, mask = edges[:-1, None], (1 << jnp.diff(edges)[:, None]) - 1
        last_row = jnp.minimum(most >> shift, mask)
        needed = (last_row > 0) & (pools.members[None, :, 0] >= 0)
        bits = jnp.where(needed, _bits_for(last_row << shift, pools.rates(beta)[None]), 0)
        sizes = jnp.where(needed, (last_row + 1) << bits, 0)
        pool = lax.broadcasted_iota(jnp.int32, bits.shape, 1)
        order = jnp.argsort(-bits.ravel())
        pool, shift, mask, bits, sizes = (
            jnp.broadcast_to(x, needed.shape).ravel()[order]
            for x in (pool, shift, jnp.where(needed, mask, 0), bits, sizes)
        )
        ends = jnp.cumsum(sizes, dtype=jnp.int64)
        parts = pool, shift, mask, bits, ends - sizes, needed.sum(), ends[-1]
        return cls(*(jnp.minimum(x, 2**30).astype(jnp.int32) for x in parts))


def _bits_for(trials: Array, rate: Array) -> Array:
    """The width that leaves out under ``exp(-_LOG_TAIL)`` on each side, by Bernstein's bound."""
    variance, from_end = trials * rate * (1 - rate), trials * jnp.minimum(rate, 1 - rate)
    reach = _LOG_TAIL / 3 + jnp.sqrt(_LOG_TAIL**2 / 9 + 2 * _LOG_TAIL * variance) + 2
    last_column = jnp.minimum(reach + jnp.minimum(reach, from_end), trials).astype(jnp.int32)
    return jnp.maximum(32 - lax.clz(last_column), LEAST_BITS)
