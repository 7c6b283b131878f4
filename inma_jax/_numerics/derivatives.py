"""Two derivatives that JAX's own rules get wrong, each made a primitive with rules of its own.

- `directional` runs float64 code in a float32 program. JAX transposes a derivative after the
  function has returned, when x64 is off again and its rules drop digits. So the code is kept
  whole, and each rule switches x64 on, transforms the code and wraps the result in the same way.
  A `jvp` then costs one pass, and so does a `vjp`.
- `times_tangent` serves a `custom_jvp` rule in which some slopes may be NaN. ``NaN * 0`` is NaN,
  so in a plain product one undefined slope reaches every entry of a Jacobian. No function made of
  JAX's operations is both linear in the tangent and free of that.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from inma_jax._core import jax_internals
from inma_jax._core.contexts import standard_promotion, vary_alike
from inma_jax._core.jax_internals import instantiate_zeros, is_symbolic_zero

_COLUMNS_AT_ONCE = 16


@standard_promotion
def directional(function: Callable[..., Any], *arguments: Any) -> Any:
    """``function(*arguments)`` with x64 on. It returns floats, and closes over no tracer."""

    def with_x64(*arguments: Any) -> Any:
        with jax.enable_x64(True):
            return vary_alike((function(*arguments), arguments))[0]

    arguments = vary_alike(jax.tree.map(jnp.asarray, arguments))
    jaxpr, shapes = jax.make_jaxpr(with_x64, return_shape=True)(*arguments)
    results = _directional(*jax.tree.leaves(arguments), jaxpr=jaxpr)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _run(*arguments: Any, jaxpr: Any) -> list[Array]:
    with jax.enable_x64(True):
        return _evaluate(jaxpr, *arguments)


def _evaluate(jaxpr: Any, *arguments: Any) -> list[Array]:
    return jax_internals.as_function(jaxpr)(jax_internals.closed_over(jaxpr), *arguments)


def _in_part(jaxpr: Any, rest: Sequence[Any]) -> Callable[[dict[int, Array]], list[Array]]:
    """`jaxpr` as a function of some arguments, by their places."""
    return lambda part: _run(*(part.get(i, x) for i, x in enumerate(rest)), jaxpr=jaxpr)


def _directional_jvp(
    primals: Sequence[Array], tangents: Sequence[Any], *, jaxpr: Any
) -> tuple[Any, Any]:
    def change(primals: Sequence[Array], moving: dict[int, Array]) -> Any:
        return jax.jvp(_in_part(jaxpr, primals), [{i: primals[i] for i in moving}], [moving])[1]

    moving = {i: t for i, t in enumerate(tangents) if not is_symbolic_zero(t)}
    return _directional(*primals, jaxpr=jaxpr), directional(change, primals, moving)


def _directional_transpose(cotangents: Sequence[Any], *arguments: Any, jaxpr: Any) -> list[Any]:
    linear = jax_internals.linear_argument_types(arguments)

    def pulled_back(known: list[Any], cotangents: list[Array]) -> dict[int, Array]:
        zeros = {i: jnp.zeros(aval.shape, aval.dtype) for i, aval in linear.items()}
        zeros = vary_alike((zeros, cotangents))[0]
        try:
            return jax.vjp(_in_part(jaxpr, known), zeros)[1](cotangents)[0]
        except ValueError:  # JAX cannot reverse a loop whose length is found as it runs.
            return _by_columns(_in_part(jaxpr, known), zeros, cotangents)

    known = [None if i in linear else x for i, x in enumerate(arguments)]
    result = directional(pulled_back, known, [instantiate_zeros(c) for c in cotangents])
    return [result.get(i) for i in range(len(arguments))]


def _by_columns(linear: Callable[..., Any], zeros: Any, cotangents: list[Array]) -> Any:
    """The transpose of `linear` at `cotangents`, from a few columns of its matrix at a time."""
    flat, rebuild = ravel_pytree(zeros)
    weights = ravel_pytree(cotangents)[0]
    largest = jnp.finfo(weights.dtype).max

    def entry(index: Array) -> Array:
        column = ravel_pytree(linear(rebuild(flat.at[index].set(1))))[0]
        # An infinite slope would turn a weight of zero into NaN.
        return jnp.sum(jnp.clip(column, -largest, largest) * weights)

    indices = jnp.arange(flat.size + -flat.size % _COLUMNS_AT_ONCE)
    return rebuild(jax.lax.map(entry, indices, batch_size=_COLUMNS_AT_ONCE)[: flat.size])


def _directional_batch(
    arguments: Sequence[Array], axes: Sequence[Any], *, jaxpr: Any
) -> tuple[Any, list[int]]:
    results = directional(jax.vmap(functools.partial(_evaluate, jaxpr), tuple(axes)), *arguments)
    return results, [0] * len(results)


_directional = jax_internals.define_primitive(
    "directional",
    _run,
    types=lambda *_, jaxpr: jax_internals.result_types(jaxpr),
    jvp=_directional_jvp,
    transpose=_directional_transpose,
    batch=_directional_batch,
    multiple_results=True,
)


def times_tangent(slope: Any, tangent: Array) -> Array:
    """``slope * tangent``, but 0 wherever the tangent is 0, in forward and in reverse mode."""
    slope = jnp.asarray(slope, tangent.dtype)
    shape = jnp.broadcast_shapes(slope.shape, tangent.shape)
    return _times(*vary_alike([jnp.broadcast_to(x, shape) for x in (slope, tangent)]))


def not_differentiable(tree: Any) -> Any:
    """`tree` as it is, except that differentiating through it raises."""

    def guarded(x: Array) -> Array:
        return times_tangent(x, jnp.ones_like(x)) if jnp.issubdtype(x.dtype, jnp.inexact) else x

    return jax.tree.map(guarded, tree)


def _product(slope: Array, tangent: Array) -> Array:
    return jnp.where(tangent == 0, 0, slope * tangent)


def _times_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    if not is_symbolic_zero(tangents[0]):
        raise ValueError(
            "a gradient through simulation has no second derivative; take differences of "
            "gradients, or use the exact formulas"
        )
    return times_tangent(*primals), times_tangent(primals[0], instantiate_zeros(tangents[1]))


def _times_transpose(cotangent: Any, slope: Array, _: Any) -> list[Array | None]:
    return [None, None if is_symbolic_zero(cotangent) else times_tangent(slope, cotangent)]


def _times_batch(arguments: tuple[Array, Array], axes: tuple[Any, Any]) -> tuple[Array, int]:
    pairs = zip(arguments, axes, strict=True)
    leading = (x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs)
    return times_tangent(*leading), 0


_times = jax_internals.define_primitive(
    "times",
    _product,
    types=lambda _, tangent: tangent,
    jvp=_times_jvp,
    transpose=_times_transpose,
    batch=_times_batch,
)
