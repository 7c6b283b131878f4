"""Rejection sampling in which no cell waits for another. Needs x64.

Each lane works through its own share of the cells, and moves on as soon as a proposal is accepted.
A proposal's words depend on its cell and its number alone, so the lanes change no draw.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from inma_jax._core import loops

MOST_ATTEMPTS = 128
"""Only a NaN can use these up, and it gives -1."""

_LEAST_LANES = 256

Attempt = Callable[[Array, Array, Array], tuple[Array, Array, Array]]
"""From cells, their attempts so far and a carry: values, whether accepted, and the next carry."""


def until_accepted(attempt: Attempt, size: int) -> Array:
    """The first accepted value of each of `size` cells. A cell's carry starts at 0."""
    # Deep lanes finish at nearly the same time, but an accelerator needs many side by side.
    depth = 64 if jax.default_backend() == "cpu" else 8
    lanes = min(size, max(-(-size // depth), _LEAST_LANES))

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        cell, tries, carry, values = state
        value, accepted, carry = attempt(jnp.minimum(cell, size - 1), tries, carry)
        values = values.at[cell].set(
            jnp.where(accepted, value, -1), mode="drop", wrap_negative_indices=False
        )
        done = accepted | (tries == MOST_ATTEMPTS - 1)
        cell += jnp.where(done & (cell < size), jnp.int32(lanes), 0)
        return cell, jnp.where(done, 0, tries + 1), jnp.where(done, 0, carry), values

    cell = lax.iota(jnp.int32, lanes)
    start = cell, jnp.zeros_like(cell), jnp.zeros(lanes), jnp.zeros(size)
    return loops.while_loop(lambda state: jnp.any(state[0] < size), advance, start)[3]
