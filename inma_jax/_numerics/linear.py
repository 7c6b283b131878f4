"""Small linear systems in plain array operations.

LAPACK is not used: jaxlib spreads a batch over XLA's thread pool and waits for it, so two
batched solves at once can each hold the threads that the other needs. These forms also
vectorise across a batch, on a GPU too.
"""

import jax.numpy as jnp
from jax import Array

from inma_jax._core import loops

_MOST_UNROLLED = 4
_RANK_TOLERANCE = 256


def product(left: Array, right: Array) -> Array:
    """``left @ right`` for a small matrix and a matrix or vector, in full precision."""
    if right.ndim == 1:
        return jnp.sum(left * right[None], axis=1)
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def restrict(matrix: Array, kept: Array) -> Array:
    """`matrix` with the rows and columns that are not `kept` replaced by the identity's."""
    return jnp.where(kept[:, None] & kept[None], matrix, jnp.eye(kept.size, dtype=matrix.dtype))


def solve_symmetric(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """The solution by Gauss–Jordan elimination, and whether `matrix` is positive definite."""
    size = vector.size
    if size <= _MOST_UNROLLED:
        return _solve_unrolled(matrix, vector)

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, definite = state
        pivot = (rows[k] / rows[k, k])[None]
        others = rows - rows[:, k, None] * pivot
        is_pivot = (jnp.arange(size) == k)[:, None]
        return jnp.where(is_pivot, pivot, others), definite & (rows[k, k] > 0)

    start = jnp.concatenate([matrix, vector[:, None]], axis=1), jnp.asarray(True)
    rows, definite = loops.fori_loop(0, size, eliminate, start)
    return rows[:, -1], definite


def generalised_inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse on a largest set of independent columns of a symmetric matrix, and that set.

    A column is dependent where the chosen ones explain it to within rounding. Its row and
    column of the result are 0.
    """
    size = len(matrix)
    negligible = _RANK_TOLERANCE * jnp.finfo(matrix.dtype).eps * jnp.abs(jnp.diagonal(matrix))

    def sweep(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, independent = state
        left = jnp.abs(jnp.diagonal(table))
        candidates = ~independent & ~(left <= negligible)
        # The largest goes first, since a small pivot magnifies rounding into a false rank.
        k = jnp.argmax(jnp.where(candidates, left, -1))
        is_k, usable = jnp.arange(size) == k, candidates.any()
        column, pivot = jnp.where(is_k, -1, table[k]), jnp.where(usable, table[k, k], 1)
        rest = jnp.where(is_k[:, None] | is_k[None], 0, table)
        swept = rest - column[:, None] * column[None] / pivot
        return jnp.where(usable, swept, table), independent | (is_k & usable)

    table, independent = loops.fori_loop(0, size, sweep, (matrix, jnp.zeros(size, bool)))
    return jnp.where(independent[:, None] & independent[None], -table, 0), independent


def pseudo_inverse(matrix: Array) -> tuple[Array, Array]:
    """The Moore–Penrose inverse of a symmetric matrix, and the projector on its null space."""
    inverse, independent = generalised_inverse(matrix)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    basis = jnp.where(independent[None], 0, identity - product(inverse, matrix))
    null = product(product(basis, generalised_inverse(product(basis.T, basis))[0]), basis.T)
    return product(product(identity - null, inverse), identity - null), null


def null_part(matrix: Array, vector: Array) -> Array:
    """The projection of `vector` on the null space of a semidefinite matrix, by a few solves."""
    eps = jnp.finfo(matrix.dtype).eps
    shift = eps**0.5 * jnp.diagonal(matrix).min() + eps**2
    shifted, part = matrix + shift * jnp.eye(len(matrix), dtype=matrix.dtype), vector
    for _ in range(3):  # Each keeps the null space and shrinks all else.
        part = shift * solve_symmetric(shifted, part)[0]
    length = jnp.sum(part**2)
    return jnp.where(length > eps * jnp.sum(vector**2), part * jnp.sum(part * vector) / length, 0)


def _solve_unrolled(matrix: Array, vector: Array) -> tuple[Array, Array]:
    size = vector.size
    rows = [[matrix[i, j] for j in range(size)] + [vector[i]] for i in range(size)]
    definite = jnp.asarray(True)
    for i in range(size):
        definite &= rows[i][0] > 0
        pivot = [x / rows[i][0] for x in rows[i][1:]]
        rows = [
            pivot if j == i else [x - row[0] * p for x, p in zip(row[1:], pivot, strict=True)]
            for j, row in enumerate(rows)
        ]
    return jnp.stack([row[0] for row in rows]), definite
