"""The Metropolis–Hastings moves: single sites by one individual, and blocks of sites by many.

Both are made of *exchanges*: in each cell that sees a moved site, one individual leaves a position
of the window and another enters one, while the cell's count stays as observed. A birth or a death
is an exchange with nobody.
"""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core import loops
from inma_jax._core.compilation import own_kernel
from inma_jax.mcmc.state import (
    LOG_ZERO,
    State,
    Stream,
    Target,
    look_up,
    seen_by_cells,
    tally,
    total,
    uniforms,
    untally,
)

MOST_POSITIONS = 49
"""Of a window. An exchange records a position in six bits."""

_NOBODY = -1
_BELOW_ONE, _TINY = np.float32(1 - 2**-20), np.float32(1e-30)
_MOST_FREE_SITES, _MOST_SUMS, _MOST_PATTERNS = 256, 200, 256


class BlockProposal(NamedTuple):
    """The distribution of the block moves, which never depends on the state.

    Single steps cannot cross a gap in the law, and seldom succeed where coefficients are near 1.
    A block move shifts individuals between sites or adds many to one, as a run of exchanges that
    is accepted or refused as a whole.

    A *pattern* is a grid of sites that holds n where block n rises, -n where it falls, and else 0.
    No cell sees two blocks.
    """

    lags: Array
    """Cumulative weights of the pairs of positions, whose lag separates the sites of a shift."""
    lengths: Array
    """Cumulative weights of the number of individuals to move, from 1."""
    patterns: Array | None = None
    """Further patterns, stacked, for half of the moves."""

    @classmethod
    def of(cls, target: Target, longest: int, patterns: Array | None = None) -> "BlockProposal":
        """Lengths are 1, or the distance between two innovations, or a part of that."""
        beta, pmf = target.beta[..., 0].ravel(), jnp.exp(target.log_pmf[:, 0])
        lags = beta[:, None] * beta[None] + 1e-6 * jnp.eye(beta.size, dtype=beta.dtype)
        padded, steps = jnp.pad(pmf, (0, longest)), jnp.arange(1, longest + 1, dtype=jnp.int32)
        whole = lax.map(
            lambda n: jnp.sum(pmf * lax.dynamic_slice_in_dim(padded, n, len(pmf))), steps
        )
        whole /= jnp.maximum(whole.sum(), np.float32(1e-30))
        part = lax.cumsum(whole / steps, reverse=True)
        return cls(jnp.cumsum(lags.ravel()), jnp.cumsum(whole + part) + 1, patterns)


def step(
    seed: Array,
    target: Target,
    state: State,
    sweeps: int,
    blocks: BlockProposal | None = None,
    passes: int = 0,
) -> State:
    """So many sweeps of single sites, and then block moves for so many passes over the cells."""
    state = _sweep(seed, target, state, sweeps)
    return state if blocks is None else _move_blocks(seed, target, blocks, state, passes)


# Single sites


