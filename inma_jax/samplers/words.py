"""Random words addressed by position.

Each word is Philox4x32-10 of the counter (row, column, replicate, stream). It cannot depend on
how the work is cut into chunks, tiles or devices, and tiles agree wherever they overlap.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core.compilation import jit, own_kernel
from inma_jax._core.contexts import any_sharding
from inma_jax._core.jax_internals import is_tracing
from inma_jax._numerics.philox import is_key, is_philox, philox, portable

WORDS_PER_COUNTER = 4

Shape = tuple[int, int, int]
"""Replicates, rows and columns."""

_MOST_LISTED = 2**13  # Counters whose places a program may hold as a constant.
_STATISTIC_STREAM = np.uint32(2**32 - 1)
_THREEFRY_PARITY = np.uint32(0x1BD11BDA)
_THREEFRY_ROTATIONS = np.array([[17, 29, 16, 24], [13, 15, 26, 6]], np.uint32)


class Tile(NamedTuple):
    """A rectangle of replicates, rows and columns. Flat values are in row-major order."""

    seed: Array
    """The two words of the Philox key."""
    start: Array
    """The first replicate, row and column. The column is a multiple of 4."""
    shape: Shape

    def grown(self, order: tuple[int, int]) -> "Tile":
        """The tile of the innovations that these cells see through a window of that order."""
        replicates, rows, columns = self.shape
        columns += order[1]
        shape = replicates, rows + order[0], columns + -columns % WORDS_PER_COUNTER
        return self._replace(shape=shape)

    def part_of(self, grid: Array) -> Array:
        """The entries of a whole grid at these rows and columns."""
        # A last tile may overhang the grid, and what it draws there is dropped.
        s, t = (self.start[axis] + lax.iota(jnp.int32, self.shape[axis]) for axis in (1, 2))
        return jnp.asarray(grid).at[s[:, None], t[None]].get(mode="clip")


def as_key(key: Array) -> Array:
    typed = is_key(key)
    raw = not typed and getattr(key, "dtype", None) == np.uint32 and key.ndim == 1
    if not (raw or (typed and key.ndim == 0)):
        raise ValueError(f"key must be one random key, such as jax.random.key(0), not {key!r}")
    return jax.random.wrap_key_data(key) if raw else key


def key_or_seed(key: Array) -> Array:
    """Outside a trace the usual kind of key stays as it is, and the program derives its seed."""
    key = as_key(key)
    is_usual = jax.random.key_impl(key) == "threefry2x32"
    return key if is_usual and not is_tracing() else seed_from(key)


def seed_from(key: Array) -> Array:
    """A Philox key derived from a user's key of any kind."""
    key = as_key(key)
    if jax.random.key_impl(key) == "threefry2x32":
        return _two_words(key)
    if is_philox(key):
        return _two_words(portable(key))
    return _two_words_key_by_key(key)


@jit
def _two_words(key: Array) -> Array:
    """Those of `jax.random.bits`, whose own Threefry is a loop of 80 kernels on a CPU."""
    if jax.random.key_impl(key) != "threefry2x32" or not jax.threefry_partitionable.value:
        return jax.random.bits(key, (2,), jnp.uint32)
    return own_kernel(_threefry, jax.random.key_data(key))


def _threefry(key: Array) -> Array:
    """Threefry2x32-20 of the counters (0, 0) and (0, 1), with each one's two words folded."""
    keys = [lax.broadcast(word, (2,)) for word in (*key, key[0] ^ key[1] ^ _THREEFRY_PARITY)]
    x0, x1 = keys[0], lax.add(keys[1], lax.iota(jnp.uint32, 2))
    for step in range(1, 6):
        for bits in _THREEFRY_ROTATIONS[step % 2]:
            x0 = lax.add(x0, x1)
            turned = lax.shift_left(x1, bits), lax.shift_right_logical(x1, 32 - bits)
            x1 = lax.bitwise_xor(x0, lax.bitwise_or(*turned))
        x0 = lax.add(x0, keys[step % 3])
        x1 = lax.add(lax.add(x1, keys[(step + 1) % 3]), np.uint32(step))
    return x0 ^ x1


# Under `vmap`, the rbg generators draw everything from the first key.
_two_words_key_by_key = jit(any_sharding(jax.custom_batching.sequential_vmap(_two_words)))


def cell_words(tile: Tile, stream: Any, beyond: int = 0) -> Array:
    """One word a cell, with each counter serving four neighbours in a row.

    At least `beyond` more words follow, from the next replicates.
    """
    counters = math.ceil((math.prod(tile.shape) + beyond) / WORDS_PER_COUNTER)

    def generate(seed: Array, start: Array, stream: Array) -> Array:
        place = _counter_places(tile.shape, WORDS_PER_COUNTER, counters)
        return _side_by_side(_words_at(seed, start, stream, WORDS_PER_COUNTER, place))

    return own_kernel(generate, tile.seed, tile.start, jnp.asarray(stream, jnp.uint32)).ravel()


