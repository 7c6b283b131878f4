"""Bringing many small results to the host at the cost of one."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core.compilation import jit

Result = TypeVar("Result")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Parcel:
    values: Array
    structure: Any = dataclasses.field(metadata={"static": True})
    types: tuple[tuple[Any, Any], ...] = dataclasses.field(metadata={"static": True})


def as_one_array(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function` compiled, with NumPy arrays for results. Their values must fit in float64."""

    @jit
    def packed(*arguments: Any) -> _Parcel:
        leaves, structure = jax.tree.flatten(function(*arguments))
        with jax.enable_x64(True):
            values = jnp.concatenate([x.astype(jnp.float64).ravel() for x in leaves])
        return _Parcel(values, structure, tuple((x.shape, x.dtype) for x in leaves))

    def on_host(*arguments: Any) -> Result:
        parcel = packed(*arguments)
        values, leaves, end = np.asarray(parcel.values), [], 0
        for shape, dtype in parcel.types:
            start, end = end, end + math.prod(shape)
            leaves.append(values[start:end].astype(dtype).reshape(shape))
        return jax.tree.unflatten(parcel.structure, leaves)

    return on_host
