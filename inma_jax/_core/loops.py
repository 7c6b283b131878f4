"""The loops of `jax.lax`, in a form that also runs inside `jax.shard_map`.

There a carry must vary over the same mesh axes before and after a step, which one that starts
from a constant does not. These cast the start as needed. Elsewhere they are JAX's own.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from inma_jax._core.contexts import in_shard_map, vary_over, varying_axes

Carry = TypeVar("Carry")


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
    if not in_shard_map():
        return start, lambda carry: carry
    axes = varying_axes(start)
    if axes != set(jax.sharding.get_abstract_mesh().manual_axes):
        results = jax.make_jaxpr(trial)(vary_over(axes, start)).out_avals
        axes = axes.union(*(result.manual_axis_type.varying for result in results))
    return vary_over(axes, start), lambda carry: vary_over(axes, carry)
