"""The chain's random numbers."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core.kernels import own_kernel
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

    return own_kernel(generate, seed, clock).ravel()[:size].reshape(shape)
