"""An INMA field with small counts, from joint tables: for each pass, draw, unpack, shift and add.

This is the sampler that most models get. Larger counts fall back on one stage at a time.
"""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core import loops
from inma_jax._core.compilation import as_one_array, own_kernel
from inma_jax._core.jax_internals import to_device
from inma_jax._core.loops import block_cells, even_share
from inma_jax.samplers.alias import (
    column_mask,
    take_often,
)
from inma_jax.samplers.base import block_shape, in_blocks
from inma_jax.samplers.joint_tables import (
    LEAST_CHUNK,
    PACKED_BITS,
    SLOTS,
    JointTables,
    Pass,
    StageLaws,
    build_into,
    build_on_host,
    lay_out,
    most_entries,
    room_for,
    trimmed,
)
from inma_jax.samplers.tables import (
    CountBounds,
    Method,
    as_float64,
)
from inma_jax.samplers.thinning import (
    StagedSampler,
    cached,
    compiled_bounds,
    mapped,
    must_stay_on_host,
)
from inma_jax.samplers.words import (
    WORDS_PER_COUNTER,
    Shape,
    Tile,
    cell_words,
)

if TYPE_CHECKING:
    from inma_jax.model.couplings import Coupling
    from inma_jax.model.inma import INMA


# A core that has a tile to itself is fastest on blocks that stay in its own cache.
_THREAD_TILE, _THREAD_BLOCK = 2**18, 2**13

# The room for each model of a group. One that needs more leaves other slots empty.
_USUAL_ENTRIES = 2**14


class LoopLengths(NamedTuple):
    """How often the loops run. More than a model needs change nothing."""

    passes: Any
    certain: Any

    @classmethod
    def of(cls, tables: JointTables) -> LoopLengths:
        """The most that any of a batch of tables needs."""
        in_use = Pass.read(tables.layout).length > 0, tables.certain >= 0
        return cls(*(x.sum(axis=-1, dtype="int32").max() for x in in_use))


class JointSampler(StagedSampler):
    """For a narrow window under a built-in coupling."""

    lengths: LoopLengths | None = None
    """Where they must be known when the program is compiled."""

    _static = ("method", "lengths")

    def settle(self) -> dict[str, Any]:
        bounds, laws = _bounds_and_laws(self)
        method = Method(int(bounds.method))
        if method != Method.TABLE:
            return {"bounds": bounds, "method": method}
        return {"method": method, "tables": build_on_host(laws, self.model.thinning)}

    def with_tables(self, seed: Array) -> Self:
        if self.method != Method.TABLE:
            return super().with_tables(seed)
        # An accelerator would wait for the host at each turn of a loop of unknown length. On a
        # CPU such a loop costs nothing, and lets one program serve a whole sweep.
        on_host = must_stay_on_host(seed)
        tables = trimmed(self.tables) if on_host else _on_device(self, jax.default_device.value)
        if not on_host and jax.default_backend() == "cpu":
            return self._replace(tables=tables)
        return self._replace(
            tables=tables, lengths=LoopLengths(*map(int, LoopLengths.of(self.tables)))
        )

    @property
    def thread_dtype(self) -> Any:
        return np.uint16 if self.method == Method.TABLE else np.int32

    def thread_tile(self, shape: Shape) -> Shape:
        if self.method != Method.TABLE:
            return super().thread_tile(shape)
        return self._tile_of(shape, _THREAD_TILE)

    def draw(self, tile: Tile, wanted: Array | None = None) -> Array:
        if self.method != Method.TABLE:
            return super().draw(tile, wanted)
        lengths, order = self.lengths or LoopLengths.of(self.tables), self.model.order
        draw = functools.partial(_draw_block, self.tables, self.model.thinning, order, lengths)
        cells, dtype = (block_cells(), jnp.int32) if wanted is None else (_THREAD_BLOCK, jnp.uint16)
        return in_blocks(draw, tile, block_shape(tile.shape, order, cells), wanted, dtype)

    def draw_batch(self, shape: Shape, seeds: Array, starts: Array) -> Array:
        """Models with small counts run side by side, and any others one after another."""
        all_bounds = mapped(compiled_bounds)(self)
        small = all_bounds.method == int(Method.TABLE)
        # Neighbours in this order need about as many passes and entries.
        order = jnp.argsort(jnp.where(small, all_bounds.high, 2**30)).astype(jnp.int32)
        done, fields = small.sum(dtype=jnp.int32), jnp.zeros((*seeds.shape[:2], *shape), jnp.int32)
        fields = _side_by_side(fields, self.model, seeds, starts, order, done)
        return self.draw_in_turn(fields, seeds, starts, order, done, self.methods[1:], all_bounds)


@as_one_array
def _bounds_and_laws(sampler: JointSampler) -> tuple[CountBounds, StageLaws]:
    bounds = sampler.count_bounds()
    with jax.enable_x64(True):
        return bounds, StageLaws.of(as_float64(sampler.model))


