"""Maximising a log-likelihood of which only a noisy score is known.

Newton's method finds a local optimum from each candidate window, and path sampling compares them.

In each Newton step some chains run at the current point, and give the score. The others run in
pairs on either side of it, and the differences of their scores give the observed information.
Louis's formula would give that as the difference of two terms, each tens or hundreds of times its
size.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core import loops
from inma_jax._numerics.linear import generalised_inverse, product
from inma_jax.fitting.estimators.likelihood.score import (
    PARTS,
    Bounds,
    MonteCarloScore,
    ParameterSpace,
    RunLength,
)
from inma_jax.fitting.parameters import LogRatio
from inma_jax.mcmc.state import State
from inma_jax.model.innovations.negative_binomial import NegativeBinomial
from inma_jax.model.innovations.poisson import Poisson
from inma_jax.model.innovations.zero_inflated import ZeroInflatedPoisson

_ROUGH_NOISE, _ROUGH_STEPS, _COMPARING_RUNS = 1.0, 8, 3
_SAME_OPTIMUM = 3.0
"""Local optima within so many standard errors in every coefficient are one."""


class StoppingRule(NamedTuple):
    noise: Any
    """The error to aim at for one chain's estimate, in standard errors."""
    least_part: Any
    """Shorter parts are too alike for their spread to show the error."""
    steps: Any
    sweeps: Any


class Iterate(NamedTuple):
    """The state of Newton's method."""

    point: Array
    """Where the chains run next, a margin away from the bounds."""
    root: Array
    """The Cholesky factor of the covariance of the free entries, which places the pairs."""
    estimate: Array
    covariance: Array
    noise: Array
    """The covariance of the Monte Carlo error."""
    settled: Array
    steps: Array
    sweeps: Array


class Maximum(NamedTuple):
    """The best local optimum, and by how much it beats its half turn and the next best."""

    iterate: Iterate
    possible: Array
    """Whether the data are possible there."""
    over_half_turn: LogRatio
    runner_up: Array
    over_runner_up: LogRatio
    counter: Array


def maximise(score: MonteCarloScore, starts: Array, count: Array, rule: StoppingRule) -> Maximum:
    """Maximise roughly from each of the first `count` of `starts`, then precisely from the best.

    One loop does both, so that the chain is compiled only twice.
    """
    space = score.space
    rough_rounds = jnp.where(count > 1, count, 0)
    rough = StoppingRule(_ROUGH_NOISE, 1, jnp.minimum(rule.steps, _ROUGH_STEPS), rule.sweeps // 8)

    def one_round(n: Array, found: Maximum) -> Maximum:
        is_last, best = n == rough_rounds, found.iterate
        fresh = _first_iterate(space, starts[jnp.minimum(n, len(starts) - 1)])
        current = _either(is_last, best, fresh)
        points = jnp.tile(current.point[None], (chain_count(len(space.free)), 1))
        state, possible = score.init(points, found.counter)
        own = _either(is_last, rule, rough)
        current, state = _newton(score, current, state, own._replace(steps=own.steps * possible))

        # A rough optimum is compared with the best so far, and the last with its half turn.
        other = jnp.where(is_last, space.turned(current.point), best.point)
        spread = jnp.sqrt(jnp.sum(current.root**2 + best.root**2, axis=1) / 2)
        apart = jnp.any(jnp.abs(current.point - other)[space.free] > _SAME_OPTIMUM * spread)
        wanted = possible & jnp.where(is_last, jnp.any(current.point != other), apart & (n > 0))
        paths = _path_from_half_turn(space, current.point), _straight_path(current.point, other)
        path = jnp.where(is_last, *paths)
        ratio, counter = _log_ratio(score, path, state.counter, wanted * _COMPARING_RUNS)

        wins = is_last | (n == 0) | (possible & (~found.possible | (ratio.value > 0)))
        gap = LogRatio(jnp.abs(ratio.value), ratio.monte_carlo_error)
        closest = wanted & ~is_last & (wins | (gap.value < found.over_runner_up.value))
        return Maximum(
            _either(wins, current, best),
            jnp.where(wins, possible, found.possible),
            ratio,
            jnp.where(closest, jnp.where(wins, best.estimate, current.estimate), found.runner_up),
            _either(closest, gap, found.over_runner_up),
            counter,
        )

    zero = jnp.zeros((), starts.dtype)
    start = Maximum(
        _first_iterate(space, starts[0]),
        jnp.asarray(False),
        LogRatio(zero, zero),
        starts[0],
        LogRatio(zero + jnp.inf, zero),
        jnp.uint32(0),
    )
    return loops.fori_loop(jnp.int32(0), rough_rounds + (count > 0), one_round, start)


def _either(first: Array, one: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), one, other)


