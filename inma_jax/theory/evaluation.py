"""Turning a formula for one admissible model into a public function."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from inma_jax._core.batches import over_axes
from inma_jax._core.compilation import jit
from inma_jax._core.contexts import any_sharding, standard_promotion, vary_alike
from inma_jax.model.fields import Model, check_model

Result = TypeVar("Result")


@standard_promotion
def evaluate(
    formula: Callable[..., Result], model: Model, *arrays: Any, static: tuple[Any, ...] = ()
) -> Result:
    """``formula(model, *arrays, *static)``, compiled, for each model of a batch.

    A concrete bad model raises. A traced one makes the result and its gradient NaN, or -1
    where the result is an integer.
    """
    check_model(model)
    return _evaluate(formula, static, model, arrays)


@jit(static_argnums=(0, 1))
@any_sharding
def _evaluate(
    formula: Callable[..., Result], static: tuple[Any, ...], model: Model, arrays: tuple[Any, ...]
) -> Result:
    model, arrays = vary_alike((model, arrays))

    def one(model: Model) -> Result:
        valid = model.is_valid()
        return jax.tree.map(lambda x: _spoil(x, valid), formula(model, *arrays, *static))

    return over_axes(one, len(model.batch_shape))(model)


def _spoil(x: jax.Array, valid: jax.Array) -> jax.Array:
    if jnp.issubdtype(x.dtype, jnp.integer):
        return jnp.where(valid, x, -1)
    return x * jnp.where(valid, 1, jnp.nan).astype(x.dtype)
