"""Fitting many grids in one compiled call, in bounded memory, each on one device."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from inma_jax._core.batches import block_cells, even_share
from inma_jax._core.checks import is_traced
from inma_jax._core.compilation import jit
from inma_jax._core.contexts import any_sharding, vary_alike
from inma_jax.data.grids import Grid
from inma_jax.fitting.estimation import Problem
from inma_jax.fitting.family.mean import Mean
from inma_jax.fitting.results import Fit

_BLOCKS_A_PART = 4


class _Members(NamedTuple):
    """What differs from one fit of a batch to the next."""

    grid: Grid
    mean: Mean | None
    key: Array | None


def fit_on_devices(problem: Problem, grids: Grid, key: Array | None = None) -> Fit:
    """`fit_grids`, with a large batch shared out among the local devices unless it has a place."""
    if not problem.estimator.is_sampled:
        key = None  # So that fits with and without one share a program.
    batch, devices = grids.values.shape[:-3], jax.local_device_count()
    total = math.prod(batch)
    small = devices == 1 or total < devices or total * _workspace(problem, grids) < block_cells()
    if small or _has_a_place((problem, grids, key)):
        return fit_grids(problem, grids, key)
    shared, members = _as_members(problem, grids, key)
    mesh = Mesh(np.array(jax.local_devices()), ("grids",))
    padded = jax.tree.map(lambda x: _padded(x, devices), members)
    fits = _fit_placed(shared, jax.device_put(padded, NamedSharding(mesh, PartitionSpec("grids"))))
    # By way of the host, so that no device gets a copy of what the others found.
    return jax.device_put(_as_batch(jax.device_get(fits), batch))


@jit
@any_sharding
def fit_grids(problem: Problem, grids: Grid, key: Array | None = None) -> Fit:
    """A fit for each index of the axes before ``(pooled, rows, columns)``."""
    problem, grids = vary_alike((problem, grids))
    if not (batch := grids.values.shape[:-3]):
        return problem.fit(grids, key)
    if 0 in batch:
        raise ValueError(f"x holds no grids: its leading axes have shape {batch}")
    return _as_batch(_fit_over_mesh(*_as_members(problem, grids, key)), batch)


def _has_a_place(tree: Any) -> bool:
    """Whether a trace, a mesh, a default device or the arrays themselves say where to compute."""
    if jax.default_device.value is not None or not jax.sharding.get_abstract_mesh().empty:
        return True
    return is_traced(tree) or any(getattr(x, "committed", False) for x in jax.tree.leaves(tree))


def _workspace(problem: Problem, grids: Grid) -> int:
    return problem.estimator.workspace(problem.family, math.prod(grids.values.shape[-3:]))


def _as_members(problem: Problem, grids: Grid, key: Array | None) -> tuple[Problem, _Members]:
    """What the fits share, and the rest with one leading axis."""
    batch, mean = grids.values.shape[:-3], problem.family.mean
    keys = None if key is None else jax.random.split(key, batch)
    members = _Members(grids, mean if mean.offset.ndim > 2 else None, keys)
    if members.mean is not None:
        problem = problem._replace(family=problem.family._replace(mean=None))
    total = math.prod(batch)
    return problem, jax.tree.map(lambda x: x.reshape(total, *x.shape[len(batch) :]), members)


def _as_batch(fits: Fit, batch: tuple[int, ...]) -> Fit:
    return jax.tree.map(lambda x: x[: math.prod(batch)].reshape(*batch, *x.shape[1:]), fits)


def _padded(x: Any, devices: int) -> Any:
    """With the last member repeated until the devices have equal shares."""
    if not (extra := -len(x) % devices):
        return x
    return (np if isinstance(x, np.ndarray) else jnp).concatenate([x, *[x[-1:]] * extra])


def _fit_over_mesh(problem: Problem, members: _Members) -> Fit:
    """Left to itself, the compiler would gather all the grids on each device for the loops."""
    meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(members)]
    mesh = next((m for m in (jax.sharding.get_abstract_mesh(), *meshes) if not m.empty), None)
    if mesh is None or mesh.manual_axes or not 1 < mesh.size <= len(members.grid.values):
        return _fit_in_parts(problem, members)
    split = PartitionSpec(mesh.axis_names)
    # Unchecked, since the loops of a user's optimiser are not written for `shard_map`.
    each = jax.shard_map(
        _fit_in_parts,
        mesh=mesh,
        in_specs=(PartitionSpec(), split),
        out_specs=split,
        check_vma=False,
    )
    return each(problem, jax.tree.map(lambda x: _padded(x, mesh.size), members))


_fit_placed = jit(_fit_over_mesh)


def _fit_in_parts(problem: Problem, members: _Members) -> Fit:
    total = len(members.grid.values)
    size = even_share(total, _BLOCKS_A_PART * block_cells() // _workspace(problem, members.grid))

    def one(member: _Members) -> Fit:
        family = problem.family._replace(mean=member.mean or problem.family.mean)
        return problem._replace(family=family).fit(member.grid, member.key)

    def part(start: Array) -> Fit:
        return jax.vmap(one)(
            jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), members)
        )

    # The last part moves back to overlap its neighbour, so that all have one size.
    def join(parts: Array) -> Array:
        whole = parts[:-1].reshape((len(parts) - 1) * size, *parts.shape[2:])
        return lax.concatenate([whole, parts[-1, -total % size :]], 0)

    return jax.tree.map(join, lax.map(part, lax.iota("int32", math.ceil(total / size)) * size))
