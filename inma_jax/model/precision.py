"""Running a formula in float64 whatever the caller's precision, under every transformation."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.flatten_util import ravel_pytree

from inma_jax._core.contexts import standard_promotion
from inma_jax._numerics.derivatives import directional

if TYPE_CHECKING:
    from inma_jax.model.inma import INMA

FEW_COEFFICIENTS = 25
"""A window of up to so many is small: direct sums and whole Jacobians are then the fastest."""


def _doubled(tree: Any) -> Any:
    """`tree` in double precision. Needs x64 switched on."""
    return jax.tree.map(lambda x: x.astype(jnp.float64), tree)


def in_double(formula: Callable[..., Any]) -> Callable[..., Any]:
    """`formula(model, *rest)` computed in float64 and rounded to the model's precision.

    Derivatives are in the model alone. For a small window they come from its Jacobian in forward
    mode, which stores no steps of a loop. A wide window is differentiated in the direction asked
    for and no other.
    """

    @functools.wraps(formula)
    def rounded(model: "INMA", *rest: Any) -> Any:
        parameters, rebuild = ravel_pytree(model)
        arrays = {i: value for i, value in enumerate(rest) if hasattr(value, "dtype")}

        @standard_promotion
        def of_vector(parameters: Array, arrays: dict[int, Array]) -> Any:
            model = rebuild(parameters)
            with jax.enable_x64(True):
                result = formula(_doubled(model), *(arrays.get(i, x) for i, x in enumerate(rest)))
                return jax.tree.map(lambda x: x.astype(parameters.dtype), result)

        if model.beta.size <= FEW_COEFFICIENTS:
            return _by_jacobian(of_vector, jax.jacfwd)(parameters, arrays)
        return jax.tree.map(_guard_slope, directional(of_vector, parameters, arrays))

    return rounded


def point_in_double(
    formula: Callable[..., Array], model: "INMA", u: Array, *integers: Any
) -> Array:
    """The one number ``formula(model, u, *integers)``, real or complex as `u` is, in float64.

    JAX cannot transpose float64 code once x64 is off again, so the gradient is taken here.
    """
    parts = (u.real, u.imag) if jnp.iscomplexobj(u) else (u,)
    inputs, rebuild = ravel_pytree((model, parts))

    @standard_promotion
    def of_vector(inputs: Array, integers: Any) -> Array:
        tree = rebuild(inputs)
        with jax.enable_x64(True):
            model, parts = _doubled(tree)
            value = formula(model, _joined(parts), *integers)
            return jnp.stack([value.real, value.imag][: len(parts)]).astype(inputs.dtype)

    return _joined(list(_by_jacobian(of_vector, jax.jacrev)(inputs, integers)))


def never_negative(x: Array) -> Array:
    """`x` with rounding errors below zero removed, and its derivative kept."""
    return x - jax.lax.stop_gradient(jnp.minimum(x, 0))


def as_probability(x: Array) -> Array:
    """`x` with rounding errors outside [0, 1] removed, and its derivative kept."""
    return never_negative(x) - jax.lax.stop_gradient(jnp.maximum(x - 1, 0))


def _guard_slope(x: Array) -> Array:
    """`x`, with slope 0 where it is infinite and NaN where it is NaN."""
    held = jax.lax.stop_gradient(x)
    return jnp.where(jnp.isinf(x), held, x) * jnp.where(jnp.isnan(x), held, 1)


def _joined(parts: Any) -> Array:
    return jax.lax.complex(*parts) if len(parts) == 2 else parts[0]


def _by_jacobian(function: Callable[..., Any], mode: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with derivatives of every order in its first argument taken with x64 on."""
    wrapped = jax.custom_jvp(_batched_with_x64(function))

    def jacobian(parameters: Array, arrays: Any) -> Any:
        with jax.enable_x64(True):
            return mode(function)(parameters, arrays)

    @wrapped.defjvp
    @standard_promotion
    def _(primals: tuple[Array, Any], tangents: tuple[Array, Any]) -> tuple[Any, Any]:
        def change(value: Array, slopes: Array) -> Array:
            # An infinite slope would turn the zeros of a tangent into NaN.
            largest = jnp.finfo(slopes.dtype).max
            slopes = jnp.where(jnp.isinf(value)[..., None], 0, jnp.clip(slopes, -largest, largest))
            slopes = jnp.where(jnp.isnan(value)[..., None], jnp.nan, slopes)
            return jnp.matmul(slopes, tangents[0], precision="highest")

        value = wrapped(*primals)
        return value, jax.tree.map(change, value, _by_jacobian(jacobian, jax.jacfwd)(*primals))

    return wrapped


def _batched_with_x64(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with x64 on while `jax.vmap` rewrites it: some rules drop to float32 without."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    @standard_promotion
    def _(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))

        def mapped(*arguments: Any) -> Any:
            with jax.enable_x64(True):
                return jax.vmap(function, axes, axis_size=size)(*arguments)

        result = _batched_with_x64(mapped)(*arguments)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped
