"""The one solver loop: an optax optimiser, kept inside a box."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from inma_jax._numerics.uneven_loop import run_until_done
from inma_jax.fitting.optimise.controls import Controls
from inma_jax.fitting.optimise.criterion import Landscape
from inma_jax.fitting.optimise.newton import blocked, damped_gauss_newton


class Point(NamedTuple):
    """The lowest point of a descent."""

    params: Array
    value: Array
    curvature: Array
    settled: Array
    """Whether it stopped on the tolerance."""
    pressed: Array
    """For each parameter, whether the value would fall beyond the bound it sits on."""
    steps: Array


class _Progress(NamedTuple):
    best: Point
    params: Array
    """The point to evaluate next."""
    optimizer_state: Any
    done: Array


def descend(
    controls: Controls, landscape: Landscape, lower: Array, upper: Array, start: Array
) -> Point:
    start, no_steps, no = jnp.clip(start, lower, upper), jnp.int32(0), jnp.asarray(False)
    flat = jnp.zeros((start.size, start.size), start.dtype)
    if start.size == 0:
        return Point(start, landscape.value(start), flat, ~no, jnp.zeros(0, bool), no_steps)
    unknown = Point(start, jnp.asarray(jnp.inf, start.dtype), flat, no, start > upper, no_steps)
    progress = _Progress(unknown, start, _optimizer(controls, lower, upper).init(start), no)
    step = functools.partial(_step, controls)
    return run_until_done(step, lambda p: p.done, progress, (landscape, lower, upper)).best


def assess(
    controls: Controls, landscape: Landscape, lower: Array, upper: Array, params: Array
) -> tuple[Point, Array]:
    """`params` as a point that took no steps, and the gradient there."""
    value, gradient, curvature = landscape.linearise(params)
    scale = jnp.sqrt(jnp.diagonal(curvature))
    tolerance = landscape.criterion.tolerance(value, controls.accuracy(params.dtype))
    steep = jnp.abs(gradient) > tolerance * (scale + 0.1 * scale.max())
    held = blocked(params, gradient, lower, upper)
    settled, pressed = ~jnp.any(steep & ~held), steep & held & (lower < upper)
    return Point(params, value, curvature, settled, pressed, jnp.int32(0)), gradient


def _optimizer(controls: Controls, lower: Array, upper: Array) -> Any:
    if controls.optimizer is None:
        return damped_gauss_newton(lower, upper)
    return optax.with_extra_args_support(controls.optimizer)


def _step(
    controls: Controls, progress: _Progress, data: tuple[Landscape, Array, Array]
) -> _Progress:
    """Evaluate the current point, keep it if it is the best so far, and move on."""
    (landscape, lower, upper), (best, params, state, _) = data, progress
    here, gradient = assess(controls, landscape, lower, upper, params)
    value, noise = here.value, landscape.criterion.noise(here.value)
    finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
    keep, is_default = finite & (value <= best.value + noise), controls.optimizer is None
    here = here._replace(steps=best.steps)
    best = jax.tree.map(lambda new, old: jnp.where(keep, new, old), here, best)

    def value_fn(params: Array) -> Array:
        inside = (params >= lower) & (params <= upper)  # Keeps the gradient on a bound whole.
        return landscape.value(jnp.where(inside, params, jnp.clip(params, lower, upper)))

    extra: dict[str, Any] = {"value": jnp.where(finite, value, jnp.nan)}
    if is_default:
        extra |= {"noise": noise, "curvature": here.curvature}
    else:
        gradient = jnp.where(blocked(params, gradient, lower, upper), 0, gradient)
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
