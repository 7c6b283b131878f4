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
from inma_jax.sampling.engine.alias import take

MOST_ATTEMPTS = 128
"""Only a NaN can use these up, and it gives -1."""

_LEAST_LANES = 256

Attempt = Callable[[Array, Array, Array], tuple[Array, Array, Array]]
"""From cells, their attempts so far and a carry: values, whether accepted, and the next carry."""


def until_accepted(attempt: Attempt, size: int, known: Array | None = None) -> Array:
    """The first accepted value of each of `size` cells. A cell's carry starts at 0.

    A cell whose `known` value is not negative keeps it, and takes no lane's time.
    """
    # Deep lanes finish at nearly the same time, but an accelerator needs many side by side.
    depth = 64 if jax.default_backend() == "cpu" else 8
    lanes = min(size, max(-(-size // depth), _LEAST_LANES))
    queue, waiting = (None, size) if known is None else _queue(known < 0)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        turn, tries, carry, values = state
        cell = jnp.minimum(turn, size - 1)
        cell = cell if queue is None else take(queue, cell)
        value, accepted, carry = attempt(cell, tries, carry)
        values = values.at[jnp.where(turn < waiting, cell, size)].set(
            jnp.where(accepted, value, -1), mode="drop", wrap_negative_indices=False
        )
        done = accepted | (tries == MOST_ATTEMPTS - 1)
        turn += jnp.where(done & (turn < waiting), jnp.int32(lanes), 0)
        return turn, jnp.where(done, 0, tries + 1), jnp.where(done, 0, carry), values

    turn = lax.iota(jnp.int32, lanes)
    start = turn, 0 * turn, jnp.zeros(lanes), jnp.zeros(size) if known is None else known
    return loops.while_loop(lambda state: jnp.any(state[0] < waiting), advance, start)[3]


def _queue(is_waiting: Array) -> tuple[Array, Array]:
    """The cells that wait, followed by zeros, and their number."""
    cells, ahead = lax.iota(jnp.int32, is_waiting.size), jnp.cumsum(is_waiting, dtype=jnp.int32)
    turns = jnp.where(is_waiting, ahead - 1, cells.size)
    return (0 * cells).at[turns].set(cells, mode="drop", wrap_negative_indices=False), ahead[-1]
