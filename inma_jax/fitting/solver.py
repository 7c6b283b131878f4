"""Minimising a criterion within bounds, from several starts, with implicit gradients.

Every estimator but the likelihood uses this one loop. Its step is any optax optimiser, and by
default damped Gauss–Newton. It knows nothing of fields: `build` makes a model of named parameters,
and the `Criterion` scores that model.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from inma_jax._core import loops
from inma_jax._core.checks import as_int, float_dtype
from inma_jax._core.contexts import standard_promotion, vary_alike
from inma_jax._core.loops import run_until_done
from inma_jax._core.node import Node
from inma_jax._numerics.linear import null_part, product, pseudo_inverse, restrict, solve_symmetric
from inma_jax.fitting.parameters import Evidence
from inma_jax.fitting.sample import FittedMean
from inma_jax.fitting.status import Limits

Params = dict[str, Array]
Bounds = Mapping[str, tuple[Any, Any]]
Tree = TypeVar("Tree")
_FIRST_DAMPING = 1e-3


class Criterion(Node):
    """``loss(terms(model))``. An instance holds the summary of the data that it needs."""

    has_ridges: ClassVar[bool] = False
    """Whether a straight line of parameters can share the minimum."""

    def terms(self, model: Any) -> Array:
        """A vector of the model's properties."""
        raise NotImplementedError(f"{type(self).__name__} must define terms(model)")

    def loss(self, terms: Array) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define loss(terms)")

    def weights(self, terms: Array) -> Array:
        """The w in the Gauss–Newton curvature ``Jᵀ diag(w) J``, with J the terms' Jacobian."""
        raise NotImplementedError(f"{type(self).__name__} must define weights(terms)")

    def linearise(self, terms: Array, jacobian: Array) -> tuple[Array, Array, Array]:
        """The value, gradient and curvature; `jacobian` has the parameters along its first axis."""
        value, slope = jax.value_and_grad(self.loss)(terms)
        weighted = jacobian * self.weights(terms)[None]
        curvature = jnp.sum(weighted[:, None] * jacobian[None], axis=-1)
        return value, jnp.sum(jacobian * slope[None], axis=-1), curvature

    def noise(self, value: Array) -> Array:
        """The rounding error in the value."""
        return 8 * jnp.finfo(value.dtype).eps * (1 + jnp.abs(value))

    def tolerance(self, value: Array, accuracy: float) -> Any:
        """The scaled gradient below which the search has ended."""
        return 40 * accuracy

    def __call__(self, model: Any) -> Array:
        return self.loss(self.terms(model))


class Solution(NamedTuple):
    """What the solver found. An estimator returns it too, with what it has to add."""

    model: Any
    params: Params
    finite: Array
    settled: Array
    """Whether it stopped on the tolerance."""
    steps: Array
    limits: Limits = Limits()
    usable: Any = True
    """Whether the data say enough for this estimator."""
    mean: FittedMean | None = None
    """The cells' means, where the estimator has moved them from the sample's."""
    evidence: Evidence | None = None
    value: Any = None
    """The criterion's, where one was minimised."""
    pressed: Any = None
    """For each of `params`, whether that value would fall beyond the bound that it sits on."""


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

    def __deepcopy__(self, memo: Any) -> Controls:
        return self


def as_controls(optimizer: Any, max_steps: Any, tolerance: Any) -> Controls:
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optimizer.gradient_transformation()
    if not isinstance(optimizer, optax.GradientTransformation | None):
        raise ValueError(f"optimizer must be one such as optax.adam(0.01), not {optimizer!r}")
    if optimizer is not None:
        _check_optimizer(optimizer)
    if tolerance is not None and not (isinstance(tolerance, float) and 0 < tolerance <= 1e-4):
        raise ValueError(f"tolerance must be in (0, 1e-4], but is {tolerance!r}")
    steps = None if max_steps is None else as_int("max_steps", max_steps, minimum=1)
    return Controls(optimizer, steps, tolerance)


@functools.lru_cache(maxsize=32)
def _check_optimizer(optimizer: optax.GradientTransformation) -> None:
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


