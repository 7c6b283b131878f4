"""Statistics of a state whose means over the chain are the slopes of the log-likelihood."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core.kernels import own_kernel
from inma_jax.sampling.chain import cells
from inma_jax.sampling.chain.cells import Crowd
from inma_jax.sampling.chain.state import State, Target, seen_by_sites
from inma_jax.sampling.chain.uniforms import uniforms

Way = Callable[[Crowd], list[Array]]

_TINY = np.float32(1e-12)


class Scores(NamedTuple):
    by_chance: Array
    """``(positions, rows, columns, chains)``: the slope in each of `Target.chances`, by Fisher's
    identity. It is 0 for a chance of 1, and lacks a part for a chance of 0."""
    flux: Array
    """At each site, the chance of a step up less that of a step down. Its mean is exactly 0, and
    it shares most of the slopes' noise."""


def scores(seed: Array, target: Target, state: State) -> Scores:
    draws = uniforms(seed, state.clock, 6, (3, *state.tallies.shape[1:]))
    crowd, ways = (target, state.tallies), (Crowd.rising, Crowd.falling)
    twins = _Twins(
        target,
        state.tallies,
        own_kernel(functools.partial(_total, ways[0]), *crowd)[None],
        own_kernel(functools.partial(_total, ways[1]), *crowd)[None],
        own_kernel(functools.partial(_flipped, ways[0], -1), *crowd, draws[0])[None],
        own_kernel(functools.partial(_flipped, ways[1], 2), *crowd, draws[1])[None],
    )
    here = own_kernel(Target.log_prior, target, state.innovations)

    def chance_of(step: int, ratios: Array) -> Array:
        there = own_kernel(Target.log_prior, target, state.innovations + step)
        return own_kernel(functools.partial(_barker, target.window), ratios, there, here)

    up = chance_of(1, own_kernel(_Twins.births, twins))
    down = chance_of(-1, own_kernel(_Twins.deaths, twins, draws[2]))
    return Scores(own_kernel(_Twins.slopes, twins), up - down)


class _Twins(NamedTuple):
    """One flip each way serves every position of a cell; `cells` explains the weights."""

    target: Target
    tallies: Array
    rising: Array
    falling: Array
    raised: Array
    """The chance of the individual that would be flipped on."""
    lowered: Array

    def slopes(self) -> Array:
        p, on, off = self._positions()
        if_on, if_off = (
            (short - full) / jnp.maximum(cells.likelihood(p, full, short), _TINY)
            for full, short in self._weights(p)
        )
        return jnp.where(p < 1, on * if_on + off * if_off, 0)

    def births(self) -> Array:
        p = self._positions()[0]
        return 1 - p + p * self.falling / (self.rising + self.lowered)

    def deaths(self, uniform: Array) -> Array:
        p, on, off = self._positions()
        was_on = uniform[None] * (on + off) < on
        full, short = (jnp.where(was_on, *pair) for pair in zip(*self._weights(p), strict=True))
        return full / jnp.maximum(cells.likelihood(p, full, short), _TINY)

    def _positions(self) -> tuple[Array, Array, Array]:
        chances = self.target.beta.reshape(len(self.tallies), 1, 1, -1) * self.target.keep[None]
        return chances, *cells.untally(self.tallies)

    def _weights(self, p: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """Those of the rest, without an individual that is on and without one that is off."""
        return (
            (self.rising, self.falling + p - self.raised),
            (self.rising + self.lowered - p, self.falling),
        )


def _total(way: Way, target: Target, tallies: Array) -> Array:
    return cells.total(way(Crowd.of(tallies, target.chances())))


def _flipped(way: Way, nobody: float, target: Target, tallies: Array, uniform: Array) -> Array:
    crowd = Crowd.of(tallies, target.chances())
    return cells.at(cells.pick(way(crowd), uniform)[0], crowd.chances, np.float32(nobody))


def _barker(window: tuple[int, int], ratios: Array, there: Array, here: Array) -> Array:
    factors = seen_by_sites(list(ratios), window, 1)
    odds = functools.reduce(operator.mul, factors, jnp.exp(there - here))
    return 1 - 1 / (1 + jnp.where(odds > 0, odds, 0))
