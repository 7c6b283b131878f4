"""One cell's part in a move.

A cell sees ε individuals at each position of its window, and counts each with that position's
chance p. The chain keeps how many are counted ("on") and how many not ("off"), so it never has to
convolve binomials, and a move costs the same at any count.

To take one individual out and put another in, the rest are paired with a twin that differs by one
flip. Of the two, the *full* one makes the cell's count alone, and the *short* one lacks 1. An off
individual is flipped in proportion to p and an on one to 1 - p, so their weights are

    full = Σ p over the off ones of the short twin
    short = Σ (1 - p) over the on ones of the full twin

Given the pair, an individual with chance p has the likelihood ``(1 - p) full + p short``. A birth
or a death is an exchange with nobody, whose chance is 0.
"""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

NOBODY = -1
MOST_POSITIONS = 49
MOST_INDIVIDUALS = 2**15 - 1

_ON = np.int32(2**16)
_BELOW_ONE = np.float32(1 - 2**-20)
_TINY = np.float32(1e-30)


def tally(on: Array, off: Array) -> Array:
    """Both numbers in one int32."""
    return on * _ON + off


def untally(tallies: Array) -> tuple[Array, Array]:
    return (tallies >> 16).astype(jnp.float32), (tallies & 0xFFFF).astype(jnp.float32)


class Crowd(NamedTuple):
    """The individuals that cells see, with an array for each position of the window."""

    on: Sequence[Array]
    off: Sequence[Array]
    chances: Sequence[Array]

    @classmethod
    def of(cls, tallies: Array, chances: Sequence[Array]) -> "Crowd":
        on, off = zip(*map(untally, tallies), strict=True)
        return cls(on, off, chances)

    def rising(self) -> list[Array]:
        """Each position's weight for a flip from off to on."""
        return [n * p for n, p in zip(self.off, self.chances, strict=True)]

    def falling(self) -> list[Array]:
        return [n * (1 - p) for n, p in zip(self.on, self.chances, strict=True)]


def likelihood(chance: Any, full: Array, short: Array) -> Array:
    return jnp.maximum((1 - chance) * full + chance * short, 0)


def pick(weights: Sequence[Array], uniform: Array) -> tuple[Array, Array]:
    """A position in proportion to `weights`, and a new uniform. With none, it is past the end."""
    sums = list(itertools.accumulate(weights))
    level = jnp.minimum(uniform, _BELOW_ONE) * sums[-1]
    position = total([(level >= part).astype(jnp.int32) for part in sums])
    return position, (level - at(position - 1, sums)) / jnp.maximum(at(position, weights), _TINY)


def at(position: Array, values: Sequence[Array], otherwise: Any = 0) -> Array:
    """``values[position]`` for each cell, by selections, which vectorise unlike a gather."""
    result = otherwise
    for k, value in enumerate(values):
        result = jnp.where(position == k, value, result)
    return result


def total(values: Sequence[Array]) -> Array:
    return functools.reduce(operator.add, values)


def propose(crowd: Crowd, leaving: Array, entering: Array, uniform: Array) -> Array:
    """Exchange an individual at one position for one at another; `ratio` and `apply` read this."""
    on, off = at(leaving, crowd.on), at(leaving, crowd.off, 1)
    level = uniform * (on + off)
    was_on = level < on
    uniform = jnp.where(was_on, level, level - on) / jnp.maximum(jnp.where(was_on, on, off), 1)

    rising, falling = crowd.rising(), crowd.falling()
    weights = [jnp.where(was_on, up, down) for up, down in zip(rising, falling, strict=True)]
    flipped, uniform = pick(weights, uniform)
    old, new = at(leaving, crowd.chances), at(entering, crowd.chances)
    # With nobody to flip, the twin has no weight, and any positive one will do for the rest.
    other = at(flipped, crowd.chances, jnp.where(was_on, np.float32(-1), np.float32(2)))
    full = jnp.maximum(total(rising) + jnp.where(was_on, 0, other - old), 0)
    short = jnp.maximum(total(falling) + jnp.where(was_on, old - other, 0), 0)

    after = likelihood(new, full, short)
    is_on = jnp.minimum(uniform, _BELOW_ONE) * after < new * short
    ratio = after / jnp.maximum(likelihood(old, full, short), _TINY)
    # One word holds the ratio to 16 bits and the choices, so that one kernel makes them all.
    rounded = (lax.bitcast_convert_type(ratio, jnp.int32) + 128) & -256
    return rounded | flipped << 2 | was_on.astype(jnp.int32) << 1 | is_on.astype(jnp.int32)


def ratio(proposal: Array) -> Array:
    """The cell's factor in the Metropolis–Hastings ratio."""
    return lax.bitcast_convert_type(proposal & -256, jnp.float32)


def apply(tallies: Array, leaving: Array, entering: Array, proposal: Array) -> Array:
    """`tallies` after the exchange. A proposal of 0 between two nobodies changes nothing."""
    position = lax.broadcasted_iota(jnp.int32, tallies.shape, 0)
    flipped, was_on, is_on = (proposal >> 2) & 63, (proposal >> 1) & 1, proposal & 1

    def only(where: Array, change: Array) -> Array:
        return jnp.where(position == where[None], change[None], 0)

    return (
        tallies
        + only(entering, tally(is_on, 1 - is_on))
        - only(leaving, tally(was_on, 1 - was_on))
        + only(flipped, tally(was_on - is_on, is_on - was_on))
    )
