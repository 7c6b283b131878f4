"""Simulating from a fit and fitting again, as the bootstrap and the diagnostics both do."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax.inference.estimation import estimate_grid
from inma_jax.inference.grids import Grid
from inma_jax.inference.results import Fit, Record, Status, succeeded
from inma_jax.model.checks import is_traced
from inma_jax.sampling.streaming import stream


def require_fitted(fit: Any, purpose: str) -> tuple[int, int, int]:
    """The shape of the data behind one successful fit."""
    if not isinstance(fit, Fit) or fit._record.search.shape is None:
        given = "an approximation" if isinstance(fit, Fit) else type(fit).__name__
        raise ValueError(f"{purpose} needs the result of fit(x), not {given}")
    if np.ndim(fit.status):
        raise ValueError(
            f"{purpose} takes one fit, but this is a batch of shape {fit.status.shape}; use "
            "jax.vmap, or take one with jax.tree.map(lambda leaf: leaf[0], fits)"
        )
    if not is_traced(fit.status) and not succeeded(np.asarray(fit.status)):
        raise ValueError(
            f"{purpose} needs a fit that worked, and this one is "
            f"{Status(int(fit.status)).name}: {fit.message}"
        )
    return fit._record.search.shape


def over_refits(
    key: Array,
    fit: Fit,
    measure: Callable[[Fit, Grid], Any],
    replicates: int,
    progress: bool | None,
) -> Any:
    """``measure(refit, grid)`` for data simulated with the fit's shape and missing cells."""
    pooled, rows, columns = require_fitted(fit, "refitting")
    model = fit.model
    if is_traced(fit.status):  # A spoilt model simulates -1, so that every refit is BAD_DATA.
        flag = jnp.where(succeeded(fit.status), 1, jnp.nan)
        model = jax.tree.map(lambda leaf: leaf * flag, model)
    # Pooled grids are strips of one tall field, far enough apart to be independent.
    shape = (rows if pooled == 1 else pooled * (rows + model.order[0]), columns)
    return stream(key, model, shape, _Refit(measure), (fit._record,), replicates, progress=progress)


@dataclasses.dataclass(frozen=True)
class _Refit:
    measure: Callable[[Fit, Grid], Any]

    def __call__(self, key: Array, field: Array, record: Record) -> Any:
        assert record.search.shape is not None
        pooled, rows, columns = record.search.shape
        values = field.reshape(pooled, -1, columns)[:, :rows]
        if record.observed is not None:
            values = jnp.where(record.observed, values, 0)
        grid = Grid(values, record.observed)
        return self.measure(estimate_grid(record.search, record.fixed, grid), grid)
