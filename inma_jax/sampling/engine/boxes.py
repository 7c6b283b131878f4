"""The compiled sampler: any box of replicates, rows and columns, for one model."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from inma_jax._core import loops
from inma_jax._core.batches import block_cells, broadcast_batch, even_share
from inma_jax._core.checks import is_traced
from inma_jax._core.contexts import (
    any_sharding,
    concretely,
    standard_promotion,
    vary_over,
    varying_axes,
)
from inma_jax.model.fields import INAR, INMA, Model, Thinned, check_model
from inma_jax.model.innovations.base import Innovations
from inma_jax.sampling.engine.inar_field import BurnIn, choose_burn_in, inar_sampler
from inma_jax.sampling.engine.inma_field import inma_sampler
from inma_jax.sampling.engine.plan import Method, Plan, make_plan, methods_for
from inma_jax.sampling.engine.pools import is_wide
from inma_jax.sampling.engine.thinned_field import kept_sampler
from inma_jax.sampling.engine.wide_field import wide_sampler
from inma_jax.sampling.engine.words import WORDS_PER_COUNTER, Cells

Shape = tuple[int, int, int]

# A rejection loop runs until its slowest cell ends, so it gains from small blocks.
_REJECTION_SHRINK = 128
# A wide window passes over its block many times, with four words for each cell.
_WIDE_SHRINK = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Recipe:
    """What is settled before compiling. A traced field gets its plan and method at run time."""

    plan: Plan | None
    method: Method | None = dataclasses.field(metadata={"static": True})
    burn_in: BurnIn | None = dataclasses.field(metadata={"static": True})


@standard_promotion
def prepare(model: Model, burn_in: Any = None) -> Recipe:
    """Check the model, and settle what can be settled before compiling."""
    check_model(model)
    if model.batch_shape:
        raise ValueError(
            f"model is a batch of shape {model.batch_shape}; use jax.vmap to simulate each member"
        )
    if burn_in is not None and not isinstance(model, INAR):
        raise ValueError("burn_in is for INAR models: an INMA field is exact without one")
    burn_in = choose_burn_in(model, burn_in) if isinstance(model, INAR) else None
    field = model.field if isinstance(model, Thinned) else model
    if is_traced(field):
        return Recipe(None, None, burn_in)
    with concretely():  # On the host, the plan is bound to no device or mesh.
        plan = jax.device_get(make_plan(field))
    method = Method(int(plan.method))
    if method == Method.NONE:
        raise ValueError(f"counts could overflow int32 (2,147,483,647) under {field!r}")
    if method == Method.REJECTION and type(field.innovations).draw is Innovations.draw:
        raise ValueError(
            f"{field.innovations!r} needs a draw method for counts above 2**20, or too large for "
            "the tables of a wide window"
        )
    return Recipe(plan, method, burn_in)


@functools.partial(jax.jit, static_argnums=0)
@standard_promotion
@any_sharding
def draw_box(shape: Shape, recipe: Recipe, model: Model, seed: Array, start: Array) -> Array:
    """The counts from `start` = (replicate, row, column) on, whose column is a multiple of 4."""
    # The barrier stops XLA from building a constant model's tables in its slow interpreter.
    recipe, model = lax.optimization_barrier((recipe, lax.stop_gradient(model)))
    if not isinstance(model, Thinned):
        return _draw_field(shape, recipe, model, seed, start)
    fields = _draw_field(shape, recipe, model.field, seed, start)
    block = _block_shape(shape, (0, 0), block_cells() // _REJECTION_SHRINK)
    fields = jnp.pad(fields, ((0, 0), (0, 0), (0, -shape[2] % block[2])))
    return _in_blocks(kept_sampler(model.keep, fields, start), Cells(seed, start, shape), block)


def _draw_field(
    shape: Shape, recipe: Recipe, model: INMA | INAR, seed: Array, start: Array
) -> Array:
    def using(method: Method, plan: Plan, model: INMA | INAR, seed: Array, start: Array) -> Array:
        cells = block_cells() // (_REJECTION_SHRINK if method == Method.REJECTION else 1)
        if isinstance(model, INAR):
            assert recipe.burn_in is not None
            draw = inar_sampler(model, plan, method, recipe.burn_in)
            diagonal = min(shape[1:]) + recipe.burn_in.room
            block = (even_share(shape[0], cells // 4 // diagonal), *shape[1:])
        elif is_wide(model):
            draw, block = wide_sampler(model, plan, method), _wide_block(shape, model.order, cells)
        else:
            draw, block = inma_sampler(model, plan, method), _block_shape(shape, model.order, cells)
        return _in_blocks(draw, Cells(seed, start, shape), block)

    if recipe.method is not None and recipe.plan is not None:
        return using(recipe.method, recipe.plan, model, seed, start)

    @standard_promotion
    def at_run_time(model: INMA | INAR, seed: Array, start: Array) -> Array:
        plan, methods = make_plan(model), methods_for(model)
        branches: list[Callable[..., Array]] = [functools.partial(using, m) for m in methods]
        axes = varying_axes((model, seed, start))
        branches.append(lambda *_: vary_over(axes, jnp.full(shape, -1, jnp.int32)))
        return lax.switch(plan.method - int(methods[0]), branches, plan, model, seed, start)

    return _one_model_at_a_time(at_run_time)(model, seed, start)


def _one_model_at_a_time(function: Callable[..., Array]) -> Callable[..., Array]:
    """Loop over models under `vmap`, where a switch would run every method for every model."""
    looped = jax.custom_batching.custom_vmap(function)

    @looped.def_vmap
    @standard_promotion
    def rule(size: int, batched: Any, *arguments: Any) -> tuple[Array, bool]:
        if not any(jax.tree.leaves(batched[0])):
            axes = (None, *(0 if flag else None for flag in batched[1:]))
            return _one_model_at_a_time(jax.vmap(function, axes))(*arguments), True
        whole = broadcast_batch(arguments, tuple(batched), size)
        return lax.map(lambda member: looped(*member), whole), True

    return looped


def _block_shape(shape: Shape, order: tuple[int, int], cells: int) -> Shape:
    replicates, rows, columns = shape
    # Each block draws a margin of innovations again, so it must be much larger than the window.
    height = min(rows, 16 * (order[0] + 1))
    width = even_share(columns, max(cells // height, 16 * (order[1] + 1)))
    if width < columns:
        width += -width % WORDS_PER_COUNTER
    padded = width + order[1] + WORDS_PER_COUNTER - 1
    height = even_share(rows, max(cells // padded, height))
    return even_share(replicates, cells // ((height + order[0]) * padded)), height, width


def _wide_block(shape: Shape, order: tuple[int, int], cells: int) -> Shape:
    # The margin takes little time beside the pools' draws, so only its memory counts.
    most, height, width = _block_shape(shape, (0, 0), min(cells, block_cells() // _WIDE_SHRINK))
    room = block_cells() // ((height + order[0]) * (width + order[1]))
    return even_share(shape[0], min(most, room)), height, width


def _in_blocks(draw: Callable[[Cells], Array], box: Cells, block: Shape) -> Array:
    counts = tuple(math.ceil(whole / part) for whole, part in zip(box.shape, block, strict=True))
    if counts == (1, 1, 1):
        return draw(box)
    # A last block that would overhang moves back and repeats some cells, except across the
    # columns, where it must stay aligned.
    canvas = (*box.shape[:2], counts[2] * block[2])
    last = jnp.array(canvas, jnp.int32) - jnp.array(block, jnp.int32)

    def write(index: Array, out: Array) -> Array:
        place = jnp.stack(jnp.unravel_index(index, counts)).astype(jnp.int32)
        offset = jnp.minimum(place * jnp.array(block, jnp.int32), last)
        part = draw(Cells(box.seed, box.start + offset, block))
        return lax.dynamic_update_slice(out, part, tuple(offset), allow_negative_indices=False)

    out = loops.fori_loop(0, math.prod(counts), write, jnp.zeros(canvas, jnp.int32))
    return out[..., : box.shape[2]]
