"""An INMA field with a wide window, under the independence coupling.

There ``β∘ε + β∘ε'`` has the law of ``β∘(ε + ε')``. So a cell sums the innovations that it sees
through equal coefficients, and thins each group's sum once. A smooth window is symmetric about
both axes, which makes groups of four. A sum is cut into digits, and its thinning is one binomial
for each digit, from an alias table only as wide as its rate needs.

A block is held by row, column and then replicate, so that even a narrow grid has long runs to add.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core import loops
from inma_jax._core.compilation import own_kernel
from inma_jax._core.loops import block_cells, even_share
from inma_jax._numerics.logarithms import log_factorial
from inma_jax.samplers.alias import (
    build_rows,
    look_up,
    take,
)
from inma_jax.samplers.base import block_shape, in_blocks
from inma_jax.samplers.rejection import STREAMS_A_DRAW, draw_binomials
from inma_jax.samplers.tables import (
    COUNT_LIMITS,
    TABLE_TAIL,
    CountBounds,
    HugeCounts,
    LargeInnovations,
    Method,
    as_float64,
    innovation_range,
    upper_bound,
)
from inma_jax.samplers.thinning import (
    ThinningSampler,
    fits_int32,
)
from inma_jax.samplers.words import (
    WORDS_PER_COUNTER,
    Tile,
    by_replicate,
    words_by_cell,
)

_GROUP_SIZE = 4
LEAST_WIDE = 49
# A position that adds less than this to a cell's mean is left out.
_NEGLIGIBLE_MEAN = 1e-12

_DIGIT_EDGES = np.array([0, 6, 10, 14, 18, 20], np.int32)
_LEAST_BITS, _CHUNK = 4, 2**13
_RATE_BITS = 8
_LOG_TAIL = 18.0

_FIRST_STREAM = 2**30
# A wide window passes over its block many times, with four words for each cell.
_BLOCK_SHRINK = 16
# These two draw alike, and differ in the entries that they have room for: so
# many for each position, and so many in all.
_ROOM = {Method.TABLE: (2**13, 2**23), Method.DIGITS: (2**17, 2**25)}


class WideBounds(NamedTuple):
    counts: CountBounds
    groups: Groups
    digits: Digits

    @property
    def method(self) -> Array:
        return self.counts.method


class WideWindowSampler(ThinningSampler):
    methods = Method.DIGITS, Method.REJECTION

    @property
    def margin(self) -> tuple[int, int]:
        return self.model.order

    def count_bounds(self) -> WideBounds:
        valid, limit = self.model.is_valid(), COUNT_LIMITS[Method.DIGITS]
        with jax.enable_x64(True):
            model = as_float64(self.model)
            beta, law = model.beta.ravel(), model.innovations
            low, high = innovation_range(law)
            groups = Groups.of(beta, law.mean)
            most = upper_bound(lambda t: jnp.maximum(groups.largest, 1) * law.cgf(t), TABLE_TAIL)
            digits = Digits.of(groups.rates(beta), jnp.minimum(most, limit - 1).astype(jnp.int32))
            outgrown = sum((digits.entries > self._capacity(m)).astype(jnp.int32) for m in _ROOM)
            method = jnp.where(most < limit, outgrown, int(Method.REJECTION))
            method = jnp.where(valid & fits_int32(model), method, int(Method.NONE))
            return WideBounds(CountBounds.of(method, low, high, low, most), groups, digits)

    def _capacity(self, method: Method) -> int:
        each, in_all = _ROOM[method]
        return min(self.model.beta.size * each, in_all)

    def source(self, method: Method, bounds: WideBounds, lean: bool = False) -> Any:
        with jax.enable_x64(True):
            exact = as_float64(self.model)
            rates = bounds.groups.rates(exact.beta.ravel())
            if method == Method.REJECTION:
                return HugeCounts(exact.innovations, rates, lean)
            entries = bounds.digits.build(rates, self._capacity(method))
            return LargeInnovations(exact.innovations, bounds.counts), entries

    def draw_from(
        self,
        source: Any,
        method: Method,
        bounds: WideBounds,
        tile: Tile,
        wanted: Array | None = None,
    ) -> Array:
        order, by = self.model.order, _by_rejection if method == Method.REJECTION else _by_tables
        # The margin takes little time beside the thinnings, so only its memory counts.
        most, height, width = block_shape(tile.shape, (0, 0), block_cells() // _BLOCK_SHRINK)
        room = block_cells() // ((height + order[0]) * (width + order[1]))
        block = even_share(tile.shape[0], min(most, room)), height, width
        return in_blocks(functools.partial(by, order, bounds, source), tile, block, wanted)


def _by_tables(order: tuple[int, int], bounds: WideBounds, tables: Any, tile: Tile) -> Array:
    (counts, groups, digits), (source, table) = bounds, tables
    innovations = _around(tile, order, source.innovations)

    def rows_of(digit: Digit, innovations: Array, positions: Array, most: Array) -> Array:
        return digit.row(jnp.minimum(_group_sum(tile, order, innovations, positions), most))

    def add_digits(step: Array, field: Array) -> Array:
        words = words_by_cell(tile, _FIRST_STREAM + step)

        def add_digit(number: Array, field: Array) -> Array:
            digit, lane = digits.digit(number), number - first
            members = groups.members[digit.group]
            rows = own_kernel(rows_of, digit, innovations, members, counts.most_thinned).ravel()
            columns = own_kernel(_columns, table, digit, rows, words, lane)
            return field + digit.lowest(rows) + columns

        first = step * WORDS_PER_COUNTER
        last = jnp.minimum(first + WORDS_PER_COUNTER, digits.used)
        return loops.fori_loop(first, last, add_digit, field)

    steps = -(-digits.used // WORDS_PER_COUNTER)
    empty = jnp.zeros(math.prod(tile.shape), jnp.int32)
    return by_replicate(tile, loops.fori_loop(jnp.int32(0), steps, add_digits, empty))


def _by_rejection(
    order: tuple[int, int], bounds: WideBounds, source: HugeCounts, tile: Tile
) -> Array:
    groups, rates = bounds.groups, source.rates
    innovations = _around(tile, order, source.innovations)

    def add_group(group: Array, field: Array) -> Array:
        with jax.enable_x64(True):  # A group may pass int32 where no cell does.
            trials = _group_sum(tile, order, innovations.astype(float), groups.members[group])
            stream = (_FIRST_STREAM + STREAMS_A_DRAW * group).astype(jnp.uint32)
            return field + draw_binomials(tile, stream, trials.ravel(), rates[group])

    empty = jnp.zeros(math.prod(tile.shape), jnp.int32)
    field = by_replicate(tile, loops.fori_loop(jnp.int32(0), groups.used, add_group, empty))
    # A law with no `draw` of its own gives -1.
    return jnp.where(jnp.any(innovations < 0), -1, field)


def _around(tile: Tile, order: tuple[int, int], draw: Callable[[Tile], Array]) -> Array:
    """The innovations that the tile sees, as a matrix with its columns' replicates side by side."""
    cells = tile.grown(order)
    return jnp.moveaxis(draw(cells).reshape(cells.shape), 0, -1).reshape(cells.shape[1], -1)


