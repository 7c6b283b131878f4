"""Log-probabilities in Loader's (2000) saddle-point form.

Differences of log-gamma values lose a digit for each digit of the count. This form has no
large terms to cancel, so it keeps its accuracy at any count, in float32 too.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlog1py

_STIRLING_SERIES = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_SERIES_FROM = 10


def log_poisson(k: Array, mean: Array) -> Array:
    """``log P(Poisson(mean) = k)`` for ``k ≥ 0``."""
    inner = (k > 0) & (mean > 0)
    x, m = jnp.where(inner, k, 1), jnp.where(inner, mean, 1)
    body = -_stirling_gap(x) - _deviance(x, m, x - m)
    return jnp.where(inner, body, jnp.where(k == 0, -mean, -jnp.inf))


def log_binomial(k: Array, trials: Array, prob: Array) -> Array:
    """``log P(Binomial(trials, prob) = k)``."""
    inner = (k > 0) & (k < trials) & (prob > 0) & (prob < 1)
    x, n, p = jnp.where(inner, k, 1), jnp.where(inner, trials, 2), jnp.where(inner, prob, 0.5)
    body = _log_split(x, n - x, n * p, n * (1 - p), x - n * p)
    none = xlog1py(trials, -jnp.where(k == 0, prob, 0))
    every = trials * jnp.log(jnp.where((k == trials) & (k > 0), prob, 1))
    return jnp.where(inner, body, jnp.where(k == 0, none, jnp.where(k == trials, every, -jnp.inf)))


def log_negative_binomial(k: Array, mean: Array, size: Array) -> Array:
    """``log P(NegativeBinomial(mean, size) = k)`` for ``k ≥ 0``."""
    inner = (k > 0) & (mean > 0)
    x, m = jnp.where(inner, k, 1), jnp.where(inner, mean, 1)
    scale = (size + x) / (size + m)
    split = _log_split(x, size, scale * m, scale * size, size * (x - m) / (size + m))
    zero = -size * jnp.log1p(mean / size)
    return jnp.where(inner, split - jnp.log1p(x / size), jnp.where(k == 0, zero, -jnp.inf))


def _log_split(x: Array, y: Array, mean_x: Array, mean_y: Array, surplus: Array) -> Array:
    """The log-chance of x successes and y failures; `surplus` is ``x - mean_x``."""
    gaps = _stirling_gap(x + y) - _stirling_gap(y) - _stirling_gap(x)
    return gaps - _deviance(x, mean_x, surplus) - _deviance(y, mean_y, -surplus)


def _stirling_gap(x: Array) -> Array:
    """``log x! - (x log x - x)`` for real ``x > 0``."""
    small = jnp.where(x < _SERIES_FROM, x, 1)
    large = jnp.where(x < _SERIES_FROM, _SERIES_FROM, x)
    series = _horner(_STIRLING_SERIES, 1 / large**2) / large + 0.5 * jnp.log(2 * math.pi * large)
    return jnp.where(x < _SERIES_FROM, gammaln(small + 1) - small * jnp.log(small) + small, series)


def _deviance(x: Array, mean: Array, surplus: Array) -> Array:
    """``x log(x / mean) - surplus``, by a series where the two terms nearly cancel."""
    v = surplus / (x + mean)
    tail = _horner(tuple(1 / np.arange(25, 1, -2)), v**2)
    series = surplus * v + 2 * x * v**3 * tail
    return jnp.where(jnp.abs(v) < 0.25, series, x * jnp.log(x / mean) - surplus)


def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    total = jnp.zeros_like(x)
    for coefficient in coefficients:
        total = total * x + float(coefficient)
    return total
