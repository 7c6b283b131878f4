"""The score of an innovation law, as a table over the counts that are drawn."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from inma_jax._core import loops
from inma_jax.model.innovations.base import Innovations
from inma_jax.sampling.gradients.latent import INNOVATION_LIMIT

_CHUNK, _MOST_ENTRIES = 2**10, 2**22
# In place of a parameter of 0, whose logarithm would turn the others' scores into NaN.
_ALMOST_ZERO = 1e-30
_MOST_LEAK, _NO_EFFECT = 1e-3, 1e-12


class LawScores(NamedTuple):
    """Parameters are in the order of the law's leaves, flattened."""

    low: Array
    table: Array
    """``(parameters, counts)``: ``∂ log P(ε = low + k)``."""
    undefined: Array
    """The parameters in which the scores do not give the slope."""

    @classmethod
    def of(cls, law: Innovations, low: Array, high: Array, draws: Array) -> "LawScores":
        """For a run that draws that many innovations, from `low` to `high`."""
        whole = {n: jnp.full(jnp.shape(x), n in law.whole_parameters) for n, x in vars(law).items()}
        discrete, dtype = ravel_pytree(law._replace(**whole))[0], jnp.result_type(float)
        chunks = max(min(INNOVATION_LIMIT, _MOST_ENTRIES // discrete.size) // _CHUNK, 1)
        with jax.enable_x64(True):
            point, rebuild = ravel_pytree(jax.tree.map(lambda x: x.astype(float), law))
            point = jnp.where((point == 0) & ~discrete, _ALMOST_ZERO, point)

            def write(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
                first = low + step * _CHUNK
                scores, logs = jax.jacfwd(
                    lambda x: (rebuild(x).log_probabilities(first, _CHUNK),) * 2, has_aux=True
                )(point)
                drawn = (first + lax.iota(jnp.int32, _CHUNK) <= high) & (logs > -jnp.inf)
                scores = jnp.where(drawn[None], scores.T, 0)
                powers = jnp.stack([scores, jnp.abs(scores), scores**2])
                moments = jnp.sum(powers * jnp.exp(logs)[None, None], axis=-1)
                part = jnp.nan_to_num(scores.astype(dtype), posinf=0, neginf=0)
                corner = jnp.int32(0), step * _CHUNK
                return lax.dynamic_update_slice(state[0], part, corner), state[1] + moments

            empty = jnp.zeros((point.size, chunks * _CHUNK), dtype), jnp.zeros((3, point.size))
            needed = (high - low) // _CHUNK + 1
            table, moments = loops.fori_loop(jnp.int32(0), needed.clip(0, chunks), write, empty)
            mean, size, square = moments
            # A score has mean 0 unless probability flows to counts that are never drawn. And it
            # must not rest on counts so rare that the whole run is unlikely to meet one.
            sound = (jnp.abs(mean) <= _MOST_LEAK * size) & (size**2 * draws >= 4 * square)
            return cls(low, table, discrete | ~(sound | (size < _NO_EFFECT)) | (needed > chunks))

    def total(self, innovations: Array) -> Array:
        """``(parameters, replicates)``"""
        index = innovations.reshape(len(innovations), -1) - self.low
        return lax.map(lambda scores: scores.at[index].get(mode="clip").sum(axis=1), self.table)
