"""The user's settings for the solver."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from inma_jax._core import loops
from inma_jax._core.checks import as_int, float_dtype


class Controls(NamedTuple):
    """How to solve. None picks a value that suits the optimiser and the precision."""

    optimizer: optax.GradientTransformation | None = None
    max_steps: int | None = None
    tolerance: float | None = None

    def step_limit(self) -> int:
        return self.max_steps or (200 if self.optimizer is None else 20_000)

    def accuracy(self, dtype: Any) -> float:
        in_single, in_double = (4e-7, 1e-13) if self.optimizer is None else (1e-6, 1e-9)
        return self.tolerance or (in_double if dtype == jnp.float64 else in_single)

    def __reduce__(self) -> tuple[Any, ...]:
        # An optimiser is made of closures. Refits reach the same optimum with the default one.
        return Controls, (None, self.max_steps, self.tolerance)

    def __deepcopy__(self, memo: Any) -> "Controls":
        return self


def as_controls(optimizer: Any, max_steps: Any, tolerance: Any) -> Controls:
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optimizer.gradient_transformation()
    if not isinstance(optimizer, optax.GradientTransformation | None):
        raise ValueError(f"optimizer must be one such as optax.adam(0.01), not {optimizer!r}")
    if optimizer is not None:
        _rehearse(optimizer)
    if tolerance is not None and not (isinstance(tolerance, float) and 0 < tolerance <= 1e-4):
        raise ValueError(f"tolerance must be in (0, 1e-4], but is {tolerance!r}")
    steps = None if max_steps is None else as_int("max_steps", max_steps, minimum=1)
    return Controls(optimizer, steps, tolerance)


@functools.lru_cache(maxsize=32)
def _rehearse(optimizer: optax.GradientTransformation) -> None:
    """Trace a step as the solver would take it, and refuse an optimiser that needs more."""
    extended = optax.with_extra_args_support(optimizer)

    def two_steps(params: jax.Array) -> Any:
        def step(_: Any, state: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
            params, inner = state
            extra = {"value": params.sum(), "grad": params, "value_fn": lambda p: p.sum()}
            updates, inner = extended.update(params, inner, params, **extra)
            return params + updates, inner

        return loops.fori_loop(0, 2, step, (params, extended.init(params)))

    try:
        jax.eval_shape(two_steps, jax.ShapeDtypeStruct((3,), float_dtype()))
    except Exception as error:
        raise ValueError(
            "optimizer must work on one vector of parameters, from the gradient, `value` and "
            "`value_fn` alone, as adam, sgd and lbfgs do. This one needs something else "
            f"({type(error).__name__}: {str(error).splitlines()[0]})"
        ) from error
