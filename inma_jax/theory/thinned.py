"""A formula for the law of one cell, taken over the grid of a `Thinned` model.

Thinning by β and then by `keep` is thinning by their product. So each cell has the law of the
INMA field with the coefficients ``keep · beta``, and the formulas for that field serve.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from inma_jax._core.batches import block_cells, even_share
from inma_jax.model.fields import INMA, Thinned
from inma_jax.theory.evaluation import evaluate

Formula = Callable[..., Array]


def evaluate_cells(
    formula: Formula, model: INMA | Thinned, *arrays: Any, static: tuple[Any, ...] = (), width: int
) -> Array:
    """As `evaluate`, with the grid's axes after the batch's if the model has a grid."""
    if isinstance(model, Thinned):
        return evaluate(_over_grid, model, arrays, static=(formula, static, width))
    return evaluate(formula, model, *arrays, static=static)


def each_cell(formula: Callable[[INMA], Array], field: INMA, keep: Array, width: int) -> Array:
    """`formula` of the field thinned by each entry of `keep`, whose axes come first.

    The formula holds about `width` numbers for each coefficient. Cells go in blocks of a size to
    match, so that memory does not grow with the grid.
    """
    cells = max(keep.size, 1)
    block = even_share(cells, block_cells() // (field.beta.size * max(width, 1)))
    # Copies fill the last block, so that one size is compiled.
    blocks = jnp.resize(keep, (math.ceil(cells / block), block))
    values = jax.lax.map(jax.vmap(lambda keep: formula(scaled(field, keep))), blocks)
    values = values.reshape(blocks.size, *values.shape[2:])
    return values[: keep.size].reshape(keep.shape + values.shape[1:])


def scaled(field: INMA, keep: Array) -> INMA:
    """The field whose cells have the law of ``keep ∘ X``, for one probability `keep`."""
    return field._replace(beta=keep * field.beta)


def _over_grid(
    model: Thinned, arrays: tuple[Any, ...], formula: Formula, static: tuple[Any, ...], width: int
) -> Array:
    return each_cell(lambda field: formula(field, *arrays, *static), model.field, model.keep, width)
