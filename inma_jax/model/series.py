"""Power series of products of the innovations' pgf G, whose coefficients are probabilities.

A truncated series is exact in the terms that it keeps, so no mass folds back. Only
non-negative terms are added, so each coefficient has a small relative error. Poisson and negative
binomial laws have recursions with a fixed cost a coefficient. Any other law's Taylor series is
multiplied out.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core import loops
from inma_jax._core.contexts import vary_alike
from inma_jax._numerics.power_series import (
    NO_FLOOR,
    Panjer,
    Wide,
    add,
    choose,
    join,
    running_product,
    wide,
    wide_exp,
)
from inma_jax.model.innovations.base import Innovations
from inma_jax.model.precision import FEW_COEFFICIENTS, never_negative

FLOAT_FLOOR = -1090.0
"""The exponent of a term too small to change any float64 probability."""

_STEPS_UNNORMALISED = 8
_Loop = Callable[..., Any]
"""``loop(steps, advance, start)``: a `fori_loop` from 0."""


class Factors(NamedTuple):
    """The product of ``G(1 - prob + u·U + v·V + uv·UV)`` over the entries, a series in U and V.

    Where `shared` is false, the first half has no V and the second half no U.
    """

    prob: Array
    u: Array
    v: Array
    uv: Array
    shared: Array


def cell_series(law: Innovations, beta: Array, size: int, floor: float = NO_FLOOR) -> Wide:
    """The first `size` coefficients of ``Π G(1 - β + β·V)``, less terms below ``2**floor``."""
    if law.multiplicative:
        return _exponential(-law.mean * beta.sum(), law.mean * beta.sum(), size)
    recursion = law.panjer(beta)
    if recursion is None:
        return _by_convolution(law, beta, size, floor)
    if floor > NO_FLOOR and beta.size > max(FEW_COEFFICIENTS, size // 2):
        return _by_logarithm(recursion, beta, size)
    none = jnp.zeros(beta.shape)
    return _by_diagonals(recursion, Factors(beta, none, beta, none, none), (1, size))[0]


def pair_series(
    law: Innovations, factors: Factors, shape: tuple[int, int], floor: float = NO_FLOOR
) -> Wide:
    """The coefficients of the product up to `shape`, less terms below ``2**floor``."""
    if law.multiplicative:
        return _by_rows(*(law.mean * part.sum() for part in factors[:4]), shape=shape)
    recursion = law.panjer(factors.prob)
    if recursion is not None:
        return _by_diagonals(recursion, factors, shape)
    return _by_horner(law, factors, shape, floor)


def _exponential(log_start: Array, rate: Array, size: int) -> Wide:
    """``exp(log_start + rate·V)``."""
    return Panjer(log_start, rate, jnp.zeros(())).taylor(size)


def _by_logarithm(recursion: Panjer, beta: Array, size: int) -> Wide:
    """The series P of one cell, from ``P' = g P`` with ``g = Σ slope·β / (1 - ratio·β·V)``.

    The factors are summed once, in floats, which pays where they are many and the terms few.
    """

    def power(terms: Array, _: Array) -> tuple[Array, Array]:
        return terms * recursion.ratio * beta, terms.sum()

    def advance(latest_first: Wide, inverse: Wide) -> tuple[Wide, None]:
        return join(((g * latest_first).sum() * inverse).normalised(), latest_first[:-1]), None

    g = wide(loops.scan(power, recursion.slope * beta, jnp.arange(size))[1])
    start = wide_exp(recursion.log_start.sum())[None].padded((0, size - 1))
    return loops.scan(advance, start, wide(1 / jnp.arange(1.0, size)))[0][::-1]


def _by_rows(total: Array, u: Array, v: Array, uv: Array, *, shape: tuple[int, int]) -> Wide:
    """``exp(u·U + v·V + uv·UV - total)``, by ``x P[x,y] = u P[x-1,y] + uv P[x-1,y-1]``."""

    def advance(row: Wide, weights: tuple[Wide, Wide]) -> tuple[Wide, Wide]:
        return (add(weights[0] * row, weights[1] * row.padded((1, -1))).normalised(),) * 2

    top, x = _exponential(-total, v, shape[1]), jnp.arange(1.0, shape[0])
    return join(top, loops.scan(advance, top, (wide(u / x), wide(uv / x)))[1])


def _by_diagonals(recursion: Panjer, factors: Factors, shape: tuple[int, int]) -> Wide:
    """The product P, one degree ``d = x + y`` at a time.

    With ``s = u·U + v·V + uv·UV`` and ``H = P / (1 - ratio·s)`` for each factor, the terms of
    degree d obey ``d P = Σ slope (s + uv·UV) H`` and ``H = P + ratio·s·H``.
    """
    parts = (factors.u, factors.v, factors.uv, recursion.slope, recursion.ratio)
    weights = wide(jnp.stack(parts))
    u, v, uv, slope, ratio = (weights[i, :, None] for i in range(len(parts)))

    def advance(state: tuple[Wide, Wide], inverse: Wide) -> tuple[tuple[Wide, Wide], Wide]:
        last, before = state
        raised = last.padded((0, 0), (1, -1))
        far = uv * before
        step = add(u * raised, v * last, far)
        diagonal = ((slope * add(step, far)).sum() * inverse).normalised()
        return (add(diagonal[None], ratio * step).normalised(), raised), diagonal

    if len(factors.u) > FEW_COEFFICIENTS:
        # Reverse mode then stores the state of each step, and not all that the step computes.
        advance = jax.checkpoint(advance, prevent_cse=False)
    corner = wide_exp(recursion.log_start.sum())[None].padded((0, shape[0] - 1))
    start = corner.map(lambda part: jnp.tile(part, (len(factors.u), 1)))
    inverses = wide(1 / jnp.arange(1.0, sum(shape) - 1))
    diagonals = loops.scan(advance, (start, wide(jnp.zeros(start.exponent.shape))), inverses)[1]
    x, y = jnp.indices(shape, dtype=jnp.int32)
    return join(corner, diagonals)[x + y, x]


def _by_convolution(law: Innovations, beta: Array, size: int, floor: float) -> Wide:
    """The series of one cell, as the convolution of the thinned laws."""
    taylor = jax.vmap(lambda prob: law.taylor(prob, size))(beta)
    return _convolved(taylor * powers(beta, size), jnp.ones(beta.shape, bool), floor)


def with_added(series: Wide, law: Innovations, floor: float) -> Wide:
    """The series of a count's sum with an independent one from `law`."""
    size = len(series.exponent)
    return _convolved(law.taylor(jnp.ones(()), size)[None], jnp.ones(1, bool), floor, series)


def _by_horner(law: Innovations, factors: Factors, shape: tuple[int, int], floor: float) -> Wide:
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


def _times_wide(loop: _Loop, product: Wide, factor: tuple[Wide, Wide, Array]) -> Wide:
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


def _times_floats(loop: _Loop, product: Array, factor: tuple[Array, Array, Array]) -> Array:
    taylor, step, terms = factor

    def advance(done: Array, total: Array) -> Array:
        padded = jnp.pad(total, ((1, 0), (1, 0)))
        raised = step[0] * padded[:-1, 1:] + step[1] * padded[1:, :-1] + step[2] * padded[:-1, :-1]
        return raised + taylor[terms - 1 - done] * product

    return jnp.where(terms > 0, loop(terms, advance, jnp.zeros_like(product)), product)


def _convolved(rows: Wide, used: Array, floor: float, first: Wide | None = None) -> Wide:
    """The product of the series in the rows that are `used`, and of `first`."""
    size = rows.exponent.shape[1]

    def multiply(loop: _Loop, product: Wide, factor: tuple[Wide, Array, Array]) -> Wide:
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
