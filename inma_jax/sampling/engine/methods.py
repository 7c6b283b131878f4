"""One model's counts by a method that is known."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from inma_jax._core.loops import block_cells, even_share
from inma_jax.model.inar import INAR
from inma_jax.model.inma import INMA
from inma_jax.sampling.engine.blocks import Shape, block_shape, in_blocks
from inma_jax.sampling.engine.inar_field import BurnIn, inar_sampler
from inma_jax.sampling.engine.inma_field import inma_sampler
from inma_jax.sampling.engine.plan import Method, Plan
from inma_jax.sampling.engine.pools import is_wide
from inma_jax.sampling.engine.wide_field import wide_sampler
from inma_jax.sampling.engine.words import Cells

# A wide window passes over its block many times, with four words for each cell.
_WIDE_SHRINK = 16


def draw_by(
    method: Method,
    source: Any,
    plan: Plan,
    model: INMA | INAR,
    burn_in: BurnIn | None,
    box: Cells,
    wanted: Array | None = None,
) -> Array:
    """The counts of a box, one thinning at a time, from what `source_for` gave."""
    cells = block_cells()
    if isinstance(model, INAR):
        assert burn_in is not None
        draw = inar_sampler(model, source, burn_in)
        diagonal = min(box.shape[1:]) + burn_in.room
        block = (even_share(box.shape[0], cells // 4 // diagonal), *box.shape[1:])
    elif is_wide(model):
        draw, block = wide_sampler(model, source, plan, method), _wide_block(box.shape, model.order)
    else:
        draw = inma_sampler(model, source, method)
        block = block_shape(box.shape, model.order, cells // 4)
    return in_blocks(draw, box, block, wanted, jnp.int32)


def _wide_block(shape: Shape, order: tuple[int, int]) -> Shape:
    # The margin takes little time beside the pools' draws, so only its memory counts.
    most, height, width = block_shape(shape, (0, 0), block_cells() // _WIDE_SHRINK)
    room = block_cells() // ((height + order[0]) * (width + order[1]))
    return even_share(shape[0], min(most, room)), height, width
