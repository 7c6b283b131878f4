"""Predicting the missing cells from the observed ones."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from inma_jax._core.checks import is_traced, require_level
from inma_jax._core.compilation import jit
from inma_jax._core.contexts import any_sharding, standard_promotion, vary_alike
from inma_jax.data.grids import Grid, as_grid
from inma_jax.fitting.results import Fit
from inma_jax.model.fields import INMA, Thinned
from inma_jax.prediction.solvers import Solved, by_convolution, by_matrix, each_by_convolution
from inma_jax.prediction.sources import model_and_known
from inma_jax.theory.covariance import Covariance

MOST_MATRIX_CELLS = 4096
_SPREAD_AT_ZERO = 0.1


class Prediction(NamedTuple):
    """Grids of floats. An observed cell has its count, with variance 0."""

    mean: Array
    """The best linear prediction, cut off at 0."""
    variance: Array
    """Its mean squared error under the model."""
    lower: Array
    """With `upper`, the whole numbers between which the count lies, at the level asked for."""
    upper: Array


@standard_promotion
def predict(model_or_fit: Fit | INMA | Thinned, x: Any, level: float = 0.95) -> Prediction:
    r"""Fill the missing cells of `x`, with intervals.

    With 1 for the observed cells, 2 for the missing, λ for their means and C for the covariance:

    $$
    \hat x_2 = \lambda_2 + C_{21} C_{11}^{-1} (x_1 - \lambda_1)
    $$

    The intervals come from the errors made in predicting each observed cell from the others,
    so they hold up where the model's law is not quite right. They take the parameters as known.
    Above 4,096 cells, the variance is that given 40 cells nearby, which is a little high.

    Args:
        model_or_fit: a model or a fit; or a batch of them, one for each grid of `x`. A fit
            gives NaN for a missing cell that lacks a covariate.
        x: counts of shape ``(..., rows, columns)``, with NaN or a mask where they are missing.
        level: how often an interval should hold its count.

    >>> model = inma.INMA([[1.0, 1.0]], inma.Poisson(2.0))
    >>> inma.predict(model, [[8, float("nan")]]).mean.tolist()
    [[8.0, 6.0]]
    """
    require_level(level)
    model, known = model_and_known(model_or_fit, "predict", "model_or_fit")
    grid = as_grid(x, counts=True)
    batch, shape = grid.values.shape[:-2], grid.values.shape[-2:]
    if isinstance(model, Thinned) and model.shape != shape:
        raise ValueError(f"x must have the model's shape, {model.shape}, but has shape {shape}")
    if model.batch_shape not in ((), batch):
        raise ValueError(
            f"a batch of models of shape {model.batch_shape} needs a grid each, but x has shape "
            f"{grid.values.shape}"
        )
    hidden = math.prod(shape)
    if not is_traced(grid.observed):
        missing = 0 if grid.observed is None else np.sum(~np.asarray(grid.observed), (-2, -1)).max()
        hidden = min(hidden, _rounded_up(int(missing)))
    return _predict(hidden, model, known, grid, level)


@jit
@standard_promotion
def leave_one_out(model: INMA | Thinned, grid: Grid, level: float) -> Prediction:
    """Each cell of one complete grid, predicted from the others."""
    x, covariance = grid.values.astype(float), Covariance.of(model, grid.values.shape)
    informative = covariance.variance > 0
    gaps = jnp.where(informative, x - covariance.mean, 0)
    if x.size <= MOST_MATRIX_CELLS:
        solved = by_matrix(covariance, gaps, informative, ~grid.mask, 1)
    else:
        solved = each_by_convolution(covariance, gaps, informative)
    mean = jnp.where(
        informative, jnp.maximum(x - solved.errors.reshape(x.shape), 0), covariance.mean
    )
    variance = jnp.where(informative, solved.error_variances.reshape(x.shape), 0)
    return Prediction(mean, variance, *_limits(solved, x, covariance.mean, mean, variance, level))


def _rounded_up(count: int) -> int:
    """To within an eighth, so that similar numbers of missing cells share a compilation."""
    return count + -count % max(2 ** count.bit_length() // 16, 64) or 1


@jit(static_argnums=0)
@any_sharding
def _predict(
    hidden: int, model: INMA | Thinned, known: Array | None, grid: Grid, level: Array
) -> Prediction:
    model, known, grid = vary_alike((model, known, grid))
    batch, one = grid.values.shape[:-2], functools.partial(_one_grid, hidden, level)
    if not batch:
        return one(model, known, grid)

    def flat(tree: Any) -> Any:
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(batch) :]), tree)

    if model.batch_shape:
        each = lax.map(lambda member: one(*member), flat((model, known, grid)))
    else:
        each = lax.map(functools.partial(one, model, known), flat(grid))
    return jax.tree.map(lambda x: x.reshape(grid.values.shape), each)


def _one_grid(
    hidden: int, level: Array, model: INMA | Thinned, known: Array | None, grid: Grid
) -> Prediction:
    x, covariance = grid.values.astype(float), Covariance.of(model, grid.values.shape)
    informative = grid.mask & (covariance.variance > 0)
    solve = by_matrix if x.size <= MOST_MATRIX_CELLS else by_convolution
    gaps = jnp.where(informative, x - covariance.mean, 0)
    solved = solve(covariance, gaps, informative, ~grid.mask, hidden)
    mean, variance = jnp.maximum(covariance.mean + solved.shift, 0), jnp.maximum(solved.variance, 0)
    limits = _limits(*lax.stop_gradient((solved, x, covariance.mean, mean, variance)), level)
    valid = model.is_valid() & jnp.all((x >= 0) & (x == jnp.floor(x)) & (x <= 2.0**31))
    valid = valid if known is None else valid & known
    return Prediction(
        *(
            jnp.where(grid.mask, own, jnp.where(valid, filled, jnp.nan))
            for own, filled in zip(
                (x, jnp.zeros_like(x), x, x), (mean, variance, *limits), strict=True
            )
        )
    )


def _limits(
    solved: Solved, x: Array, prior: Array, mean: Array, variance: Array, level: Any
) -> tuple[Array, Array]:
    """Quantiles of the held-out errors, on a scale that grows with the local level as counts do."""

    def spread(predicted: Array, prior: Array, variance: Array) -> Array:
        return jnp.sqrt(variance * (predicted / jnp.maximum(prior, 1e-30) + _SPREAD_AT_ZERO))

    counts, cells = x.ravel()[solved.held_out], solved.held_out
    predicted = jnp.maximum(counts - solved.errors, 0)
    scores = (counts - predicted) / spread(predicted, prior.ravel()[cells], solved.error_variances)
    usable = (cells >= 0) & jnp.isfinite(scores)
    ordered, count = jnp.sort(jnp.where(usable, scores, jnp.nan)), usable.sum()
    # A new error falls below the kth smallest of n with chance k / (n + 1).
    rank = jnp.floor((count + 1) * (1 - level) / 2 + 1e-4).astype(jnp.int32)
    low, high = (
        ordered[jnp.maximum(rank - 1, 0)],
        ordered[jnp.maximum(count - jnp.maximum(rank, 1), 0)],
    )
    z, scale = ndtri((1 + level) / 2), spread(mean, prior, variance)
    # The normal quantiles, moved for a count's skewness, stand in where the errors are too few.
    skew = (z**2 - 1) / 6 * scale / jnp.maximum(mean, 1e-30)
    high = jnp.where(rank > 0, high, jnp.fmax(high, z + jnp.clip(skew, 0, z)))
    # No error at a small count can be far below 0, which says nothing of the larger counts.
    low = jnp.fmin(low, jnp.where(rank > 0, skew, 0) - z)
    lower = jnp.clip(jnp.round(mean + low * scale), 0, jnp.floor(mean))
    return lower, jnp.maximum(jnp.round(mean + high * scale), jnp.ceil(mean))
