"""The joint tables of a group of traced models, built in JAX. Needs x64.

All lie in one array of fixed size, which is filled a chunk at a time and only as far as they
reach. `on_host` builds the same entries in NumPy.
"""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core import loops
from inma_jax._core.compilation import own_kernel
from inma_jax.model.couplings import Coupling
from inma_jax.sampling.engine.alias import build_rows, fetch, first_above, take, take_often
from inma_jax.sampling.engine.joint.chain import COUNT_BITS, COUNTS, FACTORIALS, Chain, least_kept
from inma_jax.sampling.engine.joint.layout import PACKED_BITS, ROOM, SLOTS, Pass

LEAST_CHUNK = ROOM
# A table takes whole lines of this many entries, and only a first pass has a row that is longer.
_LINE = COUNTS
_SLOT = np.arange(SLOTS, dtype=np.int32)[:, None, None]


def room_for(layouts: Array) -> Array:
    """The entries that each pass takes."""
    passes = Pass.read(layouts)
    return ((passes.rows << passes.bits) + (_LINE - 1)) & -_LINE


def build_into(
    entries: Array, chains: Chain, layouts: Array, coupling: Coupling, chunk: int
) -> tuple[Array, Array]:
    """`entries` with the models' tables written over it, and their layouts with the offsets.

    `chunk` is a multiple of `LEAST_CHUNK` that divides the length of `entries`.
    """
    # With the widest rows first, each starts at a multiple of its width, as `build_rows` needs.
    room, bits = room_for(layouts).ravel(), Pass.read(layouts).bits.ravel()
    order = jnp.argsort(-bits).astype(jnp.int32)
    ends = jnp.cumsum(room[order], dtype=jnp.int32)
    offsets = jnp.zeros_like(room).at[order].set(ends - room[order], unique_indices=True)
    layouts = layouts.at[..., 0].set(offsets.reshape(layouts.shape[:2]))
    starts = jax.vmap(_innovation_starts)(chains, layouts[:, 0])

    def write(step: Array, entries: Array) -> Array:
        index = step * chunk + lax.iota(jnp.int32, chunk).reshape(-1, _LINE)
        rank = jnp.sum(ends[None] <= jnp.minimum(index[:, :1], ends[-1] - 1), 1, dtype=jnp.int32)
        table = take(order, rank)[:, None]
        this = Pass.read(take(layouts.reshape(len(room), -1), table))
        model = table // layouts.shape[1]
        weights, packed = _outcomes(chains, starts, coupling, model, this, index - this.offset)
        widths = jnp.broadcast_to(this.bits, index.shape).ravel()
        aliases, packed = build_rows(weights.ravel(), widths, this.bits.max()), packed.ravel()
        last = (1 << widths) - 1
        others = lax.iota(jnp.int32, chunk) & ~last | aliases.astype(jnp.int32) & last
        pairs = packed | fetch(packed, others) << PACKED_BITS
        part = own_kernel(lambda *x: jnp.stack(x, 1), aliases & ~last.astype(jnp.uint32), pairs)
        return lax.dynamic_update_slice_in_dim(entries, part, step * chunk, 0)

    return loops.fori_loop(jnp.int32(0), -(-ends[-1] // chunk), write, entries), layouts


def _innovation_starts(chain: Chain, first: Array) -> Array:
    """Where the outcomes of each innovation begin in the first pass."""
    counts, length = lax.iota(jnp.int32, COUNTS), Pass.read(first).length
    widths = [jnp.where(k < length, width, 1) for k, width in enumerate(chain.widths[:SLOTS])]
    outcomes: Any = math.prod(jnp.minimum(width, counts + 1) for width in widths)
    return jnp.cumsum(outcomes, dtype=jnp.int32) - outcomes


def _outcomes(
    chains: Chain, starts: Array, coupling: Coupling, model: Array, this: Pass, index: Array
) -> tuple[Array, Array]:
    """The weight and the packed counts of each entry, both 0 for padding.

    `index` counts from each table's start, and `model` and `this` have a value for each line.
    """
    leads, top, each = this.first == 0, take(chains.top, model), chains.widths.shape[1]
    stages = model[None] * each + jnp.minimum(this.first[None] + _SLOT, each - 1)
    by_misses, slopes = (take(x.ravel(), stages) for x in (chains.by_misses, chains.slopes))
    in_use = this.length[None] > _SLOT
    widths = jnp.where(in_use, take(chains.widths.ravel(), stages), 1)

    steps = jnp.where(leads, 32 - lax.clz(top + 1), 0).max().clip(max=COUNT_BITS)
    line = jnp.broadcast_to(model * COUNTS, index.shape)
    following = first_above(starts.ravel()[1:], index, line, steps) - line
    start = jnp.minimum(jnp.where(leads, following, index >> this.bits), top)
    column = index - jnp.where(leads, fetch(starts.ravel(), line + start), start << this.bits)
    digits = own_kernel(_digits, column, widths, jnp.where(leads, start + 1, COUNTS))

    def each_stage(digits: Array, pool: Array) -> Iterator[tuple[int, Array, Array, Array]]:
        """Its slot, pool, number of rarer outcomes and count."""
        for slot in range(SLOTS):
            rarer = digits >> COUNT_BITS * slot & COUNTS - 1
            rarer += least_kept(pool, slopes[slot], widths[slot])
            possible = jnp.minimum(rarer, pool)
            drawn = jnp.where(by_misses[slot], pool - possible, possible)
            yield slot, pool, rarer, drawn
            if not coupling.keeps_pool:
                pool = jnp.where(leads & (slot == 0), pool, coupling.next_pool(pool, drawn))

    def weigh(digits: Array, start: Array) -> Array:
        weights: Any = 1.0
        for slot, pool, rarer, _ in each_stage(digits, start):
            at = stages[slot] * COUNTS
            chance = take_often(factorials, pool) * take_often(chains.rarer.ravel(), at + rarer)
            chance *= take_often(chains.commoner.ravel(), at + (pool - rarer & COUNTS - 1))
            weights *= jnp.where(in_use[slot], jnp.where(rarer <= pool, chance, 0), 1)
        return jnp.where(digits & COUNTS - 1 < widths[0], weights, 0)

    factorials = jnp.asarray(FACTORIALS)
    packed = sum(
        jnp.where(in_use[slot], drawn << slot * this.digit, 0)
        for slot, _, _, drawn in each_stage(digits, start)
    )
    packed = jnp.where(digits & COUNTS - 1 < widths[0], packed, 0).astype(jnp.uint32)
    return own_kernel(weigh, digits, start), packed


def _digits(column: Array, widths: Array, most: Array) -> Array:
    """Each stage's number of rarer outcomes, a byte each. In padding the first is out of range."""
    digits: Any = 0
    for slot in range(SLOTS - 1, 0, -1):
        radix = jnp.minimum(widths[slot], most)
        # A CPU divides several floats at a time, but integers one by one.
        rest = ((column.astype(jnp.float32) + 0.5) / radix.astype(jnp.float32)).astype(jnp.int32)
        column, digits = rest, digits | column - rest * radix << COUNT_BITS * slot
    return digits | jnp.minimum(column, COUNTS - 1)
