"""A formula for the law of one cell, taken over the grid of a `Thinned` model.

Thinning by β and then by `keep` is thinning by their product. So each cell has the law of the
INMA field with the coefficients ``keep · beta``, and the formulas for that field serve. An added
count is one more independent term.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from inma_jax._core.batches import block_cells, even_share
from inma_jax.model.fields import INMA, Thinned, simplified
from inma_jax.model.innovations.base import Innovations
from inma_jax.theory.evaluation import evaluate

Formula = Callable[..., Array]


class Cell(INMA):
    """The law of one cell of a `Thinned` model: that of a field's cell, plus an added count."""

    added: Innovations


def evaluate_cells(
    formula: Formula, model: INMA | Thinned, *arrays: Any, static: tuple[Any, ...] = (), width: int
) -> Array:
    """As `evaluate`, with the grid's axes after the batch's if the model has a grid."""
    if isinstance(model, Thinned):
        return evaluate(_over_grid, simplified(model), arrays, static=(formula, static, width))
    return evaluate(formula, model, *arrays, static=static)


def each_cell(formula: Callable[[INMA], Array], model: Thinned, width: int) -> Array:
    """`formula` of the law for each entry of `keep`, whose axes come first.

    The formula holds about `width` numbers for each coefficient. Cells go in blocks of a size to
    match, so that memory does not grow with the grid.
    """
    field, keep, cells = model.field, model.keep, max(model.keep.size, 1)
    block = even_share(cells, block_cells() // (field.beta.size * max(width, 1)))

    def of_cell(own: tuple[Array, Innovations | None]) -> Array:
        thinned = field._replace(beta=own[0] * field.beta)
        return formula(thinned if own[1] is None else Cell.unchecked(**vars(thinned), added=own[1]))

    # Copies fill the last block, so that one size is compiled.
    shape = math.ceil(cells / block), block
    blocks = jax.tree.map(lambda x: jnp.resize(x, shape), (keep, model.added))
    values = jax.lax.map(jax.vmap(of_cell), blocks)
    values = values.reshape(math.prod(shape), *values.shape[2:])
    return values[: keep.size].reshape(keep.shape + values.shape[1:])


def _over_grid(
    model: Thinned, arrays: tuple[Any, ...], formula: Formula, static: tuple[Any, ...], width: int
) -> Array:
    return each_cell(lambda cell: formula(cell, *arrays, *static), model, width)
