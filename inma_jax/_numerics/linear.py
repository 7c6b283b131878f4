"""Symmetric linear systems and inverses, in plain array operations.

LAPACK is not used: jaxlib spreads a batch over XLA's thread pool and waits for it, so two
batched solves at once can each hold the threads that the other needs. These forms also
vectorise across a batch, on a GPU too.
"""

import jax.numpy as jnp
from jax import Array, lax

from inma_jax._core import loops

_BLOCK = 32
_MOST_UNROLLED = 4
_RANK_TOLERANCE = 256


def matmul(left: Array, right: Array) -> Array:
    """``left @ right`` in full precision, which is not a GPU's default."""
    return jnp.matmul(left, right, precision="highest")


def product(left: Array, right: Array) -> Array:
    """``left @ right`` for a small matrix, as sums that fuse with their neighbours in a batch."""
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


def invert_definite(matrix: Array) -> tuple[Array, Array]:
    """The inverse and the log-determinant, or NaN unless `matrix` is positive definite.

    For up to a few thousand rows. It sweeps a block of them at a time, so nearly all the work is
    in matrix products.
    """
    size = len(matrix)
    block = min(size, _BLOCK * (1 + (size > 1024)))
    padded = size + -size % block
    index = jnp.arange(padded, dtype=jnp.int32)
    start = jnp.pad(matrix, (0, padded - size)) + jnp.diag((index >= size).astype(matrix.dtype))

    def sweep(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, log_determinant = state
        rows, inside = lax.dynamic_slice_in_dim(table, k * block, block), index // block == k
        root, logs = _inverse_root(lax.dynamic_slice_in_dim(rows, k * block, block, axis=1))
        minus_identity = -jnp.eye(block, dtype=matrix.dtype)
        # By way of a square root, the rounding error grows only as that of the condition number.
        half = matmul(
            root, lax.dynamic_update_slice_in_dim(rows, minus_identity, k * block, axis=1)
        )
        rest = jnp.where(inside[:, None] | inside[None], 0, table)
        return rest - matmul(half.T, half), log_determinant + logs

    zero = jnp.zeros((), matrix.dtype)
    table, log_determinant = loops.fori_loop(0, padded // block, sweep, (start, zero))
    return -table[:size, :size], log_determinant


def _inverse_root(matrix: Array) -> tuple[Array, Array]:
    """``L⁻¹`` for the Cholesky factor L, and the log-determinant."""
    size = len(matrix)
    index = jnp.arange(size)[:, None]

    def eliminate(k: Array, rows: Array) -> Array:
        return rows - jnp.where(index > k, rows[:, k, None] / rows[k, k], 0) * rows[k][None]

    both = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    rows = loops.fori_loop(0, size, eliminate, both)
    pivots = jnp.diagonal(rows)
    return rows[:, size:] * lax.rsqrt(pivots)[:, None], jnp.sum(jnp.log(pivots))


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
