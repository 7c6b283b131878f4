"""A box of a field with a wide window: draw the innovations, pool them, and thin each pool."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from inma_jax._core import loops
from inma_jax.model.fields import INMA
from inma_jax.sampling.engine.alias import build_rows
from inma_jax.sampling.engine.binomial import STREAMS_A_DRAW, draw_binomials, log_factorial
from inma_jax.sampling.engine.plan import Method, Plan, as_float64
from inma_jax.sampling.engine.pools import LEAST_BITS, Digits, table_capacity
from inma_jax.sampling.engine.rejection import HugeCounts
from inma_jax.sampling.engine.tables import Binomials, LargeInnovations
from inma_jax.sampling.engine.words import WORDS_PER_COUNTER, Cells, own_kernel, words_by_cell

_CHUNK = 2**13
_FIRST_STREAM = 2**30


def wide_sampler(model: INMA, plan: Plan, method: Method) -> Callable[[Cells], Array]:
    """Build the tables, and return the function that draws the counts of a box."""
    pools, digits = plan.pools, plan.digits
    assert pools is not None and digits is not None
    with jax.enable_x64(True):
        exact = as_float64(model)
        rates = pools.rates(exact.beta.ravel())
        source: HugeCounts | LargeInnovations
        if method == Method.REJECTION:
            source = HugeCounts(exact.innovations, rates, pools.used, plan)
        else:
            source = LargeInnovations(exact.innovations, plan)
            table, rates = build_digit_tables(digits, rates), rates.astype(jnp.float32)
    q1, q2 = model.order

    def draw(box: Cells) -> Array:
        replicates, rows, columns = box.shape
        padded = columns + q2 + -(columns + q2) % WORDS_PER_COUNTER
        cells = box._replace(shape=(replicates, rows + q1, padded))
        innovations = source.innovations(cells).reshape(cells.shape)
        # With the replicates innermost, even a narrow grid has long runs to add up.
        innovations = jnp.moveaxis(innovations, 0, -1).reshape(rows + q1, -1)
        size = rows, columns * replicates

        def pooled(innovations: Array, positions: Array) -> Array:
            def seen_from(position: Array) -> Array:
                corner = q1 - position // (q2 + 1), (q2 - position % (q2 + 1)) * replicates
                seen = lax.dynamic_slice(innovations, corner, size, allow_negative_indices=False)
                return jnp.where(position >= 0, seen, 0)

            return functools.reduce(jnp.add, map(seen_from, positions))

        def by_replicate(field: Array) -> Array:
            return jnp.moveaxis(field.reshape(rows, columns, replicates), -1, 0)

        def add_pool(pool: Array, field: Array) -> Array:
            with jax.enable_x64(True):  # A pool may pass int32 where no cell does.
                trials = by_replicate(pooled(innovations.astype(float), pools.members[pool]))
                stream = (_FIRST_STREAM + STREAMS_A_DRAW * pool).astype(jnp.uint32)
                return field + draw_binomials(box, stream, trials.ravel(), rates[pool])

        def add_digits(step: Array, field: Array) -> Array:
            words = words_by_cell(box, _FIRST_STREAM + step).reshape(-1, WORDS_PER_COUNTER)
            first = step * WORDS_PER_COUNTER

            def add_digit(at: Array, field: Array) -> Array:
                pool, shift, mask, bits, offset = (x[at] for x in digits[:5])
                count = own_kernel(pooled, innovations, pools.members[pool]).ravel()
                digit = jnp.minimum(count, plan.most_thinned) >> shift & mask
                word = lax.dynamic_index_in_dim(
                    words, at - first, 1, False, allow_negative_indices=False
                )
                binomials = Binomials(offset, 0, 0, 1 << shift, bits)
                return field + binomials.draw(table, 0, rates[pool], digit, word)

            last = jnp.minimum(first + WORDS_PER_COUNTER, digits.used)
            return loops.fori_loop(first, last, add_digit, field)

        empty = jnp.zeros(rows * columns * replicates, jnp.int32)
        if method == Method.REJECTION:  # A law with no `draw` of its own gives -1.
            field = loops.fori_loop(jnp.int32(0), pools.used, add_pool, empty).reshape(box.shape)
            return jnp.where(jnp.any(innovations < 0), -1, field)
        steps = -(-digits.used // WORDS_PER_COUNTER)
        return by_replicate(loops.fori_loop(jnp.int32(0), steps, add_digits, empty))

    return draw


def build_digit_tables(digits: Digits, rates: Array) -> Array:
    """The alias rows that `digits` lays out, a chunk at a time. Needs x64."""
    log_rates, log_rests = jnp.log(rates), jnp.log1p(-rates)

    def write(step: Array, table: Array) -> Array:
        # No row is narrower than one line of `index`, so a line lies in one row of one table.
        index = step * _CHUNK + lax.iota(jnp.int32, _CHUNK).reshape(-1, 1 << LEAST_BITS)
        line = index[:, :1]
        at = jnp.minimum(jnp.searchsorted(digits.offset, line, side="right"), digits.used) - 1
        pool, shift, _, bits, offset = (x[at] for x in digits[:5])
        row = jnp.where(line < digits.entries, (line - offset) >> bits, 0)
        n, lowest = row << shift, Binomials(0, 0, 0, 1 << shift, bits).lowest(row, rates[pool])
        k = lowest + (index & (1 << bits) - 1)
        ways = log_factorial(n) - log_factorial(k) - log_factorial(jnp.maximum(n - k, 0))
        hits = jnp.where(k > 0, k * log_rates[pool], 0)
        misses = jnp.where(k < n, (n - k) * log_rests[pool], 0)
        weights = jnp.where(k <= n, jnp.exp(ways + hits + misses), 0)
        entries = build_rows(weights.ravel(), jnp.broadcast_to(bits, index.shape).ravel())
        return lax.dynamic_update_slice(table, entries, (step * _CHUNK,))

    # Memory that is never written costs nothing.
    empty = lax.empty((table_capacity(rates.size),), jnp.uint32)
    return loops.fori_loop(jnp.int32(0), -(-digits.entries // _CHUNK), write, empty)
