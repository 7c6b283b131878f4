"""Moments of one admissible INAR(1,1) field, with ``(a, b, c) = (α10, α01, α11)``.

The paper prints some of its correlations, in Table 1, and none of these formulas.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core import loops
from inma_jax.model.fields import INAR

_TRACED_DEPTH = 64
_MOST_RECURSION_CELLS = 10**8


def inar_mean(model: INAR) -> Array:
    return model.innovations.mean / (1 - model.alpha10 - model.alpha01 - model.alpha11)


def inar_variance(model: INAR) -> Array:
    """``(σ_ε² + μ Σ α(1-α)) / D``."""
    a, b, c = model.alpha10, model.alpha01, model.alpha11
    thinning = inar_mean(model) * (a * (1 - a) + b * (1 - b) + c * (1 - c))
    return (model.innovations.variance + thinning) / _root(a, b, c)


def recursion_depth(lags: Any) -> tuple[int, int]:
    """How far `inar_acf` must recurse. Traced lags get a fixed depth, and NaN beyond it."""
    if not isinstance(lags, np.ndarray):
        return _TRACED_DEPTH, _TRACED_DEPTH
    same_sign = np.sign(lags[..., 0]) * np.sign(lags[..., 1]) > 0
    k, l = (int(depth) for depth in np.abs(lags[same_sign]).max(axis=0, initial=1))
    if k * l > _MOST_RECURSION_CELLS:
        raise ValueError(f"lags of an INAR field need k·l ≤ 1e8, but reach {(k, l)}")
    return k, l


def inar_acf(model: INAR, lags: Any, depth: tuple[int, int]) -> Array:
    """``λ^|k| η^|l|`` where ``k·l ≤ 0``, and the model's own recursion elsewhere."""
    a, b, c = model.alpha10, model.alpha01, model.alpha11
    root = _root(a, b, c)
    lam = 2 * (a + b * c) / (1 + a**2 - b**2 - c**2 + root)
    eta = 2 * (b + a * c) / (1 + b**2 - a**2 - c**2 + root)

    def next_row(above: Array, first: Array) -> tuple[Array, Array]:
        def next_cell(left: Array, inflow: Array) -> tuple[Array, Array]:
            return (b * left + inflow,) * 2

        row = loops.scan(next_cell, first, a * above[1:] + c * above[:-1])[1]
        return jnp.append(first, row), row

    top = _power(eta, jnp.arange(depth[1] + 1))
    quadrant = loops.scan(next_row, top, _power(lam, jnp.arange(1, depth[0] + 1)))[1]
    k, l = jnp.abs(lags[..., 0]), jnp.abs(lags[..., 1])
    recursed = quadrant.at[k - 1, l - 1].get(mode="fill", fill_value=np.nan)
    same_sign = jnp.sign(lags[..., 0]) * jnp.sign(lags[..., 1]) > 0
    return jnp.where(same_sign, recursed, _power(lam, k) * _power(eta, l))


def inar_acvf(model: INAR, lags: Any, depth: tuple[int, int]) -> Array:
    return inar_variance(model) * inar_acf(model, lags, depth)


def _root(a: Array, b: Array, c: Array) -> Array:
    return jnp.sqrt((1 - a - b - c) * (1 + a + b - c) * (1 + a - b + c) * (1 - a + b + c))


def _power(base: Array, exponent: Array) -> Array:
    """``base ** exponent`` with the right derivative where the base is 0."""
    higher = base ** jnp.maximum(exponent, 2).astype(base.dtype)
    return jnp.where(exponent == 0, 1, jnp.where(exponent == 1, base, higher))
