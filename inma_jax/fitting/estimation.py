"""One fit: from a family, an estimator and a sample to a model with an honest status."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from inma_jax._core.node import Node
from inma_jax.data.grids import Grid
from inma_jax.fitting.estimators.base import Estimator, Limits
from inma_jax.fitting.family.family import Family
from inma_jax.fitting.family.law import largest_count
from inma_jax.fitting.optimise.controls import Controls
from inma_jax.fitting.optimise.solver import gated
from inma_jax.fitting.results import Fit
from inma_jax.fitting.sample import Sample
from inma_jax.fitting.status import Status
from inma_jax.model.fields import stationary_part
from inma_jax.theory.moments import inma_acf


class Problem(Node):
    """All that a fit needs but the data."""

    family: Family
    estimator: Estimator
    controls: Controls

    _static = ("estimator", "controls")

    def fit(self, grid: Grid, key: Array | None = None) -> Fit:
        """One model for grids of shape ``(pooled, rows, columns)``."""
        return self.solve(self.sample(grid), key)

    def sample(self, grid: Grid) -> Sample:
        return self.family.mean.sample(grid, self.family.window.lags())

    def solve(self, sample: Sample, key: Array | None = None) -> Fit:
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
        acf = inma_acf(stationary_part(whole), moments.lag_array)
        gap = jnp.max(jnp.nan_to_num(jnp.abs(acf - moments.acf)), axis=-1, initial=0)
        if (evidence := found.evidence) is not None:
            blanked = jax.tree.map(lambda x: jnp.where(usable & finite, x, jnp.nan), evidence)
            evidence = blanked._replace(sweeps=evidence.sweeps)
        return Fit(
            model=whole,
            status=status,
            residual=jnp.where(status >= int(Status.NON_FINITE), jnp.nan, gap),
            steps=found.steps,
            _problem=self,
            _effects=effects,
            _window=window,
            _limits=limits,
            _moments=moments,
            _acf=acf,
            _observed=None if grid is None else grid.observed,
            _counts=None if grid is None or sample.mean is None else grid.values,
            _known=None if sample.mean is None else sample.mean.known,
            _evidence=evidence,
            _shape=None if grid is None else grid.values.shape,
        )


def _spoilt(value: Array, worked: Array, data: Any) -> Array:
    """`value`, or NaN with a gradient that is NaN in this fit's data and 0 in all else."""
    own = data[0] if isinstance(data, Grid) else data.acf
    poison = jnp.where(worked, 0, jnp.nan) * (own.sum() if own.dtype.kind == "f" else 1)
    return jnp.where(worked, value, poison.astype(value.dtype))
