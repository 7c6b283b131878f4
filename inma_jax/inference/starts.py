"""Start values for the coefficients."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax.inference.estimators.base import Moments
from inma_jax.inference.family import Family
from inma_jax.model.couplings import Independence

_SCATTERED_STARTS = 7
_SCATTERED_FOR_APPROXIMATIONS = 23


def start_weights(
    family: Family, lags: np.ndarray, moments: Moments, thorough: bool, shift: Array | float = 0.0
) -> Array:
    """Rows of free weights: one from the correlations, then scattered ones for a larger window.

    Where several roots exist the solver keeps the earliest, so the first row decides.
    """
    offsets = np.stack(np.unravel_index(np.array(family.free, int), family.window), axis=-1)
    offsets -= family.origin
    same = (offsets[:, None] == lags).all(axis=-1) | (offsets[:, None] == -lags).all(axis=-1)
    own = jnp.sum(jnp.where(same, moments.acf[None], 0), axis=-1)
    if family.anchor is not None:  # Such a coupling gives negative correlations too.
        own = jnp.abs(own)
    # A window that equals its own half turn is a saddle, and tied coefficients can be a kink.
    slope = np.linspace(1.0, 0.9, len(family.free), dtype=own.dtype)
    first = jnp.where(offsets.any(axis=-1), jnp.clip(1.5 * own, 0.02, 0.7), 0.9) * slope
    plain = family.has_corner_origin and family.thinning == Independence() and len(family.free) <= 3
    if not family.free or (plain and not thorough):
        return first[None]
    count = _SCATTERED_FOR_APPROXIMATIONS if thorough else _SCATTERED_STARTS
    scattered = (jnp.asarray(_scatter(count, len(family.free)), own.dtype) + shift) % 1
    # Squares favour the small coefficients that most data have.
    return jnp.concatenate([first[None], 0.02 + 0.9 * scattered**2])


def _scatter(count: int, dimensions: int) -> np.ndarray:
    """A Kronecker sequence: evenly spread, and the same on every machine."""
    numbers = range(2, 12 * dimensions + 12)
    primes = [n for n in numbers if all(n % d for d in range(2, int(n**0.5) + 1))]
    return np.outer(np.arange(1, count + 1), np.sqrt(primes[:dimensions])) % 1
