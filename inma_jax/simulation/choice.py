"""Which sampler draws which replicates, for one model or for a batch of them.

Tables pay for themselves only over many cells. So a batch of models is drawn with none, and so are
a model's first few small fields. The choice for a replicate never depends on how many are asked
for, so replicate r is the same in every call.
"""

import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core.checks import as_choice, is_traced
from inma_jax._core.compilation import jit
from inma_jax._core.contexts import any_sharding
from inma_jax._core.loops import block_cells, even_share
from inma_jax._core.threads import is_loose_on_a_cpu, on_every_core
from inma_jax.model.base import Model
from inma_jax.samplers.base import Sampler, draw_tile, in_blocks
from inma_jax.samplers.words import Shape, Tile

SAMPLERS = ("auto", "direct", "tables")

_MOST_PADDED, _THREAD_TILE, _UNTILED_AT_ONCE = 2**20, 2**16, 16


def sampler_for(
    model: Model, shape: tuple[int, int], replicates: range, name: str, burn_in: Any
) -> Sampler:
    """Check the model, and settle how those replicates of it are drawn."""
    name, model = as_choice("sampler", name, SAMPLERS), model.simplified()
    if batch := model.batch_shape:
        if name == "tables":
            raise ValueError(
                'a batch of models is drawn with no tables; leave out sampler="tables", or use '
                "jax.vmap over the models"
            )
        return _Batch.of(model.sampler(burn_in, direct=True), batch, replicates)
    leading = model.direct_cells // (shape[0] * shape[1]) if name == "auto" else 0
    if name == "direct" or replicates.stop <= leading:
        return model.sampler(burn_in, direct=True)
    tables = model.sampler(burn_in)
    if replicates.start >= leading:
        return tables
    return _DirectFirst.unchecked(direct=model.sampler(direct=True), tables=tables, leading=leading)


class _DirectFirst(Sampler):
    """The replicates below `leading` come from one sampler, and the rest from the other."""

    direct: Sampler
    tables: Sampler
    leading: int

    _static = ("leading",)

    def with_tables(self, seed: Array) -> Self:
        return self._replace(tables=self.tables.with_tables(seed))

    def counts(self, shape: Shape, seed: Array, start: Any) -> Any:
        left = self.leading - (int(start[0]) if isinstance(start, np.ndarray) else 0)
        if left <= 0:
            return self.tables.counts(shape, seed, start)
        parts = [
            functools.partial(self.tables.counts, shape),
            functools.partial(draw_tile, (min(shape[0], left), *shape[1:]), self.direct),
        ]
        # Side by side, the second sampler adds little to the wait for the compiler.
        each = on_every_core if is_loose_on_a_cpu((self, seed, start)) else map
        fields, first = each(lambda draw: draw(seed, start), parts)
        if not isinstance(fields, np.ndarray):
            return _with_first(self.leading, fields, first, start)
        fields[: len(first)] = first
        return fields


@jit(static_argnums=0)
@any_sharding
def _with_first(leading: int, fields: Array, first: Array, start: Array) -> Array:
    is_first = start[0] + lax.iota(jnp.int32, len(first)) < leading
    first = jnp.where(is_first[:, None, None], first, fields[: len(first)])
    return lax.dynamic_update_slice_in_dim(fields, first, 0, 0)


class Numbering(NamedTuple):
    """In a batch, each member has so many rows of the one axis: its replicates from the first."""

    first: Any
    each: Any

    def place(self, seed: Array, row: Array) -> tuple[Array, Array, Array]:
        """A row's member, Philox key and replicate. Any two keys give independent streams."""
        member = lax.div(row, self.each)
        own = seed ^ member.astype(jnp.uint32) * np.array([0, 1], np.uint32)
        return member, own, self.first + lax.rem(row, self.each)


class _Batch(Sampler):
    """All the members' replicates along one axis, so that it is cut up as one model's are."""

    members: Sampler
    """With one leading axis."""
    numbering: Numbering

    @classmethod
    def of(cls, members: Sampler, batch: tuple[int, ...], replicates: range) -> Self:
        size = math.prod(batch)
        if not is_traced(members):
            members = jax.tree.map(np.asarray, members)
        members = jax.tree.map(lambda x: x.reshape(size, *x.shape[len(batch) :]), members)
        if not is_traced(members) and sum(x.size for x in jax.tree.leaves(members)) < _MOST_PADDED:
            # A few sizes serve all batches, so that a new one seldom compiles.
            room = max(4 ** math.ceil(math.log(size, 4)), 64)
            members = jax.tree.map(lambda x: np.resize(x, (room, *x.shape[1:])), members)
        numbering = Numbering(np.int32(replicates.start), np.int32(len(replicates)))
        return cls.unchecked(members=members, numbering=numbering)

    @property
    def margin(self) -> tuple[int, int] | None:
        return self.members.margin

    def working_cells(self, shape: tuple[int, int]) -> int:
        return self.members.working_cells(shape)

    def thread_tile(self, shape: Shape) -> Shape:
        return self._tile_of(shape, _THREAD_TILE)

    def draw(self, tile: Tile, wanted: Array | None = None) -> Array:
        _, rows, columns = tile.shape

        def one_field(start: Array) -> Array:
            member, seed, replicate = self.numbering.place(tile.seed, start[0])
            sampler = jax.tree.map(lambda x: x.at[member].get(mode="clip"), self.members)
            return sampler.draw(Tile(seed, start.at[0].set(replicate), (1, rows, columns)))

        def side_by_side(block: Tile) -> Array:
            steps = lax.iota(jnp.int32, block.shape[0])[:, None] * np.array([[1, 0, 0]], np.int32)
            return jax.vmap(one_field)(block.start[None] + steps)[:, 0]

        # On a CPU each field takes its own time, so an extreme model holds up no other. A field
        # that has no tiles is drawn in short steps, which only several at once can fill.
        most = block_cells() // (rows * columns)
        if jax.default_backend() == "cpu":
            most = 1 if self.margin is not None else min(most, _UNTILED_AT_ONCE)
        if (most := even_share(tile.shape[0], most)) == 1:
            return in_blocks(lambda block: one_field(block.start), tile, (1, rows, columns), wanted)
        return in_blocks(side_by_side, tile, (most, rows, columns), wanted)
