"""Cells grouped by their mean, so that a few laws stand for those of all cells."""

import jax
import jax.numpy as jnp
from jax import Array

from inma_jax.data.grids import Grid
from inma_jax.fitting.family.mean import thinned_to
from inma_jax.model.fields import INMA, Thinned
from inma_jax.theory.marginal import inma_pmf
from inma_jax.theory.moments import inma_mean
from inma_jax.theory.thinned import each_cell

_THINNED_CLASSES, _ADDED_CLASSES = 64, 8
_LEAST_RANGE = 1e-6


def counts_and_laws(model: INMA | Thinned, grid: Grid, max_count: int) -> tuple[Array, ...]:
    """For each class: how many observed cells hold each count, its pmf, and its size."""
    counts, seen = grid.values.astype(jnp.int32), grid.mask
    if isinstance(model, Thinned):
        classes, typical, cells = mean_classes(model, seen)
        laws = _laws(typical, max_count)
    else:
        classes, laws = jnp.zeros_like(counts), inma_pmf(model, max_count)[None]
        cells = seen.sum(dtype=float)[None]
    tallies = jnp.zeros(laws.shape, jnp.int32).at[classes, counts].add(seen, mode="drop")
    return tallies, laws, cells


def mean_classes(model: Thinned, mask: Array) -> tuple[Array, Thinned, Array]:
    """Each cell's class, a model with one cell for each class, and the classes' sizes.

    Cells with added counts have the last classes. Both sets are evenly spaced in the root of the
    mean, on which scale a count has a steady spread.
    """
    ratios = jnp.broadcast_to(mean_ratios(model)[None], mask.shape)
    roots, above = jnp.sqrt(ratios), ratios > 1

    def place(among: Array, count: int) -> Array:
        low, high = jnp.min(roots, where=among, initial=jnp.inf), roots.max(where=among, initial=0)
        share = jnp.nan_to_num((roots - low) / jnp.maximum(high - low, _LEAST_RANGE))
        return jnp.clip(share * count, 0, count - 1).astype(jnp.int32)

    classes = jnp.where(
        above,
        _THINNED_CLASSES + place(mask & above, _ADDED_CLASSES),
        place(mask & ~above, _THINNED_CLASSES),
    )
    cells, totals = (
        jnp.bincount(classes.ravel(), (x * mask).ravel(), length=_THINNED_CLASSES + _ADDED_CLASSES)
        for x in (jnp.ones_like(roots), ratios)
    )
    return classes, thinned_to(model.field, totals / jnp.maximum(cells, 1)), cells


def mean_ratios(model: Thinned) -> Array:
    """Each cell's mean over the field's."""
    return model.keep + (0 if model.added is None else model.added.mean / inma_mean(model.field))


def _laws(typical: Thinned, max_count: int) -> Array:
    """The added counts go in by the FFT, since `pmf` would take the square of a large count."""
    size, thinned = max_count + 1, typical._replace(added=None)
    laws = each_cell(lambda field: inma_pmf(field, max_count), thinned, size)
    with jax.enable_x64(True):
        own, added = jax.tree.map(
            lambda x: jax.lax.stop_gradient(x[_THINNED_CLASSES:]).astype(float),
            (laws, typical.added),
        )
        extra = jnp.exp(jax.vmap(lambda law: law.log_probabilities(0, size))(added))
        sums = jnp.fft.irfft(jnp.fft.rfft(own, 2 * size) * jnp.fft.rfft(extra, 2 * size))
        sums = jnp.maximum(sums[:, :size], 0).astype(laws.dtype)
    return jnp.concatenate([laws[:_THINNED_CLASSES], sums])
