"""One fit: from an objective and a family to a model with an honest status."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax.inference.data_moments import data_moments
from inma_jax.inference.estimators.base import Moments, Objective
from inma_jax.inference.family import Family, Fixed
from inma_jax.inference.grids import Grid
from inma_jax.inference.results import Fit, Record, Search, Status
from inma_jax.inference.solver import Controls, Solution, solve
from inma_jax.inference.starts import start_weights
from inma_jax.model.fields import INMA
from inma_jax.theory.moments import inma_acf

_MEAN_RANGE = 3.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Builder:
    """Parameters to a model: the free weights, then the excess and the log-mean where free."""

    moments: Moments
    fixed: Fixed
    family: Family = dataclasses.field(metadata={"static": True})
    method: type[Objective] = dataclasses.field(metadata={"static": True})

    @property
    def frees_excess(self) -> bool:
        return self.method.frees_variance and self.family.matches_variance

    @property
    def frees_mean(self) -> bool:
        return self.method.frees_mean and self.family.matches_mean

    @property
    def excess_unit(self) -> Array:
        return lax.stop_gradient(jnp.maximum(self.moments.variance / self.moments.mean, 1))

    def asked(self, params: Array) -> tuple[Array, Array, Array]:
        """Flat `beta`, and the innovations' mean and excess before any clipping."""
        count = len(self.family.free)
        beta = self.family.beta(params[:count], self.fixed)
        mean = self.fixed.law.get("mean", self.moments.mean / beta.sum())
        if self.frees_mean:
            mean *= jnp.exp(params[-1])
        if self.frees_excess:
            return beta, mean, params[count] * self.excess_unit
        dispersion = self.moments.variance / (mean * beta.sum())
        return beta, mean, (dispersion - 1) * beta.sum() / jnp.sum(beta**2)

    def __call__(self, params: Array) -> INMA:
        beta, mean, excess = self.asked(params)
        if not self.frees_excess:
            excess = jnp.clip(excess, *self.family.law.excess_range)
        return self.family.model(beta, mean, excess, self.fixed)

    def extend(self, weights: Array) -> Array:
        """Start values for the other parameters, after `weights`."""
        excess = dataclasses.replace(self, method=Objective).asked(weights)[2] / self.excess_unit
        # On its bound a law loses a parameter, and with it the gradient that would lead away.
        low, high = self.family.law.excess_range
        excess = jnp.clip(excess, (low + 0.02) / self.excess_unit, (high - 0.02) / self.excess_unit)
        return self.join(weights, excess, 0.0)

    def bounds(self, largest_weights: Array) -> tuple[Array, Array]:
        low, high = (limit / self.excess_unit for limit in self.family.law.excess_range)
        lower = self.join(jnp.zeros_like(largest_weights), low, -_MEAN_RANGE)
        return lower, self.join(largest_weights, high, _MEAN_RANGE)

    def join(self, weights: Array, excess: Any, log_mean: Any) -> Array:
        extras = [excess] * self.frees_excess + [log_mean] * self.frees_mean
        return jnp.concatenate([weights, jnp.asarray(extras, weights.dtype)]) if extras else weights


class Restriction(NamedTuple):
    """Lets one compiled search stand for every smaller window."""

    allowed: Array
    """For each free position, whether it may be above 0."""
    shift: Array
    """Moves the scattered starts."""


def estimate_grid(
    search: Search, fixed: Fixed, grid: Grid, restriction: Restriction | None = None
) -> Fit:
    """Fit one model to grids of shape ``(pooled, rows, columns)``."""
    moments = data_moments(grid, lag_array(search))
    return estimate(search, fixed, moments, grid, restriction)


