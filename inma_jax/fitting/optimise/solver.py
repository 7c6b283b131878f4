"""Minimising over named parameters from several starts, with implicit gradients."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from inma_jax._core.contexts import standard_promotion, vary_alike
from inma_jax._numerics.linear import null_part, product, pseudo_inverse, restrict
from inma_jax.fitting.optimise.controls import Controls
from inma_jax.fitting.optimise.criterion import Criterion, Landscape
from inma_jax.fitting.optimise.descent import Point, assess, descend

Params = dict[str, Array]
Bounds = Mapping[str, tuple[Any, Any]]
Tree = TypeVar("Tree")


class Solution(NamedTuple):
    params: Params
    value: Array
    settled: Array
    pressed: Params
    """Where the value would fall beyond the bound that a parameter sits on."""
    steps: Array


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
    landscape, vectors, lower, upper = _flattened(criterion, build, starts, bounds)
    frozen = lax.stop_gradient(landscape)
    if len(vectors) == 1:
        best = descend(controls, frozen, lower, upper, vectors[0])
    else:
        ends = jax.vmap(functools.partial(descend, controls, frozen, lower, upper))(vectors)
        values = jnp.where(jnp.isfinite(ends.value), ends.value, jnp.inf)
        lowest = values <= values.min() + tie(controls, frozen.criterion, values.min())
        chosen = jnp.argmax(lowest.astype(int) + (lowest & ends.settled))
        best = jax.tree.map(lambda x: x[chosen], ends)
    free, level = ~best.pressed & (lower < upper), jnp.asarray(False)
    if criterion.has_ridges and best.params.size > 1:
        best, level = _along_ridge(controls, frozen, best, free, lower, upper)
    params = best.params
    if params.size:
        params = _at_minimum(*vary_alike((params, free, level, landscape)))
    return _named(landscape, best._replace(params=params))


def solved_at(
    criterion: Criterion, build: Callable[[Params], Any], minimum: Params, bounds: Bounds
) -> Solution:
    """What `solve` gives, for a `minimum` that was found in one step by other means."""
    stacked = {name: value[None] for name, value in minimum.items()}
    landscape, (params,), lower, upper = _flattened(criterion, build, stacked, bounds)
    point, _ = assess(Controls(), lax.stop_gradient(landscape), lower, upper, params)
    free, yes = ~point.pressed & (lower < upper), jnp.asarray(True)
    params = _at_minimum(*vary_alike((params, free, yes, landscape)))
    return _named(landscape, point._replace(params=params, settled=yes, steps=jnp.int32(1)))


def solve_each(
    criterion: Criterion, build: Callable[[Params], Any], starts: Params, bounds: Bounds
) -> Solution:
    """Where the default optimiser leads from each of the `starts`, with no gradient."""
    landscape, vectors, lower, upper = _flattened(criterion, build, starts, bounds)
    from_start = functools.partial(descend, Controls(), lax.stop_gradient(landscape), lower, upper)
    return jax.vmap(lambda start: _named(landscape, from_start(start)))(vectors)


def tie(controls: Controls, criterion: Criterion, value: Array) -> Array:
    """How far above `value` another minimum may lie and still be its equal."""
    return criterion.noise(value) + (50 * controls.accuracy(value.dtype)) ** 2


def gated(worked: Array, tree: Tree) -> Tree:
    """`tree`, with no gradient unless `worked`, so that a failure spoils nothing it shares."""
    return jax.tree.map(lambda x: jnp.where(worked, x, lax.stop_gradient(x)), tree)


def _flattened(
    criterion: Criterion, build: Callable[[Params], Any], starts: Params, bounds: Bounds
) -> tuple[Landscape, Array, Array, Array]:
    one = {name: values[0] for name, values in starts.items()}
    lower, upper = (
        ravel_pytree({name: jnp.zeros_like(x) + bounds[name][side] for name, x in one.items()})[0]
        for side in (0, 1)
    )
    vectors = jax.vmap(lambda start: ravel_pytree(start)[0])(starts)
    landscape = Landscape.unchecked(criterion=criterion, build=build, unravel=ravel_pytree(one)[1])
    return vary_alike((landscape, *lax.stop_gradient((vectors, lower, upper))))


def _named(landscape: Landscape, point: Point) -> Solution:
    marks = landscape.unravel(point.pressed.astype(point.params.dtype))
    pressed = {name: mark > 0 for name, mark in marks.items()}
    params = landscape.unravel(point.params)
    return Solution(params, point.value, point.settled, pressed, point.steps)


def _along_ridge(
    controls: Controls, landscape: Landscape, best: Point, free: Array, lower: Array, upper: Array
) -> tuple[Point, Array]:
    """Move towards 0 in the directions that change no term, if the value then stays level."""
    step = -null_part(restrict(best.curvature, free), best.params)
    room = jnp.where(step > 0, upper, lower) - best.params
    reach = jnp.min(jnp.where(jnp.abs(step) > 1e-4, room / step, 1), initial=1)
    target = jnp.clip(best.params + reach * step, lower, upper)
    level = landscape.value(target) <= best.value + tie(controls, landscape.criterion, best.value)
    return best._replace(params=jnp.where(level, target, best.params)), level


@jax.custom_jvp
def _at_minimum(params: Array, free: Array, level: Array, landscape: Landscape) -> Array:
    return params


@_at_minimum.defjvp
@standard_promotion
def _implicit_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The free parameters move so as to keep their gradient at zero, and not along a ridge."""
    _, free, level, landscape = primals
    params = _at_minimum(*primals)
    directions = vary_alike((params, jnp.eye(params.size, dtype=params.dtype)))[1]

    def slopes(function: Callable[[Array], Array], at: Array) -> Array:
        return jax.vmap(lambda direction: jax.jvp(function, (at,), (direction,))[1])(directions)

    hessian = slopes(functools.partial(slopes, landscape.value), params)
    push = jax.jvp(lambda moved: slopes(moved.value, params), (landscape,), (tangents[3],))[1]
    free &= jnp.diagonal(hessian) != 0  # A parameter with no effect at all may stay where it is.
    inverse, null = pseudo_inverse(restrict(hessian, free))
    # Where no rule picks among equal minima, the minimum has no derivative.
    determined = level | (jnp.trace(null) < 0.5)
    inverse = jnp.where(determined, inverse, jnp.nan)
    return params, -product(inverse, jnp.where(free, push, 0))