def solve(
    controls: Controls,
    criterion: Criterion,
    build: Callable[[Params], Any],
    starts: Params,
    bounds: Bounds,
) -> Solution:
    """Descend from each of the stacked `starts`, and keep the first of those that get lowest.

    On a ridge, the result is the point nearest 0. It is differentiable in `criterion` and `build`.
    """
    objective, vectors, lower, upper = _flattened(criterion, build, starts, bounds)
    frozen = lax.stop_gradient(objective)
    if len(vectors) == 1:
        best = _descend(controls, frozen, lower, upper, vectors[0])
    else:
        ends = jax.vmap(functools.partial(_descend, controls, frozen, lower, upper))(vectors)
        values = jnp.where(jnp.isfinite(ends.value), ends.value, jnp.inf)
        lowest = values <= values.min() + tie(controls, frozen.criterion, values.min())
        chosen = jnp.argmax(lowest.astype(int) + (lowest & ends.settled))
        best = jax.tree.map(lambda x: x[chosen], ends)
    free, level = ~best.pressed & (lower < upper), jnp.asarray(False)
    if criterion.has_ridges and best.params.size > 1:
        best, level = _along_ridge(controls, frozen, best, free, lower, upper)
    params = best.params
    if params.size:
        params = _at_minimum(*vary_alike((params, free, level, objective)))
    return _solution(objective, best._replace(params=params))


def solved_at(
    criterion: Criterion, build: Callable[[Params], Any], minimum: Params, bounds: Bounds
) -> Solution:
    """What `solve` gives, for a `minimum` that was found in one step by other means."""
    stacked = {name: value[None] for name, value in minimum.items()}
    objective, (params,), lower, upper = _flattened(criterion, build, stacked, bounds)
    point, _ = _assess(Controls(), lax.stop_gradient(objective), lower, upper, params)
    free, yes = ~point.pressed & (lower < upper), jnp.asarray(True)
    params = _at_minimum(*vary_alike((params, free, yes, objective)))
    return _solution(objective, point._replace(params=params, settled=yes, steps=jnp.int32(1)))


def solve_each(
    criterion: Criterion, build: Callable[[Params], Any], starts: Params, bounds: Bounds
) -> Solution:
    """Where the default optimiser leads from each of the `starts`, with no gradient."""
    objective, vectors, lower, upper = _flattened(criterion, build, starts, bounds)
    from_start = functools.partial(_descend, Controls(), lax.stop_gradient(objective), lower, upper)
    return jax.vmap(lambda start: _solution(objective, from_start(start)))(vectors)


def tie(controls: Controls, criterion: Criterion, value: Array) -> Array:
    """How far above `value` another minimum may lie and still be its equal."""
    return criterion.noise(value) + (50 * controls.accuracy(value.dtype)) ** 2


def gated(worked: Array, tree: Tree) -> Tree:
    """`tree`, with no gradient unless `worked`, so that a failure spoils nothing it shares."""
    return jax.tree.map(lambda x: jnp.where(worked, x, lax.stop_gradient(x)), tree)


class _Objective(Node):
    """A criterion over one vector of parameters."""

    criterion: Criterion
    build: Callable[[Any], Any]
    """From named parameters to a model. It is a pytree."""
    unravel: Callable[[Array], Any]

    _static = ("unravel",)

    def terms(self, vector: Array) -> Array:
        return self.criterion.terms(self.build(self.unravel(vector)))

    def value(self, vector: Array) -> Array:
        return self.criterion.loss(self.terms(vector))

    def linearise(self, vector: Array) -> tuple[Array, Array, Array]:
        """The value, its gradient and a curvature that is never negative."""
        directions = vary_alike((vector, jnp.eye(vector.size, dtype=vector.dtype)))[1]
        terms, jacobian = jax.vmap(
            lambda direction: jax.jvp(self.terms, (vector,), (direction,)), out_axes=(None, 0)
        )(directions)
        return self.criterion.linearise(terms, jacobian)


def _flattened(
    criterion: Criterion, build: Callable[[Params], Any], starts: Params, bounds: Bounds
) -> tuple[_Objective, Array, Array, Array]:
    one = {name: values[0] for name, values in starts.items()}
    lower, upper = (
        ravel_pytree({name: jnp.zeros_like(x) + bounds[name][side] for name, x in one.items()})[0]
        for side in (0, 1)
    )
    vectors = jax.vmap(lambda start: ravel_pytree(start)[0])(starts)
    objective = _Objective.unchecked(criterion=criterion, build=build, unravel=ravel_pytree(one)[1])
    return vary_alike((objective, *lax.stop_gradient((vectors, lower, upper))))


def _solution(objective: _Objective, point: _Iterate) -> Solution:
    marks = objective.unravel(point.pressed.astype(point.params.dtype))
    pressed = {name: mark > 0 for name, mark in marks.items()}
    finite = jnp.isfinite(point.value)
    build, params = gated(finite, (objective.build, objective.unravel(point.params)))
    return Solution(
        build(params),
        params,
        finite,
        point.settled,
        point.steps,
        value=point.value,
        pressed=pressed,
    )


