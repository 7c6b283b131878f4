"""Draws from the chains, far enough apart to be nearly independent."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core import loops
from inma_jax.sampling.chain import cells
from inma_jax.sampling.chain.blocks import Menu, move_blocks
from inma_jax.sampling.chain.mixing import Sums
from inma_jax.sampling.chain.state import State, Target, seen_by_cells
from inma_jax.sampling.chain.sweeps import sweep
from inma_jax.sampling.chain.uniforms import uniforms

HIGHEST_R_HAT = 1.1

_TRIAL_DRAWS, _FIRST_SPACING = 32, 4
_WORK, _LEAST_PASS = 2**30, 2**13
"""The cells to pass over in a run, and the cells that a pass costs at least."""


class Run(NamedTuple):
    state: State
    draws: Array
    """``(draws, rows, columns, chains)``."""
    spacing: Array
    r_hat: Array
    correlation: Array


def spaced_draws(
    seed: Array, target: Target, menu: Menu, state: State, count: int, spacing: Array, go: Array
) -> Run:
    """`count` draws from each chain. A `spacing` of 0 doubles until short trial runs mix well."""
    positions, *_, chains = state.tallies.shape
    final = max(_TRIAL_DRAWS, count + count % 2)
    cost = 2 * positions * max(math.prod(state.tallies.shape[1:]), _LEAST_PASS)
    widest = max(_WORK // (cost * (_TRIAL_DRAWS + final) // 2), 4 * _FIRST_SPACING)
    # The largest of many estimates is high by chance alone.
    sites = math.prod(state.innovations.shape[:2])
    enough = 0.05 + (1 + math.sqrt(2 * math.log(sites))) / math.sqrt(_TRIAL_DRAWS * chains)

    def advance(state: State, sweeps: Array) -> State:
        def cycle(_: Array, state: State) -> State:
            state = sweep(seed, target, state, _FIRST_SPACING)
            return move_blocks(seed, target, menu, state, _FIRST_SPACING * positions // 2)

        return loops.fori_loop(jnp.int32(0), -(-sweeps // _FIRST_SPACING), cycle, state)

    def one_run(carry: tuple[Run, Array, Array, Array]) -> tuple[Run, Array, Array, Array]:
        run, gap, length, _ = carry

        def one_draw(n: Array, carry: tuple[State, Array, Sums]) -> tuple[State, Array, Sums]:
            state, draws, sums = carry
            state = advance(state, gap)
            draws = lax.dynamic_update_index_in_dim(draws, state.innovations, n % count, 0)
            return state, draws, sums.add(state.innovations, 2 * n >= length)

        start = run.state, run.draws, Sums.at(run.state.innovations)
        state, draws, sums = loops.fori_loop(jnp.int32(0), length, one_draw, start)
        r_hat, correlation = sums.worst(length)
        mixed = (r_hat <= HIGHEST_R_HAT) & (correlation <= enough)
        chosen = mixed | (spacing > 0) | (2 * gap > widest) | (length > _TRIAL_DRAWS)
        # The first run only ever serves to forget the start.
        done = chosen & (length == final) & (run.spacing > 0)
        following = jnp.where(chosen, gap, 2 * gap), jnp.where(chosen, np.int32(final), length)
        return Run(state, draws, gap, r_hat, correlation), *following, done

    nan, draws = jnp.float32(jnp.nan), jnp.zeros((count, *state.innovations.shape), jnp.int32)
    first = jnp.where(spacing > 0, spacing, _FIRST_SPACING), jnp.int32(_TRIAL_DRAWS)
    start = Run(state, draws, jnp.int32(0), nan, nan), *first, ~go
    return loops.while_loop(lambda carry: ~carry[3], one_run, start)[0]


def from_law(seed: Array, target: Target, shape: tuple[int, ...]) -> Array:
    """Innovations that ignore the data, which set the chains far apart."""
    running = jnp.cumsum(jnp.exp(target.log_pmf[:, 0]))
    return jnp.searchsorted(running, uniforms(seed, jnp.uint32(0), 4, shape) * running[-1])


def counted(seed: Array, target: Target, innovations: Array, number: Array) -> Array:
    """Cells drawn afresh from these innovations. Each `number` gives other draws."""
    seen, chances = seen_by_cells(innovations, target.window), target.chances()
    own = seed ^ jnp.uint32(number + 1)

    def one_more(n: Array, counts: Array) -> Array:
        draws = uniforms(own, jnp.uint32(n), 5, (len(seen), *counts.shape))
        found = zip(seen, draws, chances, strict=True)
        return counts + cells.total([((n < e) & (u < p)).astype(jnp.int32) for e, u, p in found])

    return loops.fori_loop(jnp.int32(0), innovations.max(), one_more, jnp.zeros_like(seen[0]))
