"""Draws with no table, in float64, for counts of any size and for parameters of each cell's own.

A binomial with a small mean is drawn by inversion, and any other by Hörmann's (1993) transformed
rejection. A proposal's words depend on its cell and its number alone. All of it needs x64.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from inma_jax._core import loops
from inma_jax._numerics.logarithms import log_growth, stirling_error
from inma_jax.samplers.alias import take
from inma_jax.samplers.words import Tile, cell_uniforms, uniforms_by_cell

STREAMS_A_DRAW = 64
"""Over two thirds of all attempts succeed, so these are never used up."""
_LEAST_MEAN_FOR_REJECTION = 32
# Below that mean, a count of 104 has a chance under 1e-23.
_MOST_INVERTED, _STEPS_A_ROUND = 104, 8

_LEAST_MEAN_FOR_HAT = 10
# A binomial with this many trials is within mean / trials of the Poisson law.
_POISSON_TRIALS = 2.0**80

_MOST_ATTEMPTS = 128
"""Only a NaN can use these up, and it gives -1."""
_LEAST_LANES = 256
_Attempt = Callable[[Array, Array, Array], tuple[Array, Array, Array]]
"""From cells, their attempts so far and a carry: values, whether accepted, and the next carry."""


class CellDraws:
    """The `Draws` of a tile of cells. Each call takes the next unused streams. Needs x64.

    `lean` leaves out the squeeze, which changes no draw. It then compiles sooner and runs slower.
    """

    def __init__(self, tile: Tile, first_call: Any, lean: bool = False) -> None:
        self.tile, self.size, self.lean = tile, math.prod(tile.shape), lean
        self.streams = ((first_call + call) * _MOST_ATTEMPTS for call in itertools.count())

    def uniform(self) -> Array:
        return cell_uniforms(self.tile, next(self.streams), jnp.arange(self.size))[0]

    def gamma(self, shape: Array) -> Array:
        """Marsaglia and Tsang (2000) at shape + 1, scaled down by a power of a uniform."""
        streams = next(self.streams), next(self.streams)

        def attempt(cell: Array, tries: Array, carry: Array) -> tuple[Array, Array, Array]:
            (x, y), (v, u) = (cell_uniforms(self.tile, s + tries, cell) for s in streams)
            square = (2 * x - 1) ** 2 + (2 * y - 1) ** 2
            z = (2 * x - 1) * jnp.sqrt(-2 * _log(square) / square)
            d = _of_cells(shape, cell) + 2 / 3
            cube = (1 + z / jnp.sqrt(9 * d)) ** 3
            is_under = _log(v) < z**2 / 2 + d * (1 - cube + _log(cube))
            value = d * cube * jnp.exp(_log(u) / _of_cells(shape, cell))
            return value, (square < 1) & (cube > 0) & is_under, carry

        return _until_accepted(attempt, self.size)

    def poisson(self, mean: Array) -> Array:
        return self.binomial(jnp.float64(_POISSON_TRIALS), mean / _POISSON_TRIALS)

    def binomial(self, trials: Array, prob: Array) -> Array:
        """By `Hat`, or for a small mean by skipping from one success to the next."""
        stream, rarer = next(self.streams), jnp.minimum(prob, 1 - prob)

        def attempt(cell: Array, tries: Array, used: Array) -> tuple[Array, Array, Array]:
            u, v = cell_uniforms(self.tile, stream + tries, cell)
            n, p = _of_cells(trials, cell), _of_cells(rarer, cell)
            count, accepted = Hat.over(n, p).attempt(u, v)
            used += jnp.floor(_log(u) / log_growth(1.0, -p)) + 1
            is_small, is_over = n * p < _LEAST_MEAN_FOR_HAT, (used > n) | (p == 0)
            return jnp.where(is_small, tries, count), jnp.where(is_small, is_over, accepted), used

        known = None if self.lean else self._squeezed(stream, trials, rarer)
        counts = _until_accepted(attempt, self.size, known)
        return jnp.where(prob > 0.5, trials - counts, counts)

    def _squeezed(self, stream: Any, trials: Array, prob: Array) -> Array:
        """Each cell's first proposal if it is sure to be accepted, and otherwise -1."""
        u, v = cell_uniforms(self.tile, stream, jnp.arange(self.size))
        hat = Hat.over(jnp.asarray(trials, float), prob)
        is_sure = hat.is_sure(u, v) & (trials * prob >= _LEAST_MEAN_FOR_HAT)
        return jnp.where(is_sure, hat.propose(u)[0], -1)


def _of_cells(values: Any, cell: Array) -> Array:
    """The cells' own values, or the one that all share."""
    values = jnp.asarray(values, float)
    return values if values.size == 1 else take(values, cell)


def _log(x: Array) -> Array:
    return -log_growth(x, 1 - x)


def draw_binomials(tile: Tile, stream: Any, trials: Array, prob: Array) -> Array:
    """int32 draws from the streams that begin at `stream`, flat in the order of `words_by_cell`."""
    rarer = jnp.minimum(prob, 1 - prob)
    small = trials * rarer < _LEAST_MEAN_FOR_REJECTION
    counts = invert(uniforms_by_cell(tile, stream)[0], jnp.where(small, trials, 0), rarer)
    hat = Hat.over(trials, rarer)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tries, counts = state
        count, accepted = hat.attempt(*uniforms_by_cell(tile, stream + tries))
        return tries + 1, jnp.where((counts < 0) & accepted, count, counts)

    def pending(state: tuple[Array, Array]) -> Array:
        return (state[0] < STREAMS_A_DRAW) & jnp.any(state[1] < 0)

    counts = loops.while_loop(pending, attempt, (jnp.uint32(1), jnp.where(small, counts, -1)))[1]
    return jnp.where(prob > 0.5, trials - counts, counts).astype(jnp.int32)


