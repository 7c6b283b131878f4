"""Working under whatever settings the caller has given JAX.

- Strict dtype promotion: put `standard_promotion` on each public function that computes, and on
  each rule of a `custom_jvp` or `custom_vmap`, which JAX runs after the function has returned.
- `jax.shard_map`: take loops from `inma_jax._core.loops`. Pass a point through `vary_alike` with
  the data before differentiating there, or JAX sums the gradient over the devices. Give the
  branches of a `cond` one type with `vary_over`. Compute concrete values under `concretely`.
- `jax.set_mesh` with explicit axes: put `any_sharding` on a compiled function that takes arrays.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import PartitionSpec

from inma_jax._core import jax_internals
from inma_jax._core.jax_internals import is_tracer

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def standard_promotion(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function` under JAX's standard dtype promotion, even where the caller's is strict."""

    @functools.wraps(function)
    def promoting(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **keywords)

    return promoting


def any_sharding(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function` of arrays split over explicit mesh axes, with a result whole on each device.

    The compiler then chooses how the work is split. It goes beneath `jax.jit`, and arguments
    that hold no tracer pass as they are.
    """

    @functools.wraps(function)
    def automatic(*arguments: Any) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        traced = {i: x for i, x in enumerate(leaves) if is_tracer(x)}
        meshes = [jax_internals.mesh_of(x) for x in traced.values()]
        mesh = next((m for m in (jax.sharding.get_abstract_mesh(), *meshes) if not m.empty), None)
        if mesh is None or not mesh.explicit_axes:
            return function(*arguments)

        def of_arrays(traced: dict[int, Any]) -> Result:
            merged = [traced.get(i, x) for i, x in enumerate(leaves)]
            return function(*jax.tree.unflatten(structure, merged))

        with jax.sharding.use_abstract_mesh(mesh):
            placed = jax.sharding.auto_axes(of_arrays, axes=mesh.explicit_axes)
            return placed(traced, out_sharding=PartitionSpec())

    return automatic


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of a `jax.shard_map` along which some leaf differs between devices."""
    tracers = (x for x in jax.tree.leaves(tree) if is_tracer(x))
    return frozenset().union(*(jax_internals.varying_axes_of(jax.typeof(x)) for x in tracers))


def vary_over(axes: frozenset[Any], tree: Result) -> Result:
    """`tree` with each leaf marked as differing between the devices along `axes`."""

    def cast(x: Any) -> Any:
        lacking = tuple(axes - varying_axes(x))
        return jax_internals.mark_varying(x, lacking) if lacking else x

    return jax.tree.map(cast, tree) if axes else tree


def vary_alike(tree: Result) -> Result:
    """`tree` with each leaf marked as differing between devices wherever any of them does."""
    return vary_over(varying_axes(tree), tree)
