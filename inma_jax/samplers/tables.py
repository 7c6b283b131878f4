"""Innovations and single thinnings, by the method that the size of the counts allows.

Alias tables are built in float64 whatever the user's precision. They have a fixed capacity and are
filled only as far as the counts reach, so one compiled program serves every parameter value.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core import loops
from inma_jax._core.compilation import own_kernel
from inma_jax._core.contexts import (
    vary_over,
    varying_axes,
)
from inma_jax._numerics.logarithms import log_factorial
from inma_jax._numerics.power_series import tail_bound
from inma_jax.samplers.alias import (
    build_rows,
    look_up,
)
from inma_jax.samplers.rejection import CellDraws
from inma_jax.samplers.words import (
    Tile,
    cell_words,
)

if TYPE_CHECKING:
    from inma_jax.model.innovations.base import Innovations


Tree = TypeVar("Tree")

COUNT_BITS = 8
COUNTS = 2**COUNT_BITS
"""Counts below this are small."""
TABLE_TAIL = 1e-8
"""The most probability that a table of innovations leaves out at either end."""
NEVER = 1e-18
"""A chance per cell that no run will meet."""


class Method(enum.IntEnum):
    """The ways to draw, from the fastest."""

    TABLE = 0
    DIGITS = 1
    REJECTION = 2
    NONE = 3


COUNT_LIMITS = {Method.TABLE: COUNTS, Method.DIGITS: 2**20}

# Each row's width covers at least 5.7 standard deviations on both sides of its mean.
_SMALL_ROWS = COUNT_LIMITS[Method.TABLE]
_SMALL_BITS, _MOST_TRIALS_FOR_BITS = np.array([4, 5, 6, 7]), np.array([15, 35, 111])
_DIGIT_BITS, _BITS_BY_PLACE = 5, np.array([5, 8, 10, 13], np.int32)
_PLACES = len(_BITS_BY_PLACE)
_BLOCK_BITS = 10
_SMALL_CHUNK, _LARGE_CHUNK = 2**11, 2**13
_BLOCKS_START = COUNT_LIMITS[Method.DIGITS]
_THINNINGS_START = _BLOCKS_START + _LARGE_CHUNK
_Chunk = tuple[Array, Array, Array]
"""Weights, the bits of their rows, and where their entries go."""


class CountBounds(NamedTuple):
    """How large a model's counts can get, and so which method draws them; all int32."""

    method: Array
    low: Array
    """The smallest innovation that a table holds."""
    high: Array
    """The largest."""
    least_thinned: Array
    """The smallest count that is ever thinned."""
    most_thinned: Array
    """The largest."""

    @classmethod
    def of(cls, method: Array, *counts: Any) -> Self:
        clipped = (jnp.clip(x, 0, 2**31 - 1) for x in counts)
        return cls._make(x.astype(jnp.int32) for x in (method, *clipped))


def innovation_range(law: Innovations) -> tuple[Array, Array]:
    """The smallest and the largest innovation that a table holds. Needs x64."""
    # Far left, a cgf written with expm1 has lost its digits.
    low = -upper_bound(lambda t: jnp.where(t < 10, law.cgf(-t), jnp.inf), TABLE_TAIL)
    return low, upper_bound(law.cgf, TABLE_TAIL)


def method_for(most_thinned: Array) -> Array:
    return sum((most_thinned >= limit).astype(jnp.int32) for limit in COUNT_LIMITS.values())  # type: ignore[return-value]


def upper_bound(cgf: Callable[[Array], Array], tail: float) -> Array:
    """A whole number that is exceeded with probability below `tail`."""
    return jnp.floor(tail_bound(cgf, math.log(tail)))


