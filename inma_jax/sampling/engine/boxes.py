"""The compiled sampler: any box of replicates, rows and columns, for one model."""

import jax.numpy as jnp
from jax import Array, lax

from inma_jax._core.compilation import jit
from inma_jax._core.contexts import any_sharding, standard_promotion
from inma_jax._core.loops import block_cells
from inma_jax.model.base import Model
from inma_jax.model.inar import INAR
from inma_jax.model.inma import INMA
from inma_jax.model.thinned import Thinned
from inma_jax.sampling.engine.blocks import Shape, block_shape, in_blocks
from inma_jax.sampling.engine.joint.field import Trips, joint_sampler
from inma_jax.sampling.engine.joint.layout import JointTables
from inma_jax.sampling.engine.methods import draw_by
from inma_jax.sampling.engine.recipes import Recipe
from inma_jax.sampling.engine.sources import source_for
from inma_jax.sampling.engine.thinned_field import added_counts, kept_sampler, plus
from inma_jax.sampling.engine.traced_models import draw_traced
from inma_jax.sampling.engine.words import Cells

# A core that has a piece to itself is fastest on blocks that stay in its own cache.
_PIECE_BLOCK = 2**13
# Inversion runs until its slowest cell ends, so it gains from small blocks.
_KEEP_SHRINK = 128


@standard_promotion
@any_sharding
def _draw(
    shape: Shape,
    recipe: Recipe,
    model: Model,
    seed: Array,
    start: Array,
    wanted: Array | None = None,
) -> Array:
    """The counts from `start` = (replicate, row, column) on, whose column is a multiple of 4.

    With `wanted`, the box is a piece for the host to assemble: only that many of its replicates
    need be drawn, and its integers may be narrower than int32.
    """
    # The barrier stops XLA from working on a constant model in its slow interpreter.
    recipe, model = lax.optimization_barrier((recipe, lax.stop_gradient(model)))
    box = Cells(seed, start, shape)
    fields = _draw_field(recipe, model.field, box, wanted)
    if not isinstance(model, Thinned):
        return fields
    block = block_shape(shape, (0, 0), block_cells() // _KEEP_SHRINK)
    fields = jnp.pad(fields.astype(jnp.int32), ((0, 0), (0, 0), (0, -shape[2] % block[2])))
    kept, added = kept_sampler(model.keep, fields, start), model.added

    def draw(part: Cells) -> Array:
        return kept(part) if added is None else plus(kept(part), added_counts(added, part))

    return in_blocks(draw, box, block, wanted)


draw_box = jit(_draw, static_argnums=0)
draw_piece = jit(
    _draw,
    static_argnums=0,
    compiler_options={"xla_disable_hlo_passes": "cpu-parallel-task-assigner"},
)
"""The same for one core, outside any trace. Sharing its small kernels can double their time."""


def _draw_field(recipe: Recipe, model: INMA | INAR, box: Cells, wanted: Array | None) -> Array:
    if isinstance(recipe.tables, JointTables) and isinstance(model, INMA):
        trips = recipe.trips or Trips.of(recipe.tables)
        draw = joint_sampler(recipe.tables, model.thinning, model.order, trips)
        cells, dtype = (block_cells(), jnp.int32) if wanted is None else (_PIECE_BLOCK, jnp.uint16)
        return in_blocks(draw, box, block_shape(box.shape, model.order, cells), wanted, dtype)
    if recipe.method is None or recipe.plan is None:
        return draw_traced(model, recipe.burn_in, box)
    source = recipe.tables or source_for(model, recipe.plan, recipe.method)
    return draw_by(recipe.method, source, recipe.plan, model, recipe.burn_in, box, wanted)
