"""Steering which operations XLA compiles into one loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from inma_jax._core.contexts import vary_over


def own_kernel(function: Callable[..., Array], *arguments: Any) -> Array:
    """``function(*arguments)``, kept apart from its neighbours on a CPU.

    XLA's CPU backend copies a function into each loop that reads its result, and then
    vectorises none of them. It drops `optimization_barrier` before it fuses, but it never fuses
    across a conditional. A GPU gains from the fusion and would stall on the conditional.
    """
    compiled = jax.jit(function)

    def apart(*arguments: Any) -> Array:
        result = compiled.trace(*arguments).jaxpr.out_avals[0]

        def never(*_: Any) -> Array:
            return vary_over(result.manual_axis_type.varying, jnp.zeros(result.shape, result.dtype))

        always = lax.optimization_barrier(jnp.asarray(True))
        return lax.cond(always, compiled, never, *arguments)

    return lax.platform_dependent(*arguments, cpu=apart, default=compiled)
