"""A box of an INMA field from joint tables: for each pass, draw, unpack, shift and add."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from inma_jax._core import loops
from inma_jax._core.compilation import own_kernel
from inma_jax.model.couplings import Coupling
from inma_jax.sampling.engine.alias import column_mask, take_often
from inma_jax.sampling.engine.joint.layout import PACKED_BITS, SLOTS, JointTables, Pass
from inma_jax.sampling.engine.words import WORDS_PER_COUNTER, Cells, cell_words


class Trips(NamedTuple):
    """How often the loops run. More than a model needs change nothing."""

    passes: Any
    certain: Any

    @classmethod
    def of(cls, tables: JointTables) -> "Trips":
        """The most that any of a batch of tables needs."""
        in_use = Pass.read(tables.layout).length > 0, tables.certain >= 0
        return cls(*(x.sum(axis=-1, dtype="int32").max() for x in in_use))


def joint_sampler(
    tables: JointTables, coupling: Coupling, order: tuple[int, int], trips: Trips
) -> Callable[[Cells], Array]:
    """The function that draws the counts of a box, as uint16."""

    def draw(box: Cells) -> Array:
        # Held flat, a shift is one offset, and every loop is long.
        cells = box.grown(order)
        size, width = math.prod(cells.shape), cells.shape[2]
        margin = order[0] * width + order[1]

        def seen_from(position: Array, values: Array) -> Array:
            row, column = (f(position, jnp.int32(order[1] + 1)) for f in (lax.div, lax.rem))
            offset = margin - row * width - column
            seen = lax.dynamic_slice(values, (offset,), (size,), allow_negative_indices=False)
            return jnp.where(position >= 0, seen, 0)

        def add_pass(number: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
            field, innovations, pool = state
            this = Pass.read(lax.dynamic_index_in_dim(tables.layout, number, 0, False))
            words = cell_words(cells, number, margin)
            packed = _look_up(tables.entries, this, innovations if pool is None else pool, words)
            innovations = jnp.where(number == 0, _unpack(packed, this, 0), innovations)
            for slot in range(SLOTS):
                field += _unpack(seen_from(this.positions[slot], packed), this, slot)
                if pool is not None:
                    left = coupling.next_pool(pool, _unpack(packed, this, slot))
                    pool = jnp.where(slot < this.length, left, pool)
                    pool = jnp.where(number + slot == 0, innovations, pool)
            return field, innovations, pool

        sites = jnp.zeros(size + margin + -margin % WORDS_PER_COUNTER, jnp.uint16)
        start: tuple[Any, ...] = sites[:size], sites, None if coupling.keeps_pool else sites
        field, innovations, _ = loops.fori_loop(0, trips.passes, add_pass, start)
        field = loops.fori_loop(
            0, trips.certain, lambda i, x: x + seen_from(tables.certain[i], innovations), field
        )
        return field.reshape(cells.shape)[:, : box.shape[1], : box.shape[2]]

    return draw


def _look_up(entries: Array, this: Pass, pool: Array, words: Array) -> Array:
    """The packed counts, in a kernel of their own since several shifts read them."""

    def choose(entries: Array, index: Array, words: Array) -> Array:
        threshold, pair = (take_often(entries.ravel(), 2 * index + half) for half in (0, 1))
        return (pair >> PACKED_BITS * (words >= threshold).astype(jnp.uint32)).astype(jnp.uint16)

    # The index stays outside, where a CPU vectorises it.
    column = (words & column_mask(this.bits)).astype(jnp.int32)
    index = this.offset + (pool.astype(jnp.int32) << this.bits) + column
    return own_kernel(choose, entries, index, words)


def _unpack(packed: Array, this: Pass, slot: int) -> Array:
    digit = this.digit.astype(jnp.uint16)
    return packed >> slot * digit & (1 << digit) - 1
