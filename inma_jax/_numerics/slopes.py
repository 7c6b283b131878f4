"""Slopes for a `custom_jvp` rule, where some may be NaN and none has a derivative of its own.

``NaN * 0`` is NaN, so a plain product lets one undefined slope spoil every entry of a Jacobian.
No function made of JAX's operations is both linear in the tangent and free of that, so this
product is a primitive.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from inma_jax._core.contexts import vary_alike


def times(slope: Any, tangent: Array) -> Array:
    """``slope * tangent``, but 0 wherever the tangent is 0, in forward and in reverse mode."""
    slope = jnp.asarray(slope, tangent.dtype)
    shape = jnp.broadcast_shapes(slope.shape, tangent.shape)
    return _times.bind(*vary_alike([jnp.broadcast_to(x, shape) for x in (slope, tangent)]))


def not_differentiable(tree: Any) -> Any:
    """`tree` as it is, except that differentiating through it raises."""

    def guarded(x: Array) -> Array:
        return times(x, jnp.ones_like(x)) if jnp.issubdtype(x.dtype, jnp.inexact) else x

    return jax.tree.map(guarded, tree)


def _product(slope: Array, tangent: Array) -> Array:
    return jnp.where(tangent == 0, 0, slope * tangent)


def _jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    if not isinstance(tangents[0], ad.Zero):
        raise ValueError(
            "a gradient through simulation has no second derivative; take differences of "
            "gradients, or use the exact formulas"
        )
    return times(*primals), times(primals[0], ad.instantiate_zeros(tangents[1]))


def _transpose(cotangent: Any, slope: Array, _: Any) -> list[Array | None]:
    return [None, None if isinstance(cotangent, ad.Zero) else times(slope, cotangent)]


def _batch(arguments: tuple[Array, Array], axes: tuple[Any, Any]) -> tuple[Array, int]:
    pairs = zip(arguments, axes, strict=True)
    return times(*(x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs)), 0


_times = Primitive("times")
_times.def_impl(_product)
_times.def_abstract_eval(lambda _, tangent: tangent)
mlir.register_lowering(_times, mlir.lower_fun(_product, multiple_results=False))
ad.primitive_jvps[_times] = _jvp
ad.primitive_transposes[_times] = _transpose
batching.primitive_batchers[_times] = _batch
