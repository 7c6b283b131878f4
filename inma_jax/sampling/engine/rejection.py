"""Drawing counts too large for tables, by rejection in float64."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from inma_jax.model.innovations.base import Innovations
from inma_jax.sampling.engine.alias import take
from inma_jax.sampling.engine.binomial import Hat
from inma_jax.sampling.engine.lanes import MOST_ATTEMPTS, until_accepted
from inma_jax.sampling.engine.logarithms import log_growth
from inma_jax.sampling.engine.words import Cells, cell_uniforms

_LEAST_MEAN_FOR_HAT = 10
# A binomial with this many trials is within mean / trials of the Poisson law.
_POISSON_TRIALS = 2.0**80


class HugeCounts:
    """Counts of any size that int32 holds."""

    def __init__(self, law: Innovations, rates: Array, lean: bool) -> None:
        self.law, self.rates, self.lean = law, rates, lean

    def innovations(self, cells: Cells) -> Array:
        with jax.enable_x64(True):
            return self.law.draw(CellDraws(cells, 0, self.lean)).astype(jnp.int32)

    def thin(self, cells: Cells, stage: Array, pool: Array) -> Array:
        with jax.enable_x64(True):
            draws = CellDraws(cells, 2**23 + stage, self.lean)
            return draws.binomial(pool.astype(float), self.rates[stage]).astype(jnp.int32)


class CellDraws:
    """The `Draws` of a box of cells. Each call takes the next unused streams. Needs x64.

    `lean` leaves out the squeeze, which changes no draw. It then compiles sooner and runs slower.
    """

    def __init__(self, cells: Cells, first_call: Any, lean: bool = False) -> None:
        self.cells, self.size, self.lean = cells, math.prod(cells.shape), lean
        self.streams = ((first_call + call) * MOST_ATTEMPTS for call in itertools.count())

    def uniform(self) -> Array:
        return cell_uniforms(self.cells, next(self.streams), jnp.arange(self.size))[0]

    def gamma(self, shape: Array) -> Array:
        """Marsaglia and Tsang (2000) at shape + 1, scaled down by a power of a uniform."""
        streams = next(self.streams), next(self.streams)

        def attempt(cell: Array, tries: Array, carry: Array) -> tuple[Array, Array, Array]:
            (x, y), (v, u) = (cell_uniforms(self.cells, s + tries, cell) for s in streams)
            square = (2 * x - 1) ** 2 + (2 * y - 1) ** 2
            z = (2 * x - 1) * jnp.sqrt(-2 * _log(square) / square)
            d = _of_cells(shape, cell) + 2 / 3
            cube = (1 + z / jnp.sqrt(9 * d)) ** 3
            is_under = _log(v) < z**2 / 2 + d * (1 - cube + _log(cube))
            value = d * cube * jnp.exp(_log(u) / _of_cells(shape, cell))
            return value, (square < 1) & (cube > 0) & is_under, carry

        return until_accepted(attempt, self.size)

    def poisson(self, mean: Array) -> Array:
        return self.binomial(jnp.float64(_POISSON_TRIALS), mean / _POISSON_TRIALS)

    def binomial(self, trials: Array, prob: Array) -> Array:
        """By `Hat`, or for a small mean by skipping from one success to the next."""
        stream, rarer = next(self.streams), jnp.minimum(prob, 1 - prob)

        def attempt(cell: Array, tries: Array, used: Array) -> tuple[Array, Array, Array]:
            u, v = cell_uniforms(self.cells, stream + tries, cell)
            n, p = _of_cells(trials, cell), _of_cells(rarer, cell)
            count, accepted = Hat.over(n, p).attempt(u, v)
            used += jnp.floor(_log(u) / log_growth(1.0, -p)) + 1
            is_small, is_over = n * p < _LEAST_MEAN_FOR_HAT, (used > n) | (p == 0)
            return jnp.where(is_small, tries, count), jnp.where(is_small, is_over, accepted), used

        known = None if self.lean else self._squeezed(stream, trials, rarer)
        counts = until_accepted(attempt, self.size, known)
        return jnp.where(prob > 0.5, trials - counts, counts)

    def _squeezed(self, stream: Any, trials: Array, prob: Array) -> Array:
        """Each cell's first proposal if it is sure to be accepted, and otherwise -1."""
        u, v = cell_uniforms(self.cells, stream, jnp.arange(self.size))
        hat = Hat.over(jnp.asarray(trials, float), prob)
        is_sure = hat.is_sure(u, v) & (trials * prob >= _LEAST_MEAN_FOR_HAT)
        return jnp.where(is_sure, hat.propose(u)[0], -1)


def _of_cells(values: Any, cell: Array) -> Array:
    """The cells' own values, or the one that all share."""
    values = jnp.asarray(values, float)
    return values if values.size == 1 else take(values, cell)


def _log(x: Array) -> Array:
    return -log_growth(x, 1 - x)
