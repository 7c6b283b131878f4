"""Turning a formula for one admissible model into a public function, and its arguments' checks."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from inma_jax._core.checks import Requirement, as_floats, enforce, host_numbers, is_traced
from inma_jax._core.compilation import jit
from inma_jax._core.contexts import any_sharding, standard_promotion, vary_alike
from inma_jax._core.loops import over_axes
from inma_jax.model.base import Model, check_model
from inma_jax.model.lags import as_lags

Result = TypeVar("Result")

_LIMIT = 2**30
NOT_WHOLE = -_LIMIT
"""What `as_whole` puts in the place of a bad traced value."""


@standard_promotion
def evaluate(
    formula: Callable[..., Result], model: Model, *arrays: Any, static: tuple[Any, ...] = ()
) -> Result:
    """``formula(model, *arrays, *static)``, compiled, for each model of a batch.

    A concrete bad model raises. A traced one makes the result and its gradient NaN, or -1
    where the result is an integer.
    """
    check_model(model)
    return _evaluate(formula, static, model, arrays)


@jit(static_argnums=(0, 1))
@any_sharding
def _evaluate(
    formula: Callable[..., Result], static: tuple[Any, ...], model: Model, arrays: tuple[Any, ...]
) -> Result:
    model, arrays = vary_alike((model, arrays))

    def one(model: Model) -> Result:
        valid = model.is_valid()
        return jax.tree.map(lambda x: _invalidated(x, valid), formula(model, *arrays, *static))

    return over_axes(one, len(model.batch_shape))(model)


def _invalidated(x: jax.Array, valid: jax.Array) -> jax.Array:
    if jnp.issubdtype(x.dtype, jnp.integer):
        return jnp.where(valid, x, -1)
    return x * jnp.where(valid, 1, jnp.nan).astype(x.dtype)


def as_lag(lag: Any) -> Any:
    """One checked lag, which may be traced."""
    array = as_lags(lag, "lag")
    if array.ndim != 1:
        raise ValueError(
            f"lag must be one pair (k, l), but has shape {array.shape}; use jax.vmap for several"
        )
    return array


def as_whole(name: str, value: Any, minimum: int = 1 - _LIMIT) -> Any:
    """Checked whole numbers as int32: NumPy where concrete, else a tracer."""
    try:
        array: Any = jnp.asarray(value) if is_traced(value) else host_numbers(value)
        if array.dtype.kind == "c":
            raise TypeError
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be integers in a regular array, not {value!r}") from None
    if np.ma.is_masked(value):
        raise ValueError(f"{name} must be integers, but has masked cells")
    real = array.astype(float)
    whole = (real == real.round()) & (real >= minimum) & (real < _LIMIT)
    allowed = f"a whole number{f' of at least {minimum}' if minimum >= 0 else ''}, below 2**30"
    enforce([Requirement(name, array, whole, allowed)])
    if is_traced(array):
        return jnp.where(whole, array.astype(np.int32), NOT_WHOLE)
    return array.astype(np.int32)


def rounded_up(count: int) -> int:
    """The next ``2**n - 1``, so that nearby sizes share their compiled code."""
    return 2 ** max(count, 31).bit_length() - 1


def as_argument(name: str, u: Any) -> jax.Array:
    """The real or complex argument of a pgf."""
    if is_traced(u):
        u = jnp.asarray(u)
    try:
        is_complex = np.iscomplexobj(u)
    except ValueError:  # a ragged list, which `as_floats` reports
        is_complex = False
    return jnp.asarray(u, complex) if is_complex else as_floats(name, u)
