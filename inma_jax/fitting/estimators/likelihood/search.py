"""Climbing from each window that suits the correlations, and keeping the likeliest."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from inma_jax._core import loops
from inma_jax.fitting.estimators.likelihood.climb import Effort, Peak, chain_count, climb, unclimbed
from inma_jax.fitting.estimators.likelihood.comparison import from_half_turn, log_ratio, straight
from inma_jax.fitting.estimators.likelihood.surface import Surface
from inma_jax.fitting.evidence import LogRatio

_ROUGH_NOISE, _ROUGH_STAGES = 1.0, 8
_COMPARING_RUNS = 3
_SAME_PEAK = 3.0
"""Peaks within so many standard errors in every coefficient are one."""


class Found(NamedTuple):
    peak: Peak
    possible: Array
    over_half_turn: LogRatio
    runner_up: Array
    over_runner_up: LogRatio
    clock: Array


def search(surface: Surface, starts: Array, count: Array, effort: Effort) -> Found:
    """Climb roughly from the first `count` of `starts`, and then precisely from the best.

    One loop does both, so that the chain is compiled only twice.
    """
    space = surface.space
    rough_rounds = jnp.where(count > 1, count, 0)

    def one_round(n: Array, found: Found) -> Found:
        is_last, best = n == rough_rounds, found.peak
        peak = _either(is_last, best, unclimbed(space, starts[jnp.minimum(n, len(starts) - 1)]))
        points = jnp.tile(peak.point[None], (chain_count(len(space.free)), 1))
        state, possible = surface.start(points, found.clock)
        rough = Effort(
            _ROUGH_NOISE, 1, jnp.minimum(effort.stages, _ROUGH_STAGES), effort.sweeps // 8
        )
        own = _either(is_last, effort, rough)
        peak, state = climb(surface, peak, state, own._replace(stages=own.stages * possible))

        other = jnp.where(is_last, space.turned(peak.point), best.point)
        spread = jnp.sqrt(jnp.sum(peak.frame**2 + best.frame**2, axis=1) / 2)
        apart = jnp.any(jnp.abs(peak.point - other)[space.free] > _SAME_PEAK * spread) & (n > 0)
        wanted = possible & jnp.where(is_last, jnp.any(peak.point != other), apart)
        path = jnp.where(is_last, from_half_turn(space, peak.point), straight(peak.point, other))
        ratio, clock = log_ratio(surface, path, state.clock, wanted * _COMPARING_RUNS)

        wins = is_last | (n == 0) | (possible & (~found.possible | (ratio.value > 0)))
        gap = LogRatio(jnp.abs(ratio.value), ratio.monte_carlo_error)
        closest = wanted & ~is_last & (wins | (gap.value < found.over_runner_up.value))
        return Found(
            _either(wins, peak, best),
            jnp.where(wins, possible, found.possible),
            ratio,
            jnp.where(closest, jnp.where(wins, best.estimate, peak.estimate), found.runner_up),
            _either(closest, gap, found.over_runner_up),
            clock,
        )

    zero = jnp.zeros((), starts.dtype)
    start = Found(
        unclimbed(space, starts[0]),
        jnp.asarray(False),
        LogRatio(zero, zero),
        starts[0],
        LogRatio(zero + jnp.inf, zero),
        jnp.uint32(0),
    )
    return loops.fori_loop(jnp.int32(0), rough_rounds + (count > 0), one_round, start)


def _either(first: Array, one: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), one, other)
