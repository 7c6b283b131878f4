"""Power series of products of the innovations' pgf G.

A truncated series is exact in the terms that it keeps, so no mass folds back. Only
non-negative terms are added, so each coefficient has a small relative error.
"""

import jax.numpy as jnp
from jax import Array

from inma_jax._numerics.wide import NO_FLOOR, Wide
from inma_jax.model.innovations.base import Innovations
from inma_jax.theory.precision import FEW_COEFFICIENTS
from inma_jax.theory.series.factors import Factors
from inma_jax.theory.series.products import by_convolution, by_horner
from inma_jax.theory.series.recursions import by_diagonals, by_logarithm, by_rows, exponential

FLOAT_FLOOR = -1090.0
"""The exponent of a term too small to change any float64 probability."""


def cell_series(law: Innovations, beta: Array, size: int, floor: float = NO_FLOOR) -> Wide:
    """The first `size` coefficients of ``Π G(1 - β + β·V)``, less terms below ``2**floor``."""
    if law.multiplicative:
        return exponential(-law.mean * beta.sum(), law.mean * beta.sum(), size)
    recursion = law.panjer(beta)
    if recursion is None:
        return by_convolution(law, beta, size, floor)
    if floor > NO_FLOOR and beta.size > max(FEW_COEFFICIENTS, size // 2):
        return by_logarithm(recursion, beta, size)
    none = jnp.zeros(beta.shape)
    return by_diagonals(recursion, Factors(beta, none, beta, none, none), (1, size))[0]


def pair_series(
    law: Innovations, factors: Factors, shape: tuple[int, int], floor: float = NO_FLOOR
) -> Wide:
    """The coefficients of the product up to `shape`, less terms below ``2**floor``."""
    if law.multiplicative:
        return by_rows(*(law.mean * part.sum() for part in factors[:4]), shape=shape)
    recursion = law.panjer(factors.prob)
    if recursion is not None:
        return by_diagonals(recursion, factors, shape)
    return by_horner(law, factors, shape, floor)
