"""Fields in memory."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from inma_jax._core.checks import as_int, as_pair
from inma_jax._core.contexts import standard_promotion
from inma_jax.model.base import Model, as_model
from inma_jax.samplers.base import Sampler, draw_counts
from inma_jax.samplers.words import seed_from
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
) -> Array:
    """Draw int32 fields: one of `shape`, or `replicates` of them along a first axis.

    Replicate r depends on the key, r, the model and the shape alone, and a single field is
    replicate 0. Replicates spread over the local devices. A traced model that is out of range,
    or whose counts could overflow, gives -1 in every cell. Draws are integers, so `jax.grad`
    treats them as constants.

    Args:
        shape: rows and columns. A `Thinned` model has its own, so this may be left out.
        burn_in: for an INAR model, the rows and columns to draw and discard. The default leaves
            each cell within 1e-6 of the stationary law. A traced model gets up to 104 by
            default, and -1 in every cell if it needs more.

    >>> model = inma.INMA([[1.0, 0.4], [0.3, 0.7]], inma.Poisson(2.0))
    >>> inma.simulate(jax.random.key(0), model, (20, 30), replicates=5).shape
    (5, 20, 30)
    """
    seed, sampler, shape = seed_from(key), sampler_for(model, burn_in), shape_for(model, shape)
    total = 1 if replicates is None else as_replicates(replicates)
    whole = total, *shape
    parts = split_among_devices(whole, sampler.margin is not None, seed, model)
    require_room(sampler, total, shape, devices=math.prod(parts))
    tile = whole[0] // parts[0], whole[1] // parts[1], whole[2]
    start = np.zeros(3, np.int32)
    fields = on_devices(
        draw_counts, (tile,), parts, tile[:2], sampler.with_tables(seed), seed, start
    )
    fields = fields.reshape(shape) if replicates is None else fields
    return jax.device_put(fields) if isinstance(fields, np.ndarray) else fields


@standard_promotion
def sampler_for(model: Model, burn_in: Any = None) -> Sampler:
    """Check the model, and settle how it is drawn."""
    if as_model(model).batch_shape:
        model.check()
        raise ValueError(
            f"model is a batch of shape {model.batch_shape}; use jax.vmap to simulate each member"
        )
    return model.simplified().sampler(burn_in)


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
