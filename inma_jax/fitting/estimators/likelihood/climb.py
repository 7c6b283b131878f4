"""Newton's method on a log-likelihood whose slopes are noisy.

In each stage some chains run at the current point, and give the score. The others run in pairs on
either side of it, and the differences of their scores give the observed information. Louis's
formula would give that as the difference of two terms, each tens or hundreds of times its size.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from inma_jax._core import loops
from inma_jax._numerics.linear import generalised_inverse, product
from inma_jax.fitting.estimators.likelihood.quadratic import at_least, highest_in, lower_root
from inma_jax.fitting.estimators.likelihood.space import Space
from inma_jax.fitting.estimators.likelihood.surface import PARTS, Length, Surface
from inma_jax.sampling.chain.state import State

_SHORTEST_PART, _MOST_GROWTH = 4, 8
_LARGEST_ERROR = 0.6
"""The Monte Carlo error that a settled estimate may have, as a share of `Effort.noise`."""
_LARGEST_CHANGE = 3.0
"""The factor by which the information may differ from the one that placed the pairs."""
_LONGEST_STEP = 0.4
"""In units of `Space.widest_errors`."""


class Peak(NamedTuple):
    point: Array
    """Where the chains run next, a margin away from the bounds."""
    frame: Array
    """A root of the covariance of the free entries, which places the pairs."""
    estimate: Array
    covariance: Array
    noise: Array
    """The covariance of the Monte Carlo error."""
    settled: Array
    stages: Array
    sweeps: Array


class Effort(NamedTuple):
    noise: Any
    """The error to aim at for one chain's estimate, in standard errors."""
    least_part: Any
    """Shorter parts are too alike for their spread to show the error."""
    stages: Any
    sweeps: Any


class _Reading(NamedTuple):
    """What a stage measured, along the axes of the frame."""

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


def unclimbed(space: Space, point: Array) -> Peak:
    point = point.at[space.free].set(space.box(space.margin).clip(point[space.free]))
    frame, zero = jnp.diag(space.rough_errors()), jnp.int32(0)
    unknown = jnp.nan * frame
    return Peak(point, frame, point, unknown, unknown, jnp.asarray(False), zero, zero)


