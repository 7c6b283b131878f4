"""Random words addressed by position.

Each word is Philox4x32-10 of the counter (row, column, replicate, stream). It cannot depend on
how the work is cut into chunks, tiles or devices, and tiles agree wherever they overlap.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

WORDS_PER_COUNTER = 4

_MULTIPLIERS = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_KEY_STEPS = np.uint64(0x9E3779B9), np.uint64(0xBB67AE85)
_HALF, _LOW_HALF = np.uint64(32), np.uint64(2**32 - 1)
_STATISTIC_STREAM = np.uint32(2**32 - 1)


class Cells(NamedTuple):
    """A box of cells, whose values are held flat in row-major order."""

    seed: Array
    """The two words of the Philox key."""
    start: Array
    """The first replicate, row and column. The column is a multiple of 4."""
    shape: tuple[int, int, int]
    """Replicates, rows and columns. The columns are a multiple of 4."""


def seed_from(key: Array) -> Array:
    """A Philox key derived from a user's key of any kind."""
    typed = hasattr(key, "dtype") and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    raw = hasattr(key, "dtype") and not typed and key.dtype == np.uint32 and key.ndim == 1
    if not (raw or (typed and key.ndim == 0)):
        raise ValueError(f"key must be one random key, such as jax.random.key(0), not {key!r}")
    return jax.random.bits(key, (2,), jnp.uint32)


@jax.jit
def philox(seed: Array, *counter: Any) -> tuple[Array, ...]:
    """The four output words for a counter of four broadcastable arrays."""
    # Words ride in the low halves of 64-bit lanes, where one instruction gives a whole product.
    with jax.enable_x64(True):
        words = (jnp.asarray(x).astype(jnp.uint32).astype(jnp.uint64) for x in counter)
        x0, x1, x2, x3 = jnp.broadcast_arrays(*words)
        k0, k1 = seed.astype(jnp.uint64)
        for _ in range(10):
            a = lax.mul(lax.bitwise_and(x0, _LOW_HALF), _MULTIPLIERS[0])
            b = lax.mul(lax.bitwise_and(x2, _LOW_HALF), _MULTIPLIERS[1])
            x0 = lax.bitwise_xor(lax.bitwise_xor(lax.shift_right_logical(b, _HALF), x1), k0)
            x2 = lax.bitwise_xor(lax.bitwise_xor(lax.shift_right_logical(a, _HALF), x3), k1)
            x1, x3 = b, a
            k0, k1 = lax.add(k0, _KEY_STEPS[0]), lax.add(k1, _KEY_STEPS[1])
        return tuple(x.astype(jnp.uint32) for x in (x0, x1, x2, x3))


def cell_words(cells: Cells, stream: Any) -> Array:
    """One word a cell, with each counter serving four neighbours in a row."""

    def generate(seed: Array, start: Array, stream: Array) -> Array:
        words = _words_at(Cells(seed, start, cells.shape), stream, WORDS_PER_COUNTER)
        w0, w1, w2, w3 = (word[..., None] for word in words)
        lane = jnp.arange(WORDS_PER_COUNTER, dtype=jnp.int32)[None, None]
        # Stacking would make XLA run the generator once for each of the four words.
        return jnp.where(lane < 2, jnp.where(lane == 0, w0, w1), jnp.where(lane == 2, w2, w3))

    return own_kernel(generate, cells.seed, cells.start, jnp.asarray(stream, jnp.uint32)).ravel()


def cell_uniforms(cells: Cells, stream: Any) -> tuple[Array, Array]:
    """Two float64 uniforms in (0, 1) for each cell. Needs x64."""
    w0, w1, w2, w3 = (word.ravel() for word in _words_at(cells, stream, 1))

    def uniform(high: Array, low: Array) -> Array:
        return (high.astype(float) + ((low >> 12).astype(float) + 0.5) * 2.0**-20) * 2.0**-32

    return uniform(w0, w1), uniform(w2, w3)


def statistic_keys(seed: Array, replicates: Array) -> Array:
    """A key for each replicate number, independent of the words that make its field."""
    words = philox(seed, 0, 0, replicates, _STATISTIC_STREAM)
    return jax.random.wrap_key_data(jnp.stack(words[:2], axis=-1), impl="philox4x32")


def own_kernel(function: Callable[..., Array], *arguments: Any) -> Array:
    """``function(*arguments)``, kept apart from its neighbours on a CPU.

    XLA's CPU backend copies the generator into each loop that reads its words, and then
    vectorises none of them. It drops `optimization_barrier` before it fuses, but it never fuses
    across a conditional. A GPU gains from the fusion and would stall on the conditional.
    """
    function = jax.jit(function)

    def apart(*arguments: Any) -> Array:
        result = jax.eval_shape(function, *arguments)
        always = lax.optimization_barrier(jnp.asarray(True))
        return lax.cond(always, function, lambda *_: jnp.zeros_like(result), *arguments)

    return lax.platform_dependent(*arguments, cpu=apart, default=function)


def _words_at(cells: Cells, stream: Any, step: int) -> tuple[Array, ...]:
    replicates, rows, columns = cells.shape
    index, width = lax.iota(jnp.int32, rows * columns // step), np.int32(columns // step)
    row, column = lax.div(index, width), lax.rem(index, width)

    def one_field(replicate: Array) -> tuple[Array, ...]:
        at = cells.start[1] + row, cells.start[2] // step + column
        return philox(cells.seed, *at, replicate, stream)

    return jax.vmap(one_field)(cells.start[0] + lax.iota(jnp.int32, replicates))
