"""A user's statistic as a flat function, with the traced values that it closes over set apart."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core.checks import is_traced


class Flattened(NamedTuple):
    function: Callable[[list[Array], Array, Array], Array]
    """Of `values`, a key and a field. It is hashable, and equal for the same statistic."""
    values: list[Array]
    shapes: Any
    """The statistic's result, as shapes."""

    @property
    def size(self) -> int:
        return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(self.shapes))

    def rebuild(self, flat: Array) -> Any:
        leaves, structure = jax.tree.flatten(self.shapes)
        parts = jnp.split(flat, np.cumsum([math.prod(leaf.shape) for leaf in leaves])[:-1])
        shaped = (part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True))
        return jax.tree.unflatten(structure, shaped)


def flatten(
    statistic: Callable[[Array, Array], Any], key: Any, shape: tuple[int, int]
) -> Flattened:
    """`key` has the type of those that the statistic will get."""
    field = jax.ShapeDtypeStruct(shape, jnp.int32)
    code, shapes = jax.make_jaxpr(statistic, return_shape=True)(key, field)
    leaves = jax.tree.leaves(shapes)
    if not leaves:
        raise ValueError(f"statistic must return at least one array, but returns {shapes!r}")
    for leaf in leaves:
        if not any(jnp.issubdtype(leaf.dtype, kind) for kind in (bool, jnp.integer, jnp.floating)):
            raise ValueError(f"statistic must return real numbers or booleans, not {leaf.dtype}")
    if not is_traced(code.consts):
        return Flattened(_Plain(statistic), [], shapes)
    jaxpr = code.jaxpr

    def of_values(values: list[Array], key: Array, field: Array) -> Array:
        return _as_floats(jax.core.eval_jaxpr(jaxpr, values, key, field))

    return Flattened(of_values, [jnp.asarray(value) for value in code.consts], shapes)


@dataclasses.dataclass(frozen=True)
class _Plain:
    statistic: Callable[[Array, Array], Any]

    def __call__(self, _: list[Array], key: Array, field: Array) -> Array:
        return _as_floats(self.statistic(key, field))


def _as_floats(tree: Any) -> Array:
    return jnp.concatenate([jnp.asarray(x, float).ravel() for x in jax.tree.leaves(tree)])
