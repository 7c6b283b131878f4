"""Fields of traced models, whose methods are chosen at run time, and of many under `vmap`.

Left to `vmap`, a choice would run every method for every model, and each loop would copy its
tables at every turn. So the batch is taken whole: models with joint tables run side by side, and
any others one after another.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from inma_jax._core import loops
from inma_jax._core.contexts import standard_promotion, vary_alike, vary_over, varying_axes
from inma_jax._core.loops import block_cells, broadcast_batch, even_share
from inma_jax.model.inar import INAR
from inma_jax.model.inma import INMA
from inma_jax.sampling.engine.blocks import Shape, block_shape, in_blocks
from inma_jax.sampling.engine.inar_field import BurnIn
from inma_jax.sampling.engine.joint.chain import Chain, is_joint
from inma_jax.sampling.engine.joint.field import Trips, joint_sampler
from inma_jax.sampling.engine.joint.layout import JointTables, lay_out, most_entries
from inma_jax.sampling.engine.joint.traced import LEAST_CHUNK, build_into, room_for
from inma_jax.sampling.engine.methods import draw_by
from inma_jax.sampling.engine.plan import Method, Plan, as_float64, make_plan, methods_for
from inma_jax.sampling.engine.sources import source_for
from inma_jax.sampling.engine.words import Cells

# The room for each model of a group. One that needs more leaves other seats empty.
_USUAL_ENTRIES = 2**14


def draw_traced(model: INMA | INAR, burn_in: BurnIn | None, box: Cells) -> Array:
    """The box's counts, or -1 in every cell for a model that cannot be drawn."""

    @jax.custom_batching.custom_vmap
    @standard_promotion
    def batch(models: Any, seeds: Array, starts: Array) -> Array:
        """Axis 0 runs over models, and axis 1 over the seeds and starts of each."""
        return _draw_batch(box.shape, burn_in, *vary_alike((models, seeds, starts)))

    @batch.def_vmap
    @standard_promotion
    def rule(size: int, batched: Any, models: Any, *places: Array) -> tuple[Array, bool]:
        places = broadcast_batch(places, tuple(batched[1:]), size)
        if any(jax.tree.leaves(batched[0])):
            whole = broadcast_batch(models, batched[0], size), *places
            fields = batch(*jax.tree.map(lambda x: lax.collapse(x, 0, 2), whole))
            return fields.reshape(size, -1, *fields.shape[1:]), True
        fields = batch(models, *(lax.collapse(x.swapaxes(0, 1), 1, 3) for x in places))
        return fields.reshape(len(fields), size, -1, *box.shape).swapaxes(0, 1), True

    models = jax.tree.map(lambda x: x[None], model)
    return batch(models, box.seed[None, None], box.start[None, None])[0, 0]


def _draw_batch(
    shape: Shape, burn_in: BurnIn | None, models: Any, seeds: Array, starts: Array
) -> Array:
    first = jax.tree.map(lambda x: x[0], models)
    methods, done = methods_for(first), jnp.int32(0)
    fields = jnp.zeros((*seeds.shape[:2], *shape), jnp.int32)
    order = lax.iota(jnp.int32, len(seeds))
    if is_joint(first):
        plans = _mapped(make_plan)(models)
        small = plans.method == int(methods.pop(0))
        # Neighbours in this order need about as many passes and entries.
        order = jnp.argsort(jnp.where(small, plans.high, 2**30)).astype(jnp.int32)
        done = small.sum(dtype=jnp.int32)
        fields = _side_by_side(fields, models, seeds, starts, order, done)

    def using(method: Method, plan: Plan, model: Any, seeds: Array, starts: Array) -> Array:
        source = source_for(model, plan, method, lean=True)
        draw = functools.partial(draw_by, method, source, plan, model, burn_in)
        return _mapped(lambda seed, start: draw(Cells(seed, start, shape)))(seeds, starts)

    def add_model(turn: Array, fields: Array) -> Array:
        member = jax.tree.map(lambda x: x[order[turn]], (models, seeds, starts))
        plan = jax.tree.map(lambda x: x[order[turn]], plans) if is_joint(first) else None
        plan = plan or make_plan(member[0])
        branches: list[Callable[..., Array]] = [functools.partial(using, m) for m in methods]
        axes = varying_axes(member)
        branches.append(lambda *_: vary_over(axes, jnp.full(fields.shape[1:], -1, jnp.int32)))
        # For one model nothing else depends on the turn, so XLA would move the draw out of the
        # loop, and run it even where the loop has no turn.
        branch = jnp.where(turn >= done, plan.method - int(methods[0]), len(methods))
        part = lax.switch(branch, branches, plan, *member)
        return lax.dynamic_update_index_in_dim(fields, part, order[turn], 0)

    return loops.fori_loop(done, jnp.int32(len(seeds)), add_model, fields)


