"""The last thinning of a `Thinned` model and its added counts, with parameters for each cell."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax.model.innovations.base import Innovations
from inma_jax.sampling.engine.binomial import draw_binomials
from inma_jax.sampling.engine.rejection import CellDraws
from inma_jax.sampling.engine.words import Cells, by_replicate

_STREAM = np.uint32(2**31)
_FIRST_ADDED_CALL = 2**22
LARGEST_ADDED = 2**30


def kept_sampler(keep: Array, fields: Array, start: Array) -> Callable[[Cells], Array]:
    """The function that thins any box within `fields`, which begin at `start`."""
    valid = jnp.all((keep >= 0) & (keep <= 1))

    def draw(box: Cells) -> Array:
        counts = lax.dynamic_slice(fields, tuple(box.start - start), box.shape)
        prob = jnp.where(valid, _in_box(keep, box), 0)
        with jax.enable_x64(True):
            trials = jnp.moveaxis(jnp.maximum(counts, 0), 0, -1).astype(float)
            prob = jnp.broadcast_to(prob.astype(float)[..., None], trials.shape)
            kept = by_replicate(box, draw_binomials(box, _STREAM, trials.ravel(), prob.ravel()))
        return jnp.where(valid & (counts >= 0), kept, -1)

    return draw


def added_counts(law: Innovations, box: Cells) -> Array:
    """A count for each cell of the box, or -1 in all if the law cannot be drawn."""
    valid = law.is_valid() & is_drawable(law)
    with jax.enable_x64(True):
        own = jax.tree.map(
            lambda x: jnp.broadcast_to(jnp.where(valid, _in_box(x, box), 1)[None], box.shape), law
        )
        flat = jax.tree.map(lambda x: x.astype(float).ravel(), own)
        counts = flat.draw(CellDraws(box, _FIRST_ADDED_CALL, lean=True)).reshape(box.shape)
        return jnp.where(valid & (counts <= LARGEST_ADDED), counts, -1).astype(jnp.int32)


def is_drawable(added: Innovations) -> Array:
    return (added.mean + 20 * added.variance**0.5 < LARGEST_ADDED).all()


def plus(fields: Array, added: Array) -> Array:
    """The sum, and -1 where either is spoilt or it overflows."""
    return jnp.where((fields >= 0) & (added >= 0) & (fields + added >= 0), fields + added, -1)


def _in_box(grid: Array, box: Cells) -> Array:
    # A last tile may overhang the grid, and what it draws there is dropped.
    s, t = (box.start[axis] + lax.iota(jnp.int32, box.shape[axis]) for axis in (1, 2))
    return jnp.asarray(grid).at[s[:, None], t[None]].get(mode="clip")