def invert(u: Array, trials: Array, prob: Array) -> Array:
    """How many of the probabilities of 0, 1, 2 … can be taken from `u` in turn."""
    odds = prob / (1 - prob)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, chance, rest, count = state
        for _ in range(_STEPS_A_ROUND):
            rest -= chance
            count += rest > 0
            chance *= (trials - k) * odds * (1 / (k + 1))
            k += 1
        return k, chance, rest, count

    def pending(state: tuple[Array, ...]) -> Array:
        return (state[0] < _MOST_INVERTED) & jnp.any(state[2] > 0)

    none = jnp.exp(trials * log_growth(1.0, -prob))
    start: tuple[Array, ...] = jnp.float64(0), none, u, jnp.zeros_like(u)
    return jnp.minimum(loops.while_loop(pending, advance, start)[3], trials)


class Hat(NamedTuple):
    """A bound on a binomial pmf with a probability of at most 1/2 and a mean of at least 10."""

    trials: Array
    prob: Array
    deviation: Array
    mode: Array
    tilt: Array
    """The part of ``log P(k) / P(mode)`` that is linear in k."""
    errors: Array
    """Those of Stirling's formula at the mode."""

    @classmethod
    def over(cls, n: Array, p: Array) -> "Hat":
        m = jnp.floor((n + 1) * p)
        tilt = log_growth((1 - p) * (m + 1), p * (n + 2) - (m + 1))
        errors = stirling_error(m) + stirling_error(n - m)
        return cls(n, p, jnp.sqrt(n * p * (1 - p)), m, tilt, errors)

    @property
    def width(self) -> Array:
        """Hörmann's b."""
        return 1.15 + 2.53 * self.deviation

    def attempt(self, u: Array, v: Array) -> tuple[Array, Array]:
        """The count that two uniforms propose, and whether it is accepted."""
        count, height = self.propose(u)
        return count, (count >= 0) & (count <= self.trials) & (v * height <= self.ratio(count))

    def is_sure(self, u: Array, v: Array) -> Array:
        """Hörmann's squeeze: most of the attempts that are accepted, told with no logarithm."""
        return (abs(u - 0.5) <= 0.43) & ((0.92 - v) * self.width >= 4.2)

    def propose(self, u: Array) -> tuple[Array, Array]:
        """The count at quantile `u`, and the bound there as a multiple of the mode's chance."""
        b = self.width
        a = -0.0873 + 0.0248 * b + 0.01 * self.prob
        edge = jnp.minimum(u, 1 - u)
        count = jnp.floor((2 * a / edge + b) * (u - 0.5) + self.trials * self.prob + 0.5)
        return count, (2.83 + 5.1 / b) * self.deviation / (a / edge**2 + b)

    def ratio(self, k: Array) -> Array:
        """``P(k) / P(mode)`` for k from 0 to `trials`, in a form with no large terms to cancel."""
        n, m = self.trials, self.mode
        hits = (k + 0.5) * log_growth(m + 1, k - m) + stirling_error(k)
        misses = (n - k + 0.5) * log_growth(n - m + 1, m - k) + stirling_error(n - k)
        return jnp.exp((k - m) * self.tilt + self.errors - hits - misses)


def _until_accepted(attempt: _Attempt, size: int, known: Array | None = None) -> Array:
    """The first accepted value of each of `size` cells. A cell's carry starts at 0.

    Each lane works through its own share of the cells, and moves on as soon as a proposal is
    accepted, so no cell waits for another.
    A cell whose `known` value is not negative keeps it, and takes no lane's time.
    """
    # Deep lanes finish at nearly the same time, but an accelerator needs many side by side.
    depth = 64 if jax.default_backend() == "cpu" else 8
    lanes = min(size, max(-(-size // depth), _LEAST_LANES))
    queue, waiting = (None, size) if known is None else _queue(known < 0)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        turn, tries, carry, values = state
        cell = jnp.minimum(turn, size - 1)
        cell = cell if queue is None else take(queue, cell)
        value, accepted, carry = attempt(cell, tries, carry)
        values = values.at[jnp.where(turn < waiting, cell, size)].set(
            jnp.where(accepted, value, -1), mode="drop", wrap_negative_indices=False
        )
        done = accepted | (tries == _MOST_ATTEMPTS - 1)
        turn += jnp.where(done & (turn < waiting), jnp.int32(lanes), 0)
        return turn, jnp.where(done, 0, tries + 1), jnp.where(done, 0, carry), values

    turn = lax.iota(jnp.int32, lanes)
    start = turn, 0 * turn, jnp.zeros(lanes), jnp.zeros(size) if known is None else known
    return loops.while_loop(lambda state: jnp.any(state[0] < waiting), advance, start)[3]


def _queue(is_waiting: Array) -> tuple[Array, Array]:
    """The cells that wait, followed by zeros, and their number."""
    cells, ahead = lax.iota(jnp.int32, is_waiting.size), jnp.cumsum(is_waiting, dtype=jnp.int32)
    turns = jnp.where(is_waiting, ahead - 1, cells.size)
    return (0 * cells).at[turns].set(cells, mode="drop", wrap_negative_indices=False), ahead[-1]
