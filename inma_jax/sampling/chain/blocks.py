"""Moves of several sites at once, and of several individuals.

Single steps cannot cross a gap in the law, and seldom succeed where coefficients are near 1. These
moves shift individuals between sites or add many to one, as a run of exchanges in each cell that
is accepted or refused as a whole.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core import loops
from inma_jax._core.kernels import own_kernel
from inma_jax.sampling.chain import cells
from inma_jax.sampling.chain.state import State, Target, seen_by_cells
from inma_jax.sampling.chain.uniforms import uniforms


class Menu(NamedTuple):
    """The moves to choose from. They never depend on the state.

    A *pattern* is a grid of sites that holds n where block n rises, -n where it falls, and else 0.
    No cell sees two blocks.
    """

    lags: Array
    """Running weights of the pairs of positions, whose lag separates the sites of a shift."""
    lengths: Array
    """Running weights of the number of individuals to move, from 1."""
    patterns: Array | None = None
    """Further patterns, stacked, for half of the moves."""

    @classmethod
    def of(cls, target: Target, longest: int, patterns: Array | None = None) -> "Menu":
        """Lengths are 1, or the distance between two innovations, or a part of that."""
        beta, pmf = target.beta[..., 0].ravel(), jnp.exp(target.log_pmf[:, 0])
        lags = beta[:, None] * beta[None] + 1e-6 * jnp.eye(beta.size, dtype=beta.dtype)
        padded, steps = jnp.pad(pmf, (0, longest)), jnp.arange(1, longest + 1, dtype=jnp.int32)
        whole = jax.lax.map(
            lambda n: jnp.sum(pmf * jax.lax.dynamic_slice_in_dim(padded, n, len(pmf))), steps
        )
        whole /= jnp.maximum(whole.sum(), np.float32(1e-30))
        part = jax.lax.cumsum(whole / steps, reverse=True)
        return cls(jnp.cumsum(lags.ravel()), jnp.cumsum(whole + part) + 1, patterns)


def move_blocks(seed: Array, target: Target, menu: Menu, state: State, passes: int) -> State:
    """Moves from the menu, until they have taken that many passes over the cells."""
    (_, w), shape = target.window, state.innovations.shape[:2]

    def one_move(state: State) -> State:
        draws = uniforms(seed, state.clock, 2, (8,))
        first, second = jnp.divmod(_drawn(menu.lags, draws[0]), len(state.tallies))
        pattern = _shifts(
            shape, target.window, (first // w - second // w, first % w - second % w), draws[1:3]
        )
        if menu.patterns is not None:
            listed = menu.patterns[(draws[3] * len(menu.patterns)).astype(jnp.int32)]
            pattern = jnp.where(draws[4] < 0.5, listed, pattern)
        return _move(seed, target, state, pattern, _drawn(menu.lengths, draws[5]) + 1)

    end = state.clock + jnp.uint32(passes)
    return loops.while_loop(lambda state: state.clock < end, one_move, state)


def _drawn(running: Array, uniform: Array) -> Array:
    return jnp.sum(running[:-1] <= uniform * running[-1], dtype=jnp.int32)


def _shifts(
    shape: tuple[int, ...], window: tuple[int, int], lag: tuple[Array, Array], draws: Array
) -> Array:
    """Pairs of sites at that lag, in tiles at a random offset; single sites at lag 0."""
    tiles, rises, falls = [], [], []
    for axis, (place, width, gap) in enumerate(
        zip(jnp.indices(shape, jnp.int32, sparse=True), window, lag, strict=True)
    ):
        side = width + jnp.abs(gap)
        tile, within = jnp.divmod(place + (draws[axis] * side).astype(jnp.int32), side)
        tiles.append(tile)
        rises.append(within == jnp.maximum(gap, 0))
        falls.append(within == jnp.maximum(-gap, 0))
    block = tiles[0] * (shape[1] // window[1] + 2) + tiles[1] + 1
    return jnp.where(rises[0] & rises[1], block, jnp.where(falls[0] & falls[1], -block, 0))


def most_blocks(shape: tuple[int, ...], window: tuple[int, int]) -> int:
    """The highest number that a block may have on this grid of sites."""
    return (shape[0] // window[0] + 2) * (shape[1] // window[1] + 2)


def _move(seed: Array, target: Target, state: State, pattern: Array, length: Array) -> State:
    blocks = most_blocks(pattern.shape, target.window) + 1
    seen = jnp.stack(seen_by_cells(pattern, target.window))
    of_site, of_cell = jnp.abs(pattern), jnp.abs(seen).max(axis=0)
    coins, draws = uniforms(seed, state.clock, 3, (2, blocks, state.innovations.shape[-1]))
    ways = jnp.where(coins < 0.5, np.int32(1), np.int32(-1))
    forward = own_kernel(_rows, ways, of_cell)

    # A cell pairs its rising and falling positions in the order of their coefficients, so that
    # one that is sure to count meets another.
    beta, index = target.beta[..., 0].ravel(), jnp.arange(len(seen), dtype=jnp.int32)
    ahead = (beta[None] > beta[:, None]) | (
        (beta[None] == beta[:, None]) & (index[None] <= index[:, None])
    )
    ranks = [
        jnp.where(side, jnp.sum(ahead[..., None, None] & side[None], axis=1, dtype=jnp.int32), 0)
        for side in (seen > 0, seen < 0)
    ]
    pairs = jnp.maximum(functools.reduce(jnp.maximum, ranks).max(), 1)

    def ranked(rank: Array, ranks: Array) -> Array:
        return jnp.where(ranks == rank, index[:, None, None], cells.NOBODY).max(axis=0)[..., None]

    def exchange(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tallies, logs = carry
        # A move backwards retraces the exchanges of one forwards.
        first, last = (
            [ranked(n, r) for r in ranks] for n in (step % pairs + 1, pairs - step % pairs)
        )
        leaving = own_kernel(jnp.where, forward > 0, first[1], last[0])
        entering = own_kernel(jnp.where, forward > 0, first[0], last[1])
        uniform = uniforms(seed, state.clock + jnp.uint32(step), 0, leaving.shape)
        proposal = own_kernel(_propose, target, tallies, leaving, entering, uniform)
        logs += jnp.log(cells.ratio(proposal))
        return cells.apply(tallies, leaving, entering, proposal), logs

    start = state.tallies, jnp.zeros(forward.shape, jnp.float32)
    tallies, logs = loops.fori_loop(jnp.int32(0), length * pairs, exchange, start)
    way_of_site = own_kernel(_rows, ways, of_site)
    proposed = state.innovations + length * jnp.sign(pattern)[..., None] * way_of_site
    gain = target.log_prior(proposed) - target.log_prior(state.innovations)
    odds = jnp.zeros_like(draws).at[of_cell].add(logs).at[of_site].add(gain)
    accepted = (draws < jnp.exp(odds)).astype(jnp.int32)
    at_sites, at_cells = (own_kernel(_rows, accepted, of) > 0 for of in (of_site, of_cell))
    return state._replace(
        innovations=jnp.where(at_sites, proposed, state.innovations),
        tallies=jnp.where(at_cells[None], tallies, state.tallies),
        clock=state.clock + jnp.uint32(length * pairs),
    )


def _rows(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _propose(target: Target, tallies: Array, *arguments: Array) -> Array:
    return cells.propose(cells.Crowd.of(tallies, target.chances()), *arguments)
