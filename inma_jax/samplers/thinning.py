"""Samplers that draw innovations and thin them, and how each chooses its method.

A concrete model's method is chosen on the host, and its tables are kept between calls. A traced
model's is chosen at run time. Left to `vmap`, that choice would run every method for every model,
and each loop would copy its tables at every turn, so a batch of models is taken whole.
"""

from __future__ import annotations

import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core import loops
from inma_jax._core.checks import is_traced
from inma_jax._core.compilation import jit
from inma_jax._core.contexts import standard_promotion, vary_alike, vary_over, varying_axes
from inma_jax._core.jax_internals import concretely
from inma_jax._core.loops import block_cells, broadcast_batch
from inma_jax.samplers.base import Sampler, block_shape, in_blocks
from inma_jax.samplers.tables import (
    NEVER,
    CountBounds,
    Method,
    Source,
    as_float64,
    innovation_range,
    method_for,
    source_for,
    upper_bound,
)
from inma_jax.samplers.words import (
    Shape,
    Tile,
)

if TYPE_CHECKING:
    from inma_jax.model.inma import INMA


Result = TypeVar("Result")

MOST_BYTES = 2**28
"""Of tables that are kept between calls."""
# Counting this much for each entry bounds their number too.
_LEAST_BYTES = 2**18
_LOCK = threading.Lock()


