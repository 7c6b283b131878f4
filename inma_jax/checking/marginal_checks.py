"""The data beside the model's exact distributions: residuals, frequencies and the PIT."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax.data.grids import Grid
from inma_jax.data.sample_moments import paired
from inma_jax.model.fields import INMA
from inma_jax.theory.bivariate import inma_conditional_moments

_PIT_BINS = 10


def pearson_residuals(model: INMA, grid: Grid, lag: tuple[int, int], max_count: int) -> Array:
    """``(X - E[X | neighbour]) / sd[X | neighbour]``, and NaN where either cell is missing."""
    cell, neighbour = paired(grid.values.astype(jnp.int32), lag)
    mean, variance = inma_conditional_moments(model, np.array(lag, np.int32), neighbour, max_count)
    seen = jnp.logical_and(*paired(grid.mask, lag))
    residuals = jnp.where(seen, (cell - mean) / jnp.sqrt(variance), jnp.nan)
    margins = [(0, 0), *((max(shift, 0), max(-shift, 0)) for shift in lag)]
    return jnp.pad(residuals, margins, constant_values=jnp.nan)


def pit_histogram(observed: Array, pmf: Array) -> Array:
    """Shares in ten equal bins, each cell being spread evenly from ``F(x - 1)`` to ``F(x)``."""
    edges = jnp.linspace(0, 1, _PIT_BINS + 1)[1:-1, None]
    before = (jnp.cumsum(pmf) - pmf)[None]
    reached = jnp.clip((edges - before) / jnp.maximum(pmf[None], 1e-30), 0, 1)
    return jnp.diff(jnp.sum(reached * observed[None], axis=1) / observed.sum(), prepend=0, append=1)
