"""What a test makes of one field."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc, gammaincc

Lags = tuple[tuple[int, int], ...]


class Score(NamedTuple):
    statistic: Array
    null_mean: Array
    null_variance: Array
    distance: Array
    """How far the statistic lies from independence, in standard units."""
    p_value: Array
    informative: Array
    """False where the observed cells are too few for the test."""


def normal_score(statistic: Array, mean: Array, variance: Array, informative: Array) -> Score:
    """A two-sided test of a statistic that is close to normal."""
    distance = jnp.abs(statistic - mean) / jnp.sqrt(variance)
    return Score(statistic, mean, variance, distance, erfc(distance / 2**0.5), informative)


def chi_square_score(statistic: Array, degrees: Array) -> Score:
    p_value = gammaincc(degrees / 2, statistic / 2)
    return Score(statistic, degrees, 2 * degrees, jnp.sqrt(statistic), p_value, degrees > 0)
