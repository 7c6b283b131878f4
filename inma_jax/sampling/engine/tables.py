"""Drawing innovations and thinnings from alias tables.

Tables are built in float64 whatever the user's precision. They have a fixed capacity and are
filled only as far as the plan asks, so one compiled program serves every parameter value.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core import loops
from inma_jax.model.innovations.base import Innovations
from inma_jax.sampling.engine.alias import build_rows, look_up
from inma_jax.sampling.engine.plan import COUNT_LIMITS, Method, Plan
from inma_jax.sampling.engine.words import Cells, cell_words, own_kernel

# Each row's width covers at least 5.7 standard deviations on both sides of its mean.
_SMALL_ROWS = COUNT_LIMITS[Method.TABLE]
_SMALL_BITS, _MOST_TRIALS_FOR_BITS = np.array([4, 5, 6, 7]), np.array([15, 35, 111])
_DIGIT_BITS, _BITS_BY_PLACE = 5, np.array([5, 8, 10, 13], np.int32)
_PLACES = len(_BITS_BY_PLACE)
_BLOCK_BITS = 10
_SMALL_CHUNK, _LARGE_CHUNK = 2**11, 2**13
_LOG_FACTORIALS = np.array([math.lgamma(k + 1) for k in range(_SMALL_ROWS)])


class Binomials(NamedTuple):
    """Where a table holds ``Binomial(row · unit, rate)`` for each stage's rate and each row."""

    offset: Any
    first_row: Any
    rows: Any
    unit: Any
    bits: Any

    def lowest(self, row: Array, rate: Array) -> Array:
        """The count in a row's first column, which centres the row on its mean."""
        trials, width = row * self.unit, 1 << self.bits
        centre = (trials.astype(jnp.float32) * rate.astype(jnp.float32)).astype(jnp.int32)
        return jnp.maximum(jnp.minimum(centre - width // 2, trials - width) + 1, 0)

    def draw(self, table: Array, stage: Array, rate: Array, row: Array, words: Array) -> Array:
        return self.lowest(row, rate) + look_up(table, self.start(stage, row), self.bits, words)

    def start(self, stage: Array, row: Array) -> Array:
        return self.offset + ((stage * self.rows - self.first_row + row) << self.bits)

    def fill(self, table: Array, rates: Array, used: Array, chunk: int) -> Array:
        """Write the rows of the first `used` stages, `chunk` entries at a time. Needs x64."""

        def log_factorial(k: Array) -> Array:
            small = chunk == _SMALL_CHUNK
            return jnp.asarray(_LOG_FACTORIALS)[k] if small else lax.lgamma(k.astype(float) + 1)

        log_rate, log_rest = jnp.log(rates), jnp.log1p(-rates)

        def write(step: Array, table: Array) -> Array:
            index = step * chunk + lax.iota(jnp.int32, chunk)
            stage = lax.div(index >> self.bits, self.rows)
            row = self.first_row + lax.rem(index >> self.bits, self.rows)
            n, k = row * self.unit, self.lowest(row, rates[stage]) + (index & (1 << self.bits) - 1)
            ways = log_factorial(n) - log_factorial(k) - log_factorial(jnp.maximum(n - k, 0))
            hits = jnp.where(k > 0, k * log_rate[stage], 0)
            misses = jnp.where(k < n, (n - k) * log_rest[stage], 0)
            entries = build_rows(jnp.where(k <= n, jnp.exp(ways + hits + misses), 0), self.bits)
            return lax.dynamic_update_slice(table, entries, (self.offset + step * chunk,))

        size = (used.astype(jnp.int32) * self.rows) << self.bits
        return loops.fori_loop(jnp.int32(0), (size + chunk - 1) // chunk, write, table)


class _Tables:
    """A pytree of its attributes, so that it can outlive the program that built it."""

    def __init_subclass__(cls) -> None:
        def restore(names: tuple[str, ...], values: Iterable[Any]) -> _Tables:
            tables = object.__new__(cls)
            vars(tables).update(zip(names, values, strict=True))
            return tables

        jax.tree_util.register_pytree_node(cls, lambda x: (vars(x).values(), (*vars(x),)), restore)


class SmallCounts(_Tables):
    """Counts below 256: one look-up for an innovation, and one for a thinning."""

    def __init__(self, law: Innovations, rates: Array, used: Array, plan: Plan) -> None:
        bits = _SMALL_BITS[0] + jnp.sum(plan.most_thinned > _MOST_TRIALS_FOR_BITS)
        rows = plan.most_thinned - plan.least_thinned + 1
        self.binomials = Binomials(
            jnp.int32(0), plan.least_thinned, rows, 1, bits.astype(jnp.int32)
        )
        empty = jnp.zeros((rates.size * _SMALL_ROWS) << _SMALL_BITS[-1], jnp.uint32)
        self.thinnings = self.binomials.fill(empty, rates, used, _SMALL_CHUNK)
        weights = jnp.exp(_log_weights(law, 0, _SMALL_ROWS, plan))
        self.counts = build_rows(weights, _SMALL_ROWS.bit_length() - 1)
        self.rates = rates.astype(jnp.float32)

    def innovations(self, cells: Cells) -> Array:
        return own_kernel(self.innovation_for, cell_words(cells, 0))

    def innovation_for(self, words: Array) -> Array:
        return look_up(self.counts, 0, _SMALL_ROWS.bit_length() - 1, words)

    def thin(self, cells: Cells, stage: Array, pool: Array) -> Array:
        words = cell_words(cells, stage + 1)
        return own_kernel(
            self.binomials.draw, self.thinnings, stage, self.rates[stage], pool, words
        )


class LargeInnovations(_Tables):
    """Innovations below 2**20: a block of 1,024 counts, and then a count within it."""

    def __init__(self, law: Innovations, plan: Plan) -> None:
        self.plan = plan
        self.blocks, self.counts = _two_level_table(law, plan)

    def innovations(self, cells: Cells) -> Array:
        def count(first: Array, second: Array) -> Array:
            start = look_up(self.blocks, 0, _BLOCK_BITS, first) << _BLOCK_BITS
            return self.plan.low + start + look_up(self.counts, start, _BLOCK_BITS, second)

        return own_kernel(count, cell_words(cells, 0), cell_words(cells, 1))


class LargeCounts(LargeInnovations):
    """Counts below 2**20. A thinning is the sum of one binomial for each base-32 digit."""

    def __init__(self, law: Innovations, rates: Array, used: Array, plan: Plan) -> None:
        super().__init__(law, plan)
        self.rates = rates.astype(jnp.float32)
        sizes = np.maximum(1 << (_BITS_BY_PLACE + _DIGIT_BITS), _LARGE_CHUNK) * rates.size
        self.offsets = (np.cumsum(sizes) - sizes).astype(np.int32)
        self.places = jnp.sum(
            plan.most_thinned >= 1 << _DIGIT_BITS * np.arange(_PLACES), dtype=jnp.int32
        )
        self.thinnings = loops.fori_loop(
            jnp.int32(0),
            self.places,
            lambda place, table: self.binomials(place).fill(table, rates, used, _LARGE_CHUNK),
            jnp.zeros(sizes.sum(), jnp.uint32),
        )

    def binomials(self, place: Array) -> Binomials:
        shift = _DIGIT_BITS * place
        rows = jnp.minimum((self.plan.most_thinned >> shift) + 1, 1 << _DIGIT_BITS)
        offset, bits = jnp.asarray(self.offsets)[place], jnp.asarray(_BITS_BY_PLACE)[place]
        return Binomials(offset, 0, rows, 1 << shift, bits)

    def thin(self, cells: Cells, stage: Array, pool: Array) -> Array:
        def add_digit(place: Array, total: Array) -> Array:
            digit = (pool >> _DIGIT_BITS * place) & (1 << _DIGIT_BITS) - 1
            words = cell_words(cells, _PLACES * (stage + 1) + place)
            binomials = self.binomials(place)
            return total + binomials.draw(self.thinnings, stage, self.rates[stage], digit, words)

        return loops.fori_loop(jnp.int32(0), self.places, add_digit, jnp.zeros_like(pool))


def _two_level_table(law: Innovations, plan: Plan) -> tuple[Array, Array]:
    width = 1 << _BLOCK_BITS
    blocks_a_chunk = _LARGE_CHUNK // width

    def write(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        logs = _log_weights(law, plan.low + step * _LARGE_CHUNK, _LARGE_CHUNK, plan)
        weights = jnp.exp(logs).reshape(blocks_a_chunk, width)
        totals = weights.sum(axis=1)
        within = weights / jnp.where(totals > 0, totals, 1)[:, None]
        entries = build_rows(within.ravel(), _BLOCK_BITS)
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice(whole, part, (step * part.size,)),
            state,
            (totals, entries),
        )

    chunks = (plan.high - plan.low) // _LARGE_CHUNK + 1
    empty = jnp.zeros(width), jnp.zeros(width * width, jnp.uint32)
    totals, counts = loops.fori_loop(jnp.int32(0), chunks, write, empty)
    return build_rows(totals, _BLOCK_BITS), counts


def _log_weights(law: Innovations, first: Any, size: int, plan: Plan) -> Array:
    counts = first + lax.iota(jnp.int32, size)
    tabled = (counts >= plan.low) & (counts <= plan.high)
    return jnp.where(tabled, law.log_probabilities(first, size), -jnp.inf)
