"""The steps that estimators share when they minimise a criterion."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from inma_jax.fitting.estimators.base import Estimate, Limits
from inma_jax.fitting.family.family import Family
from inma_jax.fitting.optimise.controls import Controls
from inma_jax.fitting.optimise.criterion import Criterion
from inma_jax.fitting.optimise.solver import Params, Solution, gated, solve, solved_at
from inma_jax.fitting.sample import Moments, Sample


def minimise(
    criterion: Criterion, family: Family, moments: Moments, controls: Controls, starts: Params
) -> Estimate:
    """Vary the parameters that `starts` names. The others follow from the moments."""
    build = Partial(Family.model, family, moments)
    solution = solve(controls, criterion, build, starts, family.bounds(moments))
    return _as_estimate(solution, family, moments)


def adopt(criterion: Criterion, family: Family, moments: Moments, minimum: Params) -> Estimate:
    """As `minimise`, where the minimum is known."""
    build = Partial(Family.model, family, moments)
    solution = solved_at(criterion, build, minimum, family.bounds(moments))
    return _as_estimate(solution, family, moments)


def _as_estimate(solution: Solution, family: Family, moments: Moments) -> Estimate:
    finite, pressed = jnp.isfinite(solution.value), solution.pressed
    family, moments, params = gated(finite, (family, moments, solution.params))
    model = family.model(moments, params)
    limits = Limits(
        window=jnp.stack([jnp.any(pressed[name]) for name in family.window.bounds()]).any(),
        moments=family.law.falls_short(model.beta, moments, params) | pressed.get("excess", False),
    )
    return Estimate(model, params, finite, solution.settled, solution.steps, limits)


def first_starts(screen: Criterion, family: Family, sample: Sample) -> Params:
    def score(params: Params) -> Array:
        return screen(family.model(sample.moments, params))

    return family.window.starts(sample.moments, sample.grid is None, score)


def match_moments(
    criterion: Criterion,
    family: Family,
    sample: Sample,
    controls: Controls,
    screen: Criterion | None = None,
) -> Estimate:
    """Vary the window alone, with the law matched to the mean and the variance.

    `screen` is a quicker criterion by which to choose among start values.
    """
    starts = first_starts(screen or criterion, family, sample)
    if not family.law.rounded:
        return minimise(criterion, family, sample.moments, controls, starts)
    rough = lax.stop_gradient(minimise(criterion, family, sample.moments, Controls(), starts))
    return refine(criterion, family, sample, controls, rough, family.window.restarts(rough.params))


def refine(
    criterion: Criterion,
    family: Family,
    sample: Sample,
    controls: Controls,
    rough: Estimate,
    starts: Params,
    *,
    vary_law: bool = False,
) -> Estimate:
    """Minimise from `starts`, with whole parameters held near those of a `rough` estimate."""
    moments, whole = sample.moments, made_whole(family, rough, sample)
    if vary_law:
        starts = jax.vmap(lambda p: p | whole.law.start(whole.window.beta(p), moments))(starts)
    found = minimise(criterion, whole, moments, controls, starts)
    if not family.law.rounded:
        return found
    # A coefficient that has since reached 0 leaves fewer innovations to make the largest count.
    model = made_whole(family, found, sample).model(moments, found.params)
    raised = [
        getattr(model.innovations, name) != whole.law.held[name] for name in family.law.rounded
    ]
    short = found.limits.moments | rough.limits.moments | jnp.stack(raised).any()
    return found._replace(model=model, limits=found.limits._replace(moments=short))


def made_whole(family: Family, estimate: Estimate, sample: Sample) -> Family:
    """`family` with the law's whole parameters held near the estimate's."""
    if not family.law.rounded:
        return family
    largest = None if sample.grid is None else sample.grid.values.max()
    return family._replace(law=family.law.made_whole(estimate.model, largest))