def four_words(tile: Tile, stream: Any, cells: int) -> tuple[Array, ...]:
    """Four words for each of the first `cells` of the tile, which may run into the next replicates.

    They stay in registers if one kernel uses all four.
    """
    return _words_at(tile.seed, tile.start, stream, 1, _counter_places(tile.shape, 1, cells))


def words_by_cell(tile: Tile, stream: Any) -> Array:
    """Four words for each cell, by row, column and then replicate. Any tile will do."""
    replicates, rows, columns = tile.shape

    def generate(seed: Array, start: Array, stream: Array) -> Array:
        row, place = jnp.indices((rows, columns * replicates), jnp.int32)
        column, replicate = (f(place, np.int32(replicates)) for f in (lax.div, lax.rem))
        at = start[1] + row, start[2] + column, start[0] + replicate
        return _side_by_side(philox(seed, *at, stream))

    words = own_kernel(generate, tile.seed, tile.start, jnp.asarray(stream, jnp.uint32))
    return words.reshape(-1, WORDS_PER_COUNTER)


def cell_uniforms(tile: Tile, stream: Any, places: Array) -> tuple[Array, Array]:
    """Two float64 uniforms in (0, 1) for the cells at flat places in the tile. Needs x64."""

    def generate(seed: Array, start: Array, stream: Array, places: Array) -> Array:
        return _side_by_side(_words_at(seed, start, stream, 1, _places(tile.shape, 1, places)))

    counter = (jnp.asarray(x).astype(jnp.uint32) for x in (stream, places))
    return _uniforms(own_kernel(generate, tile.seed, tile.start, *counter))


def uniforms_by_cell(tile: Tile, stream: Any) -> tuple[Array, Array]:
    """The same for every cell, in the order of `words_by_cell`."""
    return _uniforms(words_by_cell(tile, stream))


def by_replicate(tile: Tile, values: Array) -> Array:
    """Values in the order of `words_by_cell`, as an array of the tile's shape."""
    return jnp.moveaxis(values.reshape(*tile.shape[1:], tile.shape[0]), -1, 0)


def statistic_keys(seed: Array, replicates: Array) -> Array:
    """A key for each replicate number, independent of the words that make its field."""
    words = philox(seed, 0, 0, replicates, _STATISTIC_STREAM)
    return jax.random.wrap_key_data(jnp.stack(words[:2], axis=-1), impl="philox4x32")


def _uniforms(words: Array) -> tuple[Array, Array]:
    def uniform(high: Array, low: Array) -> Array:
        return (high.astype(float) + ((low >> 12).astype(float) + 0.5) * 2.0**-20) * 2.0**-32

    return uniform(words[:, 0], words[:, 1]), uniform(words[:, 2], words[:, 3])


def _side_by_side(words: tuple[Array, ...]) -> Array:
    w0, w1, w2, w3 = (word[..., None] for word in words)
    lane = lax.broadcasted_iota(jnp.int32, (*words[0].shape, WORDS_PER_COUNTER), words[0].ndim)
    # Stacking would make XLA run the generator once for each of the four words.
    return jnp.where(lane < 2, jnp.where(lane == 0, w0, w1), jnp.where(lane == 2, w2, w3))


def _words_at(seed: Array, start: Array, stream: Any, step: int, place: Any) -> tuple[Array, ...]:
    """The words of the counters at a replicate, row and column counted from `start`."""
    start = lax.div(start, np.array([1, 1, step], np.int32)).astype(jnp.uint32)
    replicate, row, column = (start[axis] + place[axis] for axis in range(3))
    return philox(seed, row, column, replicate, stream)


def _places(shape: Shape, step: int, index: Array) -> tuple[Array, Array, Array]:
    """The replicate, row and column of a tile's counters, with one for every `step` cells."""
    line, column = _divide(index, shape[2] // step)
    return *_divide(line, shape[1]), column


def _counter_places(shape: Shape, step: int, counters: int) -> Any:
    """The same for the first counters. In a small tile, reading a constant beats dividing."""
    if counters > _MOST_LISTED:
        return _places(shape, step, lax.iota(jnp.uint32, counters))
    whole = counters, shape[1], shape[2] // step
    return [axis.astype(np.uint32) for axis in np.unravel_index(np.arange(counters), whole)]


def _divide(x: Array, by: int) -> tuple[Array, Array]:
    """`divmod` of uint32 values below 2**31, as a product: XLA will not fuse a division."""
    shift = 31 + (by - 1).bit_length()
    with jax.enable_x64(True):
        product = lax.mul(x.astype(jnp.uint64), np.uint64(-(-(1 << shift) // by)))
        quotient = lax.shift_right_logical(product, np.uint64(shift)).astype(jnp.uint32)
    return quotient, lax.sub(x, lax.mul(quotient, np.uint32(by)))
