"""Drawing on a CPU, outside any trace: each core draws pieces, and the host puts them together.

XLA would share each small kernel among the cores, and wait for all of them after it. The pieces
have one shape for any number of replicates, so a new number compiles nothing.
"""

import itertools
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from inma_jax._core.checks import is_traced
from inma_jax._core.loops import even_share
from inma_jax._core.threads import on_every_core
from inma_jax.model.base import Model
from inma_jax.model.inar import INAR
from inma_jax.model.inma import INMA
from inma_jax.sampling.engine.blocks import Shape
from inma_jax.sampling.engine.boxes import draw_box, draw_piece
from inma_jax.sampling.engine.joint.layout import JointTables
from inma_jax.sampling.engine.joint.on_host import aligned
from inma_jax.sampling.engine.recipes import Recipe

# An INAR field is drawn a diagonal at a time, so its loops are long only with many replicates.
_QUICK_PIECE, _SLOW_PIECE, _INAR_PIECE = 2**18, 2**15, 2**17


def draw_counts(shape: Shape, recipe: Recipe, model: Model, seed: Array, start: Any) -> Any:
    """What `draw_box` gives, but as a NumPy array where the host has put it together."""
    is_placed = not isinstance(start, np.ndarray) or not jax.sharding.get_abstract_mesh().empty
    if is_placed or is_traced((model, seed)) or not _is_loose_on_a_cpu(seed):
        return draw_box(shape, recipe, model, seed, start)
    counts, piece = aligned(shape, np.int32), _piece_shape(shape, recipe, model)
    corners = list(itertools.product(range(0, shape[0], piece[0]), range(0, shape[1], piece[1])))
    if len(corners) > 1:
        recipe = jax.device_put(recipe)

    def draw(corner: tuple[int, int]) -> None:
        part = counts[corner[0] :, corner[1] :][: piece[0], : piece[1]]
        at = start + np.array([*corner, 0], np.int32)
        drawn = draw_piece(piece, recipe, model, seed, at, np.int32(len(part)))
        part[...] = np.asarray(drawn)[: len(part), : part.shape[1]]

    on_every_core(draw, corners)
    return counts


def _is_loose_on_a_cpu(seed: Array) -> bool:
    return not seed.committed and all(device.platform == "cpu" for device in seed.devices())


def _piece_shape(shape: Shape, recipe: Recipe, model: Model) -> Shape:
    replicates, rows, columns = shape
    is_quick = isinstance(recipe.tables, JointTables) and isinstance(model, INMA)
    field = model.field
    cells = _QUICK_PIECE if is_quick else _INAR_PIECE if isinstance(field, INAR) else _SLOW_PIECE
    most = max(cells // (rows * columns), 1)
    if not is_quick:  # Here even one block would be too much work for a few fields.
        most = min(most, 4 ** math.ceil(math.log(replicates, 4)))
    if not isinstance(field, INAR):
        rows = even_share(rows, max(cells // columns, 16 * (field.order[0] + 1)))
    return most, rows, columns
