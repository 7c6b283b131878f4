"""Several sums in one pass."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core.contexts import vary_alike

# One pass adds in order, which loses more to rounding than `jnp.sum` does on long arrays.
_LONGEST = 4096


def sums_of(arrays: Sequence[Array]) -> Array:
    """The sum of each of these floating arrays, which have one shape and one type.

    On a CPU, XLA writes out the terms of a lone sum before it adds them. It computes those of a
    joint reduction as it goes, which is several times quicker for a batch of small grids.
    """
    if len(arrays) == 1 or arrays[0].size > _LONGEST:
        return jnp.stack([jnp.sum(x) for x in arrays])
    return _in_one_pass(vary_alike([x.ravel() for x in arrays]))


@jax.custom_jvp
def _in_one_pass(arrays: list[Array]) -> Array:
    zeros = [np.zeros((), x.dtype) for x in arrays]
    return jnp.stack(lax.reduce(arrays, zeros, lambda a, b: list(map(lax.add, a, b)), [0]))


@_in_one_pass.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _in_one_pass(*primals), jnp.stack([jnp.sum(x) for x in tangents[0]])
