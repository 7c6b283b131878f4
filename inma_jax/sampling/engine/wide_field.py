"""A box of a field with a wide window: draw the innovations, pool them, and thin each pool.

A block is held by row, column and then replicate, so that even a narrow grid has long runs to add.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from inma_jax._core import loops
from inma_jax._core.compilation import own_kernel
from inma_jax.model.inma import INMA
from inma_jax.sampling.engine.alias import look_up
from inma_jax.sampling.engine.binomial import STREAMS_A_DRAW, draw_binomials
from inma_jax.sampling.engine.digits import Digit
from inma_jax.sampling.engine.plan import Method, Plan
from inma_jax.sampling.engine.rejection import HugeCounts
from inma_jax.sampling.engine.tables import LargeInnovations
from inma_jax.sampling.engine.words import (
    WORDS_PER_COUNTER,
    Cells,
    by_replicate,
    words_by_cell,
)

_FIRST_STREAM = 2**30


def wide_sampler(model: INMA, source: Any, plan: Plan, method: Method) -> Callable[[Cells], Array]:
    """The function that draws the counts of a box."""
    if method == Method.REJECTION:
        return _by_rejection(model, plan, source)
    return _by_tables(model, plan, *source)


def _by_tables(
    model: INMA, plan: Plan, source: LargeInnovations, table: Array
) -> Callable[[Cells], Array]:
    pools, digits = plan.pools, plan.digits
    assert pools is not None and digits is not None

    def draw(box: Cells) -> Array:
        innovations = _around(box, model.order, source.innovations)

        def rows_of(digit: Digit, innovations: Array, positions: Array, most: Array) -> Array:
            return digit.row(jnp.minimum(_pooled(box, model.order, innovations, positions), most))

        def add_digits(step: Array, field: Array) -> Array:
            words = words_by_cell(box, _FIRST_STREAM + step)

            def add_digit(number: Array, field: Array) -> Array:
                digit, lane = digits.digit(number), number - first
                members = pools.members[digit.pool]
                rows = own_kernel(rows_of, digit, innovations, members, plan.most_thinned).ravel()
                columns = own_kernel(_columns, table, digit, rows, words, lane)
                return field + digit.lowest(rows) + columns

            first = step * WORDS_PER_COUNTER
            last = jnp.minimum(first + WORDS_PER_COUNTER, digits.used)
            return loops.fori_loop(first, last, add_digit, field)

        steps = -(-digits.used // WORDS_PER_COUNTER)
        empty = jnp.zeros(math.prod(box.shape), jnp.int32)
        return by_replicate(box, loops.fori_loop(jnp.int32(0), steps, add_digits, empty))

    return draw


def _by_rejection(model: INMA, plan: Plan, source: HugeCounts) -> Callable[[Cells], Array]:
    pools, rates = plan.pools, source.rates
    assert pools is not None

    def draw(box: Cells) -> Array:
        innovations = _around(box, model.order, source.innovations)

        def add_pool(pool: Array, field: Array) -> Array:
            with jax.enable_x64(True):  # A pool may pass int32 where no cell does.
                trials = _pooled(box, model.order, innovations.astype(float), pools.members[pool])
                stream = (_FIRST_STREAM + STREAMS_A_DRAW * pool).astype(jnp.uint32)
                return field + draw_binomials(box, stream, trials.ravel(), rates[pool])

        empty = jnp.zeros(math.prod(box.shape), jnp.int32)
        field = by_replicate(box, loops.fori_loop(jnp.int32(0), pools.used, add_pool, empty))
        # A law with no `draw` of its own gives -1.
        return jnp.where(jnp.any(innovations < 0), -1, field)

    return draw


def _around(box: Cells, order: tuple[int, int], draw: Callable[[Cells], Array]) -> Array:
    """The innovations that the box sees, as a matrix with its columns' replicates side by side."""
    cells = box.grown(order)
    return jnp.moveaxis(draw(cells).reshape(cells.shape), 0, -1).reshape(cells.shape[1], -1)


def _pooled(box: Cells, order: tuple[int, int], innovations: Array, positions: Array) -> Array:
    (replicates, rows, columns), (q1, q2) = box.shape, order

    def seen_from(position: Array) -> Array:
        corner = q1 - position // (q2 + 1), (q2 - position % (q2 + 1)) * replicates
        size = rows, columns * replicates
        seen = lax.dynamic_slice(innovations, corner, size, allow_negative_indices=False)
        return jnp.where(position >= 0, seen, 0)

    return functools.reduce(jnp.add, map(seen_from, positions))


def _columns(table: Array, digit: Digit, rows: Array, words: Array, lane: Array) -> Array:
    words = lax.dynamic_index_in_dim(words, lane, 1, False, allow_negative_indices=False)
    return look_up(table, digit.start(rows), digit.bits, words)
