"""One fit: from a family, an estimator and a sample to a model with an honest status."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from inma_jax._core.node import Node
from inma_jax.data.grids import Grid
from inma_jax.fitting.estimators.base import Estimator, Limits
from inma_jax.fitting.evidence import Evidence
from inma_jax.fitting.family.family import Family
from inma_jax.fitting.family.law import largest_count
from inma_jax.fitting.optimise.controls import Controls
from inma_jax.fitting.optimise.solver import gated
from inma_jax.fitting.sample import Moments, Sample
from inma_jax.fitting.status import Status
from inma_jax.model.fields import INMA, Thinned, stationary_part
from inma_jax.theory.moments import inma_acf


class Problem(Node):
    """All that a fit needs but the data."""

    family: Family
    estimator: Estimator
    controls: Controls

    _static = ("estimator", "controls")

    def fit(self, grid: Grid, key: Array | None = None) -> "Outcome":
        """One model for grids of shape ``(pooled, rows, columns)``."""
        return self.solve(self.sample(grid), key)

    def sample(self, grid: Grid) -> Sample:
        return self.family.mean.sample(grid, self.family.window.lags())

    def solve(self, sample: Sample, key: Array | None = None) -> "Outcome":
        moments, grid, _ = sample
        informed = self.family.window.is_informed_by(moments)
        family, sample = gated(informed, (self.family, sample))
        found = self.estimator.estimate(family, sample, self.controls, key)
        model, limits = found.model, found.limits
        sample = sample if found.mean is None else sample._replace(mean=found.mean)
        if self.estimator.lags_seen(family, moments) is not None:
            model = model._replace(beta=family.window.upright(model.beta))
        if family.law.held and grid is not None:
            limits = limits._replace(range=grid.values.max() > largest_count(model))
        limits = Limits(*map(jnp.asarray, limits))

        usable, finite = informed & found.usable, found.finite & model.is_valid()
        failures = {
            Status.BAD_DATA: ~usable,
            Status.NON_FINITE: ~finite,
            Status.STEP_LIMIT: ~found.settled,
            Status.CONSTRAINED: jnp.stack(limits).any(),
        }
        status = jnp.select(list(failures.values()), list(map(int, failures))).astype(jnp.int32)
        whole, effects, window = jax.tree.map(
            lambda leaf: _spoilt(leaf, usable & finite, grid or moments),
            (
                family.mean.model(model, sample),
                family.mean.effects(model, sample),
                family.window.named(found.params),
            ),
        )
        outcome = Outcome.unchecked(
            problem=self,
            model=whole,
            effects=effects,
            window=window,
            status=status,
            steps=found.steps,
            limits=limits,
            moments=moments,
            acf=inma_acf(stationary_part(whole), moments.lag_array),
            observed=None if grid is None else grid.observed,
            counts=None if grid is None or sample.mean is None else grid.values,
            known=None if sample.mean is None else sample.mean.known,
            shape=None if grid is None else grid.values.shape,
        )
        if found.evidence is None:
            return outcome
        evidence = jax.tree.map(lambda x: jnp.where(usable & finite, x, jnp.nan), found.evidence)
        evidence = evidence._replace(sweeps=found.evidence.sweeps)
        return SampledOutcome.unchecked(**vars(outcome), evidence=evidence)


class Outcome(Node):
    """A solved problem: what it takes to explain a fit, and to repeat it on other data."""

    problem: Problem
    model: INMA | Thinned
    effects: Array
    window: dict[str, Array]
    """The parameters of a smooth window."""
    status: Array
    steps: Array
    limits: Limits
    moments: Moments
    acf: Array
    """The model's, at the lags of `moments`."""
    observed: Array | None
    counts: Array | None
    """The data of a regression, whose residuals the errors of its effects rest on."""
    known: Array | None
    """In a regression, 1 where a cell has a mean."""
    shape: tuple[int, int, int] | None
    """Pooled grids, rows and columns; None for an approximation."""

    _static = ("shape",)

    @property
    def field(self) -> INMA:
        return stationary_part(self.model)

    @property
    def residual(self) -> Array:
        gaps = jnp.max(jnp.nan_to_num(jnp.abs(self.acf - self.moments.acf)), axis=-1, initial=0)
        return jnp.where(self.status >= int(Status.NON_FINITE), jnp.nan, gaps)


class SampledOutcome(Outcome):
    """That of the likelihood."""

    evidence: Evidence


def _spoilt(value: Array, worked: Array, data: Any) -> Array:
    """`value`, or NaN with a gradient that is NaN in this fit's data and 0 in all else."""
    own = data[0] if isinstance(data, Grid) else data.acf
    poison = jnp.where(worked, 0, jnp.nan) * (own.sum() if own.dtype.kind == "f" else 1)
    return jnp.where(worked, value, poison.astype(value.dtype))
