"""Power series for Poisson and negative binomial laws, at a fixed cost a coefficient."""

import jax
import jax.numpy as jnp
from jax import Array

from inma_jax._core import loops
from inma_jax._numerics.taylor import Panjer
from inma_jax._numerics.wide import Wide, add, join, wide, wide_exp
from inma_jax.theory.precision import FEW_COEFFICIENTS
from inma_jax.theory.series.factors import Factors


def exponential(log_start: Array, rate: Array, size: int) -> Wide:
    """``exp(log_start + rate·V)``."""
    return Panjer(log_start, rate, jnp.zeros(())).taylor(size)


def by_logarithm(recursion: Panjer, beta: Array, size: int) -> Wide:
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


def by_rows(total: Array, u: Array, v: Array, uv: Array, *, shape: tuple[int, int]) -> Wide:
    """``exp(u·U + v·V + uv·UV - total)``, by ``x P[x,y] = u P[x-1,y] + uv P[x-1,y-1]``."""

    def advance(row: Wide, weights: tuple[Wide, Wide]) -> tuple[Wide, Wide]:
        return (add(weights[0] * row, weights[1] * row.padded((1, -1))).normalised(),) * 2

    top, x = exponential(-total, v, shape[1]), jnp.arange(1.0, shape[0])
    return join(top, loops.scan(advance, top, (wide(u / x), wide(uv / x)))[1])


def by_diagonals(recursion: Panjer, factors: Factors, shape: tuple[int, int]) -> Wide:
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