def _group_sum(tile: Tile, order: tuple[int, int], innovations: Array, positions: Array) -> Array:
    (replicates, rows, columns), (q1, q2) = tile.shape, order

    def seen_from(position: Array) -> Array:
        corner = q1 - position // (q2 + 1), (q2 - position % (q2 + 1)) * replicates
        size = rows, columns * replicates
        seen = lax.dynamic_slice(innovations, corner, size, allow_negative_indices=False)
        return jnp.where(position >= 0, seen, 0)

    return functools.reduce(jnp.add, map(seen_from, positions))


def _columns(table: Array, digit: Digit, rows: Array, words: Array, lane: Array) -> Array:
    words = lax.dynamic_index_in_dim(words, lane, 1, False, allow_negative_indices=False)
    return look_up(table, digit.start(rows), digit.bits, words)


class Groups(NamedTuple):
    """There is room for as many groups as positions, and those in use come first."""

    members: Array
    """``(positions, 4)``: each group's positions, padded with -1."""
    used: Array

    @classmethod
    def of(cls, beta: Array, mean: Array) -> Groups:
        """From flat coefficients and the innovations' mean."""
        index = lax.iota(jnp.int32, beta.size)
        beta = jnp.where(beta * mean > _NEGLIGIBLE_MEAN, beta, 0)
        order = jnp.argsort(-beta).astype(jnp.int32)
        descending = beta[order]
        run_start = lax.cummax(jnp.where(descending != jnp.roll(descending, 1), index, 0))
        slot = (index - run_start) % _GROUP_SIZE
        group = jnp.cumsum(slot == 0, dtype=jnp.int32) - 1
        members = jnp.full((beta.size, _GROUP_SIZE), -1, jnp.int32)
        members = members.at[group, slot].set(jnp.where(descending > 0, order, -1))
        return cls(members, jnp.sum(members[:, 0] >= 0, dtype=jnp.int32))

    @property
    def largest(self) -> Array:
        """The most positions in one group."""
        return jnp.sum(jnp.any(self.members >= 0, axis=0))

    def rates(self, beta: Array) -> Array:
        return jnp.where(self.members[:, 0] >= 0, beta[self.members[:, 0]], 0)


