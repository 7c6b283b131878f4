"""Power series of products of the innovations' pgf G.

A truncated series is exact in the terms that it keeps, so no mass folds back. Only
non-negative terms are added, so each coefficient has a small relative error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax.model.innovations.base import Innovations
from inma_jax.model.innovations.taylor import Panjer
from inma_jax.model.innovations.wide import (
    NO_FLOOR,
    Wide,
    add,
    choose,
    join,
    running_product,
    wide,
    wide_exp,
)

_STEPS_UNNORMALISED = 8


class Factors(NamedTuple):
    """The product of ``G(1 - prob + u·U + v·V + uv·UV)`` over the entries, a series in U and V.

    Where `shared` is false, the first half has no V and the second half no U.
    """

    prob: Array
    u: Array
    v: Array
    uv: Array
    shared: Array


def floor_of(dtype: np.dtype) -> float:
    """The exponent of a term too small to change any probability of this dtype."""
    return float(np.finfo(dtype).minexp - np.finfo(dtype).nmant - 16)


def cell_series(law: Innovations, beta: Array, size: int, floor: float = NO_FLOOR) -> Wide:
    """The first `size` coefficients of ``Π G(1 - β + β·V)``, less terms below ``2**floor``."""
    if law.multiplicative:
        return _exponential(-law.mean * beta.sum(), law.mean * beta.sum(), size)
    recursion = law.panjer(beta)
    if recursion is not None:
        none = jnp.zeros(beta.shape)
        return _by_diagonals(recursion, Factors(beta, none, beta, none, none), (1, size))[0]
    taylor = jax.vmap(lambda prob: law.taylor(prob, size))(beta)
    return _convolved(taylor * _powers(beta, size), jnp.ones(beta.shape, bool), floor)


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
    return Panjer(log_start, rate, jnp.zeros(())).taylor(size)


def _by_rows(total: Array, u: Array, v: Array, uv: Array, *, shape: tuple[int, int]) -> Wide:
    """``exp(u·U + v·V + uv·UV - total)``, by ``x P[x,y] = u P[x-1,y] + uv P[x-1,y-1]``."""

    def advance(row: Wide, weights: tuple[Wide, Wide]) -> tuple[Wide, Wide]:
        return (add(weights[0] * row, weights[1] * row.padded((1, -1))).normalised(),) * 2

    top, x = _exponential(-total, v, shape[1]), jnp.arange(1.0, shape[0])
    return join(top, jax.lax.scan(advance, top, (wide(u / x), wide(uv / x)))[1])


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

    corner = wide_exp(recursion.log_start.sum())[None].padded((0, shape[0] - 1))
    start = corner.map(lambda part: jnp.tile(part, (len(factors.u), 1)))
    inverses = wide(1 / jnp.arange(1.0, sum(shape) - 1))
    diagonals = jax.lax.scan(advance, (start, wide(jnp.zeros(start.exponent.shape))), inverses)[1]
    x, y = jnp.indices(shape, dtype=jnp.int32)
    return join(corner, diagonals)[x + y, x]


def _by_horner(law: Innovations, factors: Factors, shape: tuple[int, int], floor: float) -> Wide:
    """Any law: the factors in one variable by convolution, and the others by Horner's rule."""
    size, half = sum(shape) - 1, len(factors.prob) // 2
    taylor = jax.vmap(lambda prob: law.taylor(prob, size))(factors.prob)
    # For an innovation of one cell alone, u + v is its one weight.
    weight = jnp.where(factors.shared, factors.prob, factors.u + factors.v)
    thinned = taylor * _powers(weight, size)
    first = _convolved(thinned[:half, : shape[0]], ~factors.shared[:half], floor)
    second = _convolved(thinned[half:, : shape[1]], jnp.ones(half, bool), floor)
    # Two terms more serve a series in which U stands for a derivative, and has no probability.
    terms = jnp.where(factors.shared, jnp.minimum(_terms(thinned, floor) + 2, size), 0)

    def multiply(product: Wide, factor: tuple[Wide, Wide, Array]) -> tuple[Wide, None]:
        taylor, weights, terms = factor
        taylor = taylor.padded((0, _STEPS_UNNORMALISED))
        rounds = -(-terms // _STEPS_UNNORMALISED)

        def advance(total: Wide, coefficient: Wide) -> tuple[Wide, None]:
            return add(
                weights[0] * total.padded((1, -1), (0, 0)),
                weights[1] * total.padded((0, 0), (1, -1)),
                weights[2] * total.padded((1, -1), (1, -1)),
                coefficient * product,
            ), None

        def several(done: Array, total: Wide) -> Wide:
            n = (rounds - done) * _STEPS_UNNORMALISED - 1 - np.arange(_STEPS_UNNORMALISED)
            return jax.lax.scan(advance, total, taylor[n.astype(jnp.int32)])[0].normalised()

        total = jax.lax.fori_loop(jnp.int32(0), rounds, several, wide(jnp.zeros(shape)))
        return choose(terms > 0, total, product), None

    weights = wide(jnp.stack([factors.u, factors.v, factors.uv], axis=-1))
    start = first[:, None] * second[None, :]
    return jax.lax.scan(multiply, start, (taylor[:half], weights[:half], terms[:half]))[0]


def _convolved(rows: Wide, used: Array, floor: float) -> Wide:
    """The product of the series in the rows that are `used`."""
    size = rows.exponent.shape[1]

    def multiply(product: Wide, factor: tuple[Wide, Array, Array]) -> tuple[Wide, None]:
        row, terms, used = factor
        padded = product.padded((size, 0))

        def advance(n: Array, total: Wide) -> Wide:
            raised = padded.map(lambda part: jax.lax.dynamic_slice(part, (size - n,), (size,)))
            return add(total, row[n] * raised)

        total = jax.lax.fori_loop(jnp.int32(0), terms, advance, wide(jnp.zeros(size)))
        return choose(used, total.normalised(), product), None

    terms = jnp.where(used, _terms(rows, floor), 0)
    return jax.lax.scan(multiply, wide(jnp.arange(size) == 0), (rows, terms, used))[0]


def _powers(bases: Array, size: int) -> Wide:
    """``bases[j] ** n`` at ``[j, n]``."""
    ratios = wide(bases).map(lambda part: jnp.broadcast_to(part, (size - 1, len(bases))))
    return running_product(wide(jnp.ones(len(bases))), ratios).map(jnp.transpose)


def _terms(rows: Wide, floor: float) -> Array:
    """How many leading terms of each row hold all that count, and always the first three.

    A small term can have a large derivative: the term after it is smaller by a factor of β.
    """
    counts = jnp.arange(1, rows.exponent.shape[1] + 1, dtype=jnp.int32)[None]
    last = jnp.max(jnp.where(rows.exponent > floor, counts, 0), axis=1)
    return jnp.minimum(last + 2, rows.exponent.shape[1])