def _side_by_side(
    fields: Array, models: INMA, seeds: Array, starts: Array, order: Array, total: Array
) -> Array:
    """`fields` with those of the first `total` models in `order` written, a group at a time."""
    most = min(block_cells() // math.prod(fields.shape[1:]), block_cells() // _USUAL_ENTRIES)
    seats = even_share(len(fields), most)
    usual = _USUAL_ENTRIES << (seats - 1).bit_length()
    room = max(most_entries(math.prod(models.beta.shape[1:])), usual)
    # A CPU builds only what is needed, and an accelerator all at once.
    chunk = min(usual // 2, 4 * LEAST_CHUNK) if jax.default_backend() == "cpu" else room

    def add_group(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        done, fields, entries = state
        seat = lax.iota(jnp.int32, seats)
        members = order[jnp.minimum(done + seat, total - 1)]
        group, *places = jax.tree.map(lambda x: x[members], (models, seeds, starts))
        with jax.enable_x64(True):
            chains = _mapped(Chain.of)(as_float64(group))
            layouts = _mapped(lay_out)(chains.top, chains.used, chains.widths, chains.positions)
            needed = jnp.cumsum(room_for(layouts).sum(axis=1))
            # A model whose tables do not fit waits for the next group, with no passes in this.
            is_seated = (needed <= room) & (done + seat < total)
            layouts = jnp.where(is_seated[:, None, None], layouts, 0)
            entries, layouts = build_into(entries, chains, layouts, models.thinning, chunk)
        parts = _draw_group(fields.shape[2:], group, entries, layouts, chains.certain, *places)
        seated = is_seated.sum(dtype=jnp.int32)
        return done + seated, _place(fields, parts, members, seated), entries

    start = jnp.int32(0), fields, jnp.zeros((room, 2), jnp.uint32)
    return loops.while_loop(lambda state: state[0] < total, add_group, start)[1]


def _draw_group(shape: Any, models: INMA, entries: Array, *of_each: Array) -> Array:
    """`of_each` holds the models' layouts, certain positions, seeds and starts."""
    trips = Trips.of(JointTables(entries, *of_each[:2]))
    block = block_shape(shape, models.order, 2 * block_cells() // math.prod(of_each[2].shape[:2]))

    def one_model(layout: Array, certain: Array, seeds: Array, starts: Array) -> Array:
        tables = JointTables(entries, layout, certain)
        draw = joint_sampler(tables, models.thinning, models.order, trips)
        boxes = _mapped(lambda seed, start: in_blocks(draw, Cells(seed, start, shape), block))
        return boxes(seeds, starts)

    return _mapped(one_model)(*of_each)


def _place(fields: Array, parts: Array, members: Array, count: Array) -> Array:
    """`fields` with the first `count` parts written at the members' places."""

    def in_turn(fields: Array) -> Array:  # A CPU scatters element by element.
        def place(seat: Array, fields: Array) -> Array:
            return lax.dynamic_update_index_in_dim(fields, parts[seat], members[seat], 0)

        return loops.fori_loop(jnp.int32(0), count, place, fields)

    def at_once(fields: Array) -> Array:
        places = jnp.where(lax.iota(jnp.int32, len(parts)) < count, members, len(fields))
        return fields.at[places].set(parts, mode="drop")

    if len(fields) == 1:
        return parts
    return lax.platform_dependent(fields, cpu=in_turn, default=at_once)


def _mapped(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.vmap`, but for a batch of one, whose slices it would turn into gathers."""

    def mapped(*arguments: Any) -> Any:
        if len(jax.tree.leaves(arguments)[0]) > 1:
            return jax.vmap(function)(*arguments)
        alone = jax.tree.map(lambda x: lax.squeeze(x, (0,)), arguments)
        return jax.tree.map(lambda x: lax.expand_dims(x, (0,)), function(*alone))

    return mapped
