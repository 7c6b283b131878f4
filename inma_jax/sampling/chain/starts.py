"""A state from which the observed cells can arise.

Innovations can give a cell its count if those that it is sure to count are no more than that, and
all that it might count are no fewer.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax.sampling.chain import cells
from inma_jax.sampling.chain.state import (
    NEVER,
    State,
    Target,
    look_up,
    seen_by_cells,
    seen_by_sites,
)


def repaired(target: Target, x: Array, guess: Array) -> Array:
    """Innovations near `guess` that can give `x`, which has a last axis of length 1.

    Where no cell is sure of two positions, these are valid if any are: each site of a cell that
    falls short is raised to that cell's count, or as far as it can go.
    """
    size, chances = len(target.log_pmf), target.chances()
    counts = jnp.arange(size, dtype=jnp.int32)[:, None]
    possible = target.log_pmf > NEVER
    below = lax.cummax(jnp.where(possible, counts, -1), axis=0)
    above = lax.cummin(jnp.where(possible, counts, size), axis=0, reverse=True)

    sure = [jnp.where(p == 1, x, size) for p in chances]
    ceiling = functools.reduce(jnp.minimum, seen_by_sites(sure, target.window, size))
    ceiling = look_up(below, jnp.broadcast_to(ceiling, guess.shape))

    def allowed(innovations: Array) -> Array:
        return jnp.minimum(look_up(above, innovations), ceiling)

    short = x > _limits(target, allowed(guess))[1]
    wanted = [jnp.where(short & (p > 0), x, 0) for p in chances]
    return allowed(functools.reduce(jnp.maximum, seen_by_sites(wanted, target.window, 0), guess))


def impossible_cells(target: Target, x: Array, innovations: Array) -> Array:
    """Where the innovations cannot give the count, or are not ones that the law can give."""
    least, most = _limits(target, innovations)
    unlawful = seen_by_cells(target.log_prior(innovations) <= NEVER, target.window)
    return functools.reduce(jnp.logical_or, unlawful, (x < least) | (x > most))


def state_at(target: Target, x: Array, innovations: Array) -> State:
    """Valid innovations, with each count shared among the positions as their chances suggest."""
    seen, chances = seen_by_cells(innovations, target.window), target.chances()
    least, most = _limits(target, innovations)
    owed, room = x - least, most - least
    expected = [jnp.where(p < 1, n * p, 0) for n, p in zip(seen, chances, strict=True)]
    tallies = []
    for k, (n, p) in enumerate(zip(seen, chances, strict=True)):
        doubtful = jnp.where((p > 0) & (p < 1), n, 0)
        share = expected[k] / jnp.maximum(cells.total(expected[k:]), np.float32(1e-30))
        room -= doubtful
        on = jnp.round(owed * share).astype(jnp.int32)
        on = jnp.clip(on, jnp.maximum(owed - room, 0), doubtful)
        owed -= on
        on = jnp.where(p == 1, n, on)
        tallies.append(cells.tally(on, n - on))
    # Headings alternate, so that the sites do not all set off the same way.
    upward = jnp.indices(innovations.shape, jnp.int32).sum(0, dtype=jnp.int32) & 1
    return State(innovations, upward, jnp.stack(tallies), jnp.uint32(0))


def _limits(target: Target, innovations: Array) -> tuple[Array, Array]:
    pairs = list(zip(seen_by_cells(innovations, target.window), target.chances(), strict=True))
    least = cells.total([jnp.where(p == 1, n, 0) for n, p in pairs])
    return least, cells.total([jnp.where(p > 0, n, 0) for n, p in pairs])
