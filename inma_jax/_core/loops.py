"""Loops and batches: over steps, over leading axes, and over chunks of work.

`while_loop`, `fori_loop` and `scan` are those of `jax.lax` in a form that also runs inside
`jax.shard_map`. There a carry must vary over the same mesh axes before and after a step, which one
that starts from a constant does not, so they cast the start as needed.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from inma_jax._core import jax_internals
from inma_jax._core.contexts import standard_promotion, vary_over, varying_axes

Carry = TypeVar("Carry")
Result = TypeVar("Result")

# A CPU is fastest on blocks that stay in its cache, and a GPU on blocks that fill it.
_CPU_BLOCK, _ACCELERATOR_BLOCK = 2**19, 2**24
_GROUP, _STEPS_A_ROUND = 64, 5


def while_loop(
    go_on: Callable[[Carry], Any], step: Callable[[Carry], Carry], start: Carry
) -> Carry:
    start, matched = _settled(start, lambda carry: (step(carry), go_on(carry)))
    return lax.while_loop(go_on, lambda carry: matched(step(carry)), start)


def fori_loop(lower: Any, upper: Any, step: Callable[[Any, Any], Any], start: Any) -> Any:
    start, matched = _settled(start, lambda carry: (step(lower, carry), upper))
    return lax.fori_loop(lower, upper, lambda index, carry: matched(step(index, carry)), start)


def scan(step: Callable[[Any, Any], tuple[Any, Any]], start: Any, xs: Any) -> tuple[Any, Any]:
    start, matched = _settled(start, lambda carry: lax.map(lambda x: step(carry, x)[0], xs))

    def matched_step(carry: Any, x: Any) -> tuple[Any, Any]:
        carry, y = step(carry, x)
        return matched(carry), y

    return lax.scan(matched_step, start, xs)


def _settled(start: Carry, trial: Callable[[Carry], Any]) -> tuple[Carry, Callable[[Any], Any]]:
    """`start` cast to vary as all that `trial` makes of it does, and that cast."""
    if not (manual := jax_internals.manual_axes()):
        return start, lambda carry: carry
    axes = varying_axes(start)
    if axes != manual:
        results = jax_internals.result_types(jax.make_jaxpr(trial)(vary_over(axes, start)))
        axes = axes.union(*map(jax_internals.varying_axes_of, results))
    return vary_over(axes, start), lambda carry: vary_over(axes, carry)


def run_until_done(
    step: Callable[[Carry, Any], Carry], is_done: Callable[[Carry], Array], state: Carry, data: Any
) -> Carry:
    """Repeat ``state = step(state, data)``. `step` must close over no traced value.

    Under `vmap`, a plain loop steps every member until the last ends. Most fits take four steps
    and a few take thirty, so on a CPU the unfinished are regrouped every few steps.
    """

    def advance(state: Carry, data: Any, steps: float = jnp.inf) -> Carry:
        return while_loop(
            lambda carry: ~is_done(carry[0]) & (carry[1] < steps),
            lambda carry: (step(carry[0], data), carry[1] + 1),
            (state, 0.0),
        )[0]

    loop = jax.custom_batching.custom_vmap(lambda state, data: advance(state, data))

    @loop.def_vmap
    @standard_promotion
    def rule(size: int, batched: Any, *arguments: Any) -> tuple[Carry, Any]:
        states, data = broadcast_batch(arguments, tuple(batched), size)
        every_leaf = jax.tree.map(lambda _: True, states)
        if size < 2 * _GROUP or jax.default_backend() != "cpu":
            return jax.vmap(advance)(states, data), every_leaf

        def one_round(states: Carry) -> Carry:
            running = ~jax.vmap(is_done)(states)
            # The last group is filled up with member 0, for which an extra round does no harm.
            queue = jnp.flatnonzero(running, size=size + _GROUP)

            def one_group(index: Array, states: Carry) -> Carry:
                members = lax.dynamic_slice_in_dim(queue, index * _GROUP, _GROUP)
                group = jax.tree.map(lambda x: x[members], (states, data))
                moved = jax.vmap(functools.partial(advance, steps=_STEPS_A_ROUND))(*group)
                return jax.tree.map(lambda x, new: x.at[members].set(new), states, moved)

            return fori_loop(0, -(-running.sum() // _GROUP), one_group, states)

        return while_loop(lambda s: ~jax.vmap(is_done)(s).all(), one_round, states), every_leaf

    return loop(state, data)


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
