"""Float64 code in a float32 program, differentiated one direction at a time.

JAX transposes a derivative after the function has returned, when x64 is off again and its rules
drop digits. So the code is kept whole as one primitive, whose rules each switch x64 on, transform
the code and wrap the result in the same way. A `jvp` then costs one pass, and so does a `vjp`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir

from inma_jax._core.contexts import standard_promotion, vary_alike

_COLUMNS_AT_ONCE = 16


@standard_promotion
def directional(function: Callable[..., Any], *arguments: Any) -> Any:
    """``function(*arguments)`` with x64 on. It returns floats, and closes over no tracer."""

    def with_x64(*arguments: Any) -> Any:
        with jax.enable_x64(True):
            return vary_alike((function(*arguments), arguments))[0]

    arguments = vary_alike(jax.tree.map(jnp.asarray, arguments))
    code, shapes = jax.make_jaxpr(with_x64, return_shape=True)(*arguments)
    results = _call.bind(*jax.tree.leaves(arguments), code=code)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _run(*arguments: Any, code: Any) -> list[Array]:
    with jax.enable_x64(True):
        return jaxpr_as_fun(code)(*arguments)


def _in_part(code: Any, rest: Sequence[Any]) -> Callable[[dict[int, Array]], list[Array]]:
    """`code` as a function of some arguments, by their places."""
    return lambda part: _run(*(part.get(i, x) for i, x in enumerate(rest)), code=code)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, code: Any) -> tuple[Any, Any]:
    def change(primals: Sequence[Array], moving: dict[int, Array]) -> Any:
        return jax.jvp(_in_part(code, primals), [{i: primals[i] for i in moving}], [moving])[1]

    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}
    return _call.bind(*primals, code=code), directional(change, primals, moving)


def _transpose(cotangents: Sequence[Any], *arguments: Any, code: Any) -> list[Any]:
    linear = {i: x.aval for i, x in enumerate(arguments) if ad.is_undefined_primal(x)}

    def pulled_back(known: list[Any], cotangents: list[Array]) -> dict[int, Array]:
        zeros = {i: jnp.zeros(aval.shape, aval.dtype) for i, aval in linear.items()}
        zeros = vary_alike((zeros, cotangents))[0]
        try:
            return jax.vjp(_in_part(code, known), zeros)[1](cotangents)[0]
        except ValueError:  # JAX cannot reverse a loop whose length is found as it runs.
            return _by_columns(_in_part(code, known), zeros, cotangents)

    known = [None if i in linear else x for i, x in enumerate(arguments)]
    result = directional(pulled_back, known, [ad.instantiate_zeros(c) for c in cotangents])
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


def _batch(arguments: Sequence[Array], axes: Sequence[Any], *, code: Any) -> tuple[Any, list[int]]:
    results = directional(jax.vmap(jaxpr_as_fun(code), tuple(axes)), *arguments)
    return results, [0] * len(results)


_call = Primitive("directional")
_call.multiple_results = True
_call.def_impl(_run)
_call.def_abstract_eval(lambda *_, code: code.out_avals)
mlir.register_lowering(_call, mlir.lower_fun(_run))
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
batching.primitive_batchers[_call] = _batch
