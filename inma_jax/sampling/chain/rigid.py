"""Windows with several coefficients at 1, whose cells tie sums of innovations exactly.

A valid start is then an integer program, and a move must keep each sum. Both are worked out on
the host, from concrete data.
"""

import itertools
import time

import numpy as np

from inma_jax.sampling.chain.blocks import most_blocks
from inma_jax.sampling.chain.state import seen_by_cells

SECONDS_TO_START = 30
_MOST_SEEDS, _MOST_SUMS, _MOST_PATTERNS = 256, 200, 256


class NoStartError(ValueError):
    """The search for a start ran out of time."""


def valid_starts(
    chances: np.ndarray, x: np.ndarray, possible: np.ndarray, guesses: np.ndarray
) -> np.ndarray | None:
    """Valid innovations near each of the stacked `guesses`, or None if there are none at all.

    `chances` is ``(window rows, window columns, rows, columns)``, and `possible` says which
    counts the law can give. If time runs short, there are fewer starts than guesses.
    """
    from scipy import optimize, sparse

    sites = np.arange(guesses[0].size).reshape(guesses[0].shape)
    seen = np.stack(seen_by_cells(sites, chances.shape[:2]))
    chances, cell = chances.reshape(seen.shape), np.indices(seen.shape)[1:]

    def sums(used: np.ndarray) -> sparse.coo_array:
        where = np.ravel_multi_index(cell[:, used], x.shape), seen[used]
        return sparse.coo_array((np.ones(used.sum()), where), (x.size, sites.size))

    # The unknowns are ε, its distance from the guess, and which run of possible counts it is in.
    runs = np.flatnonzero(np.diff(np.pad(possible, 1))).reshape(-1, 2) - (0, 1)
    runs = runs[: np.searchsorted(runs[:, 0], x.max()) + 1]
    eye, inf = sparse.eye_array(sites.size), np.inf
    low, high, one = (sparse.kron(eye, row[None]) for row in (*runs.T, np.ones(len(runs))))
    blocks = [
        [sums(chances == 1), None, None],
        [sums(chances > 0), None, None],
        [eye, None, -low],
        [eye, None, -high],
        [None, None, one],
        [eye, -eye, None],
        [eye, eye, None],
    ]
    matrix, sizes = sparse.block_array(blocks), [sites.size, sites.size, one.shape[1]]

    def side(*parts: object) -> np.ndarray:
        heights = [x.size] * 2 + [sites.size] * 5
        return np.concatenate([np.resize(p, n) for p, n in zip(parts, heights, strict=True)])  # type: ignore[call-overload]

    deadline, found = time.monotonic() + SECONDS_TO_START, []
    for guess in guesses:
        began = time.monotonic()
        result = optimize.milp(
            np.repeat([0, 1, 0], sizes),
            integrality=np.repeat([1, 0, 1], sizes),
            constraints=(
                matrix,
                side(-inf, x, 0, -inf, 1, -inf, guess),
                side(x, inf, inf, 0, 1, guess, inf),
            ),
            options={"time_limit": deadline - began, "mip_rel_gap": 1.0},
        )
        if result.status == 2:
            return None
        if result.x is not None:
            found.append(np.round(result.x[: sites.size]).reshape(sites.shape))
        if result.x is None or 2 * time.monotonic() - began > deadline:
            break
    if not found:
        raise NoStartError(
            f"no innovations that give these counts were found in {SECONDS_TO_START} s. With "
            "several coefficients at exactly 1 that is a hard search: use a smaller grid, or "
            "put all but one of them below 1, or use predict"
        )
    return np.stack(found).astype(np.int32)


def balanced_patterns(sure: np.ndarray, tied: np.ndarray) -> np.ndarray | None:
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
    seeds = random.permutation(np.argwhere(free))[:_MOST_SEEDS]
    moves = np.zeros((*shape, len(seeds)), np.int8)
    moves[*seeds.T, np.arange(len(seeds))] = 1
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
        if (block := np.abs(patterns[n]).max() + 1) <= most_blocks(move.shape, window):
            patterns[n] += block * move
            taken[n] |= cells
    return np.stack(patterns)[np.arange(_MOST_PATTERNS) % len(patterns)]
