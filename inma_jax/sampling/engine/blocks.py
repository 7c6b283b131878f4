"""Cutting a box of replicates, rows and columns into blocks, and drawing one after another."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from inma_jax._core import loops
from inma_jax._core.loops import even_share
from inma_jax.sampling.engine.words import WORDS_PER_COUNTER, Cells

Shape = tuple[int, int, int]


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
    draw: Callable[[Cells], Array],
    box: Cells,
    block: Shape,
    wanted: Array | None = None,
    dtype: Any = jnp.int32,
) -> Array:
    """The box's counts. If only the first `wanted` replicates are, the rest may be left at 0."""
    counts = tuple(math.ceil(whole / part) for whole, part in zip(box.shape, block, strict=True))
    if counts == (1, 1, 1):
        return draw(box).astype(dtype)
    # A last block that would overhang moves back and repeats some cells, except across the
    # columns, where it must stay aligned.
    canvas = (*box.shape[:2], counts[2] * block[2])

    def write(index: Array, out: Array) -> Array:
        offset: list[Array] = []
        for count, step, whole in reversed(list(zip(counts, block, canvas, strict=True))):
            index, place = lax.div(index, jnp.int32(count)), lax.rem(index, jnp.int32(count))
            offset.insert(0, lax.min(place * step, jnp.int32(whole - step)))
        part = draw(Cells(box.seed, box.start + jnp.stack(offset), block)).astype(dtype)
        return lax.dynamic_update_slice(out, part, offset, allow_negative_indices=False)

    layers = counts[0] if wanted is None else lax.div(wanted + (block[0] - 1), jnp.int32(block[0]))
    total = layers * (counts[1] * counts[2])
    out = loops.fori_loop(0, total, lambda i, x: write(jnp.int32(i), x), jnp.zeros(canvas, dtype))
    return out[..., : box.shape[2]]
