"""One field in the form that every test reads, and its random rearrangements."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core.checks import is_traced
from inma_jax._core.kernels import own_kernel
from inma_jax.data.grids import Grid, as_relative_grid, host_array, placed_like
from inma_jax.data.sample_moments import centre, rescaled
from inma_jax.sampling.engine.philox import is_philox, philox
from inma_jax.sampling.engine.words import WORDS_PER_COUNTER, seed_from, statistic_keys

# No field is this replicate, so a key that also drew the data gives unrelated tie-breakers.
_NO_REPLICATE = np.uint32(2**32 - 1)
# So many counters fill whole vectors, and leave no slow remainder.
_COUNTERS_A_VECTOR = 8


class Sample(NamedTuple):
    """The compiler drops the parts that a test does not read."""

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


def read_fields(x: Any) -> tuple[Grid, Array]:
    """`x` up to a shift and a scale for each field, and values in exactly the order of `x`."""
    grid = as_relative_grid(x)
    if isinstance(x, Grid) or is_traced(x) or grid.values.dtype.kind != "f":
        return grid, grid.values
    host = host_array(x)
    ranks = np.unique(host, return_inverse=True)[1].reshape(host.shape).astype(np.int32)
    return grid, placed_like(x, ranks)


def as_seed(key: Array) -> Array:
    """A Philox key's own words, which cost nothing in `monte_carlo`, or else words from `key`."""
    if is_philox(key) and key.ndim == 0:
        return jax.random.key_data(key)
    return seed_from(key)


def prepare(seed: Array, grid: Grid, ranks: Array) -> Sample:
    flat = jax.tree.map(jnp.ravel, grid)
    # Held apart, or a CPU would centre the field again in each loop that reads it, and slowly.
    deviations = own_kernel(lambda flat: centre(rescaled(flat))[2], flat)
    cells = jnp.sum(flat.mask, dtype=float) if flat.observed is not None else float(ranks.size)
    words = _words(seed, 0, ranks.size)
    squares = jnp.sum(deviations**2)
    deviations = deviations.reshape(ranks.shape)
    return Sample(ranks.ravel(), words, deviations, grid.observed, jnp.asarray(cells), squares, {})


def shuffle(seed: Array, index: Array, sample: Sample) -> Sample:
    """The observed cells in a random order, with the missing ones left where they are."""
    flat = sample.deviations.ravel()
    # JAX 0.10 cannot compile draws from its own Philox keys for several devices.
    key_words = jax.random.key_data(statistic_keys(seed, index))
    key = jax.random.wrap_key_data(key_words, impl="threefry2x32")
    sources = jax.random.permutation(key, flat.size)
    if sample.observed is None:
        deviations = flat[sources]
    else:
        observed = sample.observed.ravel()
        present = sources[jnp.flatnonzero(observed[sources], size=flat.size)]
        deviations = jnp.where(observed, flat[present[jnp.cumsum(observed) - 1]], 0)
    # With ties broken all cells differ, so a shuffle ranks them as fresh random words do.
    return sample._replace(
        ranks=jnp.zeros(flat.size, jnp.int32),
        tie_breakers=_words(seed, index + 1, flat.size),
        deviations=deviations.reshape(sample.deviations.shape),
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
