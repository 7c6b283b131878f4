"""Binomial draws with no table, where each cell has its own trials and probability.

A small mean is drawn by inversion, and any other by Hörmann's (1993) transformed rejection.
All of it needs x64.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core import loops
from inma_jax.sampling.engine.alias import take
from inma_jax.sampling.engine.words import Cells, cell_uniforms

STREAMS_A_DRAW = 64
"""Over two thirds of all attempts succeed, so these are never used up."""

_LEAST_MEAN_FOR_REJECTION = 10
# Below that mean, a count of 64 has a chance under 1e-29.
_MOST_INVERTED, _STEPS_A_ROUND = 64, 8
_HALF_LOG_TAU = math.log(2 * math.pi) / 2
_STIRLING_ERRORS = np.array(
    [math.lgamma(k + 1) - (k + 0.5) * math.log(k + 1) + k + 1 - _HALF_LOG_TAU for k in range(16)]
)


def draw_binomials(cells: Cells, stream: Any, trials: Array, prob: Array) -> Array:
    """Flat int32 draws for float64 `trials` and `prob`, from the streams that begin at `stream`."""
    rarer = jnp.minimum(prob, 1 - prob)
    small = trials * rarer < _LEAST_MEAN_FOR_REJECTION
    counts = _invert(cell_uniforms(cells, stream)[0], jnp.where(small, trials, 0), rarer)
    hat = Hat.over(trials, rarer)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tries, counts = state
        u, v = cell_uniforms(cells, stream + tries)
        count, height = hat.propose(u)
        accepted = jnp.log(v * height) <= hat.log_ratio(count)
        return tries + 1, jnp.where((counts < 0) & accepted, count, counts)

    def pending(state: tuple[Array, Array]) -> Array:
        return (state[0] < STREAMS_A_DRAW) & jnp.any(state[1] < 0)

    counts = loops.while_loop(pending, attempt, (jnp.uint32(1), jnp.where(small, counts, -1)))[1]
    return jnp.where(prob > 0.5, trials - counts, counts).astype(jnp.int32)


class Hat(NamedTuple):
    """A bound on a binomial pmf with a probability of at most 1/2 and a mean of at least 10."""

    trials: Array
    prob: Array
    deviation: Array
    mode: Array

    @classmethod
    def over(cls, trials: Array, prob: Array) -> "Hat":
        deviation = jnp.sqrt(trials * prob * (1 - prob))
        return cls(trials, prob, deviation, jnp.floor((trials + 1) * prob))

    def propose(self, u: Array) -> tuple[Array, Array]:
        """The count at quantile `u`, and the bound there as a multiple of the mode's chance."""
        b = 1.15 + 2.53 * self.deviation
        a = -0.0873 + 0.0248 * b + 0.01 * self.prob
        edge = jnp.minimum(u, 1 - u)
        count = jnp.floor((2 * a / edge + b) * (u - 0.5) + self.trials * self.prob + 0.5)
        return count, (2.83 + 5.1 / b) * self.deviation / (a / edge**2 + b)

    def log_ratio(self, count: Array) -> Array:
        """``log P(count) / P(mode)``, in a form with no large terms to cancel."""
        n, m, k = self.trials, self.mode, jnp.clip(count, 0, self.trials)
        ratio = (
            (k - m) * jnp.log(self.prob * (n - m + 1) / ((1 - self.prob) * (m + 1)))
            - (k + 0.5) * jnp.log1p((k - m) / (m + 1))
            - (n - k + 0.5) * jnp.log1p((m - k) / (n - m + 1))
        )
        ratio += _stirling_error(m) + _stirling_error(n - m)
        ratio -= _stirling_error(k) + _stirling_error(n - k)
        return jnp.where(k == count, ratio, -jnp.inf)


def log_factorial(k: Array) -> Array:
    """For whole numbers, at the cost of one logarithm."""
    x = k.astype(float)
    return (x + 0.5) * jnp.log(x + 1) - (x + 1) + _HALF_LOG_TAU + _stirling_error(x)


def _stirling_error(k: Array) -> Array:
    r = 1 / (k + 1)
    series = r * (1 / 12 - r**2 * (1 / 360 - r**2 * (1 / 1260 - r**2 / 1680)))
    index = jnp.clip(k.astype(jnp.int32), 0, len(_STIRLING_ERRORS) - 1)
    return jnp.where(k < len(_STIRLING_ERRORS), take(jnp.asarray(_STIRLING_ERRORS), index), series)


def _invert(u: Array, trials: Array, prob: Array) -> Array:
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

    start = jnp.float64(0), jnp.exp(trials * jnp.log1p(-prob)), u, jnp.zeros_like(u)
    return jnp.minimum(loops.while_loop(pending, advance, start)[3], trials)
