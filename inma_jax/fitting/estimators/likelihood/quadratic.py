"""Small symmetric matrices, in plain array operations as in `_numerics.linear`."""

import jax.numpy as jnp
from jax import Array

from inma_jax._core import loops
from inma_jax._numerics.linear import product
from inma_jax.fitting.estimators.likelihood.space import Box

_SIGN_STEPS, _ROUNDS = 30, 100


def at_least(matrix: Array, floor: float) -> Array:
    """`matrix` with its eigenvalues raised to `floor`, by the Newton–Schulz sign iteration."""
    shifted = matrix - floor * jnp.eye(len(matrix), dtype=matrix.dtype)
    start = shifted / jnp.sqrt(jnp.sum(shifted**2) + 1e-12)
    sign = loops.fori_loop(
        0, _SIGN_STEPS, lambda _, x: 1.5 * x - 0.5 * product(x, product(x, x)), start
    )
    raised = matrix + (product(shifted, sign) - shifted) / 2
    return (raised + raised.T) / 2


def lower_root(matrix: Array) -> Array:
    """The Cholesky factor."""
    index = jnp.arange(len(matrix))

    def one_column(k: Array, root: Array) -> Array:
        rest = matrix[k] - product(root, root[k])
        column = rest / jnp.sqrt(jnp.maximum(rest[k], 1e-6 * matrix[k, k]))
        return jnp.where((index[None] == k) & (index[:, None] >= k), column[:, None], root)

    return loops.fori_loop(0, len(matrix), one_column, jnp.zeros_like(matrix))


def highest_in(box: Box, centre: Array, information: Array, score: Array) -> Array:
    """Where the quadratic with that slope and curvature at `centre` peaks, by coordinate ascent."""

    def one_coordinate(n: Array, point: Array) -> Array:
        slopes = score - product(information, point - centre)
        best = box.clip(point + slopes / jnp.diagonal(information))
        return jnp.where(jnp.arange(len(point)) == n % len(point), best, point)

    return loops.fori_loop(0, _ROUNDS * len(centre), one_coordinate, centre)
