"""Alias tables: one random word and one look-up a draw.

A row of ``2**bits`` entries holds one law. A word's low bits pick an entry. If its high bits
are below the entry's, the draw is the entry's own column, and otherwise the column in the
entry's low bits. So each value gets a whole number of the ``2**32`` words.

To build a row, lay its entries' shortfalls end to end, and their surpluses likewise. An entry that
is short borrows from the one whose surplus covers the start of its shortfall. A lender that gives
too much that way borrows the difference from the next lender.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core import loops
from inma_jax._core.kernels import own_kernel

# Whole units keep a running total monotone, so that no share of the words is negative.
_UNITS, _WORDS = 2.0**48, 2**32


def look_up(table: Array, row_start: Any, bits: Any, words: Array) -> Array:
    """The column that each word draws from the row that begins at `row_start`."""
    mask = column_mask(bits)
    entry = take(table, row_start + (words & mask).astype(jnp.int32))
    return (jnp.where(keeps_column(words, entry, mask), words, entry) & mask).astype(jnp.int32)


def column_mask(bits: Any) -> Array:
    return (np.uint32(1) << jnp.asarray(bits).astype(jnp.uint32)) - 1


def keeps_column(words: Array, entries: Array, mask: Array) -> Array:
    return (words | mask) < entries


def build_rows(weights: Array, bits: Any, widest: Any = None) -> Array:
    """The entries for flat rows of ``2**bits`` float64 weights. Needs x64.

    Each row sums to at most about 1, and is scaled to 1. All rows are built at once, with no
    loop over entries. `bits` may be traced, and may have a value for each entry if each row
    starts at a multiple of its width. `widest` may give a bound on `bits`.
    """
    bits = jnp.asarray(bits, jnp.int32)
    size, last = weights.size, (1 << bits) - 1
    index = lax.iota(jnp.int32, size)
    column, start = index & last, index & ~last

    total = jnp.cumsum(jnp.rint(weights * _UNITS).astype(jnp.int64))
    before, after = fetch(total, jnp.stack([jnp.maximum(start - 1, 0), start + last]))
    before = jnp.where(start > 0, before, 0)
    scale = _WORDS / jnp.maximum(after - before, 1).astype(float)
    edges = jnp.where(column < last, jnp.rint((total - before) * scale).astype(jnp.int64), _WORDS)
    share = edges - jnp.where(column > 0, jnp.roll(edges, 1), 0)

    # Each row's shortfalls equal its surpluses, so one pair of running totals serves all rows.
    capacity = jnp.int64(_WORDS) >> bits
    short, lends = jnp.maximum(capacity - share, 0), share > capacity
    shortfalls = jnp.cumsum(short)
    surpluses = shortfalls + edges - (column + 1) * capacity
    # One search serves both kinds of entry, each in its own half of `ends`.
    ends = jnp.concatenate([surpluses, shortfalls])
    sought = jnp.where(lends, surpluses - 1, shortfalls - short)
    steps = bits.max() if widest is None else widest
    found = first_above(ends, sought, start + size * lends.astype(jnp.int32), bits, steps)
    borrowed = jnp.where(lends, fetch(ends, found) - surpluses, short)
    next_lender = jnp.roll(lax.cummin(jnp.where(lends, index, size), reverse=True), -1)
    entry = (capacity - borrowed) << bits | jnp.where(lends, next_lender, found - start) & last
    return jnp.where(borrowed > 0, entry, column).astype(jnp.uint32)


def build_rows_on_host(weights: np.ndarray, bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same entries in NumPy, from the `bits` of each row; and the index of each one's alias."""
    widths = 1 << bits
    ends = np.cumsum(widths)
    total = np.cumsum(np.rint(weights * _UNITS).astype(np.int64))
    before = np.append(0, total[ends[:-1] - 1])
    scale = _WORDS / np.maximum(total[ends - 1] - before, 1)
    edges = np.rint((total - before.repeat(widths)) * scale.repeat(widths)).astype(np.int64)
    edges[ends - 1] = _WORDS
    share = edges.copy()
    share[1:] -= edges[:-1]
    share[ends[:-1]] += _WORDS

    # Each row's shortfalls equal its surpluses, so one pair of running totals serves all rows.
    capacity = (_WORDS >> bits).repeat(widths)
    lenders = np.flatnonzero(share > capacity)
    borrowed = np.maximum(capacity - share, 0)
    shortfalls, surpluses = np.cumsum(borrowed), np.cumsum(share[lenders] - capacity[lenders])
    last_borrower = np.searchsorted(shortfalls, surpluses)
    borrowed[lenders] = shortfalls[last_borrower] - surpluses
    alias = np.append(lenders, 0).repeat(np.diff(last_borrower, prepend=-1, append=len(share) - 1))
    alias[lenders[:-1]] = lenders[1:]
    whole = np.flatnonzero(borrowed == 0)
    alias[whole], borrowed[whole] = whole, capacity[whole]
    column = alias - (ends - widths).repeat(widths)
    return ((capacity - borrowed) << bits.repeat(widths) | column).astype(np.uint32), alias


def take(array: Array, index: Array) -> Array:
    """``array[index]`` for indices known to be in range."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def fetch(array: Array, index: Array) -> Array:
    """`take` in a kernel of its own: a CPU vectorises nothing that is fused with a gather."""

    def gather(array: Array, index: Array) -> Array:
        size = len(array)  # A mask spares XLA its check of the bounds.
        return take(array, index.astype(jnp.uint32) if size & size - 1 else index & size - 1)

    return own_kernel(gather, array, index)


def first_above(ascending: Array, targets: Array, start: Array, bits: Any, steps: Any) -> Array:
    """Bisect ``2**bits`` values from `start` for the first above each target, or else the last.

    `steps` is at least the largest of `bits`.
    """

    def halve(done: Array, low: Array) -> Array:
        step = (1 << bits) >> (done + 1)
        return low + step * (take(ascending, low + jnp.maximum(step - 1, 0)) <= targets)

    return loops.fori_loop(jnp.int32(0), jnp.asarray(steps, jnp.int32), halve, start)