def climb(surface: Surface, peak: Peak, state: State, effort: Effort) -> tuple[Peak, State]:
    space, free = surface.space, surface.space.free
    reach = jnp.clip(5 * effort.noise, 1, 2)

    def stage(carry: tuple[Peak, State, Length]) -> tuple[Peak, State, Length]:
        peak, state, length = carry
        centred = jnp.zeros((chain_count(len(free)) - 2 * len(free), len(free)), peak.frame.dtype)
        offsets = jnp.concatenate([centred, peak.frame.T, -peak.frame.T]) * reach
        places = space.box(space.margin).clip(peak.point[free][None] + offsets)
        points = jnp.tile(peak.point[None], (len(places), 1)).at[:, free].set(places)
        state, slopes = surface.slopes(points, state, length)
        reading = _read(peak.frame, places, slopes[..., free])
        peak, growth = _step(space, peak, reading, reach, effort)

        sweeps, wanted = peak.sweeps + length.sweeps, jnp.ceil(length.part * growth)
        room = (effort.sweeps - sweeps) // Length(1, 1).sweeps
        part = jnp.minimum(wanted.astype(jnp.int32), room)
        part = jnp.where(peak.settled, jnp.maximum(part, effort.least_part), part)
        part = jnp.where((part >= length.part // 2) & jnp.isfinite(growth), part, 0)
        settled = peak.settled & (length.part >= effort.least_part)
        peak = peak._replace(settled=settled, stages=peak.stages + 1, sweeps=sweeps)
        return peak, state, Length(jnp.maximum(part // 2, 2 * _SHORTEST_PART), part)

    def go_on(carry: tuple[Peak, State, Length]) -> Array:
        peak, _, length = carry
        return ~peak.settled & (peak.stages < effort.stages) & (length.part > 0)

    peak = peak._replace(settled=jnp.asarray(False), stages=jnp.int32(0), sweeps=jnp.int32(0))
    first = Length(surface.warm_up(), jnp.int32(_SHORTEST_PART))
    return loops.while_loop(go_on, stage, (peak, state, first))[:2]


def _read(frame: Array, places: Array, slopes: Array) -> _Reading:
    size, centred = len(frame), len(places) - 2 * len(frame)
    slopes = jnp.sum(slopes[..., None] * frame[None, None], axis=2)
    means = slopes.mean(axis=0)
    score = means[:centred].mean(axis=0)
    within = _scatter((slopes - means[None]).reshape(-1, size)) / (PARTS - 1)
    between = _scatter(means[:centred] - score[None]) * centred / (centred - 1)
    spans = product(places[centred:-size] - places[-size:], _whitening(frame).T)
    information = _information(spans, means[-size:] - means[centred:-size], jnp.diagonal(within))
    drift = (slopes[: PARTS // 2] - slopes[PARTS // 2 :]).mean(axis=(0, 1))
    return _Reading(score, information, within, between, drift)


def _step(
    space: Space, peak: Peak, reading: _Reading, reach: Array, effort: Effort
) -> tuple[Peak, Array]:
    """Newton's step with its errors, and the factor by which to lengthen the next run."""
    free, frame, size = space.free, peak.frame, len(peak.frame)
    here, whiten, chains = peak.point[free], _whitening(frame), chain_count(size)
    widest = frame / space.widest_errors()[:, None]
    guarded = reading.information + product(widest.T, widest)
    quadratic = here, _sandwich(whiten.T, guarded), product(whiten.T, reading.score)
    following, top = (highest_in(space.box(margin), *quadratic) for margin in (space.margin, 0.0))
    step = product(whiten, following - here)
    distance = jnp.sum(step * product(guarded, step))

    response = product(frame, _inverse(reading.information))
    covariance = product(response, frame.T)
    variances = jnp.diagonal(covariance)
    within, between = _sandwich(response, reading.within), _sandwich(response, reading.between)
    own, spread = (jnp.diagonal(part) / variances for part in (within, between))
    # The information's own noise carries over to the estimate in proportion to the step.
    share = 1 / (chains - 2 * size) + jnp.sum(step**2) / (2 * reach**2)
    noise = share * jnp.where(spread.sum() > own.sum(), between, within)

    shortfall = jnp.max(jnp.maximum(own, (2 * own + spread) / 3)) / effort.noise**2
    drifts = product(response, reading.drift) ** 2 / variances > 4**2 * (4 * own / chains) + 0.01
    settled = (
        (shortfall <= 1.2)
        & (distance <= size * (1.3 * effort.noise) ** 2)
        & jnp.all(jnp.abs(jnp.log(jnp.diagonal(guarded))) < math.log(_LARGEST_CHANGE))
        & jnp.all(jnp.diagonal(noise) / variances <= (_LARGEST_ERROR * effort.noise) ** 2)
        & ~drifts.any()
    )
    # Far from the peak, short runs will do.
    by_chance = jnp.trace(product(_inverse(guarded), reading.within)) / (chains - 2 * size)
    growth = jnp.clip(1.1 * shortfall, 1.3, _MOST_GROWTH)
    growth = jnp.where(distance > 4 * by_chance + size, 1.2, growth) + 0 * distance
    stride = jnp.max(jnp.abs(following - here) / space.widest_errors()) / _LONGEST_STEP
    moved = peak._replace(
        point=peak.point.at[free].set(here + (following - here) / jnp.maximum(stride, 1)),
        frame=lower_root(_sandwich(frame, _inverse(guarded))),
        estimate=peak.point.at[free].set(top),
    )
    return moved._replace(covariance=covariance, noise=noise, settled=settled), growth


def _information(spans: Array, falls: Array, variances: Array) -> Array:
    """From each pair's span and the fall in its score.

    What may be noise is shrunk towards the identity, which is the last stage's information.
    """
    inverse, identity = _inverse(product(spans.T, spans)), jnp.eye(len(spans), dtype=spans.dtype)
    measured = product(inverse, product(spans.T, falls))
    noise = 2 * jnp.diagonal(inverse)[:, None] * variances[None] + 1e-6
    # Each entry is measured twice, and one score can be far noisier than the other.
    change = (measured * noise.T + measured.T * noise) / (noise + noise.T) - identity
    noise = noise * noise.T / (noise + noise.T) * (1 + identity)
    return at_least(identity + change**3 / (change**2 + noise), 1 / (_LARGEST_CHANGE + 1))


def _whitening(frame: Array) -> Array:
    """The inverse of the frame."""
    return product(frame.T, _inverse(product(frame, frame.T)))


def _sandwich(outer: Array, inner: Array) -> Array:
    return product(product(outer, inner), outer.T)


def _scatter(rows: Array) -> Array:
    return product(rows.T, rows) / len(rows)


def _inverse(matrix: Array) -> Array:
    return generalised_inverse(matrix)[0]
