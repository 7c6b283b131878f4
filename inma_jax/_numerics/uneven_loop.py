"""A while loop whose batch does not wait for its slowest member."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from inma_jax._core import loops
from inma_jax._core.batches import broadcast_batch
from inma_jax._core.contexts import standard_promotion

State = TypeVar("State")

_GROUP, _STEPS_A_ROUND = 64, 5


def run_until_done(
    step: Callable[[State, Any], State], is_done: Callable[[State], Array], state: State, data: Any
) -> State:
    """Repeat ``state = step(state, data)``. `step` must close over no traced value.

    Under `vmap`, a plain loop steps every member until the last ends. Most fits take four steps
    and a few take thirty, so on a CPU the unfinished are regrouped every few steps.
    """

    def advance(state: State, data: Any, steps: float = jnp.inf) -> State:
        return loops.while_loop(
            lambda carry: ~is_done(carry[0]) & (carry[1] < steps),
            lambda carry: (step(carry[0], data), carry[1] + 1),
            (state, 0.0),
        )[0]

    loop = jax.custom_batching.custom_vmap(lambda state, data: advance(state, data))

    @loop.def_vmap
    @standard_promotion
    def rule(size: int, batched: Any, *arguments: Any) -> tuple[State, Any]:
        states, data = broadcast_batch(arguments, tuple(batched), size)
        every_leaf = jax.tree.map(lambda _: True, states)
        if size < 2 * _GROUP or jax.default_backend() != "cpu":
            return jax.vmap(advance)(states, data), every_leaf

        def one_round(states: State) -> State:
            running = ~jax.vmap(is_done)(states)
            # The last group is filled up with member 0, for which an extra round does no harm.
            queue = jnp.flatnonzero(running, size=size + _GROUP)

            def one_group(index: Array, states: State) -> State:
                members = lax.dynamic_slice_in_dim(queue, index * _GROUP, _GROUP)
                group = jax.tree.map(lambda x: x[members], (states, data))
                moved = jax.vmap(functools.partial(advance, steps=_STEPS_A_ROUND))(*group)
                return jax.tree.map(lambda x, new: x.at[members].set(new), states, moved)

            return loops.fori_loop(0, -(-running.sum() // _GROUP), one_group, states)

        return loops.while_loop(
            lambda s: ~jax.vmap(is_done)(s).all(), one_round, states
        ), every_leaf

    return loop(state, data)