class ThinningSampler(Sampler):
    """A subclass gives `count_bounds`, `source` and `draw_from`.

    The program works out at run time whatever is None here.
    """

    model: Any
    bounds: Any = None
    method: Method | None = None
    tables: Any = None

    _static: ClassVar[tuple[str, ...]] = ("method",)
    methods: ClassVar[tuple[Method, ...]] = Method.TABLE, Method.DIGITS, Method.REJECTION
    """Those that a traced model compiles. The first also stands in for any before it."""

    def count_bounds(self) -> Any:
        """Their method is NONE for a bad model, and where a count could overflow."""
        raise NotImplementedError

    def source(self, method: Method, bounds: Any, lean: bool = False) -> Any:
        """Build the tables."""
        raise NotImplementedError

    def draw_from(
        self, source: Any, method: Method, bounds: Any, tile: Tile, wanted: Array | None = None
    ) -> Array:
        raise NotImplementedError

    @classmethod
    def of(cls, model: Any, **options: Any) -> Self:
        """Check the model, and choose its method."""
        model.check()
        sampler = cls._of(model, **options)
        if is_traced(model):
            return sampler
        settled = sampler._replace(**_settled(sampler))
        _require_method(model, settled.method)
        return settled

    @classmethod
    def without_tables(cls, model: Any, **options: Any) -> Self:
        """For one model or a batch, by rejection. A law with no `draw` needs tables after all."""
        method = Method.REJECTION if model.innovations._has_draw() else Method.DIGITS
        sampler = cls._of(model, method=method, **options)
        if not is_traced(model):
            with concretely():
                methods = np.asarray(_methods_of_batch(len(model.batch_shape), sampler))
            worst = np.unravel_index(methods.argmax(), methods.shape)
            member = jax.tree.map(lambda x: np.asarray(x)[worst], model)
            _require_method(member, methods[worst], [int(i) for i in worst])
        return sampler

    @classmethod
    def _of(cls, model: Any, **values: Any) -> Self:
        unknown = {field.name: None for field in dataclasses.fields(cls)}
        return cls.unchecked(**unknown | values | {"model": model})

    def settle(self) -> dict[str, Any]:
        """The attributes that follow from a concrete model."""
        bounds = jax.tree.map(np.asarray, compiled_bounds(self))
        return {"bounds": bounds, "method": Method(int(bounds.method))}

    def with_tables(self, seed: Array) -> Self:
        if must_stay_on_host(seed) or self.bounds is None or self.method == Method.REJECTION:
            return self
        return self._replace(tables=_source_on_device(self, jax.default_device.value))

    def draw(self, tile: Tile, wanted: Array | None = None) -> Array:
        if self.method is None:
            return self._draw_traced(tile)
        if self.bounds is not None:
            source = self.tables or self.source(self.method, self.bounds)
            return self.draw_from(source, self.method, self.bounds, tile, wanted)
        bounds = self.count_bounds()
        valid = bounds.method <= int(self.method)
        bounds = jax.tree.map(lambda x: jnp.where(valid, x, 0), bounds)
        source = self.source(self.method, bounds, lean=True)
        return jnp.where(valid, self.draw_from(source, self.method, bounds, tile, wanted), -1)

    def _draw_traced(self, tile: Tile) -> Array:
        @jax.custom_batching.custom_vmap
        @standard_promotion
        def batch(samplers: Self, seeds: Array, starts: Array) -> Array:
            samplers, seeds, starts = vary_alike((samplers, seeds, starts))
            return samplers.draw_batch(tile.shape, seeds, starts)

        @batch.def_vmap
        @standard_promotion
        def rule(size: int, batched: Any, samplers: Self, *places: Array) -> tuple[Array, bool]:
            places = broadcast_batch(places, tuple(batched[1:]), size)
            if any(jax.tree.leaves(batched[0])):
                whole = broadcast_batch(samplers, batched[0], size), *places
                fields = batch(*jax.tree.map(lambda x: lax.collapse(x, 0, 2), whole))
                return fields.reshape(size, -1, *fields.shape[1:]), True
            fields = batch(samplers, *(lax.collapse(x.swapaxes(0, 1), 1, 3) for x in places))
            return fields.reshape(len(fields), size, -1, *tile.shape).swapaxes(0, 1), True

        samplers = jax.tree.map(lambda x: x[None], self)
        return batch(samplers, tile.seed[None, None], tile.start[None, None])[0, 0]

    def draw_batch(self, shape: Shape, seeds: Array, starts: Array) -> Array:
        """Axis 0 runs over traced models, and axis 1 over the seeds and starts of each."""
        fields = jnp.zeros((*seeds.shape[:2], *shape), jnp.int32)
        order = lax.iota(jnp.int32, len(seeds))
        return self.draw_in_turn(fields, seeds, starts, order, jnp.int32(0), self.methods)

    def draw_in_turn(
        self,
        fields: Array,
        seeds: Array,
        starts: Array,
        order: Array,
        first: Array,
        methods: tuple[Method, ...],
        all_bounds: Any = None,
    ) -> Array:
        """`fields` with those of the models in `order` written, from the `first` of them on."""

        def using(method: Method, bounds: Any, one: Self, seeds: Array, starts: Array) -> Array:
            draw = functools.partial(
                one.draw_from, one.source(method, bounds, True), method, bounds
            )
            return mapped(lambda *place: draw(Tile(*place, fields.shape[2:])))(seeds, starts)  # type: ignore[call-arg]

        def add_model(turn: Array, fields: Array) -> Array:
            bounds, *member = jax.tree.map(
                lambda x: x[order[turn]], (all_bounds, self, seeds, starts)
            )
            bounds = bounds or compiled_bounds(member[0])
            branches: list[Callable[..., Array]] = [functools.partial(using, m) for m in methods]
            axes = varying_axes(member)
            branches.append(lambda *_: vary_over(axes, jnp.full(fields.shape[1:], -1, jnp.int32)))
            # For one model nothing else depends on the turn, so XLA would move the draw out of the
            # loop, and run it even where the loop has no turn.
            branch = jnp.where(turn >= first, bounds.method - int(methods[0]), len(methods))
            part = lax.switch(branch, branches, bounds, *member)
            return lax.dynamic_update_index_in_dim(fields, part, order[turn], 0)

        return loops.fori_loop(first, jnp.int32(len(seeds)), add_model, fields)