def _sweep(seed: Array, target: Target, state: State, count: int) -> State:
    """Give every site `count` chances to gain or lose an individual.

    Sites a window apart share no cell, so they have one colour and move at once. A site keeps its
    direction until a move is refused (Gustafson's guided walk), and so crosses a spread of σ in
    about σ steps instead of σ².
    """
    (h, w), (rows, columns, chains) = target.window, state.innovations.shape
    down, across = -(-rows // h), -(-columns // w)
    # The lifted state is twice an innovation, and 1 more if it heads up. It indexes the odds.
    logs = jnp.pad(target.log_pmf, ((1, 1), (0, 0)), constant_values=LOG_ZERO)
    odds = jnp.exp(jnp.stack([logs[:-2], logs[2:]], axis=1) - target.log_pmf[:, None])
    odds = odds.reshape(-1, logs.shape[-1])
    lifted = 2 * state.innovations + state.upward
    lifted = jnp.pad(lifted, ((0, down * h - rows), (0, across * w - columns), (0, 0)))
    by_colour = lifted.reshape(down, h, across, w, chains).transpose(1, 3, 0, 2, 4)

    def one_pass(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        lifted, tallies, counter = carry
        colour = lax.rem(index, np.int32(h * w))
        now = lax.dynamic_index_in_dim(lifted, colour, keepdims=False)
        moved, tallies = _move_colour(seed, counter, target, odds, colour, now, tallies)
        return lax.dynamic_update_index_in_dim(lifted, moved, colour, 0), tallies, counter + 1

    start = by_colour.reshape(h * w, down, across, chains), state.tallies, state.counter
    lifted, *rest = loops.fori_loop(jnp.int32(0), jnp.int32(count * h * w), one_pass, start)
    lifted = lifted.reshape(by_colour.shape).transpose(2, 0, 3, 1, 4)
    lifted = lifted.reshape(down * h, across * w, chains)[:rows, :columns]
    return State(lifted >> 1, lifted & 1, *rest)


def _move_colour(
    seed: Array,
    counter: Array,
    target: Target,
    odds: Array,
    colour: Array,
    lifted: Array,
    tallies: Array,
) -> tuple[Array, Array]:
    """Move the sites at one place of every tile, where the tiles have the window's shape."""
    (h, w), (_, rows, columns, chains) = target.window, tallies.shape
    (down, across, _), zero = lifted.shape, np.int32(0)
    u, v = lax.div(colour, np.int32(w)), lax.rem(colour, np.int32(w))
    row, column = jnp.indices((rows, columns, 1), jnp.int32)[:2]
    position = lax.rem(row + h - 1 - u, np.int32(h)) * w + lax.rem(column + w - 1 - v, np.int32(w))

    def to_cells(values: Array, u: Array, v: Array) -> Array:
        wide = jnp.broadcast_to(values[:, None, :, None], (down, h, across, w, chains))
        wide = jnp.pad(wide.reshape(down * h, across * w, chains), ((0, h), (0, w), (0, 0)))
        return lax.dynamic_slice(wide, (h - 1 - u, w - 1 - v, zero), (rows, columns, chains))

    def ratios_by_tile(proposal: Array, u: Array, v: Array) -> Array:
        widths = (h - 1, down * h - rows), (w - 1, across * w - columns), (0, 0)
        wide = jnp.pad(_ratio(proposal), widths, constant_values=1)
        return lax.dynamic_slice(wide, (u, v, zero), (down * h, across * w, chains))

    change = own_kernel(to_cells, 2 * (lifted & 1) - 1, u, v)
    draws = uniforms(seed, counter, Stream.EXCHANGE, change.shape)
    proposal = own_kernel(_propose_birth_or_death, target, tallies, change, position, draws)
    ratios = own_kernel(ratios_by_tile, proposal, u, v).reshape(down, h, across, w, chains)
    draws = uniforms(seed, counter, Stream.SITE_ACCEPTANCE, lifted.shape)
    moved = own_kernel(_accept_or_turn, lifted, own_kernel(look_up, odds, lifted), ratios, draws)
    change = own_kernel(to_cells, (moved >> 1) - (lifted >> 1), u, v)
    return moved, _apply(tallies, *_ends(change, position), proposal * (change & 1))


def _propose_birth_or_death(
    target: Target, tallies: Array, change: Array, position: Array, draws: Array
) -> Array:
    return _propose(target, tallies, *_ends(change, position), draws)


def _accept_or_turn(lifted: Array, odds: Array, ratios: Array, draws: Array) -> Array:
    factors = (ratios[:, a, :, b] for a, b in np.ndindex(ratios.shape[1::2]))
    accepted = draws < functools.reduce(operator.mul, factors, odds)
    return jnp.where(accepted, lifted + 4 * (lifted & 1) - 2, lifted ^ 1)


def _ends(change: Array, position: Array) -> tuple[Array, Array]:
    """Where an individual leaves, and where one enters."""
    return jnp.where(change < 0, position, _NOBODY), jnp.where(change > 0, position, _NOBODY)


# Blocks of sites


def _move_blocks(
    seed: Array, target: Target, blocks: BlockProposal, state: State, passes: int
) -> State:
    (_, w), shape = target.window, state.innovations.shape[:2]

    def one_move(state: State) -> State:
        draws = uniforms(seed, state.counter, Stream.BLOCK_CHOICE, (8,))
        first, second = jnp.divmod(_categorical(blocks.lags, draws[0]), len(state.tallies))
        lag = first // w - second // w, first % w - second % w
        pattern = _shifts(shape, target.window, lag, draws[1:3])
        if blocks.patterns is not None:
            listed = blocks.patterns[(draws[3] * len(blocks.patterns)).astype(jnp.int32)]
            pattern = jnp.where(draws[4] < 0.5, listed, pattern)
        length = _categorical(blocks.lengths, draws[5]) + 1
        return _move_pattern(seed, target, state, pattern, length)

    end = state.counter + jnp.uint32(passes)
    return loops.while_loop(lambda state: state.counter < end, one_move, state)


def _categorical(cumulative: Array, uniform: Array) -> Array:
    return jnp.sum(cumulative[:-1] <= uniform * cumulative[-1], dtype=jnp.int32)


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


def _most_blocks(shape: tuple[int, ...], window: tuple[int, int]) -> int:
    """The highest number that a block may have on this grid of sites."""
    return (shape[0] // window[0] + 2) * (shape[1] // window[1] + 2)


def _move_pattern(
    seed: Array, target: Target, state: State, pattern: Array, length: Array
) -> State:
    """Move each block by `length` individuals, forwards or backwards at the toss of a coin."""
    blocks, chains = _most_blocks(pattern.shape, target.window) + 1, state.innovations.shape[-1]
    seen = jnp.stack(seen_by_cells(pattern, target.window))
    of_site, of_cell = jnp.abs(pattern), jnp.abs(seen).max(axis=0)
    coins, draws = uniforms(seed, state.counter, Stream.BLOCK_ACCEPTANCE, (2, blocks, chains))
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
        return jnp.where(ranks == rank, index[:, None, None], _NOBODY).max(axis=0)[..., None]

    def exchange(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tallies, logs = carry
        # A move backwards retraces the exchanges of one forwards.
        first, last = (
            [ranked(n, r) for r in ranks] for n in (turn % pairs + 1, pairs - turn % pairs)
        )
        leaving = own_kernel(jnp.where, forward > 0, first[1], last[0])
        entering = own_kernel(jnp.where, forward > 0, first[0], last[1])
        uniform = uniforms(seed, state.counter + jnp.uint32(turn), Stream.EXCHANGE, leaving.shape)
        proposal = own_kernel(_propose, target, tallies, leaving, entering, uniform)
        logs += jnp.log(_ratio(proposal))
        return _apply(tallies, leaving, entering, proposal), logs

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
        counter=state.counter + jnp.uint32(length * pairs),
    )


def _rows(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


# The exchange in one cell


class Trials(NamedTuple):
    """The Bernoulli trials of every cell, with an array for each position of the window.

    When one individual is taken out, the rest are paired with a twin state that differs by one
    flipped trial. Of the two, the *full* one makes the cell's count alone, and the *short* one
    lacks 1. A failure with chance p is flipped in proportion to p and a success to 1 - p, so
    their weights are

        full = Σ p over the failures of the short twin
        short = Σ (1 - p) over the successes of the full twin
    """

    successes: Sequence[Array]
    failures: Sequence[Array]
    chances: Sequence[Array]

    @classmethod
    def of(cls, target: Target, tallies: Array) -> "Trials":
        chances = target.chances()
        successes, failures = zip(*map(untally, tallies), strict=True)
        return cls(successes, failures, chances)

    def rising(self) -> list[Array]:
        """Each position's weight for a flip from a failure to a success."""
        return [n * p for n, p in zip(self.failures, self.chances, strict=True)]

    def falling(self) -> list[Array]:
        return [n * (1 - p) for n, p in zip(self.successes, self.chances, strict=True)]


def likelihood(chance: Any, full: Array, short: Array) -> Array:
    """Of the cell's count, given the twins and one more individual with that chance."""
    return jnp.maximum((1 - chance) * full + chance * short, 0)


def _propose(
    target: Target, tallies: Array, leaving: Array, entering: Array, uniform: Array
) -> Array:
    """An exchange between those positions, packed in one word for `_ratio` and `_apply`."""
    trials = Trials.of(target, tallies)
    successes, failures = at(leaving, trials.successes), at(leaving, trials.failures, 1)
    level = uniform * (successes + failures)
    was_counted = level < successes
    alike = jnp.where(was_counted, successes, failures)
    uniform = jnp.where(was_counted, level, level - successes) / jnp.maximum(alike, 1)

    rising, falling = trials.rising(), trials.falling()
    weights = [jnp.where(was_counted, up, down) for up, down in zip(rising, falling, strict=True)]
    flipped, uniform = pick(weights, uniform)
    old, new = at(leaving, trials.chances), at(entering, trials.chances)
    # With nobody to flip, the twin has no weight, and any positive one will do for the rest.
    other = at(flipped, trials.chances, jnp.where(was_counted, np.float32(-1), np.float32(2)))
    full = jnp.maximum(total(rising) + jnp.where(was_counted, 0, other - old), 0)
    short = jnp.maximum(total(falling) + jnp.where(was_counted, old - other, 0), 0)

    after = likelihood(new, full, short)
    is_counted = jnp.minimum(uniform, _BELOW_ONE) * after < new * short
    ratio = after / jnp.maximum(likelihood(old, full, short), _TINY)
    # One word holds the ratio to 16 bits and the choices, so that one kernel makes them all.
    word = (lax.bitcast_convert_type(ratio, jnp.int32) + 128) & -256
    return word | flipped << 2 | was_counted.astype(jnp.int32) << 1 | is_counted.astype(jnp.int32)


def _ratio(proposal: Array) -> Array:
    """The cell's factor in the Metropolis–Hastings ratio."""
    return lax.bitcast_convert_type(proposal & -256, jnp.float32)


def _apply(tallies: Array, leaving: Array, entering: Array, proposal: Array) -> Array:
    """`tallies` after the exchange. A proposal of 0 between two nobodies changes nothing."""
    position = lax.broadcasted_iota(jnp.int32, tallies.shape, 0)
    flipped, was_counted, is_counted = (proposal >> 2) & 63, (proposal >> 1) & 1, proposal & 1

    def only(where: Array, change: Array) -> Array:
        return jnp.where(position == where[None], change[None], 0)

    return (
        tallies
        + only(entering, tally(is_counted, 1 - is_counted))
        - only(leaving, tally(was_counted, 1 - was_counted))
        + only(flipped, tally(was_counted - is_counted, is_counted - was_counted))
    )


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


# Patterns for a window with several coefficients at 1, found on the host


def sum_preserving_patterns(sure: np.ndarray, tied: np.ndarray) -> np.ndarray | None:
    """Patterns that leave the sum over the `sure` positions of each `tied` cell as it is."""
    random, found = np.random.default_rng(0), []
    for down, across in itertools.product((1, -1), repeat=2):
        turn = np.s_[..., ::down, ::across]
        found.append(_from_free_sites(sure[turn], tied[turn], random)[turn])
    moves = _distinct(np.concatenate(found))
    if not len(moves):
        return None
    # Where counts are small, two moves that each go below 0 can be possible together.
    first, second = moves[random.integers(len(moves), size=(2, _MOST_SUMS))]
    overlap = np.sign(np.sum(first * second, axis=(1, 2), keepdims=True)).astype(np.int8)
    sums = (first - overlap * second)[overlap.ravel() != 0]
    return _packed(_distinct(np.concatenate([moves, sums])), sure.shape)


def _from_free_sites(sure: np.ndarray, tied: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Raise one site that no cell settles, and let each cell in turn settle its last sure site."""
    *others, (i, j) = np.argwhere(sure[::-1, ::-1])
    (rows, columns), shape = tied.shape, np.add(tied.shape, sure.shape) - 1
    free = np.zeros(shape, bool)
    for a, b in others:
        free[a : a + rows, b : b + columns] |= tied
    free[i : i + rows, j : j + columns] &= ~tied
    raised = random.permutation(np.argwhere(free))[:_MOST_FREE_SITES]
    moves = np.zeros((*shape, len(raised)), np.int8)
    moves[*raised.T, np.arange(len(raised))] = 1
    for s, t in np.argwhere(tied):
        moves[s + i, t + j] = np.clip(-sum(moves[s + a, t + b] for a, b in others), -2, 2)
    return np.moveaxis(moves, -1, 0)


def _distinct(moves: np.ndarray) -> np.ndarray:
    """Those with steps of 1, each once whatever its sign, in their order."""
    moves = moves[np.abs(moves).max(axis=(1, 2), initial=0) == 1]
    once = {(move * move.flat[np.argmax(move != 0)]).tobytes(): move for move in moves}
    return np.stack(list(once.values())) if once else moves


def _packed(moves: np.ndarray, window: tuple[int, int]) -> np.ndarray:
    """Each move as a block of the first pattern with room, repeated to a fixed number of them."""
    patterns: list[np.ndarray] = []
    taken: list[np.ndarray] = []
    for move in moves:
        cells = np.any(seen_by_cells(move != 0, window), axis=0)
        n = next((n for n, used in enumerate(taken) if not used[cells].any()), len(taken))
        if n == _MOST_PATTERNS:
            continue
        if n == len(taken):
            patterns.append(np.zeros(move.shape, np.int32))
            taken.append(np.zeros_like(cells))
        if (block := np.abs(patterns[n]).max() + 1) <= _most_blocks(move.shape, window):
            patterns[n] += block * move
            taken[n] |= cells
    return np.stack(patterns)[np.arange(_MOST_PATTERNS) % len(patterns)]
