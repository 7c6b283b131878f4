"""Checks on the arguments that the distributions share."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from inma_jax._core.checks import Requirement, enforce, host_numbers, is_traced
from inma_jax.model.fields import INMA, Thinned, check_model
from inma_jax.model.lags import as_lags

_LIMIT = 2**30
NOT_WHOLE = -_LIMIT
"""What `as_whole` puts in the place of a bad traced value."""


def require_inma(model: Any, name: str) -> INMA:
    """`model`, if it is an INMA model; `name` is the function that needs one."""
    if isinstance(require_cell_law(model, name), Thinned):
        raise ValueError(
            f"{name} needs a stationary INMA model, but a Thinned one has a law for each cell. "
            "model.field is the field before thinning"
        )
    return model


def require_cell_law(model: Any, name: str) -> INMA | Thinned:
    """`model`, if the law of its cells is known."""
    if not isinstance(model, INMA | Thinned):
        check_model(model)
        raise ValueError(
            f"{name} needs an INMA model: only the moments of an INAR field are known. "
            "approximate(model, order).model is an INMA field close to it"
        )
    return model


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
