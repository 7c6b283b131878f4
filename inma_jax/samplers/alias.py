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
from inma_jax._core.compilation import own_kernel

# Whole units keep a running total monotone, so that no share of the words is negative.
_UNITS, _WORDS = 2.0**48, 2**32


def look_up(table: Array, row_start: Any, bits: Any, words: Array) -> Array:
    """The column that each word draws from the row that begins at `row_start`."""
    mask = column_mask(bits)
    entry = take(table, row_start + (words & mask).astype(jnp.int32))
    return (jnp.where((words | mask) < entry, words, entry) & mask).astype(jnp.int32)


def column_mask(bits: Any) -> Array:
    return (np.uint32(1) << jnp.asarray(bits).astype(jnp.uint32)) - 1


def build_rows(weights: Array, bits: Any, widest: Any = None) -> Array:
    """The entries for flat rows of ``2**bits`` float64 weights. Needs x64.

    Each row sums to at most about 1, and is scaled to 1. All rows are built at once, with no
    loop over entries. `bits` may be traced, and may have a value for each entry if each row
    starts at a multiple of its width. All rows together fill a multiple of the widest, whose
    bits `widest` may give.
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
    widest = bits.max() if widest is None else widest
    around = (index & -(1 << widest)) + size * lends.astype(jnp.int32)
    found = first_above(ends, sought, around, widest)
    borrowed = jnp.where(lends, fetch(ends, found) - surpluses, short)
    next_lender = jnp.roll(lax.cummin(jnp.where(lends, index, size), reverse=True), -1)
    entry = (capacity - borrowed) << bits | jnp.where(lends, next_lender, found) & last
    return jnp.where(borrowed > 0, entry, column).astype(jnp.uint32)


def excess_on_host(weights: np.ndarray) -> np.ndarray:
    """For a matrix of rows, how many more words each value gets than an entry holds; flat.

    This and `borrow_on_host` are `build_rows` in NumPy. Their floats are whole, and so exact.
    """
    edges = weights * _UNITS
    np.rint(edges, out=edges).cumsum(axis=1, out=edges)
    edges *= _WORDS / np.maximum(edges[:, -1:], 1)
    np.rint(edges, out=edges)
    edges -= np.arange(1, edges.shape[1] + 1) * (_WORDS / edges.shape[1])
    edges[:, -1] = 0
    running = edges.ravel()
    excess = running.copy()
    excess[1:] -= running[:-1]
    return excess


def borrow_on_host(excess: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The words that each entry borrows, and its lender's value, or its own if it borrows none."""
    lenders = (excess > 0).nonzero()[0]
    surpluses = excess[lenders]
    borrowed = -excess
    borrowed[lenders] = 0
    # Each row's shortfalls equal its surpluses, so one pair of running totals serves all rows.
    shortfalls, surpluses = borrowed.cumsum(), surpluses.cumsum()
    last_borrower = shortfalls.searchsorted(surpluses)
    borrowed[lenders] = shortfalls[last_borrower] - surpluses
    lent = np.concatenate([values[lenders], values[:1]])
    ends = np.concatenate([[-1], last_borrower, [len(values) - 1]])
    others = lent.repeat(ends[1:] - ends[:-1])
    others[lenders] = lent[1:]
    np.copyto(others, values, where=borrowed == 0)
    return borrowed, others


def take(array: Array, index: Array) -> Array:
    """``array[index]`` for indices known to be in range."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take_often(array: Array, index: Array) -> Array:
    """`take` for a hot loop. A mask spares XLA its check of the bounds, and a cast half of it."""
    size = len(array)
    return take(array, index.astype(jnp.uint32) if size & size - 1 else index & size - 1)


def fetch(array: Array, index: Array) -> Array:
    """`take` in a kernel of its own: a CPU vectorises nothing that is fused with a gather."""
    return own_kernel(take_often, array, index)


def first_above(ascending: Array, targets: Array, start: Array, bits: Any) -> Array:
    """Bisect ``2**bits`` values from `start` for the first above each target, or else the last."""

    def halve(done: Array, low: Array) -> Array:
        step = (1 << bits) >> (done + 1)
        return low + step * (take_often(ascending, low + (step - 1)) <= targets)

    return loops.fori_loop(jnp.int32(0), bits, halve, start)
