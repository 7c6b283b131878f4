"""The joint tables of a group of traced models, built in JAX. Needs x64.

All lie in one array of fixed size, which is filled a chunk at a time and only as far as they
reach. `on_host` builds the same entries in NumPy.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core import loops
from inma_jax._core.kernels import own_kernel
from inma_jax.model.couplings import Coupling
from inma_jax.sampling.engine.alias import build_rows, fetch, first_above, take
from inma_jax.sampling.engine.joint.chain import COUNT_BITS, COUNTS, FACTORIALS, Chain
from inma_jax.sampling.engine.joint.layout import FIRST_BITS, PACKED_BITS, SLOTS, Pass

LEAST_CHUNK = 2**FIRST_BITS
# A table takes whole lines of this many entries, and only a first pass has a row that is longer.
_LINE = COUNTS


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
        packed |= fetch(packed, others) << PACKED_BITS
        part = own_kernel(lambda *x: jnp.stack(x, axis=1), aliases, packed)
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
    stages = [model * each + jnp.minimum(this.first + slot, each - 1) for slot in range(SLOTS)]
    steps = jnp.where(leads, 32 - lax.clz(top + 1), 0).max().clip(max=COUNT_BITS)
    line = jnp.broadcast_to(model * COUNTS, index.shape)
    following = first_above(starts.ravel()[1:], index, line, steps, steps) - line
    start = jnp.minimum(jnp.where(leads, following, index >> this.bits), top)
    before = jnp.where(leads, fetch(starts.ravel(), line + start), start << this.bits)
    rest = index - before
    digits: list[Array] = []
    for slot in reversed(range(SLOTS)):
        radix = jnp.where(slot < this.length, take(chains.widths.ravel(), stages[slot]), 1)
        radix = jnp.where(leads, jnp.minimum(radix, start + 1), radix)
        # A CPU divides several floats at a time, but integers one by one.
        quotient = ((rest.astype(jnp.float32) + 0.5) / radix.astype(jnp.float32)).astype(jnp.int32)
        rest, digits = quotient, [rest - quotient * radix, *digits]

    # All factors lie in one table, which begins with a 0 and a 1.
    tables = np.array([0.0, 1.0]), FACTORIALS, chains.pmf, chains.rarer, chains.commoner
    factorials, pmf, rarers, commoners = np.cumsum([x.size for x in tables[:-1]]).tolist()
    factors = [jnp.where(rest > 0, 0, jnp.where(leads, pmf + model * COUNTS + start, 1))]
    pool, packed = start, 0 * start
    for slot, (stage, rarer) in enumerate(zip(stages, digits, strict=True)):
        in_use, commoner = slot < this.length, jnp.maximum(pool - rarer, 0)
        factors += [
            jnp.where(in_use, jnp.where(rarer <= pool, factorials + pool, 0), 1),
            jnp.where(in_use, rarers + stage * COUNTS + rarer, 1),
            jnp.where(in_use, commoners + stage * COUNTS + commoner, 1),
        ]
        drawn = jnp.where(take(chains.by_misses.ravel(), stage), commoner, pool - commoner)
        packed |= jnp.where(in_use, drawn << slot * this.digit, 0)
        if not coupling.keeps_pool:
            pool = jnp.where(leads & (slot == 0), pool, coupling.next_pool(pool, drawn))
    weights, *chances = fetch(jnp.concatenate([x.ravel() for x in tables]), jnp.stack(factors))
    for slot in range(SLOTS):
        weights *= chances[3 * slot] * chances[3 * slot + 1] * chances[3 * slot + 2]
    return weights, jnp.where(rest == 0, packed, 0).astype(jnp.uint32)