# Newton's method

_SHORTEST_PART, _MOST_GROWTH = 4, 8
_LARGEST_ERROR = 0.6
"""The Monte Carlo error that a settled estimate may have, as a share of `StoppingRule.noise`."""
_LARGEST_CHANGE = 3.0
"""The factor by which the information may differ from the one that placed the pairs."""
_LONGEST_STEP = 0.4
"""In units of `ParameterSpace.widest_errors`."""


class _Measurement(NamedTuple):
    """What one run measured, in the coordinates that `Iterate.root` whitens."""

    score: Array
    information: Array
    within: Array
    """The covariance of one chain's mean score, from the parts of each chain."""
    between: Array
    """The same from the chains at the centre, which is larger if they mix slowly."""
    drift: Array
    """The mean score of the first half less that of the second."""


def chain_count(free: int) -> int:
    """A pair for each free entry and at least six more, in whole vectors."""
    return max(16, 8 * math.ceil((2 * free + 6) / 8))


def _first_iterate(space: ParameterSpace, point: Array) -> Iterate:
    point = point.at[space.free].set(space.bounds(space.margin).clip(point[space.free]))
    root, zero = jnp.diag(space.rough_errors()), jnp.int32(0)
    unknown = jnp.nan * root
    return Iterate(point, root, point, unknown, unknown, jnp.asarray(False), zero, zero)


