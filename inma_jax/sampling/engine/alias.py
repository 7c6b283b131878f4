"""Alias tables: one random word and one look-up a draw.

A row of ``2**bits`` entries holds one law. A word's low bits pick an entry. If its high bits
are below the entry's, the draw is the entry's own column, and otherwise the column in the
entry's low bits. So each value gets a whole number of the ``2**32`` words.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core import loops


def look_up(table: Array, row_start: Any, bits: Any, words: Array) -> Array:
    """The column that each word draws from the row that begins at `row_start`."""
    mask = (np.uint32(1) << jnp.asarray(bits).astype(jnp.uint32)) - 1
    entry = take(table, row_start + (words & mask).astype(jnp.int32))
    return (jnp.where((words | mask) < entry, words, entry) & mask).astype(jnp.int32)


def build_rows(weights: Array, bits: Any) -> Array:
    """The entries for flat rows of ``2**bits`` float64 weights. Needs x64.

    Each row sums to about 1, or to 0 if it is never read. All rows are built at once, with no
    loop over entries. `bits` may be traced, and may have a value for each entry if each row
    starts at a multiple of its width.
    """
    bits = jnp.asarray(bits, jnp.int32)
    index = lax.iota(jnp.int32, weights.size)
    last = (1 << bits) - 1
    column, start = index & last, index & ~last

    def running_total(x: Array) -> Array:
        total = jnp.cumsum(x)
        return total - take(total - x, start)

    # Integers keep the running total monotone, so that no share of the words is negative.
    total = running_total(jnp.round(weights * 2.0**48).astype(jnp.int64))
    edges = jnp.round(total * (2.0**32 / jnp.maximum(take(total, start + last), 1)))
    edges = edges.astype(jnp.int64)
    share = edges - jnp.where(column > 0, jnp.roll(edges, 1), 0)

    # Lay the entries' shortfalls end to end, and their surpluses likewise. An entry that is
    # short borrows from the one whose surplus covers the start of its shortfall. A lender that
    # gives too much that way borrows the difference from the next lender.
    capacity = jnp.int64(2**32) >> bits
    short = jnp.maximum(capacity - share, 0)
    shortfalls = running_total(short)
    surpluses = shortfalls + edges - (column + 1) * capacity
    lender = _first_above(
        surpluses, jnp.where(short > 0, shortfalls - short, surpluses), start, bits
    )
    overdrawn = take(shortfalls, _first_above(shortfalls, surpluses - 1, start, bits)) - surpluses
    borrowed = jnp.where(share > capacity, overdrawn, short)
    entry = ((capacity - borrowed) << bits) | (lender & last)
    return jnp.where(borrowed > 0, entry, column).astype(jnp.uint32)


def take(array: Array, index: Array) -> Array:
    """``array[index]`` for indices known to be in range."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _first_above(ascending: Array, targets: Array, start: Array, bits: Array) -> Array:
    """Bisect each row for its first value above the target; its last entry if there is none."""

    def halve(done: Array, low: Array) -> Array:
        step = (1 << bits) >> (done + 1)
        probe = take(ascending, low + jnp.maximum(step - 1, 0))
        return jnp.where(probe <= targets, low + step, low)

    return loops.fori_loop(jnp.int32(0), bits.max(), halve, start)
