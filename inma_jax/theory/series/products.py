"""Power series for any law, by multiplying out the Taylor series of its pgf."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core import loops
from inma_jax._core.contexts import vary_alike
from inma_jax._numerics.wide import NO_FLOOR, Wide, add, choose, running_product, wide
from inma_jax.model.innovations.base import Innovations
from inma_jax.theory.precision import FEW_COEFFICIENTS, never_negative
from inma_jax.theory.series.factors import Factors

_STEPS_UNNORMALISED = 8

Loop = Callable[..., Any]
"""``loop(steps, advance, start)``: a `fori_loop` from 0."""


def by_convolution(law: Innovations, beta: Array, size: int, floor: float) -> Wide:
    """The series of one cell, as the convolution of the thinned laws."""
    taylor = jax.vmap(lambda prob: law.taylor(prob, size))(beta)
    return _convolved(taylor * powers(beta, size), jnp.ones(beta.shape, bool), floor)


def with_added(series: Wide, law: Innovations, floor: float) -> Wide:
    """The series of a count's sum with an independent one from `law`."""
    size = len(series.exponent)
    return _convolved(law.taylor(jnp.ones(()), size)[None], jnp.ones(1, bool), floor, series)


def by_horner(law: Innovations, factors: Factors, shape: tuple[int, int], floor: float) -> Wide:
    """The series of two cells: factors in one variable by convolution, the rest by Horner's rule.

    With a floor, only probabilities that floats can hold are wanted, and floats are faster.
    """
    size, half = sum(shape) - 1, len(factors.prob) // 2
    taylor = jax.vmap(lambda prob: law.taylor(prob, size))(factors.prob)
    # For an innovation of one cell alone, u + v is its one weight.
    weight = jnp.where(factors.shared, factors.prob, factors.u + factors.v)
    thinned = taylor * powers(weight, size)
    alone = thinned[:, : max(shape)].map(lambda part: part.reshape(2, half, -1))
    margins = jax.vmap(_convolved, (0, 0, None))(alone, ~factors.shared.reshape(2, half), floor)
    product = margins[0, : shape[0], None] * margins[1, None, : shape[1]]

    terms = jnp.where(factors.shared, _terms(thinned, floor), 0)[:half]
    steps = jnp.stack([factors.u, factors.v, factors.uv], axis=-1)[:half]
    if floor == NO_FLOOR:
        return _fold(_times_wide, product, (taylor[:half], wide(steps), terms), size)
    scale = scale_of(factors.prob[:half])
    scaled = (taylor[:half] * powers(scale, size)).value()
    each = (scaled, never_negative(steps) / scale[:, None], terms)
    return wide(_fold(_times_floats, product.value(), each, size))


def scale_of(prob: Array) -> Array:
    """A constant whose powers bring Taylor coefficients to the size of probabilities."""
    return jnp.maximum(jax.lax.stop_gradient(prob), 1e-30)


def _fold(times: Callable[..., Any], product: Any, factors: Any, most: int) -> Any:
    """`product` after ``times(loop, product, factor)`` for each factor, in up to `most` steps each.

    Reverse mode needs loops of known length, so a wide window's derivative skips steps instead.
    """

    def stopping(steps: Array, advance: Callable[..., Any], start: Any) -> Any:
        return loops.fori_loop(jnp.int32(0), steps, advance, start)

    def skipping(steps: Array, advance: Callable[..., Any], start: Any) -> Any:
        def step(total: Any, n: Array) -> tuple[Any, None]:
            return jax.lax.cond(n < steps, advance, lambda _, total: total, n, total), None

        start = vary_alike((start, steps))[0]
        return loops.scan(step, start, jnp.arange(most, dtype=jnp.int32))[0]

    def over(step: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *arguments: loops.scan(lambda *x: (step(*x), None), *arguments)[0]

    folded = over(functools.partial(times, stopping))
    if len(factors[-1]) <= FEW_COEFFICIENTS:
        return folded(product, factors)
    reversible = over(jax.checkpoint(functools.partial(times, skipping), prevent_cse=False))
    wrapped = jax.custom_jvp(folded)
    wrapped.defjvp(lambda primals, tangents: jax.jvp(reversible, primals, tangents))
    return wrapped(*vary_alike((product, factors)))


def _times_wide(loop: Loop, product: Wide, factor: tuple[Wide, Wide, Array]) -> Wide:
    taylor, step, terms = factor
    taylor = taylor.padded((0, _STEPS_UNNORMALISED))
    rounds = -(-terms // _STEPS_UNNORMALISED)

    def advance(total: Wide, coefficient: Wide) -> tuple[Wide, None]:
        return add(
            step[0] * total.padded((1, -1), (0, 0)),
            step[1] * total.padded((0, 0), (1, -1)),
            step[2] * total.padded((1, -1), (1, -1)),
            coefficient * product,
        ), None

    def several(done: Array, total: Wide) -> Wide:
        n = (rounds - done) * _STEPS_UNNORMALISED - 1 - np.arange(_STEPS_UNNORMALISED)
        return loops.scan(advance, total, taylor[n.astype(jnp.int32)])[0].normalised()

    zeros = wide(jnp.zeros(product.exponent.shape))
    return choose(terms > 0, loop(rounds, several, zeros), product)


def _times_floats(loop: Loop, product: Array, factor: tuple[Array, Array, Array]) -> Array:
    taylor, step, terms = factor

    def advance(done: Array, total: Array) -> Array:
        padded = jnp.pad(total, ((1, 0), (1, 0)))
        raised = step[0] * padded[:-1, 1:] + step[1] * padded[1:, :-1] + step[2] * padded[:-1, :-1]
        return raised + taylor[terms - 1 - done] * product

    return jnp.where(terms > 0, loop(terms, advance, jnp.zeros_like(product)), product)


def _convolved(rows: Wide, used: Array, floor: float, first: Wide | None = None) -> Wide:
    """The product of the series in the rows that are `used`, and of `first`."""
    size = rows.exponent.shape[1]

    def multiply(loop: Loop, product: Wide, factor: tuple[Wide, Array, Array]) -> Wide:
        row, terms, used = factor
        padded = product.padded((size, 0))

        def advance(n: Array, total: Wide) -> Wide:
            raised = padded.map(lambda part: jax.lax.dynamic_slice(part, (size - n,), (size,)))
            return add(total, row[n] * raised)

        return choose(used, loop(terms, advance, wide(jnp.zeros(size))).normalised(), product)

    terms = jnp.where(used, _terms(rows, floor), 0)
    first = wide(jnp.arange(size) == 0) if first is None else first
    return _fold(multiply, first, (rows, terms, used), size)


def powers(bases: Array, size: int) -> Wide:
    """``bases[j] ** n`` at ``[j, n]``."""
    ratios = wide(bases).map(lambda part: jnp.broadcast_to(part, (size - 1, len(bases))))
    return running_product(wide(jnp.ones(len(bases))), ratios).map(jnp.transpose)


def _terms(rows: Wide, floor: float) -> Array:
    """How many leading terms of each row lie above the floor, and two more.

    Where β is 0, those two still carry the first and second derivatives.
    """
    counts = jnp.arange(1, rows.exponent.shape[1] + 1, dtype=jnp.int32)[None]
    last = jnp.max(jnp.where(rows.exponent > floor, counts, 0), axis=1)
    return jnp.minimum(last + 2, rows.exponent.shape[1])
