"""The last thinning of a `Thinned` model, with a probability for each cell."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax.sampling.engine.binomial import draw_binomials
from inma_jax.sampling.engine.words import Cells, by_replicate

_STREAM = np.uint32(2**31)


def kept_sampler(keep: Array, fields: Array, start: Array) -> Callable[[Cells], Array]:
    """The function that thins any box within `fields`, which begin at `start`."""
    valid = jnp.all((keep >= 0) & (keep <= 1))

    def draw(box: Cells) -> Array:
        counts = lax.dynamic_slice(fields, tuple(box.start - start), box.shape)
        # A last tile may overhang the grid, and what it draws there is dropped.
        s, t = (box.start[axis] + lax.iota(jnp.int32, box.shape[axis]) for axis in (1, 2))
        prob = jnp.where(valid, keep.at[s[:, None], t[None]].get(mode="clip"), 0)
        with jax.enable_x64(True):
            trials = jnp.moveaxis(jnp.maximum(counts, 0), 0, -1).astype(float)
            prob = jnp.broadcast_to(prob.astype(float)[..., None], trials.shape)
            kept = by_replicate(box, draw_binomials(box, _STREAM, trials.ravel(), prob.ravel()))
        return jnp.where(valid & (counts >= 0), kept, -1)

    return draw
