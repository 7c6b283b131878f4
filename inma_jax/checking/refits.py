"""Simulating from a fit and fitting again, as the bootstrap and the diagnostics both do."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from inma_jax._core.checks import is_traced
from inma_jax._core.contexts import vary_alike
from inma_jax.data.grids import Grid
from inma_jax.fitting.estimation import Problem
from inma_jax.fitting.results import Fit
from inma_jax.fitting.status import succeeded
from inma_jax.model.fields import Thinned
from inma_jax.sampling.streaming import stream

Measure = Callable[[Fit, Grid], Any]


def simulate_refits(
    key: Array,
    fit: Fit,
    replicates: int,
    progress: bool | None,
    measure: Measure | None = None,
) -> tuple[Fit, Any]:
    """Refits of data with the fit's shape and missing cells, and `measure` of each."""
    assert fit._shape is not None
    (pooled, rows, columns), model = fit._shape, fit.model
    if is_traced(fit.status):  # A spoilt model simulates -1, so that every refit is BAD_DATA.
        flag = jnp.where(succeeded(fit.status), 1, jnp.nan)
        model = jax.tree.map(lambda leaf: leaf * flag, model)
    # Pooled grids are strips of one tall field, far enough apart to be independent.
    shape = (rows if pooled == 1 else pooled * (rows + fit._field.order[0]), columns)
    if isinstance(model, Thinned) and pooled > 1:
        gap = (0, fit._field.order[0]), (0, 0)
        keep, added = jax.tree.map(
            lambda x: jnp.tile(jnp.pad(x, gap, "edge"), (pooled, 1)), (model.keep, model.added)
        )
        model = model._replace(keep=keep, added=added)
    refit, extras = _Refit(fit._shape, measure), (fit._problem, fit._observed)
    room = fit._problem.estimator.workspace(fit._problem.family, pooled * rows * columns)
    return stream(key, model, shape, refit, extras, replicates, progress=progress, workspace=room)


def without_grids(refit: Fit) -> Fit:
    """`refit` without its data, and without the missing cells and covariates that all share."""
    family = refit._problem.family
    bare = refit._problem._replace(family=family._replace(mean=family.mean.without_grids()))
    return refit._for_jit()._replace(_observed=None, _counts=None, _known=None, _problem=bare)


@dataclasses.dataclass(frozen=True)
class _Refit:
    shape: tuple[int, ...]
    measure: Measure | None

    def __call__(
        self, key: Array, field: Array, problem: Problem, observed: Array | None
    ) -> tuple[Fit, Any]:
        pooled, rows, columns = self.shape
        values = field.reshape(pooled, -1, columns)[:, :rows]
        grid = Grid(values if observed is None else jnp.where(observed, values, 0), observed)
        problem, grid = vary_alike((problem, grid))
        fit = problem.fit(grid, key)
        return without_grids(fit), self.measure and self.measure(fit, grid)
