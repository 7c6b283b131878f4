"""Alias tables for thinning the pools of a wide window, each only as wide as its rate needs.

A pool's count is cut into digits, and its thinning is the sum of one binomial for each digit.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core import loops
from inma_jax.sampling.engine.alias import build_rows, take
from inma_jax.sampling.engine.logarithms import log_factorial

_DIGIT_EDGES = np.array([0, 6, 10, 14, 18, 20], np.int32)
_LEAST_BITS, _CHUNK = 4, 2**13
_RATE_BITS = 8
_LOG_TAIL = 18.0


class Digit(NamedTuple):
    """A table whose row r holds ``Binomial(r << shift, rate)`` for the rate of one pool."""

    pool: Array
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
    def of(cls, rates: Array, most: Array) -> "Digits":
        """For pools of up to `most` individuals, which is below 2**20. Needs x64."""
        # One digit of seven bits is cheaper than two digits.
        edges = jnp.asarray(_DIGIT_EDGES).at[1].add((most < 2**7).astype(jnp.int32))[:, None]
        shift, mask, rates = edges[:-1], (1 << jnp.diff(edges, axis=0)) - 1, rates[None]
        last_row = jnp.minimum(most >> shift, mask)
        needed = (last_row > 0) & (rates > 0)
        bits = jnp.where(needed, _bits_for(last_row << shift, rates), 0)
        slope = jnp.round(rates * (1 << shift + _RATE_BITS)).astype(jnp.int32)
        pool = lax.broadcasted_iota(jnp.int32, bits.shape, 1)
        parts = pool, shift, mask, slope, bits, jnp.where(needed, (last_row + 1) << bits, 0)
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
            hits = jnp.where(k > 0, k * take(log_rates, digit.pool), 0)
            misses = jnp.where(k < n, (n - k) * take(log_rests, digit.pool), 0)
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