def estimate(
    search: Search,
    fixed: Fixed,
    moments: Moments,
    grid: Any = None,
    restriction: Restriction | None = None,
) -> Fit:
    family, method, layout, controls, shape = search
    largest = jnp.asarray(family.largest_weights(), float)
    shift = 0.0 if restriction is None else restriction.shift
    if restriction is not None:
        largest *= restriction.allowed
    starts = start_weights(family, lag_array(search), moments, shape is None, shift)

    def run(build: Builder, controls: Controls, starts: Array) -> tuple[Objective, Solution]:
        objective = build.method.of(grid, moments, layout)
        starts = jax.vmap(build.extend)(jnp.minimum(starts, largest[None]))
        return objective, solve(controls, (objective, build), starts, *build.bounds(largest))

    build, dispersion_met = Builder(moments, fixed, family, method), jnp.asarray(True)
    rounded = [name for name in family.law.whole_parameters if name not in family.held]
    if rounded or method.pilot is not None:
        pilot = dataclasses.replace(build, method=method.pilot or method)
        first = lax.stop_gradient(run(pilot, Controls(), starts)[1])
        weights = first.params[: len(family.free)]
        starts = jnp.clip(weights, 0.02, 0.98 * largest)[None]
        if method.sees_shape and family.is_symmetric and family.free:
            starts = jnp.concatenate([starts, starts[:, ::-1]])
        if rounded:
            dispersion_met = _dispersion_met(pilot, first)
            build = _with_whole_parameters(build, pilot(first.params).innovations, rounded, grid)

    objective, solution = run(build, controls, starts)
    model = _upright(build(solution.params), build)
    residual = jnp.max(jnp.abs(inma_acf(model, lag_array(search)) - moments.acf), initial=0)
    dispersion_met &= _dispersion_met(build, solution)
    constrained = jnp.any(solution.pressed)
    if method.is_least_squares:
        has_root = residual <= max(50 * controls.accuracy(residual.dtype), 1e-9)
        constrained = ~has_root & (constrained | (len(family.free) == len(layout.lags)))
    usable = jnp.isfinite(moments.mean + moments.acf.sum()) & objective.is_usable()
    finite = jnp.isfinite(solution.value) & model.is_valid()
    status = jnp.select(
        [~usable, ~finite, ~solution.settled, constrained | ~dispersion_met],
        [
            int(s)
            for s in (Status.BAD_DATA, Status.NON_FINITE, Status.STEP_LIMIT, Status.CONSTRAINED)
        ],
    ).astype(jnp.int32)
    flag = jnp.where(usable & finite, 1, jnp.nan)
    model, residual = jax.tree.map(lambda leaf: leaf * flag, (model, residual))
    record = Record(moments, fixed, None if grid is None else grid.observed, dispersion_met, search)
    return Fit(model, status, residual, solution.steps, record)


def lag_array(search: Search) -> np.ndarray:
    return np.array(search.layout.lags, np.int32).reshape(-1, 2)


def _with_whole_parameters(build: Builder, law: Any, names: list[str], grid: Any) -> Builder:
    """Hold the named ceilings at whole numbers near the pilot's that leave the data possible."""
    law = lax.stop_gradient(law)
    largest = 1 if grid is None else lax.stop_gradient(grid.values).max() / build.family.positions
    floor = jnp.ceil(jnp.maximum(law.mean * (1 - 1e-6), largest))
    whole = {name: jnp.maximum(jnp.round(getattr(law, name)), floor) for name in names}
    # A parameter that the user fixed stays so, and the mean then matches only roughly.
    family = dataclasses.replace(build.family, held=build.family.held | set(names))
    fixed = build.fixed._replace(law={**build.fixed.law, **whole})
    return dataclasses.replace(build, family=family, fixed=fixed)


def _dispersion_met(build: Builder, solution: Solution) -> Array:
    """Whether the law could take the mean and the variance that it was asked for."""
    family = build.family
    _, mean, excess = build.asked(solution.params)
    met = jnp.asarray(True)
    if family.matches_mean and family.held:
        met &= jnp.abs(build(solution.params).innovations.mean - mean) <= 1e-5 * mean
    if build.frees_excess:
        met &= ~solution.pressed[len(family.free)]
    elif family.matches_variance:
        low, high = family.law.excess_range
        met &= (excess >= low - 1e-5) & (excess <= high + 1e-5)
    return met


def _upright(model: INMA, build: Builder) -> INMA:
    """Of two half-turned twins that fit alike, the one with more weight in its first half."""
    family = build.family
    distinguishable = build.method.sees_shape and not family.law.multiplicative
    if (
        not (family.free and family.is_symmetric and family.thinning.is_symmetric)
        or distinguishable
    ):
        return model
    beta, half = model.beta.ravel(), family.positions // 2
    twins = jnp.all(build.fixed.beta == build.fixed.beta[::-1])
    turn = twins & (beta[:half].sum() < beta[::-1][:half].sum())
    return INMA.unchecked(
        **{**vars(model), "beta": jnp.where(turn, model.beta[::-1, ::-1], model.beta)}
    )
