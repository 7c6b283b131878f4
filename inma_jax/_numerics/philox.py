"""The Philox4x32-10 generator, and JAX keys that draw from it on any number of devices."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core.compilation import jit
from inma_jax._core.jax_internals import PHILOX_FOLDS_FOUR_WORDS, define_key_type

_MULTIPLIERS = np.uint32(0xD2511F53), np.uint32(0xCD9E8D57)
_KEY_STEPS = np.uint32(0x9E3779B9), np.uint32(0xBB67AE85)


@jit
def philox(seed: Array, *counter: Any) -> tuple[Array, ...]:
    """The four output words for a counter of four broadcastable arrays."""
    x0, x1, x2, x3 = jnp.broadcast_arrays(*(jnp.asarray(x).astype(jnp.uint32) for x in counter))
    (k0, k1), (a, b) = seed, _MULTIPLIERS
    for _ in range(10):
        x0, x1, x2, x3 = (
            lax.bitwise_xor(lax.bitwise_xor(high_product(x2, b), x1), k0),
            lax.mul(x2, b),
            lax.bitwise_xor(lax.bitwise_xor(high_product(x0, a), x3), k1),
            lax.mul(x0, a),
        )
        k0, k1 = lax.add(k0, _KEY_STEPS[0]), lax.add(k1, _KEY_STEPS[1])
    return x0, x1, x2, x3


def high_product(a: Any, b: Any) -> Array:
    """The high word of a product of uint32."""
    if jax.device_count() == 1:  # This compiles sooner, but not at all for several devices.
        return lax.mulhi(a, b)
    with jax.enable_x64(True):
        product = lax.mul(*(lax.convert_element_type(x, np.uint64) for x in (a, b)))
        return lax.convert_element_type(lax.shift_right_logical(product, np.uint64(32)), np.uint32)


def is_key(x: Any) -> bool:
    return hasattr(x, "dtype") and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


def is_philox(x: Any) -> bool:
    return is_key(x) and jax.random.key_impl(x) in ("philox4x32", _PORTABLE)


def portable(x: Any) -> Any:
    """A Philox key as one with the same draws that compiles for several devices.

    JAX 0.10 cannot compile its own for more than one. Anything else is returned as it is.
    """
    return _with_impl(x, _PORTABLE) if jax.device_count() > 1 else x


def native(x: Any) -> Any:
    """The reverse of `portable`."""
    return _with_impl(x, "philox4x32")


def _with_impl(x: Any, impl: Any) -> Any:
    return jax.random.wrap_key_data(jax.random.key_data(x), impl=impl) if is_philox(x) else x


def _counter(shape: tuple[int, ...]) -> Array:
    if math.prod(shape) > 2**32:
        raise ValueError(f"a statistic may draw 2**32 values at once, but asks for shape {shape}")
    return jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)


def _split(words: Array, shape: tuple[int, ...]) -> Array:
    return jnp.stack(philox(words, 0, 0, 0, _counter(shape))[:2], axis=-1)


def _bits(words: Array, width: int, shape: tuple[int, ...]) -> Array:
    w0, w1, w2, w3 = philox(words, 0, _counter(shape), 0, 0)
    if width == 64:
        high, low = (w0 ^ w1, w2 ^ w3) if PHILOX_FOLDS_FOUR_WORDS else (w0, w1)
        return high.astype(jnp.uint64) << 32 | low.astype(jnp.uint64)
    return (w0 ^ w1 ^ w2 ^ w3).astype(f"uint{width}")


_PORTABLE = define_key_type(
    "portable_philox4x32",
    "pphx",
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl="philox4x32")),
    split=_split,
    bits=_bits,
    fold_in=lambda words, data: jnp.stack(philox(words, 0, 0, 0, data)[:2]),
)
