"""Fitting many grids in one compiled call, in bounded memory."""

import math

import jax
from jax import Array, lax

from inma_jax._core.batches import block_cells, even_share
from inma_jax._core.contexts import any_sharding, vary_alike
from inma_jax.data.grids import Grid
from inma_jax.fitting.estimation import Problem
from inma_jax.fitting.family.mean import Mean
from inma_jax.fitting.results import Fit, as_fit


@jax.jit
@any_sharding
def fit_grids(problem: Problem, grids: Grid, key: Array | None = None) -> Fit:
    """A fit for each index of the axes before ``(pooled, rows, columns)``."""
    problem, grids = vary_alike((problem, grids))
    batch, shape, family = grids.values.shape[:-3], grids.values.shape[-3:], problem.family

    def one(grid: Grid, mean: Mean | None, key: Array | None) -> Fit:
        own = problem._replace(family=family._replace(mean=mean or family.mean))
        return as_fit(own.fit(grid, key))

    if not batch:
        return one(grids, None, key)
    total = math.prod(batch)
    if total == 0:
        raise ValueError(f"x holds no grids: its leading axes have shape {batch}")
    workspace = problem.estimator.workspace(problem.family, math.prod(shape))
    size = even_share(total, 4 * block_cells() // workspace)
    means = family.mean if family.mean.offset.ndim > 2 else None
    keys = None if key is None else jax.random.split(key, batch)
    flat = jax.tree.map(lambda x: x.reshape(total, *x.shape[len(batch) :]), (grids, means, keys))

    def part(start: Array) -> Fit:
        return jax.vmap(one)(
            *jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), flat)
        )

    # The last part moves back to overlap its neighbour, so that all have one size.
    def join(parts: Array) -> Array:
        whole = parts[:-1].reshape((len(parts) - 1) * size, *parts.shape[2:])
        joined = lax.concatenate([whole, parts[-1, -total % size :]], 0)
        return joined.reshape(*batch, *parts.shape[2:])

    return jax.tree.map(join, lax.map(part, lax.iota("int32", math.ceil(total / size)) * size))