def _newton(
    score: MonteCarloScore, current: Iterate, state: State, rule: StoppingRule
) -> tuple[Iterate, State]:
    space, free = score.space, score.space.free
    reach = jnp.clip(5 * rule.noise, 1, 2)

    def one_step(carry: tuple[Iterate, State, RunLength]) -> tuple[Iterate, State, RunLength]:
        current, state, length = carry
        centred = jnp.zeros((chain_count(len(free)) - 2 * len(free), len(free)), current.root.dtype)
        offsets = jnp.concatenate([centred, current.root.T, -current.root.T]) * reach
        places = space.bounds(space.margin).clip(current.point[free][None] + offsets)
        points = jnp.tile(current.point[None], (len(places), 1)).at[:, free].set(places)
        state, scores = score.run(points, state, length)
        measured = _measure(current.root, places, scores[..., free])
        current, growth = _newton_step(space, current, measured, reach, rule)

        sweeps, wanted = current.sweeps + length.sweeps, jnp.ceil(length.part * growth)
        room = (rule.sweeps - sweeps) // RunLength(1, 1).sweeps
        part = jnp.minimum(wanted.astype(jnp.int32), room)
        part = jnp.where(current.settled, jnp.maximum(part, rule.least_part), part)
        part = jnp.where((part >= length.part // 2) & jnp.isfinite(growth), part, 0)
        settled = current.settled & (length.part >= rule.least_part)
        current = current._replace(settled=settled, steps=current.steps + 1, sweeps=sweeps)
        return current, state, RunLength(jnp.maximum(part // 2, 2 * _SHORTEST_PART), part)

    def go_on(carry: tuple[Iterate, State, RunLength]) -> Array:
        current, _, length = carry
        return ~current.settled & (current.steps < rule.steps) & (length.part > 0)

    current = current._replace(settled=jnp.asarray(False), steps=jnp.int32(0), sweeps=jnp.int32(0))
    first = RunLength(score.burn_in(), jnp.int32(_SHORTEST_PART))
    return loops.while_loop(go_on, one_step, (current, state, first))[:2]


def _measure(root: Array, places: Array, scores: Array) -> _Measurement:
    size, centred = len(root), len(places) - 2 * len(root)
    scores = jnp.sum(scores[..., None] * root[None, None], axis=2)
    means = scores.mean(axis=0)
    score = means[:centred].mean(axis=0)
    within = _scatter((scores - means[None]).reshape(-1, size)) / (PARTS - 1)
    between = _scatter(means[:centred] - score[None]) * centred / (centred - 1)
    spans = product(places[centred:-size] - places[-size:], _whitening(root).T)
    information = _information(spans, means[-size:] - means[centred:-size], jnp.diagonal(within))
    drift = (scores[: PARTS // 2] - scores[PARTS // 2 :]).mean(axis=(0, 1))
    return _Measurement(score, information, within, between, drift)


def _information(spans: Array, falls: Array, variances: Array) -> Array:
    """From each pair's span and the fall in its score.

    What may be noise is shrunk towards the identity, which is the last step's information.
    """
    inverse, identity = _inverse(product(spans.T, spans)), jnp.eye(len(spans), dtype=spans.dtype)
    measured = product(inverse, product(spans.T, falls))
    noise = 2 * jnp.diagonal(inverse)[:, None] * variances[None] + 1e-6
    # Each entry is measured twice, and one score can be far noisier than the other.
    change = (measured * noise.T + measured.T * noise) / (noise + noise.T) - identity
    noise = noise * noise.T / (noise + noise.T) * (1 + identity)
    shrunk = identity + change**3 / (change**2 + noise)
    return _with_eigenvalues_from(shrunk, 1 / (_LARGEST_CHANGE + 1))


def _newton_step(
    space: ParameterSpace,
    current: Iterate,
    measured: _Measurement,
    reach: Array,
    rule: StoppingRule,
) -> tuple[Iterate, Array]:
    """Newton's step with its errors, and the factor by which to lengthen the next run."""
    free, root, size = space.free, current.root, len(current.root)
    here, whiten, chains = current.point[free], _whitening(root), chain_count(size)
    widest = root / space.widest_errors()[:, None]
    # A weak prior keeps the step finite where the data say nothing.
    guarded = measured.information + product(widest.T, widest)
    quadratic = here, _sandwich(whiten.T, guarded), product(whiten.T, measured.score)
    following, top = (
        _quadratic_maximum(space.bounds(margin), *quadratic) for margin in (space.margin, 0.0)
    )
    step = product(whiten, following - here)
    distance = jnp.sum(step * product(guarded, step))

    response = product(root, _inverse(measured.information))
    covariance = product(response, root.T)
    variances = jnp.diagonal(covariance)
    within, between = _sandwich(response, measured.within), _sandwich(response, measured.between)
    own, spread = (jnp.diagonal(part) / variances for part in (within, between))
    # The information's own noise carries over to the estimate in proportion to the step.
    share = 1 / (chains - 2 * size) + jnp.sum(step**2) / (2 * reach**2)
    noise = share * jnp.where(spread.sum() > own.sum(), between, within)

    shortfall = jnp.max(jnp.maximum(own, (2 * own + spread) / 3)) / rule.noise**2
    drifts = product(response, measured.drift) ** 2 / variances > 4**2 * (4 * own / chains) + 0.01
    settled = (
        (shortfall <= 1.2)
        & (distance <= size * (1.3 * rule.noise) ** 2)
        & jnp.all(jnp.abs(jnp.log(jnp.diagonal(guarded))) < math.log(_LARGEST_CHANGE))
        & jnp.all(jnp.diagonal(noise) / variances <= (_LARGEST_ERROR * rule.noise) ** 2)
        & ~drifts.any()
    )
    # Far from the optimum, short runs will do.
    by_chance = jnp.trace(product(_inverse(guarded), measured.within)) / (chains - 2 * size)
    growth = jnp.clip(1.1 * shortfall, 1.3, _MOST_GROWTH)
    growth = jnp.where(distance > 4 * by_chance + size, 1.2, growth)
    growth += 0 * distance  # A step that is not finite ends the search.
    stride = jnp.max(jnp.abs(following - here) / space.widest_errors()) / _LONGEST_STEP
    moved = current._replace(
        point=current.point.at[free].set(here + (following - here) / jnp.maximum(stride, 1)),
        root=_cholesky(_sandwich(root, _inverse(guarded))),
        estimate=current.point.at[free].set(top),
    )
    return moved._replace(covariance=covariance, noise=noise, settled=settled), growth


# Path sampling: a log-likelihood ratio is the integral of the score between the two points

_NODES, _FIRST_PART, _GROWTH = 4, 4, 4
_WITHOUT_CEILING = (Poisson, NegativeBinomial, ZeroInflatedPoisson)
_NEGLIGIBLE_ERROR = 0.5

_Runs = tuple[LogRatio, State, RunLength, Array]


def _log_ratio(
    score: MonteCarloScore, path: Array, counter: Array, runs: Array
) -> tuple[LogRatio, Array]:
    """The rise in the log-likelihood along `path`, and the chain's counter after it.

    It makes up to `runs` runs, each longer than the last, until one end wins. None gives 0.
    """
    nodes, weights = (jnp.asarray(x, path.dtype) for x in np.polynomial.legendre.leggauss(_NODES))
    # Two chains at each node show the error even where they mix slowly.
    starts, legs = path[:, :1], path[:, 1:] - path[:, :1]
    points = starts + (nodes[None, :, None] + 1) / 2 * legs
    points = jnp.tile(points.reshape(2 * _NODES, -1), (2, 1))

    def run(carry: _Runs) -> _Runs:
        _, state, length, done = carry
        state, scores = score.run(points, state, length)
        shares = (weights[None, :, None] / 4 * legs).reshape(1, 1, 2 * _NODES, -1)
        terms = jnp.sum(scores.reshape(PARTS, 2, 2 * _NODES, -1) * shares, axis=-1)
        first, second = terms.mean(axis=0)
        variance = jnp.maximum(terms.var(0, ddof=1).sum() / PARTS, jnp.sum((first - second) ** 2))
        ratio = LogRatio(jnp.sum(first + second), jnp.sqrt(variance))
        return ratio, state, RunLength(length.part, _GROWTH * length.part), done + 1

    def unclear(carry: _Runs) -> Array:
        ratio, _, _, done = carry
        vague = ~(ratio.is_won | ratio.is_lost) & (ratio.monte_carlo_error > _NEGLIGIBLE_ERROR)
        return (done < runs) & ((done == 0) | vague)

    zero = jnp.zeros((), path.dtype)
    length = RunLength(score.burn_in() + 2 * _FIRST_PART, jnp.int32(_FIRST_PART))
    start = LogRatio(zero, zero), score.init(points, counter)[0], length, jnp.int32(0)
    ratio, state, _, _ = loops.while_loop(unclear, run, start)
    return ratio, state.counter


def _straight_path(point: Array, other: Array) -> Array:
    """A path of two legs, each with its start and its end."""
    middle = (point + other) / 2
    return jnp.stack([jnp.stack([other, middle]), jnp.stack([middle, point])])


def _path_from_half_turn(space: ParameterSpace, point: Array) -> Array:
    """For a weak window, the way through independent cells is much the shorter.

    The origin's coefficient alone gives such cells wherever it lies, so the legs need not meet.
    """
    window, turned = space.family.window, space.turned(point)
    if space.family.law.kind not in _WITHOUT_CEILING:
        return _straight_path(point, turned)
    index = np.arange(len(point))
    origin = np.ravel_multi_index(window.origin, window.shape)
    alone = jnp.where((index == origin) | (index >= space.positions), point, 0)
    detour = jnp.stack([jnp.stack([turned, space.turned(alone)]), jnp.stack([alone, point])])
    is_shorter = 4 * jnp.sum((point - alone) ** 2) < jnp.sum((point - turned) ** 2)
    return jnp.where(is_shorter, detour, _straight_path(point, turned))


# Small matrices, without LAPACK for the reason that `_numerics.linear` gives

_SIGN_STEPS, _ROUNDS = 30, 100


def _quadratic_maximum(bounds: Bounds, centre: Array, information: Array, score: Array) -> Array:
    """By coordinate ascent, for the quadratic with that slope and curvature at `centre`."""

    def one_coordinate(n: Array, point: Array) -> Array:
        gradient = score - product(information, point - centre)
        best = bounds.clip(point + gradient / jnp.diagonal(information))
        return jnp.where(jnp.arange(len(point)) == n % len(point), best, point)

    return loops.fori_loop(0, _ROUNDS * len(centre), one_coordinate, centre)


def _with_eigenvalues_from(matrix: Array, floor: float) -> Array:
    """`matrix` with its eigenvalues raised to `floor`, by the Newton–Schulz sign iteration."""
    shifted = matrix - floor * jnp.eye(len(matrix), dtype=matrix.dtype)
    start = shifted / jnp.sqrt(jnp.sum(shifted**2) + 1e-12)
    sign = loops.fori_loop(
        0, _SIGN_STEPS, lambda _, x: 1.5 * x - 0.5 * product(x, product(x, x)), start
    )
    raised = matrix + (product(shifted, sign) - shifted) / 2
    return (raised + raised.T) / 2


def _cholesky(matrix: Array) -> Array:
    index = jnp.arange(len(matrix))

    def one_column(k: Array, root: Array) -> Array:
        rest = matrix[k] - product(root, root[k])
        column = rest / jnp.sqrt(jnp.maximum(rest[k], 1e-6 * matrix[k, k]))
        return jnp.where((index[None] == k) & (index[:, None] >= k), column[:, None], root)

    return loops.fori_loop(0, len(matrix), one_column, jnp.zeros_like(matrix))


def _whitening(root: Array) -> Array:
    """The inverse of `root`."""
    return product(root.T, _inverse(product(root, root.T)))


def _sandwich(outer: Array, inner: Array) -> Array:
    return product(product(outer, inner), outer.T)


def _scatter(rows: Array) -> Array:
    return product(rows.T, rows) / len(rows)


def _inverse(matrix: Array) -> Array:
    return generalised_inverse(matrix)[0]