class Digit(NamedTuple):
    """A table whose row r holds ``Binomial(r << shift, rate)`` for the rate of one group."""

    group: Array
    shift: Array
    mask: Array
    slope: Array
    """The mean of row 1, in units of ``2**-_RATE_BITS``."""
    bits: Array
    """A row has ``2**bits`` entries."""
    offset: Array

    def row(self, count: Array) -> Array:
        return count >> self.shift & self.mask

    def start(self, row: Array) -> Array:
        return self.offset + (row << self.bits)

    def lowest(self, row: Array) -> Array:
        """The count in a row's first column, which centres the row on its mean."""
        mean, width = row * self.slope >> _RATE_BITS, 1 << self.bits
        return jnp.maximum(jnp.minimum(mean - (width >> 1), (row << self.shift) - width) + 1, 0)


class Digits(NamedTuple):
    """The layout of all the tables, packed from the widest rows to the narrowest.

    In that order each row starts at a multiple of its width, which is what `build_rows` needs.
    """

    tables: Array
    """The parts of a `Digit` along the last axis. Those in use come first."""
    used: Array
    entries: Array
    """How many all the tables hold, or 2**30 if that is less."""

    @classmethod
    def of(cls, rates: Array, most: Array) -> Digits:
        """For groups of up to `most` individuals, which is below 2**20. Needs x64."""
        # One digit of seven bits is cheaper than two digits.
        edges = jnp.asarray(_DIGIT_EDGES).at[1].add((most < 2**7).astype(jnp.int32))[:, None]
        shift, mask, rates = edges[:-1], (1 << jnp.diff(edges, axis=0)) - 1, rates[None]
        last_row = jnp.minimum(most >> shift, mask)
        needed = (last_row > 0) & (rates > 0)
        bits = jnp.where(needed, _bits_for(last_row << shift, rates), 0)
        slope = jnp.round(rates * (1 << shift + _RATE_BITS)).astype(jnp.int32)
        group = lax.broadcasted_iota(jnp.int32, bits.shape, 1)
        parts = group, shift, mask, slope, bits, jnp.where(needed, (last_row + 1) << bits, 0)
        tables = jnp.stack(jnp.broadcast_arrays(*parts), axis=-1).reshape(-1, len(parts))
        tables = tables[jnp.argsort(-bits.ravel())]
        ends = jnp.minimum(jnp.cumsum(tables[:, -1], dtype=jnp.int64), 2**30).astype(jnp.int32)
        tables = tables.at[:, -1].set(ends - tables[:, -1])
        return cls(tables, needed.sum(dtype=jnp.int32), ends[-1])

    def digit(self, number: Array) -> Digit:
        return Digit(*jnp.moveaxis(take(self.tables, number), -1, 0))

    def build(self, rates: Array, capacity: int) -> Array:
        """The entries, a chunk at a time, from float64 rates. Needs x64."""
        log_rates, log_rests = jnp.log(rates), jnp.log1p(-rates)

        def write(step: Array, table: Array) -> Array:
            # No row is narrower than a line of `index`, so each line lies in one row of one table.
            index = step * _CHUNK + lax.iota(jnp.int32, _CHUNK).reshape(-1, 1 << _LEAST_BITS)
            line = jnp.minimum(index[:, :1], self.entries - 1)
            digit = self.digit(jnp.searchsorted(self.tables[:, -1], line, side="right") - 1)
            row = (line - digit.offset) >> digit.bits
            n, k = row << digit.shift, digit.lowest(row) + (index & (1 << digit.bits) - 1)
            ways = log_factorial(n) - log_factorial(k) - log_factorial(jnp.maximum(n - k, 0))
            hits = jnp.where(k > 0, k * take(log_rates, digit.group), 0)
            misses = jnp.where(k < n, (n - k) * take(log_rests, digit.group), 0)
            weights = jnp.where(k <= n, jnp.exp(ways + hits + misses), 0)
            entries = build_rows(weights.ravel(), jnp.broadcast_to(digit.bits, k.shape).ravel())
            return lax.dynamic_update_slice(table, entries, (step * _CHUNK,))

        empty = jnp.zeros(capacity + -capacity % _CHUNK, jnp.uint32)
        return loops.fori_loop(jnp.int32(0), -(-self.entries // _CHUNK), write, empty)


def _bits_for(trials: Array, rate: Array) -> Array:
    """The width that leaves out under ``exp(-_LOG_TAIL)`` on each side, by Bernstein's bound."""
    variance, from_end = trials * rate * (1 - rate), trials * jnp.minimum(rate, 1 - rate)
    reach = _LOG_TAIL / 3 + jnp.sqrt(_LOG_TAIL**2 / 9 + 2 * _LOG_TAIL * variance) + 2
    last_column = jnp.minimum(reach + jnp.minimum(reach, from_end), trials).astype(jnp.int32)
    return jnp.maximum(32 - lax.clz(last_column), _LEAST_BITS)
