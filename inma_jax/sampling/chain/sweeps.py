"""The chain's main move: one individual more or fewer at a site.

Sites a window apart share no cell, so they move at once. A site keeps its heading until a move is
refused (Gustafson's guided walk), and so crosses a spread of σ in about σ steps instead of σ².
"""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core import loops
from inma_jax._core.kernels import own_kernel
from inma_jax.sampling.chain import cells
from inma_jax.sampling.chain.state import NEVER, State, Target, look_up
from inma_jax.sampling.chain.uniforms import uniforms

Carry = tuple[Array, Array, Array]


def sweep(seed: Array, target: Target, state: State, count: Array | int) -> State:
    """Give every site `count` chances to move."""
    (h, w), (rows, columns, chains) = target.window, state.innovations.shape
    down, across = -(-rows // h), -(-columns // w)
    # A walker is twice an innovation, and 1 more if it heads up.
    logs = jnp.pad(target.log_pmf, ((1, 1), (0, 0)), constant_values=NEVER)
    odds = jnp.exp(jnp.stack([logs[:-2], logs[2:]], axis=1) - target.log_pmf[:, None])
    odds = odds.reshape(-1, logs.shape[-1])
    walkers = 2 * state.innovations + state.upward
    walkers = jnp.pad(walkers, ((0, down * h - rows), (0, across * w - columns), (0, 0)))
    by_colour = walkers.reshape(down, h, across, w, chains).transpose(1, 3, 0, 2, 4)

    def one_pass(index: Array, carry: Carry) -> Carry:
        walkers, tallies, clock = carry
        colour = lax.rem(index, np.int32(h * w))
        now = lax.dynamic_index_in_dim(walkers, colour, keepdims=False)
        moved, tallies = _move(seed, clock, target, odds, colour, now, tallies)
        return lax.dynamic_update_index_in_dim(walkers, moved, colour, 0), tallies, clock + 1

    start = by_colour.reshape(h * w, down, across, chains), state.tallies, state.clock
    walkers, *rest = loops.fori_loop(jnp.int32(0), jnp.int32(count * h * w), one_pass, start)
    walkers = walkers.reshape(by_colour.shape).transpose(2, 0, 3, 1, 4)
    walkers = walkers.reshape(down * h, across * w, chains)[:rows, :columns]
    return State(walkers >> 1, walkers & 1, *rest)


def _move(
    seed: Array,
    clock: Array,
    target: Target,
    odds: Array,
    colour: Array,
    walkers: Array,
    tallies: Array,
) -> tuple[Array, Array]:
    """Move the sites at one place of every tile, where the tiles have the window's shape."""
    (h, w), (_, rows, columns, chains) = target.window, tallies.shape
    (down, across, _), zero = walkers.shape, np.int32(0)
    u, v = lax.div(colour, np.int32(w)), lax.rem(colour, np.int32(w))
    row, column = jnp.indices((rows, columns, 1), jnp.int32)[:2]
    position = lax.rem(row + h - 1 - u, np.int32(h)) * w + lax.rem(column + w - 1 - v, np.int32(w))

    def to_cells(values: Array, u: Array, v: Array) -> Array:
        wide = jnp.broadcast_to(values[:, None, :, None], (down, h, across, w, chains))
        wide = jnp.pad(wide.reshape(down * h, across * w, chains), ((0, h), (0, w), (0, 0)))
        return lax.dynamic_slice(wide, (h - 1 - u, w - 1 - v, zero), (rows, columns, chains))

    def by_tile(proposal: Array, u: Array, v: Array) -> Array:
        widths = (h - 1, down * h - rows), (w - 1, across * w - columns), (0, 0)
        wide = jnp.pad(cells.ratio(proposal), widths, constant_values=1)
        return lax.dynamic_slice(wide, (u, v, zero), (down * h, across * w, chains))

    step = own_kernel(to_cells, 2 * (walkers & 1) - 1, u, v)
    draws = uniforms(seed, clock, 0, step.shape)
    proposal = own_kernel(_propose, target, tallies, step, position, draws)
    ratios = own_kernel(by_tile, proposal, u, v).reshape(down, h, across, w, chains)
    draws = uniforms(seed, clock, 1, walkers.shape)
    moved = own_kernel(_decide, walkers, own_kernel(look_up, odds, walkers), ratios, draws)
    step = own_kernel(to_cells, (moved >> 1) - (walkers >> 1), u, v)
    return moved, cells.apply(tallies, *_ends(step, position), proposal * (step & 1))


def _propose(target: Target, tallies: Array, step: Array, position: Array, draws: Array) -> Array:
    return cells.propose(cells.Crowd.of(tallies, target.chances()), *_ends(step, position), draws)


def _decide(walkers: Array, odds: Array, ratios: Array, draws: Array) -> Array:
    factors = (ratios[:, a, :, b] for a, b in np.ndindex(ratios.shape[1::2]))
    accepted = draws < functools.reduce(operator.mul, factors, odds)
    return jnp.where(accepted, walkers + 4 * (walkers & 1) - 2, walkers ^ 1)


def _ends(step: Array, position: Array) -> tuple[Array, Array]:
    """Where an individual leaves, and where one enters."""
    return jnp.where(step < 0, position, cells.NOBODY), jnp.where(step > 0, position, cells.NOBODY)
