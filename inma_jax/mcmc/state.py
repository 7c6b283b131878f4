"""The chains' target and state, and a feasible state to start from.

A *site* holds an innovation, and a *cell* a count. A cell thins the innovation at each position of
its window, so it has that many Bernoulli trials there. The state keeps their successes and failures
as well as the innovations (data augmentation). So no binomials are ever convolved, and a move costs
the same at any count.
"""

import functools
import math
import operator
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core.compilation import own_kernel
from inma_jax._numerics.philox import philox
from inma_jax.model.innovations.base import Innovations

LOG_ZERO = np.float32(-1e30)
"""The log of a probability of 0, kept finite so that differences are not NaN."""
MOST_INDIVIDUALS = 2**15 - 1
"""At one site, so that a tally fits in an int32."""

_SECONDS_TO_START = 30


class Target(NamedTuple):
    """The model of each chain, in float32. A last axis of length 1 serves all the chains."""

    beta: Array
    """``(window rows, window columns, chains)``."""
    keep: Array
    """``(rows, columns, chains)``. A missing cell is one that keeps nothing and counts 0."""
    log_pmf: Array
    """``(counts, chains)``, of the innovations. None may reach the last count."""

    @property
    def window(self) -> tuple[int, int]:
        return self.beta.shape[0], self.beta.shape[1]

    def chances(self) -> list[Array]:
        """For each position of the window, the chance that a cell counts an individual there."""
        return [self.beta[position][None, None] * self.keep for position in np.ndindex(self.window)]

    def log_prior(self, innovations: Array) -> Array:
        return jnp.where(innovations < 0, LOG_ZERO, look_up(self.log_pmf, innovations))

    @property
    def sites(self) -> tuple[int, int]:
        """The shape of the grid of sites, which is that of the cells grown by the order."""
        (rows, columns, _), (h, w) = self.keep.shape, self.window
        return rows + h - 1, columns + w - 1


class State(NamedTuple):
    innovations: Array
    """int32. Position (a, b) of cell (s, t) sees the site ``(s + q1 - a, t + q2 - b)``."""
    upward: Array
    """The direction of the guided walk: 1 at a site that will next try to rise, and else 0."""
    tallies: Array
    """``(positions, rows, columns, chains)``: the `tally` of each thinning."""
    counter: Array
    """Of the random numbers. It rises by 1 with each pass over the cells."""


def init(target: Target, x: Array, guess: Array) -> tuple[State, Array]:
    """A state with innovations near `guess`, and whether it can give the counts in every chain.

    `x` has a last axis of length 1. A feasible guess is kept. Otherwise a feasible state is found
    if there is one, unless a cell has two chances of 1: `feasible_starts` is for that case.
    """
    innovations = _repaired(target, x, guess)
    feasible = ~_violations(target, x, innovations).any()
    tallies = _shared_out(target, x, innovations)
    # Directions alternate, so that the sites do not all set off the same way.
    upward = jnp.indices(innovations.shape, jnp.int32).sum(0, dtype=jnp.int32) & 1
    return State(innovations, upward, tallies, jnp.uint32(0)), feasible


def infeasible_cells(target: Target, x: Array) -> Array:
    """The cells for which `init` finds no innovations, under a target that all chains share."""
    innovations = _repaired(target, x, jnp.zeros((*target.sites, 1), jnp.int32))
    return _violations(target, x, innovations)[..., 0]


def prior_draws(seed: Array, target: Target, chains: int) -> Array:
    """Innovations that ignore the data. As a guess, they set the chains far apart."""
    running = jnp.cumsum(jnp.exp(target.log_pmf[:, 0]))
    draws = uniforms(seed, jnp.uint32(0), Stream.START, (*target.sites, chains))
    return jnp.searchsorted(running, draws * running[-1])


def _repaired(target: Target, x: Array, guess: Array) -> Array:
    """Raise each site of a cell that falls short to that cell's count, or as far as it can go."""
    size, chances = len(target.log_pmf), target.chances()
    counts = jnp.arange(size, dtype=jnp.int32)[:, None]
    support = target.log_pmf > LOG_ZERO
    below = lax.cummax(jnp.where(support, counts, -1), axis=0)
    above = lax.cummin(jnp.where(support, counts, size), axis=0, reverse=True)

    sure = [jnp.where(p == 1, x, size) for p in chances]
    ceiling = functools.reduce(jnp.minimum, seen_by_sites(sure, target.window, size))
    ceiling = look_up(below, jnp.broadcast_to(ceiling, guess.shape))

    def allowed(innovations: Array) -> Array:
        return jnp.minimum(look_up(above, innovations), ceiling)

    short = x > _count_range(target, allowed(guess))[1]
    wanted = [jnp.where(short & (p > 0), x, 0) for p in chances]
    return allowed(functools.reduce(jnp.maximum, seen_by_sites(wanted, target.window, 0), guess))


def _violations(target: Target, x: Array, innovations: Array) -> Array:
    """Where the innovations cannot give the count, or are not ones that the law can give."""
    least, most = _count_range(target, innovations)
    unsupported = seen_by_cells(target.log_prior(innovations) <= LOG_ZERO, target.window)
    return functools.reduce(jnp.logical_or, unsupported, (x < least) | (x > most))


def _shared_out(target: Target, x: Array, innovations: Array) -> Array:
    """Tallies that share each count among the positions, about as their chances suggest."""
    seen, chances = seen_by_cells(innovations, target.window), target.chances()
    least, most = _count_range(target, innovations)
    owed, room = x - least, most - least
    expected = [jnp.where(p < 1, n * p, 0) for n, p in zip(seen, chances, strict=True)]
    tallies = []
    for k, (n, p) in enumerate(zip(seen, chances, strict=True)):
        doubtful = jnp.where((p > 0) & (p < 1), n, 0)
        share = expected[k] / jnp.maximum(total(expected[k:]), np.float32(1e-30))
        room -= doubtful
        successes = jnp.round(owed * share).astype(jnp.int32)
        successes = jnp.clip(successes, jnp.maximum(owed - room, 0), doubtful)
        owed -= successes
        successes = jnp.where(p == 1, n, successes)
        tallies.append(tally(successes, n - successes))
    return jnp.stack(tallies)


