"""The positions of a wide window that share a coefficient.

Under independence, ``β∘ε + β∘ε'`` has the law of ``β∘(ε + ε')``. So a cell pools the innovations
that it sees through equal coefficients, and thins each pool once. A smooth window is symmetric
about both axes, which makes pools of four.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from inma_jax.model.couplings import Independence
from inma_jax.model.inma import INMA

_POOL_SIZE = 4
LEAST_WIDE = 49
# A position that adds less than this to a cell's mean is left out.
_NEGLIGIBLE_MEAN = 1e-12


def is_wide(model: Any) -> bool:
    """Whether the model is drawn by pools. This depends on nothing that can be traced."""
    independent = isinstance(model, INMA) and type(model.thinning) is Independence
    return independent and model.beta.size >= LEAST_WIDE


class Pools(NamedTuple):
    """There is room for as many pools as positions, and those in use come first."""

    members: Array
    """``(positions, 4)``: each pool's positions, padded with -1."""
    used: Array

    @classmethod
    def of(cls, beta: Array, mean: Array) -> "Pools":
        """From flat coefficients and the innovations' mean."""
        index = lax.iota(jnp.int32, beta.size)
        beta = jnp.where(beta * mean > _NEGLIGIBLE_MEAN, beta, 0)
        order = jnp.argsort(-beta).astype(jnp.int32)
        descending = beta[order]
        run_start = lax.cummax(jnp.where(descending != jnp.roll(descending, 1), index, 0))
        seat = (index - run_start) % _POOL_SIZE
        pool = jnp.cumsum(seat == 0, dtype=jnp.int32) - 1
        members = jnp.full((beta.size, _POOL_SIZE), -1, jnp.int32)
        members = members.at[pool, seat].set(jnp.where(descending > 0, order, -1))
        return cls(members, jnp.sum(members[:, 0] >= 0, dtype=jnp.int32))

    @property
    def largest(self) -> Array:
        """The most positions in one pool."""
        return jnp.sum(jnp.any(self.members >= 0, axis=0))

    def rates(self, beta: Array) -> Array:
        return jnp.where(self.members[:, 0] >= 0, beta[self.members[:, 0]], 0)