def _along_ridge(
    controls: Controls,
    objective: _Objective,
    best: _Iterate,
    free: Array,
    lower: Array,
    upper: Array,
) -> tuple[_Iterate, Array]:
    """Move towards 0 in the directions that change no term, if the value then stays level."""
    step = -null_part(restrict(best.curvature, free), best.params)
    room = jnp.where(step > 0, upper, lower) - best.params
    reach = jnp.min(jnp.where(jnp.abs(step) > 1e-4, room / step, 1), initial=1)
    target = jnp.clip(best.params + reach * step, lower, upper)
    level = objective.value(target) <= best.value + tie(controls, objective.criterion, best.value)
    return best._replace(params=jnp.where(level, target, best.params)), level


# The loop


class _Iterate(NamedTuple):
    """One vector of parameters, with what the loop knows there."""

    params: Array
    value: Array
    curvature: Array
    settled: Array
    pressed: Array
    steps: Array


class _Descent(NamedTuple):
    best: _Iterate
    params: Array
    """The point to evaluate next."""
    optimizer_state: Any
    done: Array


def _descend(
    controls: Controls, objective: _Objective, lower: Array, upper: Array, start: Array
) -> _Iterate:
    start, no_steps, no = jnp.clip(start, lower, upper), jnp.int32(0), jnp.asarray(False)
    flat = jnp.zeros((start.size, start.size), start.dtype)
    if start.size == 0:
        return _Iterate(start, objective.value(start), flat, ~no, jnp.zeros(0, bool), no_steps)
    unknown = _Iterate(start, jnp.asarray(jnp.inf, start.dtype), flat, no, start > upper, no_steps)
    descent = _Descent(unknown, start, _optimizer(controls, lower, upper).init(start), no)
    step = functools.partial(_step, controls)
    return run_until_done(step, lambda d: d.done, descent, (objective, lower, upper)).best


def _assess(
    controls: Controls, objective: _Objective, lower: Array, upper: Array, params: Array
) -> tuple[_Iterate, Array]:
    """`params` as a point that took no steps, and the gradient there."""
    value, gradient, curvature = objective.linearise(params)
    scale = jnp.sqrt(jnp.diagonal(curvature))
    tolerance = objective.criterion.tolerance(value, controls.accuracy(params.dtype))
    steep = jnp.abs(gradient) > tolerance * (scale + 0.1 * scale.max())
    held = _blocked(params, gradient, lower, upper)
    settled, pressed = ~jnp.any(steep & ~held), steep & held & (lower < upper)
    return _Iterate(params, value, curvature, settled, pressed, jnp.int32(0)), gradient


def _optimizer(controls: Controls, lower: Array, upper: Array) -> Any:
    if controls.optimizer is None:
        return _damped_gauss_newton(lower, upper)
    return optax.with_extra_args_support(controls.optimizer)


def _step(controls: Controls, descent: _Descent, data: tuple[_Objective, Array, Array]) -> _Descent:
    """Evaluate the current point, keep it if it is the best so far, and move on."""
    (objective, lower, upper), (best, params, state, _) = data, descent
    here, gradient = _assess(controls, objective, lower, upper, params)
    value, noise = here.value, objective.criterion.noise(here.value)
    finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
    keep, is_default = finite & (value <= best.value + noise), controls.optimizer is None
    here = here._replace(steps=best.steps)
    best = jax.tree.map(lambda new, old: jnp.where(keep, new, old), here, best)

    def value_fn(params: Array) -> Array:
        inside = (params >= lower) & (params <= upper)  # Keeps the gradient on a bound whole.
        return objective.value(jnp.where(inside, params, jnp.clip(params, lower, upper)))

    extra: dict[str, Any] = {"value": jnp.where(finite, value, jnp.nan)}
    if is_default:
        extra |= {"noise": noise, "curvature": here.curvature}
    else:
        gradient = jnp.where(_blocked(params, gradient, lower, upper), 0, gradient)
        extra |= {"grad": gradient, "value_fn": value_fn}
    updates, state = _optimizer(controls, lower, upper).update(gradient, state, params, **extra)
    following = jnp.clip(params + updates, lower, upper)

    broken = ~jnp.isfinite(best.value) | ~jnp.all(jnp.isfinite(following))
    value, settled = jnp.where(broken & ~best.settled, jnp.nan, best.value), best.settled
    if is_default:  # At a kink no gradient vanishes, but no step of any length descends.
        settled |= jnp.all(jnp.abs(following - best.params) <= 2 * jnp.finfo(params.dtype).eps)
    done = settled | broken | (best.steps >= controls.step_limit())
    best = best._replace(value=value, settled=settled, steps=best.steps + ~done)
    return _Descent(best, following, state, done)


# The default optimiser


