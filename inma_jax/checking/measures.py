"""The features in which data are set beside their fitted model."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax.checking.trend import trend_scores
from inma_jax.data.grids import Grid
from inma_jax.data.sample_moments import lag_sums
from inma_jax.fitting.estimation import Outcome
from inma_jax.fitting.status import succeeded
from inma_jax.model.fields import INMA
from inma_jax.model.lags import half_plane
from inma_jax.theory.moments import inma_acf, inma_variance

_LAGS_BEYOND_WINDOW = 2


class Measures(NamedTuple):
    worked: Array
    dispersion: Array
    """The log of the data's variance over the model's."""
    zeros: Array
    """The data's share of zeros less the model's."""
    correlation: Array
    trend: Array
    acf: Array


def checked_lags(model: INMA, grid: Grid) -> np.ndarray:
    room = np.subtract(grid.values.shape[1:], 1)
    return half_plane(*np.minimum(np.add(model.order, _LAGS_BEYOND_WINDOW), room))


def measure(outcome: Outcome, grid: Grid) -> Measures:
    model, lags = outcome.model, checked_lags(outcome.model, grid)
    sums = lag_sums(grid, lags)
    acf, share = sums.products / sums.squares, sums.pairs / sums.cells
    left_over = (acf - share * inma_acf(model, lags)) ** 2 / jnp.where(share > 0, share, 1)
    zeros = jnp.sum((grid.values == 0) & grid.mask) / sums.cells
    return Measures(
        succeeded(outcome.status),
        jnp.log(sums.squares / (sums.cells - 1) / inma_variance(model)),
        zeros - jnp.prod(model.innovations.pgf(1 - model.beta)),
        sums.cells * left_over.sum(),
        trend_scores(grid),
        acf,
    )
