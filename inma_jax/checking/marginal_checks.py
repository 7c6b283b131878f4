"""The data beside the model's exact distributions: residuals, frequencies and the PIT."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax.data.grids import Grid
from inma_jax.data.sample_moments import paired
from inma_jax.model.fields import INMA, Thinned
from inma_jax.theory.bivariate import inma_conditional_moments
from inma_jax.theory.moments import inma_acvf, thinned_mean, thinned_variance

_PIT_BINS = 10


def pearson_residuals(
    model: INMA | Thinned, grid: Grid, lag: tuple[int, int], max_count: int
) -> Array:
    """``(X - E[X | neighbour]) / sd[X | neighbour]``, and NaN where either cell is missing."""
    cell, neighbour = paired(grid.values.astype(jnp.int32), lag)
    if isinstance(model, Thinned):
        mean, variance = _linear_moments(model, lag, neighbour)
    else:
        mean, variance = inma_conditional_moments(
            model, np.array(lag, np.int32), neighbour, max_count
        )
    seen = jnp.logical_and(*paired(grid.mask, lag))
    residuals = jnp.where(seen, (cell - mean) / jnp.sqrt(variance), jnp.nan)
    margins = [(0, 0), *((max(shift, 0), max(-shift, 0)) for shift in lag)]
    return jnp.pad(residuals, margins, constant_values=jnp.nan)


def _linear_moments(model: Thinned, lag: tuple[int, int], neighbour: Array) -> tuple[Array, Array]:
    """The best linear prediction of each cell from its neighbour, and its mean squared error."""
    keeps, means, variances = (
        paired(x[None], lag) for x in (model.keep, thinned_mean(model), thinned_variance(model))
    )
    covariance = keeps[0] * keeps[1] * inma_acvf(model.field, np.array(lag, np.int32))
    slope = covariance / variances[1]
    return means[0] + slope * (neighbour - means[1]), variances[0] - slope * covariance


def pit_histogram(observed: Array, pmf: Array) -> Array:
    """Shares in ten equal bins, each cell being spread evenly from ``F(x - 1)`` to ``F(x)``.

    The arguments have a row for each class of cells.
    """
    edges = jnp.linspace(0, 1, _PIT_BINS + 1)[1:-1, None]
    before, observed = (jnp.cumsum(pmf, axis=1) - pmf).reshape(1, -1), observed.ravel()
    reached = jnp.clip((edges - before) / jnp.maximum(pmf.reshape(1, -1), 1e-30), 0, 1)
    return jnp.diff(jnp.sum(reached * observed[None], axis=1) / observed.sum(), prepend=0, append=1)
