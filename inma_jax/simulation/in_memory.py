"""Fields in memory."""

import math
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from inma_jax._core.checks import as_int, as_pair
from inma_jax._core.compilation import jit
from inma_jax._core.contexts import standard_promotion
from inma_jax._core.jax_internals import ON_ONE_CORE, to_device
from inma_jax._core.threads import is_loose_on_a_cpu
from inma_jax.model.base import Model, as_model
from inma_jax.samplers.base import Sampler, draw_tile
from inma_jax.samplers.direct import FEW_CELLS, DirectSampler
from inma_jax.samplers.words import Shape, as_key, key_or_seed
from inma_jax.simulation.choice import sampler_for
from inma_jax.simulation.devices import (
    STREAM_INSTEAD,
    on_devices,
    require_memory,
    split_among_devices,
)

_LONGEST_AXIS = 2**31 - 2**24


@standard_promotion
def simulate(
    key: Array,
    model: Model,
    shape: tuple[int, int] | None = None,
    replicates: int | None = None,
    *,
    burn_in: int | None = None,
    sampler: str = "auto",
) -> Array:
    """Draw int32 fields: one of `shape`, or `replicates` of them along a first axis.

    A batch of models gives ``(*batch, replicates, *shape)``, with independent fields for each
    member. Replicate r depends on the key, r, the model, its place in a batch, the shape and the
    `sampler` alone, and a single field is replicate 0. Replicates spread over the local devices.
    A traced model that is out of range, or whose counts could overflow, gives -1 in every cell of
    its own fields. Draws are integers, so `jax.grad` treats them as constants.

    Args:
        shape: rows and columns. A `Thinned` model has its own, so this may be left out.
        burn_in: for an INAR model, the rows and columns to draw and discard. The default leaves
            each cell within 1e-6 of the stationary law. A traced model gets up to 104 by
            default, and -1 in every cell if it needs more.
        sampler: ``"direct"`` builds no tables, which suits a model that draws few cells, as under
            your own `jax.vmap` over models. ``"tables"`` suits one that draws many. The two give
            different draws. ``"auto"`` takes the first for a batch of models, and for as many of
            one model's first replicates as have up to 2,048 cells in all.

    >>> model = inma.INMA([[1.0, 0.4], [0.3, 0.7]], inma.Poisson(2.0))
    >>> inma.simulate(jax.random.key(0), model, (20, 30), replicates=5).shape
    (5, 20, 30)
    >>> models = inma.INMA([[1.0, 0.4], [0.3, 0.7]], inma.Poisson([1.0, 2.0, 4.0]))
    >>> inma.simulate(jax.random.key(0), models, (20, 30)).shape
    (3, 20, 30)
    """
    asked = Request.of(key, model, shape, 1 if replicates is None else replicates, sampler, burn_in)
    key, chosen, shape, batch, _, total = asked
    result = *batch, *[total // math.prod(batch)] * (replicates is not None), *shape
    is_few = isinstance(chosen, DirectSampler) and math.prod(result) <= FEW_CELLS
    if is_few and jax.local_device_count() == 1:
        return _draw_few[is_loose_on_a_cpu((key, model))](result, chosen, key)
    seed, start = key_or_seed(key), np.zeros(3, np.int32)
    parts = split_among_devices((total, *shape), chosen.margin is not None, seed, model)
    require_room(chosen, total, shape, devices=parts[0] * parts[1])
    tile = total // parts[0], shape[0] // parts[1], shape[1]
    fields = on_devices(_counts, (tile,), parts, tile[:2], chosen.with_tables(seed), seed, start)
    fields = fields.reshape(result)
    return to_device(fields) if isinstance(fields, np.ndarray) else fields


def _in_one_program(shape: tuple[int, ...], sampler: Sampler, key: Array) -> Array:
    """Calling a program takes longer than drawing a few cells."""
    tile = math.prod(shape[:-2]), *shape[-2:]
    return draw_tile(tile, sampler, key_or_seed(key), np.zeros(3, np.int32)).reshape(shape)


# The options are for a CPU, outside any trace.
_draw_few = {
    False: jit(_in_one_program, static_argnums=0),
    True: jit(_in_one_program, static_argnums=0, compiler_options=ON_ONE_CORE),
}


def _counts(tile: Shape, sampler: Sampler, seed: Array, start: Any) -> Any:
    return sampler.counts(tile, seed, start)


class Request(NamedTuple):
    """The checked arguments that the ways of drawing share."""

    key: Array
    sampler: Sampler
    shape: tuple[int, int]
    batch: tuple[int, ...]
    first: int
    """Where the sampler's axis of replicates begins. In a batch it runs over the members too."""
    fields: int
    """How many there are in all."""

    @classmethod
    def of(
        cls,
        key: Array,
        model: Model,
        shape: Any,
        replicates: Any,
        sampler: str,
        burn_in: Any,
        first: Any = 0,
    ) -> Self:
        key, shape = as_key(key), shape_for(as_model(model), shape)
        first = as_int("first", first)
        each, batch = as_replicates(replicates, first), model.batch_shape
        if 0 in batch:
            raise ValueError(f"model is an empty batch, of shape {batch}")
        fields = as_replicates(each * math.prod(batch)) if batch else each
        chosen = sampler_for(model, shape, range(first, first + each), sampler, burn_in)
        return cls(key, chosen, shape, batch, 0 if batch else first, fields)


def as_shape(shape: Any) -> tuple[int, int]:
    pair = as_pair("shape", shape, minimum=1)
    if max(pair) > _LONGEST_AXIS:
        raise ValueError(f"shape must be at most {_LONGEST_AXIS:,} along each axis, but is {pair}")
    return pair


def shape_for(model: Model, shape: Any) -> tuple[int, int]:
    """`shape`, which for a model with a grid must be its own or None."""
    if model.shape is None:
        return as_shape(shape)
    if shape is not None and as_shape(shape) != model.shape:
        raise ValueError(
            f"shape must be {model.shape}, the shape of the {type(model).__name__} model's grid, "
            f"but is {as_shape(shape)}"
        )
    return model.shape


def as_replicates(replicates: Any, first: int = 0) -> int:
    number = as_int("replicates", replicates, minimum=1)
    if first + number > _LONGEST_AXIS:
        raise ValueError(
            f"replicates must be at most {_LONGEST_AXIS:,} for one key, but reach "
            f"{first + number:,}; split the key, and use monte_carlo to hold only a statistic"
        )
    return number


def require_room(
    sampler: Sampler,
    replicates: int,
    shape: tuple[int, int],
    advice: str = STREAM_INSTEAD,
    devices: int = 1,
) -> None:
    """Refuse fields too large for memory, with a message that ends in `advice`."""
    cells = replicates * math.prod(shape) // devices + sampler.working_cells(shape)
    request = f"holding {replicates:,} × {shape[0]:,} × {shape[1]:,} cells"
    require_memory(cells, request, advice, devices)
