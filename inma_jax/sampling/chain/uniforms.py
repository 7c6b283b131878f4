"""The chain's random numbers."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core.contexts import vary_over
from inma_jax.sampling.engine.philox import philox


def uniforms(seed: Array, clock: Array, stream: int, shape: tuple[int, ...]) -> Array:
    """float32 values in [0, 1), which are new for each `clock` and `stream`."""
    size = math.prod(shape)

    def generate(seed: Array, clock: Array) -> Array:
        counter = lax.iota(jnp.uint32, -(-size // 4))
        w0, w1, w2, w3 = (word[:, None] for word in philox(seed, counter, clock, stream, 0))
        place = jnp.arange(4, dtype=jnp.int32)[None]
        # Stacking would make XLA run the generator once for each of the four words.
        words = jnp.where(place < 2, jnp.where(place == 0, w0, w1), jnp.where(place == 2, w2, w3))
        return (words >> 8).astype(jnp.int32).astype(jnp.float32) * np.float32(2.0**-24)

    return apart(generate, seed, clock).ravel()[:size].reshape(shape)


def apart(function: Callable[..., Array], *arguments: Any) -> Array:
    """``function(*arguments)``, computed once on a CPU.

    There XLA would copy it into each loop that reads the result, and vectorise none of them. It
    never fuses across a conditional. A GPU gains from the fusion, and is left to it.
    """
    compiled = jax.jit(function)

    def behind_a_branch(*arguments: Any) -> Array:
        like = compiled.trace(*arguments).jaxpr.out_avals[0]
        zeros = lambda *_: vary_over(  # noqa: E731
            like.manual_axis_type.varying, jnp.zeros(like.shape, like.dtype)
        )
        return lax.cond(lax.optimization_barrier(jnp.asarray(True)), compiled, zeros, *arguments)

    return lax.platform_dependent(*arguments, cpu=behind_a_branch, default=compiled)
