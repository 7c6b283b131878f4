"""Means, variances and autocorrelations of every model.

Each function takes a batch of models too, and puts its axes first. The axes of a `Thinned`
model's grid come next, and those of the lags last.
"""

from typing import Any

from jax import Array

from inma_jax.model.base import Model, as_model
from inma_jax.model.lags import as_lags
from inma_jax.theory.evaluation import (
    evaluate,
)


def mean(model: Model) -> Array:
    r"""The mean of one cell (Proposition 2.1).

    $$
    \mu_X = \mu_\varepsilon \sum_a \beta_a
    $$

    Not in the paper: an INAR field has mean ``μ_ε / (1 - Σα)``, and a `Thinned` model has the
    grid of means ``keep · μ_X``, plus those of any added counts.
    """
    return evaluate(type(as_model(model)).cell_mean, model)


def variance(model: Model) -> Array:
    r"""The variance of one cell, whatever the coupling (Proposition 2.1).

    $$
    \sigma_X^2 = \mu_X + (\sigma_\varepsilon^2 - \mu_\varepsilon) \sum_a \beta_a^2
    $$

    Not in the paper: the variance of an INAR field, and a `Thinned` model's grid of variances,
    ``keep² σ_X² + keep (1 - keep) μ_X``, plus those of any added counts.
    """
    return evaluate(type(as_model(model)).cell_variance, model)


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
    lags, model = as_lags(lags), as_model(model)
    return evaluate(type(model).autocovariance, model, lags, static=model.static_for_lags(lags))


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
    lags, model = as_lags(lags), as_model(model)
    return evaluate(type(model).autocorrelation, model, lags, static=model.static_for_lags(lags))
