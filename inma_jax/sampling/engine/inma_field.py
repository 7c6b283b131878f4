"""A box of an INMA field: draw the innovations, thin them stage by stage, shift and add."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from inma_jax._core import loops
from inma_jax.model.inma import INMA
from inma_jax.sampling.engine.plan import Method, as_float64
from inma_jax.sampling.engine.sources import Source
from inma_jax.sampling.engine.words import Cells


def inma_sampler(model: INMA, source: Source, method: Method) -> Callable[[Cells], Array]:
    """The function that draws the counts of a box."""
    with jax.enable_x64(True):
        stages = model.thinning.stages(as_float64(model).beta.ravel())
        used = stages.used.astype(jnp.int32)
    certain = jnp.argsort(~stages.certain).astype(jnp.int32)
    q1, q2 = model.order

    def draw(box: Cells) -> Array:
        cells = box.grown(model.order)

        def seen_from(position: Array, counts: Array) -> Array:
            corner = jnp.int32(0), q1 - position // (q2 + 1), q2 - position % (q2 + 1)
            return lax.dynamic_slice(counts.reshape(cells.shape), corner, box.shape)

        def add_stage(stage: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            field, pool = state
            drawn = source.thin(cells, stage, pool)
            for position in stages.targets[stage]:
                field += jnp.where(position >= 0, seen_from(position, drawn), 0)
            return field, model.thinning.next_pool(pool, drawn)

        innovations = source.innovations(cells)
        field = loops.fori_loop(
            jnp.int32(1),
            jnp.sum(stages.certain, dtype=jnp.int32),
            lambda i, field: field + seen_from(certain[i], innovations),
            jnp.where(stages.certain.any(), seen_from(certain[0], innovations), 0),
        )
        field = loops.fori_loop(jnp.int32(0), used, add_stage, (field, innovations))[0]
        if method == Method.REJECTION:  # A law with no `draw` of its own gives -1.
            return jnp.where(jnp.any(innovations < 0), -1, field)
        return field

    return draw