@cached
def _on_device(sampler: JointSampler, _: Any) -> JointTables:
    return jax.tree.map(to_device, sampler.tables)


def _draw_block(
    tables: JointTables,
    coupling: Coupling,
    order: tuple[int, int],
    lengths: LoopLengths,
    tile: Tile,
) -> Array:
    """The counts, as uint16."""
    # Held flat, a shift is one offset, and every loop is long.
    grown = tile.grown(order)
    size, width = math.prod(grown.shape), grown.shape[2]
    margin = order[0] * width + order[1]

    def seen_from(position: Array, values: Array) -> Array:
        row, column = (f(position, jnp.int32(order[1] + 1)) for f in (lax.div, lax.rem))
        offset = margin - row * width - column
        seen = lax.dynamic_slice(values, (offset,), (size,), allow_negative_indices=False)
        return jnp.where(position >= 0, seen, 0)

    def add_pass(number: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        field, innovations, pool = state
        this = Pass.read(lax.dynamic_index_in_dim(tables.layout, number, 0, False))
        words = cell_words(grown, number, margin)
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
    field, innovations, _ = loops.fori_loop(0, lengths.passes, add_pass, start)
    field = loops.fori_loop(
        0, lengths.certain, lambda i, x: x + seen_from(tables.certain[i], innovations), field
    )
    return field.reshape(grown.shape)[:, : tile.shape[1], : tile.shape[2]]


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


def _side_by_side(
    fields: Array, models: INMA, seeds: Array, starts: Array, order: Array, total: Array
) -> Array:
    """`fields` with those of the first `total` models in `order` written, a group at a time."""
    most = min(block_cells() // math.prod(fields.shape[1:]), block_cells() // _USUAL_ENTRIES)
    slots = even_share(len(fields), most)
    usual = _USUAL_ENTRIES << (slots - 1).bit_length()
    room = max(most_entries(math.prod(models.beta.shape[1:])), usual)
    # A CPU builds only what is needed, and an accelerator all at once.
    chunk = min(usual // 2, 4 * LEAST_CHUNK) if jax.default_backend() == "cpu" else room

    def add_group(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        done, fields, entries = state
        slot = lax.iota(jnp.int32, slots)
        members = order[jnp.minimum(done + slot, total - 1)]
        group, *places = jax.tree.map(lambda x: x[members], (models, seeds, starts))
        with jax.enable_x64(True):
            laws = mapped(StageLaws.of)(as_float64(group))
            layouts = mapped(lay_out)(laws.top, laws.used, laws.widths, laws.positions)
            needed = jnp.cumsum(room_for(layouts).sum(axis=1))
            # A model whose tables do not fit waits for the next group, with no passes in this.
            has_room = (needed <= room) & (done + slot < total)
            layouts = jnp.where(has_room[:, None, None], layouts, 0)
            entries, layouts = build_into(entries, laws, layouts, models.thinning, chunk)
        parts = _draw_group(fields.shape[2:], group, entries, layouts, laws.certain, *places)
        drawn = has_room.sum(dtype=jnp.int32)
        return done + drawn, _place(fields, parts, members, drawn), entries

    start = jnp.int32(0), fields, jnp.zeros((room, 2), jnp.uint32)
    return loops.while_loop(lambda state: state[0] < total, add_group, start)[1]


def _draw_group(shape: Any, models: INMA, entries: Array, *of_each: Array) -> Array:
    """`of_each` holds the models' layouts, certain positions, seeds and starts."""
    lengths = LoopLengths.of(JointTables(entries, *of_each[:2]))
    block = block_shape(shape, models.order, 2 * block_cells() // math.prod(of_each[2].shape[:2]))

    def one_model(layout: Array, certain: Array, seeds: Array, starts: Array) -> Array:
        tables = JointTables(entries, layout, certain)
        draw = functools.partial(_draw_block, tables, models.thinning, models.order, lengths)
        tiles = mapped(lambda seed, start: in_blocks(draw, Tile(seed, start, shape), block))
        return tiles(seeds, starts)

    return mapped(one_model)(*of_each)


def _place(fields: Array, parts: Array, members: Array, count: Array) -> Array:
    """`fields` with the first `count` parts written at the members' places."""

    def in_turn(fields: Array) -> Array:  # A CPU scatters element by element.
        def place(slot: Array, fields: Array) -> Array:
            return lax.dynamic_update_index_in_dim(fields, parts[slot], members[slot], 0)

        return loops.fori_loop(jnp.int32(0), count, place, fields)

    def at_once(fields: Array) -> Array:
        places = jnp.where(lax.iota(jnp.int32, len(parts)) < count, members, len(fields))
        return fields.at[places].set(parts, mode="drop")

    if len(fields) == 1:
        return parts
    return lax.platform_dependent(fields, cpu=in_turn, default=at_once)