def _count_range(target: Target, innovations: Array) -> tuple[Array, Array]:
    """The least and the most that each cell can count of these innovations."""
    pairs = list(zip(seen_by_cells(innovations, target.window), target.chances(), strict=True))
    least = total([jnp.where(p == 1, n, 0) for n, p in pairs])
    return least, total([jnp.where(p > 0, n, 0) for n, p in pairs])


def feasible_starts(
    chances: np.ndarray, x: np.ndarray, support: np.ndarray, guesses: np.ndarray
) -> np.ndarray | None:
    """Feasible innovations near each of the stacked `guesses`, or None if there are none at all.

    A cell with several chances of 1 bounds a sum of innovations, so this is an integer program,
    and is solved on the host. `chances` is ``(window rows, window columns, rows, columns)``, and
    `support` says which counts the law can give. If time runs short, there are fewer starts than
    guesses.
    """
    from scipy import optimize, sparse

    sites = np.arange(guesses[0].size).reshape(guesses[0].shape)
    seen = np.stack(seen_by_cells(sites, chances.shape[:2]))
    chances, cell = chances.reshape(seen.shape), np.indices(seen.shape)[1:]

    def sums(used: np.ndarray) -> sparse.coo_array:
        where = np.ravel_multi_index(cell[:, used], x.shape), seen[used]
        return sparse.coo_array((np.ones(used.sum()), where), (x.size, sites.size))

    # The unknowns are ε, its distance from the guess, and which run of possible counts it is in.
    runs = np.flatnonzero(np.diff(np.pad(support, 1))).reshape(-1, 2) - (0, 1)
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

    def side(*parts: Any) -> np.ndarray:
        heights = [x.size] * 2 + [sites.size] * 5
        return np.concatenate([np.resize(p, n) for p, n in zip(parts, heights, strict=True)])

    deadline, found = time.monotonic() + _SECONDS_TO_START, []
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
        raise ValueError(
            f"no innovations that give these counts were found in {_SECONDS_TO_START} s. With "
            "several coefficients at exactly 1 that is a hard search: use a smaller grid, or "
            "put all but one of them below 1, or use predict"
        )
    return np.stack(found).astype(np.int32)


# The layout of the arrays


def log_pmf_table(law: Innovations, size: int) -> Array:
    logs = law.log_probabilities(0, size).astype(jnp.float32)
    return jnp.where((logs > LOG_ZERO) & (jnp.arange(size) < size - 1), logs, LOG_ZERO)


def look_up(table: Array, counts: Array) -> Array:
    """``table[counts, chain]``, with the counts held within the table."""
    size, chains = table.shape
    chain = jnp.arange(chains, dtype=jnp.int32).reshape((1,) * (counts.ndim - 1) + (-1,))
    index = jnp.clip(counts, 0, size - 1) * chains + chain
    return table.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def seen_by_cells(sites: Any, window: tuple[int, int]) -> list[Any]:
    """For each position of the window, the value at the site that each cell sees there."""
    h, w = window
    rows, columns = sites.shape[0] - h + 1, sites.shape[1] - w + 1
    corners = ((h - 1 - a, w - 1 - b) for a, b in np.ndindex(window))
    return [sites[i : i + rows, j : j + columns] for i, j in corners]


def seen_by_sites(cells: list[Array], window: tuple[int, int], beyond: float) -> list[Array]:
    """The reverse: each position's values on the grid of sites, with `beyond` past the edges."""
    h, w = window
    return [
        jnp.pad(
            values,
            [(h - 1 - a, a), (w - 1 - b, b)] + [(0, 0)] * (values.ndim - 2),
            constant_values=beyond,
        )
        for (a, b), values in zip(np.ndindex(window), cells, strict=True)
    ]


def total(values: Sequence[Array]) -> Array:
    """The sum over the positions."""
    return functools.reduce(operator.add, values)


def tally(successes: Array, failures: Array) -> Array:
    """Both numbers in one int32."""
    return successes * np.int32(2**16) + failures


def untally(tallies: Array) -> tuple[Array, Array]:
    return (tallies >> 16).astype(jnp.float32), (tallies & 0xFFFF).astype(jnp.float32)


# Random numbers


class Stream:
    """Each use of `uniforms` has its own."""

    EXCHANGE, SITE_ACCEPTANCE, BLOCK_CHOICE, BLOCK_ACCEPTANCE, START, CELLS, SCORES = range(7)


def uniforms(seed: Array, counter: Array, stream: int, shape: tuple[int, ...]) -> Array:
    """float32 values in [0, 1), which are new for each `counter` and `stream`."""
    size = math.prod(shape)

    def generate(seed: Array, counter: Array) -> Array:
        index = lax.iota(jnp.uint32, -(-size // 4))
        w0, w1, w2, w3 = (word[:, None] for word in philox(seed, index, counter, stream, 0))
        place = jnp.arange(4, dtype=jnp.int32)[None]
        # Stacking would make XLA run the generator once for each of the four words.
        words = jnp.where(place < 2, jnp.where(place == 0, w0, w1), jnp.where(place == 2, w2, w3))
        return (words >> 8).astype(jnp.int32).astype(jnp.float32) * np.float32(2.0**-24)

    return own_kernel(generate, seed, counter).ravel()[:size].reshape(shape)
