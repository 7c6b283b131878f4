"""The features in which data are set beside their fitted model."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core.compilation import jit
from inma_jax.checking.failures import failure
from inma_jax.checking.trend import trend_scores
from inma_jax.data.grids import Grid
from inma_jax.data.sample_moments import lagged_products
from inma_jax.fitting.cell_classes import mean_classes, mean_ratios
from inma_jax.fitting.family.smooth_window import DecayingWindow
from inma_jax.fitting.results import Fit
from inma_jax.fitting.sample import FittedMean, Sample
from inma_jax.model.fields import Thinned
from inma_jax.model.lags import half_plane
from inma_jax.theory.moments import inma_acf, inma_variance

_LAGS_BEYOND_WINDOW = 2
# Hundreds of far lags would drown a misfit at the near ones.
_MOST_LAGS_OF_SMOOTH_WINDOWS = 6


class Measures(NamedTuple):
    """Where the mean varies, these are of the residuals, scaled as in `Sample`."""

    failure: Array
    """Why the fit failed, or -1."""
    dispersion: Array
    """The log of the data's variance over the model's."""
    zeros: Array
    """The data's share of zeros less the model's."""
    correlation: Array
    trend: Array
    acf: Array


def checked_lags(fit: Fit) -> np.ndarray:
    assert fit._shape is not None
    window = fit._problem.family.window
    reach = np.minimum(np.add(window.order, _LAGS_BEYOND_WINDOW), np.subtract(fit._shape[1:], 1))
    if isinstance(window, DecayingWindow):
        reach = np.minimum(reach, _MOST_LAGS_OF_SMOOTH_WINDOWS)
    return half_plane(*reach)


def measure(fit: Fit, grid: Grid) -> Measures:
    sample, lags = _as_sample(fit, grid), checked_lags(fit)
    residuals = sample.residuals()
    acf = lagged_products(residuals, lags) / jnp.sum(residuals**2)
    share = sample.pairs(lags) / sample.keep().sum()
    left_over = (acf - share * model_acf(fit, grid)) ** 2 / jnp.where(share > 0, share, 1)
    return Measures(
        failure(fit),
        jnp.log(fit._moments.variance / inma_variance(fit._field)),
        (jnp.sum((grid.values == 0) & grid.mask) - _zeros(fit, grid)) / grid.mask.sum(),
        fit._moments.cells * left_over.sum(),
        trend_scores(residuals * sample.scales(), grid.mask, fit._problem.family.mean.degree),
        acf,
    )


@jit
def acfs(fit: Fit, grid: Grid) -> tuple[Array, Array]:
    """The sample's and the model's, at the checked lags."""
    return measure(fit, grid).acf, model_acf(fit, grid)


def model_acf(fit: Fit, grid: Grid) -> Array:
    """At the checked lags. The last thinning of a `Thinned` model dilutes it."""
    sample = _as_sample(fit, grid)
    shared = inma_variance(fit._field) * sample.keep().sum()
    return inma_acf(fit._field, checked_lags(fit)) * shared / (shared + sample.own_variance())


def _as_sample(fit: Fit, grid: Grid) -> Sample:
    if not isinstance(fit.model, Thinned):
        return Sample(fit._moments, grid)
    level, ratios, none = fit._moments.mean, mean_ratios(fit.model), jnp.zeros(0)
    mean = FittedMean(fit._effects, level, ratios, none, none)
    return Sample(fit._moments, grid, mean)


def _zeros(fit: Fit, grid: Grid) -> Array:
    """How many of the observed cells the model expects to be 0."""
    field, keep, cells = fit._field, jnp.ones(1), fit._moments.cells[None]
    if isinstance(fit.model, Thinned):
        _, typical, cells = mean_classes(fit.model, grid.mask)
        assert typical.added is not None
        keep, cells = typical.keep, cells * typical.added.pgf(jnp.zeros_like(cells))
    chances = field.innovations.pgf(1 - keep[:, None] * field.beta.reshape(1, -1))
    return jnp.sum(cells * jnp.prod(chances, axis=1))
