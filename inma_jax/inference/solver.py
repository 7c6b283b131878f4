"""The one solver loop: any optax optimiser, kept inside a box, with implicit gradients."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from inma_jax.inference.estimators.base import Objective
from inma_jax.inference.newton import blocked, damped_gauss_newton, restrict
from inma_jax.inference.uneven_loop import run_until_done
from inma_jax.model.checks import as_int

Problem = tuple[Objective, Callable[[Array], Any]]
"""An objective, and the map from parameters to a model. Both are pytrees."""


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


def as_controls(optimizer: Any, max_steps: Any, tolerance: Any) -> Controls:
    if not isinstance(optimizer, optax.GradientTransformation | None):
        raise ValueError(f"optimizer must be one such as optax.adam(0.01), not {optimizer!r}")
    if tolerance is not None and not (isinstance(tolerance, float) and 0 < tolerance <= 1e-4):
        raise ValueError(f"tolerance must be in (0, 1e-4], but is {tolerance!r}")
    steps = None if max_steps is None else as_int("max_steps", max_steps, minimum=1)
    return Controls(optimizer, steps, tolerance)


class Solution(NamedTuple):
    params: Array
    value: Array
    settled: Array
    """Whether it stopped on the tolerance."""
    pressed: Array
    """For each parameter, whether the objective would fall beyond the bound it sits on."""
    steps: Array


def solve(
    controls: Controls, problem: Problem, starts: Array, lower: Array, upper: Array
) -> Solution:
    """Descend from each row of `starts`, and keep the first of those that get lowest."""
    frozen, starts, lower, upper = lax.stop_gradient((problem, starts, lower, upper))
    descend = functools.partial(_descend, controls, frozen, lower, upper)
    if len(starts) == 1:
        best = descend(starts[0])
    else:
        ends = jax.vmap(descend)(starts)
        values = jnp.where(jnp.isfinite(ends.value), ends.value, jnp.inf)
        tie = problem[0].noise(values.min()) + (50 * controls.accuracy(values.dtype)) ** 2
        lowest = values <= values.min() + lax.stop_gradient(tie)
        chosen = jnp.argmax(lowest.astype(int) + (lowest & ends.settled))
        best = jax.tree.map(lambda x: x[chosen], ends)
    free = ~best.pressed & (lower < upper)
    return best._replace(params=_at_minimum(best.params, free, problem))


def _value(problem: Problem, params: Array) -> Array:
    objective, build = problem
    return objective.loss(objective.terms(build(params)))


def _linearise(problem: Problem, params: Array) -> tuple[Array, Array, Array]:
    """The value, its gradient and the Gauss–Newton curvature."""
    objective, build = problem
    terms, jacobian = jax.vmap(
        lambda direction: jax.jvp(lambda p: objective.terms(build(p)), (params,), (direction,)),
        out_axes=(None, 0),
    )(jnp.eye(params.size, dtype=params.dtype))
    value, slope = jax.value_and_grad(objective.loss)(terms)
    weighted = jacobian * objective.weights(terms)[None]
    curvature = jnp.sum(weighted[:, None] * jacobian[None], axis=-1)
    return value, jnp.sum(jacobian * slope[None], axis=-1), curvature


class _Progress(NamedTuple):
    best: Solution
    params: Array
    """The point to evaluate next."""
    optimizer_state: Any
    done: Array


def _descend(
    controls: Controls, problem: Problem, lower: Array, upper: Array, start: Array
) -> Solution:
    start, no_steps, no = jnp.clip(start, lower, upper), jnp.int32(0), jnp.asarray(False)
    if start.size == 0:
        return Solution(start, _value(problem, start), ~no, jnp.zeros(0, bool), no_steps)
    unknown = Solution(start, jnp.asarray(jnp.inf, start.dtype), no, start > upper, no_steps)
    progress = _Progress(unknown, start, _optimizer(controls, lower, upper).init(start), no)
    step = functools.partial(_step, controls)
    return run_until_done(step, lambda p: p.done, progress, (problem, lower, upper)).best


def _optimizer(controls: Controls, lower: Array, upper: Array) -> Any:
    if controls.optimizer is None:
        return damped_gauss_newton(lower, upper)
    return optax.with_extra_args_support(controls.optimizer)


def _step(controls: Controls, progress: _Progress, data: tuple[Problem, Array, Array]) -> _Progress:
    """Evaluate the current point, keep it if it is the best so far, and move on."""
    (problem, lower, upper), (best, params, state, _) = data, progress
    objective, is_default = problem[0], controls.optimizer is None
    value, gradient, curvature = _linearise(problem, params)
    finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
    noise, scale = objective.noise(value), jnp.sqrt(jnp.diagonal(curvature))
    tolerance = objective.tolerance(value, controls.accuracy(params.dtype))
    steep = jnp.abs(gradient) > tolerance * (scale + 0.1 * scale.max())
    held = blocked(params, gradient, lower, upper)
    pressed = steep & held & (lower < upper)
    here = Solution(params, value, finite & ~jnp.any(steep & ~held), pressed, best.steps)
    keep = finite & (value <= best.value + noise)
    best = jax.tree.map(lambda new, old: jnp.where(keep, new, old), here, best)

    def value_fn(params: Array) -> Array:
        inside = (params >= lower) & (params <= upper)  # Keeps the gradient on a bound whole.
        return _value(problem, jnp.where(inside, params, jnp.clip(params, lower, upper)))

    extra: dict[str, Any] = {"value": jnp.where(finite, value, jnp.nan)}
    if is_default:
        extra |= {"noise": noise, "curvature": curvature}
    else:
        gradient = jnp.where(held, 0, gradient)
        extra |= {"grad": gradient, "value_fn": value_fn}
    updates, state = _optimizer(controls, lower, upper).update(gradient, state, params, **extra)
    following = jnp.clip(params + updates, lower, upper)

    broken = ~jnp.isfinite(best.value) | ~jnp.all(jnp.isfinite(following))
    value, settled = jnp.where(broken & ~best.settled, jnp.nan, best.value), best.settled
    if is_default:  # At a kink no gradient vanishes, but no step of any length descends.
        settled |= jnp.all(jnp.abs(following - best.params) <= 2 * jnp.finfo(params.dtype).eps)
    done = settled | broken | (best.steps >= controls.step_limit())
    best = best._replace(value=value, settled=settled, steps=best.steps + ~done)
    return _Progress(best, following, state, done)


@jax.custom_jvp
def _at_minimum(params: Array, free: Array, problem: Problem) -> Array:
    return params


@_at_minimum.defjvp
def _implicit_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The free parameters move so as to keep their gradient at zero."""
    params, free, problem = primals
    params = _at_minimum(params, free, problem)
    if params.size == 0:
        return params, jnp.zeros_like(params)
    gradient = jax.jacfwd(_value, argnums=1)
    hessian = jax.jacfwd(gradient, argnums=1)(problem, params)
    push = jax.jvp(lambda problem: gradient(problem, params), (problem,), (tangents[2],))[1]
    return params, -jnp.linalg.solve(restrict(hessian, free), jnp.where(free, push, 0))
