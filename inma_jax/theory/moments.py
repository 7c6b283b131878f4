"""Means, variances and autocorrelations of both models.

Each function takes a batch of models too, and puts its axes first.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax.model.fields import INMA, Model
from inma_jax.model.lags import as_lags, overlap
from inma_jax.theory.evaluation import evaluate
from inma_jax.theory.inar import inar_acf, inar_mean, inar_variance, recursion_depth


def mean(model: Model) -> Array:
    """Mean of one cell: ``μ_ε Σβ``, or ``μ_ε / (1 - Σα)`` for an INAR field."""
    return evaluate(inma_mean if isinstance(model, INMA) else inar_mean, model)


def variance(model: Model) -> Array:
    """Variance of one cell: ``μ_X + (σ_ε² - μ_ε) Σβ²`` for an INMA field with any coupling."""
    return evaluate(inma_variance if isinstance(model, INMA) else inar_variance, model)


def acvf(model: Model, lags: Any) -> Array:
    """Covariance of ``X[s,t]`` and ``X[s-k,t-l]`` at integer lags of shape ``(..., 2)``.

    For an INMA field it is the sum of ``(σ_ε² - μ_ε) β_a β_b + μ_ε P(Z_a = Z_b = 1)`` over the
    pairs of positions that the lag separates.
    """
    lags = as_lags(lags)
    if isinstance(model, INMA):
        return evaluate(inma_acvf, model, lags)
    return evaluate(_inar_acvf, model, lags, static=(recursion_depth(lags),))


def acf(model: Model, lags: Any) -> Array:
    """Correlation of ``X[s,t]`` and ``X[s-k,t-l]`` at integer lags of shape ``(..., 2)``.

    >>> model = inma.INMA([[1.0, 0.2], [0.2, 0.2]], inma.Poisson(2.0))
    >>> inma.acf(model, [(0, 1), (1, 1), (1, -1)]).tolist()
    [0.150, 0.125, 0.025]
    """
    lags = as_lags(lags)
    if isinstance(model, INMA):
        return evaluate(inma_acf, model, lags)
    return evaluate(inar_acf, model, lags, static=(recursion_depth(lags),))


def inma_mean(model: INMA) -> Array:
    return model.innovations.mean * jnp.sum(model.beta)


def inma_variance(model: INMA) -> Array:
    excess = model.innovations.variance - model.innovations.mean
    return inma_mean(model) + excess * jnp.sum(model.beta**2)


def inma_acvf(model: INMA, lags: Any) -> Array:
    beta, law = model.beta.ravel(), model.innovations
    b, inside = overlap(model.window, lags)
    a = np.broadcast_to(np.arange(beta.size), b.shape)
    both = jnp.where(a == b, beta[a], model.thinning.pair_probability(beta, a, b))
    terms = (law.variance - law.mean) * beta[a] * beta[b] + law.mean * both
    return jnp.sum(jnp.where(inside, terms, 0), axis=-1)


def inma_acf(model: INMA, lags: Any) -> Array:
    at_zero = (lags[..., 0] == 0) & (lags[..., 1] == 0)
    return jnp.where(at_zero, 1, inma_acvf(model, lags) / inma_variance(model))


def _inar_acvf(model: Any, lags: Any, depth: tuple[int, int]) -> Array:
    return inar_variance(model) * inar_acf(model, lags, depth)
