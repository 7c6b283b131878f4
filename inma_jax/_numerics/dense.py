"""The inverse of a covariance matrix of up to a few thousand rows, without LAPACK."""

import jax.numpy as jnp
from jax import Array, lax

from inma_jax._core import loops

_BLOCK = 32


def times(left: Array, right: Array) -> Array:
    """``left @ right`` in full precision, which is not a GPU's default."""
    return jnp.matmul(left, right, precision="highest")


def invert_definite(matrix: Array) -> tuple[Array, Array]:
    """The inverse and the log-determinant, or NaN unless `matrix` is positive definite.

    It sweeps a block of rows at a time, so nearly all the work is in matrix products.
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
        half = times(root, lax.dynamic_update_slice_in_dim(rows, minus_identity, k * block, axis=1))
        rest = jnp.where(inside[:, None] | inside[None], 0, table)
        return rest - times(half.T, half), log_determinant + logs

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
