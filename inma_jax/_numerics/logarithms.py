"""Float64 logarithms in plain arithmetic. Needs x64.

XLA's CPU backend takes its own one at a time, and so does not vectorise any loop that holds one.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_ATANH_SERIES = 1 / np.arange(19, 0, -2)
_HALF_LOG_TAU = math.log(2 * math.pi) / 2
_STIRLING_ERRORS = [
    math.lgamma(k + 1) - (k + 0.5) * math.log(k + 1) + k + 1 - _HALF_LOG_TAU for k in range(4)
]


def log_growth(base: Array | float, gain: Array) -> Array:
    """``log((base + gain) / base)`` for a positive quotient, accurate for a tiny `gain` too."""
    bits = lax.bitcast_convert_type((base + gain) / base * math.sqrt(2), jnp.uint64)
    exponent = bits >> _MANTISSA_BITS
    near = base * lax.bitcast_convert_type(exponent << _MANTISSA_BITS, jnp.float64)
    # `near` is within a factor √2 of the sum, so |v| < 0.172.
    v = (base - near + gain) / (base + near + gain)
    series = jnp.zeros_like(v)
    for coefficient in _ATANH_SERIES:
        series = series * v**2 + coefficient
    return (exponent.astype(jnp.int32) - _EXPONENT_BIAS) * np.log(2) + 2 * v * series


def log_factorial(k: Array) -> Array:
    """For whole numbers, to within 1e-9 and rounding."""
    x = k.astype(float)
    return (x + 0.5) * log_growth(1.0, x) - (x + 1) + _HALF_LOG_TAU + stirling_error(x)


def stirling_error(k: Array) -> Array:
    """What Stirling's formula in ``k + 1`` lacks of ``log k!``."""
    r = 1 / (k + 1)
    error = r * (1 / 12 - r**2 * (1 / 360 - r**2 * (1 / 1260 - r**2 * (1 / 1680))))
    for small, exact in enumerate(_STIRLING_ERRORS):
        error = jnp.where(k == small, exact, error)
    return error
