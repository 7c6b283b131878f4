"""Drawing counts too large for tables, by rejection in float64."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from inma_jax._core import loops
from inma_jax._numerics.saddle_point import log_binomial, log_poisson
from inma_jax.model.innovations.base import Innovations
from inma_jax.sampling.engine.plan import Plan
from inma_jax.sampling.engine.words import Cells, cell_uniforms

# Over half of all attempts succeed, so only a NaN can use these up.
_MOST_ATTEMPTS = 128


class HugeCounts:
    """Counts of any size that int32 holds."""

    def __init__(self, law: Innovations, rates: Array, used: Array, plan: Plan) -> None:
        self.law, self.rates = law, rates

    def innovations(self, cells: Cells) -> Array:
        with jax.enable_x64(True):
            return self.law.draw(CellDraws(cells, 0)).astype(jnp.int32)

    def thin(self, cells: Cells, stage: Array, pool: Array) -> Array:
        with jax.enable_x64(True):
            draws = CellDraws(cells, 2**23 + stage)
            return draws.binomial(pool.astype(float), self.rates[stage]).astype(jnp.int32)


class Envelope(NamedTuple):
    """A bound on a log-concave pmf: flat around the mode, and geometric beyond."""

    mode: Array
    reach: Array
    """The tails begin this far from the mode."""
    peak: Array
    heights: Array
    """``(2, cells)``: log-probability over the peak's, where the left and right tails begin."""
    slopes: Array

    @classmethod
    def over(cls, log_pmf: Callable[[Array], Array], mode: Array, variance: Array) -> "Envelope":
        reach = jnp.floor(1.2 * jnp.sqrt(variance)) + 1
        logs = jax.vmap(log_pmf)(
            mode[None] + jnp.stack([0 * reach, -reach, reach, -reach - 1, reach + 1])
        )
        slopes = jnp.where(logs[1:3] > -jnp.inf, logs[3:] - logs[1:3], -jnp.inf)
        return cls(mode, reach, logs[0], logs[1:3] - logs[:1], slopes)

    def propose(self, u: Array) -> tuple[Array, Array]:
        """The count at quantile `u` of the envelope's pieces, and the log-envelope there."""
        left, right = jnp.exp(self.heights) / -jnp.expm1(self.slopes)
        flat = 2 * self.reach - 1
        at = u * (left + flat + right)
        is_left = at < left
        depth = jnp.where(is_left, at / left, (1 - u) * (left + flat + right) / right)
        height, slope = (jnp.where(is_left, x[0], x[1]) for x in (self.heights, self.slopes))
        steps = jnp.floor(jnp.log(depth) / slope)
        tail = jnp.where(is_left, -1, 1) * (self.reach + steps)
        is_flat = ~is_left & (at <= left + flat)
        count = self.mode + jnp.where(is_flat, jnp.floor(at - left) - self.reach + 1, tail)
        drop = jnp.where(is_flat, 0, height + jnp.where(steps > 0, steps * slope, 0))
        return count, self.peak + drop


class CellDraws:
    """The `Draws` of a box of cells. Each call takes the next unused streams. Needs x64."""

    def __init__(self, cells: Cells, first_call: Any) -> None:
        self.cells = cells
        self.size = cells.shape[0] * cells.shape[1] * cells.shape[2]
        self.streams = ((first_call + call) * _MOST_ATTEMPTS for call in itertools.count())

    def uniform(self) -> Array:
        return cell_uniforms(self.cells, next(self.streams))[0]

    def gamma(self, shape: Array) -> Array:
        # Marsaglia and Tsang (2000) at shape + 1, scaled down by a power of a uniform.
        d = shape + 2 / 3

        def attempt(radius: Array, angle: Array, v: Array, _: Array) -> tuple[Array, Array]:
            z = jnp.sqrt(-2 * jnp.log(radius)) * jnp.cos(2 * jnp.pi * angle)
            cube = (1 + z / jnp.sqrt(9 * d)) ** 3
            return d * cube, jnp.log(v) < z**2 / 2 + d * (1 - cube + jnp.log(cube))

        return self._until_accepted(attempt, pairs=2) * self.uniform() ** (1 / shape)

    def poisson(self, mean: Array) -> Array:
        def log_pmf(k: Array) -> Array:
            return jnp.where(k < 0, -jnp.inf, log_poisson(k, mean))

        return self._log_concave(log_pmf, jnp.floor(mean), mean)

    def binomial(self, trials: Array, prob: Array) -> Array:
        mode = jnp.minimum(jnp.floor((trials + 1) * prob), trials)
        variance = trials * prob * (1 - prob)
        return self._log_concave(lambda k: log_binomial(k, trials, prob), mode, variance)

    def _log_concave(
        self, log_pmf: Callable[[Array], Array], mode: Array, variance: Array
    ) -> Array:
        envelope = Envelope.over(log_pmf, jnp.atleast_1d(mode), jnp.atleast_1d(variance))

        def attempt(u: Array, v: Array) -> tuple[Array, Array]:
            count, bound = envelope.propose(u)
            return count, jnp.log(v) + bound <= log_pmf(count)

        return self._until_accepted(attempt)

    def _until_accepted(self, attempt: Callable[..., tuple[Array, Array]], pairs: int = 1) -> Array:
        """Each cell's first accepted proposal; `attempt` takes that many pairs of uniforms."""
        streams = [next(self.streams) for _ in range(pairs)]

        def again(state: tuple[Array, Array]) -> tuple[Array, Array]:
            tries, values = state
            uniforms = [u for stream in streams for u in cell_uniforms(self.cells, stream + tries)]
            proposal, accepted = attempt(*uniforms)
            return tries + 1, jnp.where((values < 0) & accepted, proposal, values)

        def pending(state: tuple[Array, Array]) -> Array:
            return (state[0] < _MOST_ATTEMPTS) & jnp.any(state[1] < 0)

        return loops.while_loop(pending, again, (jnp.int32(0), jnp.full(self.size, -1.0)))[1]