def as_float64(model: Tree) -> Tree:
    """The model in float64, without gradients. Needs x64."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf).astype(jnp.float64), model)


class Source(Protocol):
    """Flat int32 draws for a tile of cells."""

    def innovations(self, tile: Tile) -> Array: ...
    def thin(self, tile: Tile, stage: Array, pool: Array) -> Array: ...


def source_for(
    method: Method,
    law: Innovations,
    rates: Array,
    used: Array,
    bounds: CountBounds,
    lean: bool = False,
) -> Source:
    """From a float64 law and rates, of which the first `used` are thinned by. Needs x64.

    `lean` asks for the same draws from a smaller and slower program.
    """
    if method == Method.REJECTION:
        return HugeCounts(law, rates, lean)
    return (SmallCounts if method == Method.TABLE else LargeCounts)(law, rates, used, bounds)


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

    def chunks(self, used: Array, chunk: int) -> Array:
        """How many chunks the rows of the first `used` stages take."""
        return -(-((used.astype(jnp.int32) * self.rows) << self.bits) // chunk)

    def weights(self, rates: Array, step: Array, chunk: int) -> Array:
        """Those of one chunk. Needs x64."""
        index = step * chunk + lax.iota(jnp.int32, chunk)
        stage = lax.div(index >> self.bits, self.rows)
        row = self.first_row + lax.rem(index >> self.bits, self.rows)
        n, k = row * self.unit, self.lowest(row, rates[stage]) + (index & (1 << self.bits) - 1)
        ways = log_factorial(n) - log_factorial(k) - log_factorial(jnp.maximum(n - k, 0))
        hits = jnp.where(k > 0, k * jnp.log(rates)[stage], 0)
        misses = jnp.where(k < n, (n - k) * jnp.log1p(-rates)[stage], 0)
        return jnp.where(k <= n, jnp.exp(ways + hits + misses), 0)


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

    def __init__(self, law: Innovations, rates: Array, used: Array, bounds: CountBounds) -> None:
        bits = _SMALL_BITS[0] + jnp.sum(bounds.most_thinned > _MOST_TRIALS_FOR_BITS)
        rows = bounds.most_thinned - bounds.least_thinned + 1
        self.binomials = binomials = Binomials(
            jnp.int32(_SMALL_CHUNK), bounds.least_thinned, rows, 1, bits.astype(jnp.int32)
        )
        counts = jnp.exp(_log_weights(law, 0, _SMALL_ROWS, bounds))
        counts = jnp.pad(counts, (0, _SMALL_CHUNK - _SMALL_ROWS))

        # The first chunk holds the innovations.
        def write(step: Array, table: Array) -> Array:
            weights = jnp.where(step > 0, binomials.weights(rates, step - 1, _SMALL_CHUNK), counts)
            entries = build_rows(weights, jnp.where(step > 0, binomials.bits, COUNT_BITS))
            return lax.dynamic_update_slice(table, entries, (step * _SMALL_CHUNK,))

        empty = jnp.zeros(_SMALL_CHUNK + (rates.size * _SMALL_ROWS << _SMALL_BITS[-1]), jnp.uint32)
        self.table = loops.fori_loop(
            jnp.int32(0), 1 + binomials.chunks(used, _SMALL_CHUNK), write, empty
        )
        self.rates = rates.astype(jnp.float32)

    def innovations(self, tile: Tile) -> Array:
        return own_kernel(self.innovation_for, cell_words(tile, 0))

    def innovation_for(self, words: Array) -> Array:
        return look_up(self.table, 0, COUNT_BITS, words)

    def thin(self, tile: Tile, stage: Array, pool: Array) -> Array:
        words = cell_words(tile, stage + 1)
        return own_kernel(self.binomials.draw, self.table, stage, self.rates[stage], pool, words)


class LargeInnovations(_Tables):
    """Innovations below 2**20: a block of 1,024 counts, and then a count within it."""

    def __init__(self, law: Innovations, bounds: CountBounds) -> None:
        self.bounds = bounds
        self.table = _large_table(law, bounds, _THINNINGS_START)

    def innovations(self, tile: Tile) -> Array:
        def count(first: Array, second: Array) -> Array:
            start = look_up(self.table, _BLOCKS_START, _BLOCK_BITS, first) << _BLOCK_BITS
            return self.bounds.low + start + look_up(self.table, start, _BLOCK_BITS, second)

        return own_kernel(count, cell_words(tile, 0), cell_words(tile, 1))


class LargeCounts(LargeInnovations):
    """Counts below 2**20. A thinning is the sum of one binomial for each base-32 digit."""

    def __init__(self, law: Innovations, rates: Array, used: Array, bounds: CountBounds) -> None:
        self.bounds, self.rates = bounds, rates.astype(jnp.float32)
        sizes = np.maximum(1 << (_BITS_BY_PLACE + _DIGIT_BITS), _LARGE_CHUNK) * rates.size
        self.offsets = (_THINNINGS_START + np.cumsum(sizes) - sizes).astype(np.int32)
        place = np.arange(_PLACES, dtype=np.int32)
        self.places = jnp.sum(bounds.most_thinned >= 1 << _DIGIT_BITS * place, dtype=jnp.int32)
        chunks = jnp.where(place < self.places, self.binomials(place).chunks(used, _LARGE_CHUNK), 0)
        ends = jnp.cumsum(chunks, dtype=jnp.int32)

        def thinnings(step: Array) -> _Chunk:
            place = jnp.sum(ends <= step, dtype=jnp.int32)
            binomials, step = self.binomials(place), step - (ends - chunks)[place]
            weights = binomials.weights(rates, step, _LARGE_CHUNK)
            return weights, binomials.bits, binomials.offset + step * _LARGE_CHUNK

        self.table = _large_table(law, bounds, _THINNINGS_START + sizes.sum(), ends[-1], thinnings)

    def binomials(self, place: Any) -> Binomials:
        shift = _DIGIT_BITS * place
        rows = jnp.minimum((self.bounds.most_thinned >> shift) + 1, 1 << _DIGIT_BITS)
        offset, bits = jnp.asarray(self.offsets)[place], jnp.asarray(_BITS_BY_PLACE)[place]
        return Binomials(offset, 0, rows, 1 << shift, bits)

    def thin(self, tile: Tile, stage: Array, pool: Array) -> Array:
        def add_digit(place: Array, total: Array) -> Array:
            digit = (pool >> _DIGIT_BITS * place) & (1 << _DIGIT_BITS) - 1
            words = cell_words(tile, _PLACES * (stage + 1) + place)
            return total + self.binomials(place).draw(
                self.table, stage, self.rates[stage], digit, words
            )

        return loops.fori_loop(jnp.int32(0), self.places, add_digit, jnp.zeros_like(pool))


class HugeCounts:
    """Counts of any size that int32 holds."""

    def __init__(self, law: Innovations, rates: Array, lean: bool) -> None:
        self.law, self.rates, self.lean = law, rates, lean

    def innovations(self, tile: Tile) -> Array:
        with jax.enable_x64(True):
            return self.law.draw(CellDraws(tile, 0, self.lean)).astype(jnp.int32)

    def thin(self, tile: Tile, stage: Array, pool: Array) -> Array:
        with jax.enable_x64(True):
            draws = CellDraws(tile, 2**23 + stage, self.lean)
            return draws.binomial(pool.astype(float), self.rates[stage]).astype(jnp.int32)


def _large_table(
    law: Innovations,
    bounds: CountBounds,
    size: int,
    count: Any = 0,
    *more: Callable[[Array], _Chunk],
) -> Array:
    """The counts within each block, the blocks, and then `count` chunks that `more` gives.

    One loop builds them all, because each copy of `build_rows` takes long to compile.
    """
    chunks, bits = (bounds.high - bounds.low) // _LARGE_CHUNK + 1, jnp.int32(_BLOCK_BITS)

    def counts(step: Array, totals: Array) -> tuple[_Chunk, Array]:
        logs = _log_weights(law, bounds.low + step * _LARGE_CHUNK, _LARGE_CHUNK, bounds)
        weights = jnp.exp(logs).reshape(-1, 1 << _BLOCK_BITS)
        sums = weights.sum(axis=1)
        within = (weights / jnp.where(sums > 0, sums, 1)[:, None]).ravel()
        totals = lax.dynamic_update_slice(totals, sums, (step * len(sums),))
        return (within, bits, step * _LARGE_CHUNK), totals

    branches = [counts, lambda _, totals: ((totals, bits, jnp.int32(_BLOCKS_START)), totals)]
    branches += [lambda step, totals, f=f: (f(step - chunks - 1), totals) for f in more]

    def write(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        axes = varying_axes((law, bounds, state))
        alike = [lambda *x, f=f: vary_over(axes, f(*x)) for f in branches]
        (weights, bits, at), totals = lax.switch(jnp.sign(step - chunks) + 1, alike, step, state[1])
        return lax.dynamic_update_slice(state[0], build_rows(weights, bits), (at,)), totals

    empty = jnp.zeros(size, jnp.uint32), jnp.zeros(_LARGE_CHUNK)
    return loops.fori_loop(jnp.int32(0), chunks + 1 + count, write, empty)[0]


def _log_weights(law: Innovations, first: Any, size: int, bounds: CountBounds) -> Array:
    counts = first + lax.iota(jnp.int32, size)
    tabled = (counts >= bounds.low) & (counts <= bounds.high)
    return jnp.where(tabled, law.log_probabilities(first, size), -jnp.inf)
