"""Working under whatever settings the caller has given JAX.

Put `standard_promotion` on each public function that computes, and on each rule of a
`custom_jvp` or `custom_vmap`: JAX runs such a rule after the function itself has returned.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def standard_promotion(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function` under JAX's standard dtype promotion, even where the caller's is strict."""

    @functools.wraps(function)
    def promoting(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **keywords)

    return promoting
