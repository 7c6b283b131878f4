"""A traced model's joint tables, built in JAX a chunk at a time. Needs x64.

They have a fixed size and are filled only as far as the layout asks. `on_host` builds the same
entries in NumPy.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from inma_jax._core import loops
from inma_jax.model.couplings import Coupling
from inma_jax.sampling.engine.alias import build_rows, first_above, take
from inma_jax.sampling.engine.joint.chain import COUNT_BITS, COUNTS, FACTORIALS, Chain
from inma_jax.sampling.engine.joint.layout import FIRST_BITS, PACKED_BITS, SLOTS, Pass

_CHUNK_BITS = 10


def build_into(
    entries: Array, chain: Chain, layout: Array, coupling: Coupling, sizes: Array, bits: Array
) -> Array:
    """`entries`, with the tables written over it.

    `sizes` and `bits` are at least each pass's. Models that share them can share a `vmap`.
    """
    zero = jnp.int32(0)

    def write(size: int, number: Array, chunk: Array, entries: Array) -> Array:
        index = chunk * size + lax.iota(jnp.int32, size)
        part = _entries(chain, coupling, Pass.read(layout[number]), index, bits[number])
        return lax.dynamic_update_slice(entries, part[None], (number, chunk * size, zero))

    def write_pass(number: Array, entries: Array) -> Array:
        chunks = -(-sizes[number] >> _CHUNK_BITS)
        return loops.fori_loop(zero, chunks, lambda *x: write(2**_CHUNK_BITS, number, *x), entries)

    # A chunk holds whole rows, and only the first pass can have one wider than a small chunk.
    wide = (bits[0] > _CHUNK_BITS).astype(jnp.int32)
    entries = loops.fori_loop(zero, wide, lambda *x: write(2**FIRST_BITS, zero, *x), entries)
    return loops.fori_loop(wide, jnp.sum(sizes > 0, dtype=jnp.int32), write_pass, entries)


def _entries(chain: Chain, coupling: Coupling, this: Pass, index: Array, widest: Array) -> Array:
    """Whole rows of a pass's table."""
    weights, packed = _outcomes(chain, coupling, this, index)
    aliases = build_rows(weights, this.bits, widest)
    last = (1 << this.bits) - 1
    others = lax.iota(jnp.int32, len(index)) & ~last | aliases.astype(jnp.int32) & last
    return jnp.stack([aliases, packed | take(packed, others) << PACKED_BITS], axis=1)


def _outcomes(chain: Chain, coupling: Coupling, this: Pass, index: Array) -> tuple[Array, Array]:
    """The weight and the packed counts of each entry, both 0 for padding."""
    leads = this.first == 0
    stages = [jnp.minimum(this.first + slot, len(chain.widths) - 1) for slot in range(SLOTS)]
    widths = [jnp.where(k < this.length, chain.widths[stage], 1) for k, stage in enumerate(stages)]

    def radices(start: Array) -> list[Array]:
        return [jnp.where(leads, jnp.minimum(width, start + 1), width) for width in widths]

    counts = lax.iota(jnp.int32, COUNTS)
    room: Any = math.prod(radices(counts))
    room = jnp.where(counts <= chain.top, jnp.where(leads, room, 1 << this.bits), 0)
    ends = jnp.cumsum(room, dtype=jnp.int32)
    start = first_above(ends, index, jnp.zeros_like(index), COUNT_BITS, COUNT_BITS)
    start = jnp.minimum(start, chain.top)
    rest, digits = index - take(ends - room, start), []
    for radix in reversed(radices(start)):
        # A CPU divides several floats at a time, but integers one by one.
        quotient = ((rest.astype(jnp.float32) + 0.5) / radix.astype(jnp.float32)).astype(jnp.int32)
        rest, digits = quotient, [rest - quotient * radix, *digits]

    weights, pool, packed = jnp.where(leads, take(chain.pmf, start), 1), start, 0 * start
    for slot, (stage, rarer) in enumerate(zip(stages, digits, strict=True)):
        in_use, commoner = slot < this.length, jnp.maximum(pool - rarer, 0)
        chance = take(jnp.asarray(FACTORIALS), pool) * take(chain.rarer[stage], rarer)
        chance = jnp.where(rarer <= pool, chance * take(chain.commoner[stage], commoner), 0)
        drawn = jnp.where(chain.by_misses[stage], commoner, pool - commoner)
        weights *= jnp.where(in_use, chance, 1)
        packed |= jnp.where(in_use, drawn << slot * this.digit, 0)
        pool = jnp.where(stage == 0, pool, coupling.next_pool(pool, drawn))
    return jnp.where(rest == 0, weights, 0), jnp.where(rest == 0, packed, 0).astype(jnp.uint32)
