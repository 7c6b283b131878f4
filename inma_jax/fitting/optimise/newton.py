"""The default optimiser: damped Gauss–Newton steps inside a box, as an optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from inma_jax._numerics.linear import product, restrict, solve_symmetric

_FIRST_DAMPING = 1e-3


class NewtonState(NamedTuple):
    """The last accepted point, with what is known there."""

    params: Array
    value: Array
    gradient: Array
    curvature: Array
    correction: Array
    """A secant estimate of the part of the Hessian that `curvature` leaves out."""
    damping: Array


def damped_gauss_newton(lower: Array, upper: Array) -> optax.GradientTransformationExtraArgs:
    """Levenberg–Marquardt with an active set; `update` takes `value`, `noise` and `curvature`.

    A step that raises the value is taken back by the next update, so each costs one evaluation.
    Gauss–Newton alone crawls where the equations have no root, since its curvature vanishes at
    such a minimum. The secant correction restores fast convergence there.
    """

    def init(params: Array) -> NewtonState:
        square = jnp.zeros((params.size, params.size), params.dtype)
        value, damping = (jnp.asarray(x, params.dtype) for x in (jnp.inf, _FIRST_DAMPING))
        return NewtonState(params, value, jnp.zeros_like(params), square, square, damping)

    def update(
        gradient: Array,
        state: NewtonState,
        params: Array,
        *,
        value: Array,
        noise: Array,
        curvature: Array,
        **_: Any,
    ) -> tuple[Array, NewtonState]:
        accepted = value <= state.value + noise
        # While the value falls fast, a root is in sight and Gauss–Newton is the better model.
        fast = state.value - value > 0.5 * jnp.abs(state.value)
        correction = jnp.where(fast, 0, _secant(state, params, gradient, curvature))
        moved = NewtonState(params, value, gradient, curvature, correction, state.damping / 5)
        stayed = state._replace(damping=jnp.maximum(state.damping * 8, _FIRST_DAMPING))
        state = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), moved, stayed)
        target = jnp.clip(state.params + _step(state, lower, upper), lower, upper)
        # Overshoot a bound, so that the caller's projection lands on it exactly.
        return target - params + (target >= upper) - (target <= lower), state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def blocked(params: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """Where a parameter sits on a bound that descent would cross."""
    return ((params <= lower) & (gradient >= 0)) | ((params >= upper) & (gradient <= 0))


def _secant(state: NewtonState, params: Array, gradient: Array, curvature: Array) -> Array:
    """Powell's symmetric update: the least change that explains the change in the gradient."""
    step = params - state.params
    hessian = (curvature + state.curvature) / 2 + state.correction
    miss = gradient - state.gradient - product(hessian, step)
    length = jnp.sum(step**2)
    usable = length > jnp.finfo(step.dtype).eps
    unit = jnp.where(usable, step / jnp.where(usable, length, 1), 0)
    half = miss - jnp.sum(miss * step) * unit / 2
    return state.correction + half[:, None] * unit[None] + unit[:, None] * half[None]


def _step(state: NewtonState, lower: Array, upper: Array) -> Array:
    free = ~blocked(state.params, state.gradient, lower, upper)
    scale = jnp.diagonal(state.curvature)
    eps = jnp.finfo(scale.dtype).eps
    ridge = jnp.diag((state.damping + eps) * (scale + 0.1 * jnp.mean(scale) + eps))
    downhill = jnp.where(free, -state.gradient, 0)
    plain = state.curvature + ridge
    corrected, definite = solve_symmetric(restrict(plain + state.correction, free), downhill)
    step = jnp.where(definite, corrected, solve_symmetric(restrict(plain, free), downhill)[0])
    return jnp.where(jnp.isfinite(step), step, downhill)