class _NewtonState(NamedTuple):
    """The last accepted point, with what is known there."""

    params: Array
    value: Array
    gradient: Array
    curvature: Array
    correction: Array
    """A secant estimate of the part of the Hessian that `curvature` leaves out."""
    damping: Array


def _damped_gauss_newton(lower: Array, upper: Array) -> optax.GradientTransformationExtraArgs:
    """Levenberg–Marquardt with an active set; `update` takes `value`, `noise` and `curvature`.

    A step that raises the value is taken back by the next update, so each costs one evaluation.
    Gauss–Newton alone crawls where the equations have no root, since its curvature vanishes at
    such a minimum. The secant correction restores fast convergence there.
    """

    def init(params: Array) -> _NewtonState:
        square = jnp.zeros((params.size, params.size), params.dtype)
        value, damping = (jnp.asarray(x, params.dtype) for x in (jnp.inf, _FIRST_DAMPING))
        return _NewtonState(params, value, jnp.zeros_like(params), square, square, damping)

    def update(
        gradient: Array,
        state: _NewtonState,
        params: Array,
        *,
        value: Array,
        noise: Array,
        curvature: Array,
        **_: Any,
    ) -> tuple[Array, _NewtonState]:
        accepted = value <= state.value + noise
        # While the value falls fast, a root is in sight and Gauss–Newton is the better model.
        fast = state.value - value > 0.5 * jnp.abs(state.value)
        correction = jnp.where(fast, 0, _secant(state, params, gradient, curvature))
        moved = _NewtonState(params, value, gradient, curvature, correction, state.damping / 5)
        stayed = state._replace(damping=jnp.maximum(state.damping * 8, _FIRST_DAMPING))
        state = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), moved, stayed)
        target = jnp.clip(state.params + _newton_step(state, lower, upper), lower, upper)
        # Overshoot a bound, so that the caller's projection lands on it exactly.
        return target - params + (target >= upper) - (target <= lower), state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _blocked(params: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """Where a parameter sits on a bound that descent would cross."""
    return ((params <= lower) & (gradient >= 0)) | ((params >= upper) & (gradient <= 0))


def _secant(state: _NewtonState, params: Array, gradient: Array, curvature: Array) -> Array:
    """Powell's symmetric update: the least change that explains the change in the gradient."""
    step = params - state.params
    hessian = (curvature + state.curvature) / 2 + state.correction
    miss = gradient - state.gradient - product(hessian, step)
    length = jnp.sum(step**2)
    usable = length > jnp.finfo(step.dtype).eps
    unit = jnp.where(usable, step / jnp.where(usable, length, 1), 0)
    half = miss - jnp.sum(miss * step) * unit / 2
    return state.correction + half[:, None] * unit[None] + unit[:, None] * half[None]


def _newton_step(state: _NewtonState, lower: Array, upper: Array) -> Array:
    free = ~_blocked(state.params, state.gradient, lower, upper)
    scale = jnp.diagonal(state.curvature)
    eps = jnp.finfo(scale.dtype).eps
    ridge = jnp.diag((state.damping + eps) * (scale + 0.1 * jnp.mean(scale) + eps))
    downhill = jnp.where(free, -state.gradient, 0)
    plain = state.curvature + ridge
    corrected, definite = solve_symmetric(restrict(plain + state.correction, free), downhill)
    step = jnp.where(definite, corrected, solve_symmetric(restrict(plain, free), downhill)[0])
    return jnp.where(jnp.isfinite(step), step, downhill)


# The derivative of a minimum, by the implicit function theorem


@jax.custom_jvp
def _at_minimum(params: Array, free: Array, level: Array, objective: _Objective) -> Array:
    return params


@_at_minimum.defjvp
@standard_promotion
def _implicit_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The free parameters move so as to keep their gradient at zero, and not along a ridge."""
    _, free, level, objective = primals
    params = _at_minimum(*primals)
    directions = vary_alike((params, jnp.eye(params.size, dtype=params.dtype)))[1]

    def slopes(function: Callable[[Array], Array], at: Array) -> Array:
        return jax.vmap(lambda direction: jax.jvp(function, (at,), (direction,))[1])(directions)

    hessian = slopes(functools.partial(slopes, objective.value), params)
    push = jax.jvp(lambda moved: slopes(moved.value, params), (objective,), (tangents[3],))[1]
    free &= jnp.diagonal(hessian) != 0  # A parameter with no effect at all may stay where it is.
    inverse, null = pseudo_inverse(restrict(hessian, free))
    # Where no rule picks among equal minima, the minimum has no derivative.
    determined = level | (jnp.trace(null) < 0.5)
    inverse = jnp.where(determined, inverse, jnp.nan)
    return params, -product(inverse, jnp.where(free, push, 0))
