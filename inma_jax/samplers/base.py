"""What a sampler is, and how its tiles are cut into blocks and shared among a CPU's cores.

A model's `sampler` method checks the model and settles on the host all that can be settled there.
The sampler is a pytree, whose `draw` method is then compiled.
"""

import itertools
import math
import threading
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core import jax_internals, loops
from inma_jax._core.compilation import jit
from inma_jax._core.contexts import any_sharding, standard_promotion
from inma_jax._core.loops import even_share
from inma_jax._core.node import Node
from inma_jax._core.threads import is_loose_on_a_cpu, on_every_core
from inma_jax._numerics.philox import is_key
from inma_jax.samplers.words import WORDS_PER_COUNTER, Shape, Tile, seed_from

# XLA takes an array that is aligned like this as it is, and copies any other.
_ALIGNMENT = 64
_LARGEST_SCRATCH = 2**20


class Sampler(Node):
    """It draws the fields of one model. A subclass needs only `draw`."""

    thread_cells: ClassVar[int] = 2**15
    """About how many cells one core draws in a call."""

    def draw(self, tile: Tile, wanted: Array | None = None) -> Array:
        """The tile's counts, or -1 in every cell for a traced model that cannot be drawn.

        A count may depend on the seed and on its place alone, so that tiles agree where they
        overlap. With `wanted`, only that many of the replicates need be drawn, and the integers
        may be narrower than int32.
        """
        raise NotImplementedError

    @property
    def margin(self) -> tuple[int, int] | None:
        """The rows and columns that a tile draws beyond itself, or None if a field has no tiles."""
        return 0, 0

    @property
    def thread_dtype(self) -> Any:
        """A type that holds its counts."""
        return np.int32

    def with_tables(self, seed: Array) -> Self:
        """The same, with whatever takes long to build and can be kept between calls."""
        return self

    def working_cells(self, shape: tuple[int, int]) -> int:
        """How many cells it holds beside the fields."""
        return 0

    def counts(self, shape: Shape, seed: Array, start: Any) -> Any:
        """The counts from `start` = (replicate, row, column) on, whose column is a multiple of 4.

        `seed` is as from `key_or_seed`.
        On a CPU and outside any trace, each core draws tiles of its own and the host joins them in
        a NumPy array: XLA would share each small kernel among the cores, and wait for all after
        it. Those tiles have one shape for most numbers of replicates, so a new one seldom compiles.
        """
        if not (isinstance(start, np.ndarray) and is_loose_on_a_cpu((self, seed))):
            return draw_tile(shape, self, seed, start)
        counts, own = aligned(shape, np.int32), self.thread_tile(shape)
        corners = list(itertools.product(range(0, shape[0], own[0]), range(0, shape[1], own[1])))
        sampler = jax.tree.map(_placed, self) if len(corners) > 1 else self

        def draw(corner: tuple[int, int]) -> None:
            part = counts[corner[0] :, corner[1] :][: own[0], : own[1]]
            place = np.array(
                [start[0] + corner[0], start[1] + corner[1], start[2], len(part)], np.int32
            )
            scratch = _SCRATCH.take(own, self.thread_dtype)
            drawn = _draw_on_one_core(scratch, sampler, seed, place)
            part[...] = np.asarray(drawn)[: len(part), : part.shape[1]]
            _SCRATCH.keep(drawn)

        on_every_core(draw, corners)
        return counts

    def thread_tile(self, shape: Shape) -> Shape:
        """The part of a tile that one core draws in a call."""
        most, rows, columns = self._tile_of(shape, self.thread_cells)
        # Even one such tile would be too much work for a few fields.
        return min(most, 4 ** math.ceil(math.log(shape[0], 4))), rows, columns

    def _tile_of(self, shape: Shape, cells: int) -> Shape:
        _, rows, columns = shape
        most = max(cells // (rows * columns), 1)
        if self.margin is not None:
            rows = even_share(rows, max(cells // columns, 16 * (self.margin[0] + 1)))
        return most, rows, columns


@standard_promotion
@any_sharding
def _draw(
    shape: Shape, sampler: Sampler, seed: Array, start: Array, wanted: Array | None = None
) -> Array:
    # The barrier stops XLA from working on a constant model in its slow interpreter.
    sampler = lax.optimization_barrier(lax.stop_gradient(sampler))
    return sampler.draw(Tile(seed_from(seed) if is_key(seed) else seed, start, shape), wanted)


draw_tile = jit(_draw, static_argnums=0)


@jit(donate_argnums=0, keep_unused=True, compiler_options=jax_internals.ON_ONE_CORE)
def _draw_on_one_core(scratch: Array, sampler: Sampler, seed: Array, place: Array) -> Array:
    """`place` holds the start, and how many replicates are wanted."""
    return _draw(scratch.shape, sampler, seed, place[:3], place[3]).astype(scratch.dtype)


class _Scratch(threading.local):
    """A thread's last tile, whose memory the next takes over: new pages cost a fifth of a draw."""

    array: Array | None = None

    def take(self, shape: Shape, dtype: Any) -> Array:
        array, self.array = self.array, None
        if array is None or array.shape != shape or array.dtype != dtype:
            return jax_internals.to_device(np.zeros(shape, dtype))
        return array

    def keep(self, array: Array) -> None:
        self.array = array if array.size <= _LARGEST_SCRATCH else None


_SCRATCH = _Scratch()


def _placed(x: Any) -> Array:
    return x if isinstance(x, Array) else jax_internals.to_device(np.asarray(x))


def block_shape(shape: Shape, order: tuple[int, int], cells: int) -> Shape:
    """A block of about that many cells, with the margin that a window of that order needs."""
    replicates, rows, columns = shape
    # Each block draws a margin of innovations again, so it must be much larger than the window.
    height = min(rows, 16 * (order[0] + 1))
    width = even_share(columns, max(cells // height, 16 * (order[1] + 1)))
    if width < columns:
        width += -width % WORDS_PER_COUNTER
    padded = width + order[1] + WORDS_PER_COUNTER - 1
    height = even_share(rows, max(cells // padded, height))
    return even_share(replicates, cells // ((height + order[0]) * padded)), height, width


def in_blocks(
    draw: Callable[[Tile], Array],
    tile: Tile,
    block: Shape,
    wanted: Array | None = None,
    dtype: Any = jnp.int32,
) -> Array:
    """The tile's counts. If only the first `wanted` replicates are, the rest may be left at 0."""
    counts = tuple(math.ceil(whole / part) for whole, part in zip(tile.shape, block, strict=True))
    if counts == (1, 1, 1):
        return draw(tile).astype(dtype)
    # A last block that would overhang moves back and repeats some cells, except across the
    # columns, where it must stay aligned.
    canvas = (*tile.shape[:2], counts[2] * block[2])

    def write(index: Array, out: Array) -> Array:
        offset: list[Array] = []
        for count, step, whole in reversed(list(zip(counts, block, canvas, strict=True))):
            index, place = lax.div(index, jnp.int32(count)), lax.rem(index, jnp.int32(count))
            offset.insert(0, lax.min(place * step, jnp.int32(whole - step)))
        part = draw(Tile(tile.seed, tile.start + jnp.stack(offset), block)).astype(dtype)
        return lax.dynamic_update_slice(out, part, offset, allow_negative_indices=False)

    layers = counts[0] if wanted is None else lax.div(wanted + (block[0] - 1), jnp.int32(block[0]))
    total = layers * (counts[1] * counts[2])
    out = loops.fori_loop(0, total, lambda i, x: write(jnp.int32(i), x), jnp.zeros(canvas, dtype))
    return out[..., : tile.shape[2]]


def aligned(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """An array with any contents, which `jax.device_put` need not copy to a CPU."""
    size = np.dtype(dtype).itemsize * math.prod(shape)
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.__array_interface__["data"][0] % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)
