"""Fields in memory."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from inma_jax._core.checks import as_int, as_pair
from inma_jax._core.contexts import standard_promotion
from inma_jax.model.base import Model
from inma_jax.model.inar import INAR
from inma_jax.model.thinned import Thinned
from inma_jax.sampling.engine.devices import on_devices, split_among_devices
from inma_jax.sampling.engine.memory import STREAM_INSTEAD, require_memory
from inma_jax.sampling.engine.pieces import draw_counts
from inma_jax.sampling.engine.recipes import Recipe, prepare, with_tables
from inma_jax.sampling.engine.words import seed_from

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
    model = model.simplified()
    seed, recipe, shape = seed_from(key), prepare(model, burn_in), shape_for(model, shape)
    total = 1 if replicates is None else as_replicates(replicates)
    whole = total, *shape
    parts = split_among_devices(whole, not isinstance(model, INAR), seed, model)
    require_room(recipe, total, shape, devices=math.prod(parts))
    recipe = with_tables(recipe, model, seed)
    box = whole[0] // parts[0], whole[1] // parts[1], whole[2]
    start = np.zeros(3, np.int32)
    fields = on_devices(draw_counts, (box,), parts, box[:2], recipe, model, seed, start)
    fields = fields.reshape(shape) if replicates is None else fields
    return jax.device_put(fields) if isinstance(fields, np.ndarray) else fields


def as_shape(shape: Any) -> tuple[int, int]:
    pair = as_pair("shape", shape, minimum=1)
    if max(pair) > _LONGEST_AXIS:
        raise ValueError(f"shape must be at most {_LONGEST_AXIS:,} along each axis, but is {pair}")
    return pair


def shape_for(model: Model, shape: Any) -> tuple[int, int]:
    """`shape`, which for a `Thinned` model must be its own or None."""
    if not isinstance(model, Thinned):
        return as_shape(shape)
    if shape is not None and as_shape(shape) != model.shape:
        raise ValueError(
            f"shape must be {model.shape}, the shape of the Thinned model's keep, but is "
            f"{as_shape(shape)}"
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
    recipe: Recipe,
    replicates: int,
    shape: tuple[int, int],
    advice: str = STREAM_INSTEAD,
    devices: int = 1,
) -> None:
    """Refuse fields too large for memory, with a message that ends in `advice`."""
    cells = replicates * math.prod(shape) // devices
    if recipe.burn_in is not None:  # An INAR field is held by diagonals first.
        cells += (sum(shape) + 2 * recipe.burn_in.room) * min(shape)
    request = f"holding {replicates:,} × {shape[0]:,} × {shape[1]:,} cells"
    require_memory(cells, request, advice, devices)
