"""Means, variances and autocorrelations of every model.

Each function takes a batch of models too, and puts its axes first. The axes of a `Thinned`
model's grid come next, and those of the lags last.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax.model.fields import INAR, INMA, Model, Thinned
from inma_jax.model.lags import as_lags, lag_grid, overlap
from inma_jax.theory.evaluation import evaluate
from inma_jax.theory.inar import inar_acf, inar_acvf, inar_mean, inar_variance, recursion_depth
from inma_jax.theory.precision import FEW_COEFFICIENTS


def mean(model: Model) -> Array:
    r"""The mean of one cell (Proposition 2.1).

    $$
    \mu_X = \mu_\varepsilon \sum_a \beta_a
    $$

    Not in the paper: an INAR field has mean ``μ_ε / (1 - Σα)``, and a `Thinned` model has the
    grid of means ``keep · μ_X``, plus those of any added counts.
    """
    if isinstance(model, INAR):
        return evaluate(inar_mean, model)
    return evaluate(thinned_mean if isinstance(model, Thinned) else inma_mean, model)


def variance(model: Model) -> Array:
    r"""The variance of one cell, whatever the coupling (Proposition 2.1).

    $$
    \sigma_X^2 = \mu_X + (\sigma_\varepsilon^2 - \mu_\varepsilon) \sum_a \beta_a^2
    $$

    Not in the paper: the variance of an INAR field, and a `Thinned` model's grid of variances,
    ``keep² σ_X² + keep (1 - keep) μ_X``, plus those of any added counts.
    """
    if isinstance(model, INAR):
        return evaluate(inar_variance, model)
    return evaluate(thinned_variance if isinstance(model, Thinned) else inma_variance, model)


def acvf(model: Model, lags: Any) -> Array:
    r"""The covariance of ``X[s,t]`` and ``X[s-k,t-l]`` (Theorem 3.1 (ii), equation (7)).

    $$
    \gamma(k,l) = \sum_{a - b = (k,l)}
    (\sigma_\varepsilon^2 - \mu_\varepsilon) \beta_a \beta_b + \mu_\varepsilon P(Z_a = Z_b = 1)
    $$

    The sum is over pairs of window positions, and `lags` holds integers in shape ``(..., 2)``.

    Not in the paper: an INAR field's covariances, and those of a `Thinned` model, which are
    ``keep[s,t] keep[s-k,t-l] γ(k,l)`` between two cells. There the result has the axes
    ``(rows, columns, ...)``, and is NaN where the second cell lies outside the grid.
    """
    lags = as_lags(lags)
    if isinstance(model, INAR):
        return evaluate(inar_acvf, model, lags, static=(recursion_depth(lags),))
    return evaluate(thinned_acvf if isinstance(model, Thinned) else inma_acvf, model, lags)


def acf(model: Model, lags: Any) -> Array:
    r"""The correlation of ``X[s,t]`` and ``X[s-k,t-l]`` (Theorem 3.1 (ii), Corollary 4.2 (i)).

    $$
    \rho(k,l) = \gamma(k,l) / \sigma_X^2
    $$

    With Poisson innovations this is ``Σ P(Z_a = Z_b = 1) / Σβ``, equation (9). The lags and the
    axes are those of `acvf`. A cell that is constant, as where `keep` is 0, has correlation NaN
    with every other.

    >>> model = inma.INMA([[1.0, 0.2], [0.2, 0.2]], inma.Poisson(2.0))
    >>> inma.acf(model, [(0, 1), (1, 1), (1, -1)]).tolist()
    [0.150, 0.125, 0.025]
    """
    lags = as_lags(lags)
    if isinstance(model, INAR):
        return evaluate(inar_acf, model, lags, static=(recursion_depth(lags),))
    return evaluate(thinned_acf if isinstance(model, Thinned) else inma_acf, model, lags)


def inma_mean(model: INMA) -> Array:
    return model.innovations.mean * jnp.sum(model.beta)


def inma_variance(model: INMA) -> Array:
    excess = model.innovations.variance - model.innovations.mean
    return inma_mean(model) + excess * jnp.sum(model.beta**2)


def inma_acvf(model: INMA, lags: Any) -> Array:
    q1, q2 = model.order
    # What the table costs, counted in lags that are summed one by one.
    price = (2 * q1 + 1) * (2 * q2 + 1) if model.thinning.pair_factor is None else q1 + 2 * q2
    if model.beta.size <= FEW_COEFFICIENTS or math.prod(lags.shape[:-1]) <= price:
        return _sum_over_pairs(model, lags)
    return _at(inma_acvf_table(model), lags[..., 0] + q1, lags[..., 1] + q2)[0]


def inma_acvf_table(model: INMA) -> Array:
    """The autocovariance at every lag with any dependence, laid out like ``lag_grid(*order)``."""
    law, factor = model.innovations, model.thinning.pair_factor
    if factor is None or model.beta.size <= FEW_COEFFICIENTS:
        return _sum_over_pairs(model, lag_grid(*model.order))
    table = (law.variance - (1 - factor) * law.mean) * _lagged_products(model.beta)
    return jnp.where(_is_zero(lag_grid(*model.order)), inma_variance(model), table)


def inma_acf(model: INMA, lags: Any) -> Array:
    return jnp.where(_is_zero(lags), 1, inma_acvf(model, lags) / inma_variance(model))


def thinned_mean(model: Thinned) -> Array:
    return model.keep * inma_mean(model.field) + (0 if model.added is None else model.added.mean)


def thinned_variance(model: Thinned) -> Array:
    return model.keep**2 * inma_variance(model.field) + own_variance(model)


def own_variance(model: Thinned) -> Array:
    """The part of each cell's variance that the last thinning and the added count give."""
    thinning = model.keep * (1 - model.keep) * inma_mean(model.field)
    return thinning if model.added is None else thinning + model.added.variance


