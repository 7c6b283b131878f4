"""Leading axes, and cutting work into parts."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

Result = TypeVar("Result")

# A CPU is fastest on blocks that stay in its cache, and a GPU on blocks that fill it.
_CPU_BLOCK, _ACCELERATOR_BLOCK = 2**19, 2**24


def over_axes(function: Callable[..., Result], axes: int) -> Callable[..., Result]:
    """`function` mapped over that many leading axes of all its arguments."""
    for _ in range(axes):
        function = jax.vmap(function)
    return function


def broadcast_batch(tree: Any, batched: Any, size: int) -> Any:
    """For a `custom_vmap` rule: give a leading axis of `size` to the leaves that lack it."""
    return jax.tree.map(
        lambda x, flag: x if flag else jnp.broadcast_to(x, (size, *jnp.shape(x))), tree, batched
    )


def block_cells() -> int:
    """How many cells to work on at a time."""
    return _CPU_BLOCK if jax.default_backend() == "cpu" else _ACCELERATOR_BLOCK


def even_share(total: int, most: int) -> int:
    """The part size that splits `total` as evenly as can be into parts of at most `most`."""
    return math.ceil(total / math.ceil(total / max(most, 1)))
