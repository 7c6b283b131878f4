"""Lags: ``(k, l)`` is k steps along axis 0 and l along axis 1."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core.checks import as_int, is_traced


def lag_grid(k_max: int, l_max: int) -> np.ndarray:
    """All lags with ``|k| ≤ k_max`` and ``|l| ≤ l_max``; ``[k_max + k, l_max + l]`` is ``(k, l)``.

    The result is a NumPy array, so that it stays concrete under `jax.jit`.

    >>> inma.lag_grid(1, 2)[1 + 1, 2 - 2].tolist()
    [1, -2]
    """
    k_max, l_max = as_int("k_max", k_max), as_int("l_max", l_max)
    return np.moveaxis(np.mgrid[-k_max : k_max + 1, -l_max : l_max + 1], 0, -1).astype(np.int32)


def half_plane(k_max: int, l_max: int) -> np.ndarray:
    """One of each pair ``±(k, l)`` of non-zero lags in the grid, in shape ``(n, 2)``."""
    lags = lag_grid(k_max, l_max).reshape(-1, 2)
    return lags[len(lags) // 2 + 1 :]


def as_lags(lags: Any, name: str = "lags") -> np.ndarray | Array:
    """Checked integer lags of shape ``(..., 2)``: NumPy where concrete, else a tracer."""
    array = jnp.asarray(lags) if is_traced(lags) else np.asarray(lags)
    if array.ndim == 0 or array.shape[-1] != 2:
        raise ValueError(f"{name} must have shape (..., 2), but has shape {array.shape}")
    if not jax.dtypes.issubdtype(array.dtype, np.integer):
        raise ValueError(f"{name} must be integers, but is {lags!r}")
    if isinstance(array, np.ndarray) and np.any(np.abs(array.astype(float)) >= 2**30):
        raise ValueError(f"{name} must be smaller than 2**30 in size, but is {lags!r}")
    return array.astype(np.int32)


def as_static_lags(lags: Any, name: str = "lags") -> np.ndarray:
    """As `as_lags`, for lags that fix array shapes."""
    array = as_lags(lags, name)
    if not isinstance(array, np.ndarray):
        raise ValueError(f"{name} must be concrete: under jit, close over it or mark it static")
    return array


def overlap(window: tuple[int, int], lags: Any) -> tuple[Any, Any]:
    """Where ``X[s-k, t-l]`` meets the innovation that ``X[s, t]`` has at each window position.

    Returns the flat partner position and whether it lies in the window, each of shape
    ``(..., positions)``. The partner is 0 where it does not.
    """
    rows, columns = window
    a, b = np.indices(window, dtype=np.int32).reshape(2, *[1] * (lags.ndim - 1), -1)
    i, j = a - lags[..., :1], b - lags[..., 1:]
    inside = (i >= 0) & (i < rows) & (j >= 0) & (j < columns)
    return (i * columns + j) * inside, inside


def paired(x: Any, lag: Any) -> tuple[Any, Any]:
    """``x[s,t]`` and ``x[s-k,t-l]`` over all pairs inside the grid, for one concrete lag."""

    def part(shift: int, length: int) -> slice:
        return slice(max(shift, 0), max(length + min(shift, 0), 0))

    (k, l), (rows, columns) = map(int, lag), x.shape[-2:]
    return x[..., part(k, rows), part(l, columns)], x[..., part(-k, rows), part(-l, columns)]


def is_zero(lags: Any) -> Any:
    return (lags[..., 0] == 0) & (lags[..., 1] == 0)


def at_lags(table: Array, k: Any, l: Any) -> Array:
    """The entries of a table laid out like `lag_grid`, and 0 beyond it."""
    q1, q2 = (n // 2 for n in table.shape)
    inside = (abs(k) <= q1) & (abs(l) <= q2)
    index = jnp.where(inside, (k + q1) * (2 * q2 + 1) + l + q2, table.size)
    return jnp.pad(table.ravel(), (0, 1))[index]