def thinned_acvf(model: Thinned, lags: Any) -> Array:
    own, partner, inside = _cell_pairs(model.keep, lags)
    apart = own * partner * inma_acvf(model.field, lags)[None, None]
    variance = thinned_variance(model).reshape(own.shape)
    return jnp.where(inside, jnp.where(_is_zero(lags)[None, None], variance, apart), jnp.nan)


def thinned_acf(model: Thinned, lags: Any) -> Array:
    variance = thinned_variance(model)
    scale = jnp.where(variance > 0, model.keep / jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
    own, partner, _ = _cell_pairs(scale, lags)
    apart = own * partner * inma_acvf(model.field, lags)[None, None]
    own, partner, _ = _cell_pairs(variance, lags)
    apart = jnp.where((own > 0) & (partner > 0), apart, jnp.nan)
    return jnp.where(_is_zero(lags)[None, None], 1, apart)


def _sum_over_pairs(model: INMA, lags: Any) -> Array:
    beta, law = model.beta.ravel(), model.innovations
    b, inside = overlap(model.window, lags)
    a = np.broadcast_to(np.arange(beta.size), b.shape)
    both = jnp.where(a == b, beta[a], model.thinning.pair_probability(beta, a, b))
    terms = (law.variance - law.mean) * beta[a] * beta[b] + law.mean * both
    return jnp.sum(jnp.where(inside, terms, 0), axis=-1)


def _lagged_products(beta: Array) -> Array:
    """``Σ β[a+k,b] β[a,b-l]`` on the lag grid, as one product of matrices.

    Unlike an FFT this only adds non-negative terms, so zeros and small entries stay exact.
    """
    rows, columns = beta.shape
    down = _shifts(beta, rows)
    padded = jnp.pad(beta.T, ((columns - 1, 0), (0, 0)))
    across = _shifts(padded, 2 * columns - 1)[::-1, :columns]
    half = jnp.einsum("kab,lba->kl", down, across, precision="highest")
    return jnp.concatenate([half[:0:-1, ::-1], half])


def _shifts(x: Array, count: int) -> Array:
    """``x[i + k]`` at ``[k, i]``, and zeros past its end, by reshaping alone."""
    period = len(x) + count
    repeated = jnp.tile(jnp.pad(x, ((0, count), (0, 0))), (count + 1, 1))
    return repeated[: count * (period + 1)].reshape(count, period + 1, -1)[:, : len(x)]


def _cell_pairs(grid: Array, lags: Any) -> tuple[Array, Array, Array]:
    """``grid[s,t]``, ``grid[s-k,t-l]`` and whether that cell exists, at ``[s, t, *lag]``."""
    shape = grid.shape + (1,) * (lags.ndim - 1)
    s, t = jnp.indices(shape, dtype=jnp.int32)[:2]
    partner, inside = _at(grid, s - lags[None, None, ..., 0], t - lags[None, None, ..., 1])
    return grid.reshape(shape), partner, inside


def _at(table: Array, i: Any, j: Any) -> tuple[Array, Array]:
    """``table[i, j]``, with 0 outside the table, and whether it lies inside."""
    inside = (i >= 0) & (i < table.shape[0]) & (j >= 0) & (j < table.shape[1])
    values = table[jnp.where(inside, i, 0), jnp.where(inside, j, 0)]
    return jnp.where(inside, values, 0), inside


def _is_zero(lags: Any) -> Any:
    return (lags[..., 0] == 0) & (lags[..., 1] == 0)
