"""What every test statistic reads, and what it gives.

A statistic is a function from an `Arrangement` of one field's cells, and some lags, to a `Score`.
The arrangement is the observed one, or a shuffle of it for a permutation test.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc, gammaincc

from inma_jax._core.compilation import own_kernel
from inma_jax._numerics.philox import philox
from inma_jax.data.grids import Grid
from inma_jax.data.sample_moments import centre, rescaled
from inma_jax.samplers.words import WORDS_PER_COUNTER, statistic_keys

Lags = tuple[tuple[int, int], ...]

# No field is this replicate, so a key that also drew the data gives unrelated tie-breakers.
_NO_REPLICATE = np.uint32(2**32 - 1)
# So many counters fill whole vectors, and leave no slow remainder.
_COUNTERS_A_VECTOR = 8


class Arrangement(NamedTuple):
    """The cells of one field. The compiler drops the parts that a test does not read."""

    ranks: Array
    """Flat: any values in the order of the field's own."""
    tie_breakers: Array
    """Flat: at least one random word a cell, compared only where two ranks are equal."""
    deviations: Array
    """From the mean, on any scale, and 0 where a cell is missing."""
    observed: Array | None
    cells: Array
    squares: Array
    """The sum of the squared deviations: 0 for a constant or empty field."""
    type_shares: dict[tuple[int, int], Any]
    """The ordinal types at each lag, filled in by the first test that needs them."""


class Score(NamedTuple):
    """A statistic with its asymptotic law for i.i.d. cells."""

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


def arrange(seed: Array, grid: Grid, ranks: Array) -> Arrangement:
    """The observed arrangement. `ranks` has the shape of the grid."""
    flat = jax.tree.map(jnp.ravel, grid)
    # Held apart, or a CPU would centre the field again in each loop that reads it, and slowly.
    deviations = own_kernel(lambda flat: centre(rescaled(flat))[2], flat)
    cells = jnp.sum(flat.mask, dtype=float) if flat.observed is not None else float(ranks.size)
    words = _words(seed, 0, ranks.size)
    squares = jnp.sum(deviations**2)
    deviations = deviations.reshape(ranks.shape)
    return Arrangement(
        ranks.ravel(), words, deviations, grid.observed, jnp.asarray(cells), squares, {}
    )


def shuffle(seed: Array, index: Array, field: Arrangement) -> Arrangement:
    """The observed cells in a random order, with the missing ones left where they are."""
    flat = field.deviations.ravel()
    # JAX 0.10 cannot compile draws from its own Philox keys for several devices.
    key_words = jax.random.key_data(statistic_keys(seed, index))
    key = jax.random.wrap_key_data(key_words, impl="threefry2x32")
    sources = jax.random.permutation(key, flat.size)
    if field.observed is None:
        deviations = flat[sources]
    else:
        observed = field.observed.ravel()
        present = sources[jnp.flatnonzero(observed[sources], size=flat.size)]
        deviations = jnp.where(observed, flat[present[jnp.cumsum(observed) - 1]], 0)
    # With ties broken all cells differ, so a shuffle ranks them as fresh random words do.
    return field._replace(
        ranks=jnp.zeros(flat.size, jnp.int32),
        tie_breakers=_words(seed, index + 1, flat.size),
        deviations=deviations.reshape(field.deviations.shape),
        type_shares={},
    )


def _words(seed: Array, stream: Array | int, size: int) -> Array:
    """At least `size` words: the four of each counter in turn."""
    counters = -(-size // WORDS_PER_COUNTER)
    counters += -counters % _COUNTERS_A_VECTOR

    def pairs(seed: Array, stream: Array) -> Array:
        # A CPU runs the generator once for each element that it writes, so each holds two words.
        words = philox(seed, 0, lax.iota(jnp.uint32, counters), _NO_REPLICATE, stream)
        with jax.enable_x64(True):
            w0, w1, w2, w3 = (word.astype(jnp.uint64)[:, None] for word in words)
            return jnp.where(np.array([[True, False]]), w0 | w1 << 32, w2 | w3 << 32)

    with jax.enable_x64(True):
        paired = own_kernel(pairs, seed, jnp.asarray(stream, jnp.uint32))
        return lax.bitcast_convert_type(paired, jnp.uint32).ravel()
