"""Statistics of a state whose means over the chain give the score of the observed cells.

By Fisher's identity, ``∂ log P(x) = E[∂ log P(x, ε) | x]``. Each thinning's part in that is
averaged over a pair of twin states, as `moves.Trials` defines them, which lowers its variance.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core.compilation import own_kernel
from inma_jax.mcmc.moves import Trials, at, likelihood, pick
from inma_jax.mcmc.state import State, Stream, Target, seen_by_sites, total, uniforms, untally

_Flip = Callable[[Trials], list[Array]]

_TINY = np.float32(1e-12)


class Scores(NamedTuple):
    by_chance: Array
    """``(positions, rows, columns, chains)``: the score of each of `Target.chances`. It is 0 for a
    chance of 1, and lacks a part for a chance of 0."""
    flux: Array
    """At each site, the chance of a step up less that of a step down. Its mean is exactly 0 by
    detailed balance, and it shares most of the scores' noise, so it is a control variate."""


def scores(seed: Array, target: Target, state: State) -> Scores:
    draws = uniforms(seed, state.counter, Stream.SCORES, (3, *state.tallies.shape[1:]))
    cells, rising, falling = (target, state.tallies), Trials.rising, Trials.falling
    twins = _Twins(
        target,
        state.tallies,
        own_kernel(functools.partial(_total, rising), *cells)[None],
        own_kernel(functools.partial(_total, falling), *cells)[None],
        own_kernel(functools.partial(_flipped, rising, -1), *cells, draws[0])[None],
        own_kernel(functools.partial(_flipped, falling, 2), *cells, draws[1])[None],
    )
    here = own_kernel(Target.log_prior, target, state.innovations)

    def chance_of(step: int, ratios: Array) -> Array:
        there = own_kernel(Target.log_prior, target, state.innovations + step)
        return own_kernel(functools.partial(_barker, target.window), ratios, there, here)

    up = chance_of(1, own_kernel(_Twins.births, twins))
    down = chance_of(-1, own_kernel(_Twins.deaths, twins, draws[2]))
    return Scores(own_kernel(_Twins.scores, twins), up - down)


class _Twins(NamedTuple):
    """One flip each flip serves every position of a cell."""

    target: Target
    tallies: Array
    rising: Array
    falling: Array
    raised: Array
    """The chance of the trial that would be flipped to a success."""
    lowered: Array

    def scores(self) -> Array:
        p, successes, failures = self._positions()
        of_success, of_failure = (
            (short - full) / jnp.maximum(likelihood(p, full, short), _TINY)
            for full, short in self._weights(p)
        )
        return jnp.where(p < 1, successes * of_success + failures * of_failure, 0)

    def births(self) -> Array:
        """Each cell's factor in the odds of one more individual at each position."""
        p = self._positions()[0]
        return 1 - p + p * self.falling / (self.rising + self.lowered)

    def deaths(self, uniform: Array) -> Array:
        p, successes, failures = self._positions()
        was_counted = uniform[None] * (successes + failures) < successes
        full, short = (
            jnp.where(was_counted, *pair) for pair in zip(*self._weights(p), strict=True)
        )
        return full / jnp.maximum(likelihood(p, full, short), _TINY)

    def _positions(self) -> tuple[Array, Array, Array]:
        chances = self.target.beta.reshape(len(self.tallies), 1, 1, -1) * self.target.keep[None]
        return chances, *untally(self.tallies)

    def _weights(self, p: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """Those of the rest, without a success and without a failure."""
        return (
            (self.rising, self.falling + p - self.raised),
            (self.rising + self.lowered - p, self.falling),
        )


def _total(flip: _Flip, target: Target, tallies: Array) -> Array:
    return total(flip(Trials.of(target, tallies)))


def _flipped(flip: _Flip, nobody: float, target: Target, tallies: Array, uniform: Array) -> Array:
    trials = Trials.of(target, tallies)
    return at(pick(flip(trials), uniform)[0], trials.chances, np.float32(nobody))


def _barker(window: tuple[int, int], ratios: Array, there: Array, here: Array) -> Array:
    """The chance that Barker's rule accepts a step, from its cells' and its prior's odds."""
    factors = seen_by_sites(list(ratios), window, 1)
    odds = functools.reduce(operator.mul, factors, jnp.exp(there - here))
    return 1 - 1 / (1 + jnp.where(odds > 0, odds, 0))
