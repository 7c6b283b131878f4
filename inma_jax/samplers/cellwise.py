"""A model whose cells are each drawn from the same cell of a stationary field."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core.loops import block_cells
from inma_jax.samplers.base import Sampler, block_shape, in_blocks
from inma_jax.samplers.rejection import CellDraws, draw_binomials
from inma_jax.samplers.words import (
    Tile,
    by_replicate,
)

if TYPE_CHECKING:
    from inma_jax.model.base import Cellwise
    from inma_jax.model.innovations.base import Innovations


_STREAM = np.uint32(2**31)
_FIRST_ADDED_CALL = 2**22
_LARGEST_ADDED = 2**30
# Inversion runs until its slowest cell ends, so it gains from small blocks.
_BLOCK_SHRINK = 128


class CellwiseSampler(Sampler):
    field: Sampler
    model: Cellwise

    @property
    def margin(self) -> tuple[int, int] | None:
        return self.field.margin

    def with_tables(self, seed: Array) -> Self:
        return self._replace(field=self.field.with_tables(seed))

    def working_cells(self, shape: tuple[int, int]) -> int:
        return self.field.working_cells(shape)

    def draw(self, tile: Tile, wanted: Array | None = None) -> Array:
        block = block_shape(tile.shape, (0, 0), block_cells() // _BLOCK_SHRINK)
        fields, valid = self.field.draw(tile, wanted).astype(jnp.int32), self.model.is_valid()
        fields = jnp.pad(fields, ((0, 0), (0, 0), (0, -tile.shape[2] % block[2])))

        def draw(part: Tile) -> Array:
            counts = lax.dynamic_slice(fields, tuple(part.start - tile.start), part.shape)
            drawn = self.model.draw_given(jnp.maximum(counts, 0), part)
            return jnp.where(valid & (counts >= 0), drawn, -1)

        return in_blocks(draw, tile, block, wanted)


def cell_binomials(tile: Tile, trials: Array, prob: Array) -> Array:
    """An exact draw for each cell. The arguments broadcast to the tile's shape.

    A tile has one such set of draws, which is independent of any field's.
    """
    with jax.enable_x64(True):
        trials, prob = (
            jnp.moveaxis(jnp.broadcast_to(x, tile.shape), 0, -1).astype(float).ravel()
            for x in (trials, jnp.where((prob >= 0) & (prob <= 1), prob, 0))
        )
        return by_replicate(tile, draw_binomials(tile, _STREAM, trials, prob))


def added_counts(law: Innovations, tile: Tile) -> Array:
    """A count for each cell of the tile, or -1 in all if the law cannot be drawn."""
    valid = law.is_valid() & is_drawable(law)
    with jax.enable_x64(True):
        own = jax.tree.map(
            lambda x: jnp.broadcast_to(jnp.where(valid, tile.part_of(x), 1)[None], tile.shape), law
        )
        flat = jax.tree.map(lambda x: x.astype(float).ravel(), own)
        counts = flat.draw(CellDraws(tile, _FIRST_ADDED_CALL, lean=True)).reshape(tile.shape)
        return jnp.where(valid & (counts <= _LARGEST_ADDED), counts, -1).astype(jnp.int32)


def is_drawable(added: Innovations) -> Array:
    return drawable_cells(added).all()


def drawable_cells(added: Innovations) -> Any:
    return added.mean + 20 * added.variance**0.5 < _LARGEST_ADDED


def plus(fields: Array, added: Array) -> Array:
    """The sum, and -1 where either is invalid or it overflows."""
    return jnp.where((fields >= 0) & (added >= 0) & (fields + added >= 0), fields + added, -1)
