"""Cells grouped by their `keep`, so that a few laws stand for those of all cells."""

import jax.numpy as jnp
from jax import Array

from inma_jax.data.grids import Grid
from inma_jax.model.fields import INMA, Thinned
from inma_jax.theory.marginal import inma_pmf, thinned_pmf

_CLASSES = 64
_LEAST_KEEP = 1e-6


def keep_classes(keep: Array, mask: Array) -> tuple[Array, Array, Array]:
    """Each cell's class, and the mean keep and the number of the observed cells in each.

    The classes are evenly spaced in ``√keep``, on which scale a count has a steady spread.
    """
    roots = jnp.broadcast_to(jnp.sqrt(keep), mask.shape)
    low, high = jnp.min(roots, where=mask, initial=1), jnp.max(roots, where=mask, initial=0)
    place = (roots - low) / jnp.maximum(high - low, _LEAST_KEEP) * _CLASSES
    classes = jnp.clip(jnp.nan_to_num(place), 0, _CLASSES - 1).astype(jnp.int32)
    cells, totals = (
        jnp.bincount(classes.ravel(), (x * mask).ravel(), length=_CLASSES)
        for x in (jnp.ones_like(roots), roots**2)
    )
    return classes, jnp.minimum(totals / jnp.maximum(cells, 1), 1), cells


def counts_and_laws(model: INMA | Thinned, grid: Grid, max_count: int) -> tuple[Array, ...]:
    """For each class: how many observed cells hold each count, its pmf, and its size."""
    counts, seen = grid.values.astype(jnp.int32), grid.mask
    if isinstance(model, Thinned):
        classes, keep, cells = keep_classes(model.keep, seen)
        laws = thinned_pmf(model.field, keep, max_count)
    else:
        classes, laws = jnp.zeros_like(counts), inma_pmf(model, max_count)[None]
        cells = seen.sum(dtype=float)[None]
    tallies = jnp.zeros(laws.shape, jnp.int32).at[classes, counts].add(seen, mode="drop")
    return tallies, laws, cells