class StagedSampler(ThinningSampler):
    """An INMA field by equation (1): draw the innovations, thin them, shift and add.

    The coupling gives the thinnings of one innovation as `Stages`, one binomial after another.
    """

    @property
    def margin(self) -> tuple[int, int]:
        return self.model.order

    def count_bounds(self) -> CountBounds:
        valid = self.model.is_valid()
        with jax.enable_x64(True):
            model = as_float64(self.model)
            low, high = innovation_range(model.innovations)
            method = jnp.where(valid & fits_int32(model), method_for(high), int(Method.NONE))
            return CountBounds.of(method, low, high, low if model.thinning.keeps_pool else 0, high)

    def source(self, method: Method, bounds: CountBounds, lean: bool = False) -> Source:
        with jax.enable_x64(True):
            exact = as_float64(self.model)
            stages = exact.thinning.stages(exact.beta.ravel())
            used = stages.used.astype(jnp.int32)
            return source_for(method, exact.innovations, stages.rates, used, bounds, lean)

    def draw_from(
        self,
        source: Source,
        method: Method,
        bounds: CountBounds,
        tile: Tile,
        wanted: Array | None = None,
    ) -> Array:
        model = self.model
        with jax.enable_x64(True):
            stages = model.thinning.stages(as_float64(model).beta.ravel())
            used = stages.used.astype(jnp.int32)
        certain = jnp.argsort(~stages.certain).astype(jnp.int32)
        q1, q2 = model.order

        def draw(block: Tile) -> Array:
            grown = block.grown(model.order)

            def seen_from(position: Array, counts: Array) -> Array:
                corner = jnp.int32(0), q1 - position // (q2 + 1), q2 - position % (q2 + 1)
                return lax.dynamic_slice(counts.reshape(grown.shape), corner, block.shape)

            def add_stage(stage: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
                field, pool = state
                drawn = source.thin(grown, stage, pool)
                for position in stages.targets[stage]:
                    field += jnp.where(position >= 0, seen_from(position, drawn), 0)
                return field, model.thinning.next_pool(pool, drawn)

            innovations = source.innovations(grown)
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

        return in_blocks(draw, tile, block_shape(tile.shape, (q1, q2), block_cells() // 4), wanted)


def fits_int32(model: INMA) -> Array:
    """Whether no run will meet a count that overflows. Needs x64."""
    innovation = upper_bound(model.innovations.cgf, NEVER)
    centre = innovation * jnp.sum(model.beta)
    # Thinning adds at most ten standard deviations to that.
    return jnp.maximum(innovation, centre + 10 * jnp.sqrt(centre)) < 2**31


@jit
def compiled_bounds(sampler: ThinningSampler) -> Any:
    return sampler.count_bounds()


@jit(static_argnums=0)
def _methods_of_batch(axes: int, sampler: ThinningSampler) -> Array:
    return loops.over_axes(lambda one: one.count_bounds().method, axes)(sampler)


def _require_method(model: Any, method: Any, index: list[int] | None = None) -> None:
    where = f", at index {index} of the batch" if index else ""
    if method == Method.NONE:
        raise ValueError(f"counts could overflow int32 (2,147,483,647) under {model!r}{where}")
    if method == Method.REJECTION and not model.innovations._has_draw():
        raise ValueError(
            f"{model.innovations!r} needs a draw method for counts above 2**20, or too large for "
            f"the tables of a wide window{where}"
        )


def must_stay_on_host(seed: Array) -> bool:
    """In a trace or under a mesh, an array on a device would not be free to go where it is used."""
    return is_traced(seed) or not jax.sharding.get_abstract_mesh().empty


def mapped(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.vmap`, but for a batch of one, whose slices it would turn into gathers."""

    def mapped(*arguments: Any) -> Any:
        if len(jax.tree.leaves(arguments)[0]) > 1:
            return jax.vmap(function)(*arguments)
        alone = jax.tree.map(lambda x: lax.squeeze(x, (0,)), arguments)
        return jax.tree.map(lambda x: lax.expand_dims(x, (0,)), function(*alone))

    return mapped


def cached(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function` of a sampler and of hashable values, which runs once while its result is used."""

    @functools.wraps(function)
    def remembering(sampler: ThinningSampler, *rest: Hashable) -> Result:
        arrays, structure = jax.tree.flatten(sampler.model._on_host())
        values = ((x.dtype, x.shape, x.tobytes()) for x in arrays)
        key = function, type(sampler), structure, *values, *rest
        with _LOCK:
            result = cache().get(key)
        if result is None:
            with concretely():
                result = function(sampler, *rest)
            if _size(result) <= MOST_BYTES:
                with _LOCK:
                    cache()[key] = result
        return result

    return remembering


@functools.cache
def cache() -> Any:
    import cachetools

    return cachetools.LRUCache(MOST_BYTES, _size)


def _size(value: Any) -> int:
    return max(sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(value)), _LEAST_BYTES)


@cached
def _settled(sampler: ThinningSampler) -> dict[str, Any]:
    return sampler.settle()


@cached
def _source_on_device(sampler: ThinningSampler, _: Any) -> Any:
    # By way of the host, so that the tables are bound to no device.
    return _compiled_source(jax.tree.map(np.asarray, sampler))


@jit
def _compiled_source(sampler: ThinningSampler) -> Any:
    assert sampler.method is not None
    return sampler.source(sampler.method, sampler.bounds)
