"""The factors of the pgf of two cells: one for each innovation that either cell thins."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax.model.fields import INMA
from inma_jax.model.lags import overlap


class Shares(NamedTuple):
    """The chances that an individual counts in ``X[s,t]``, in ``X[s-k,t-l]``, and in both.

    The first half of each array is for the window of ``X[s,t]``. The second half is for the
    other cell's window, with zeros for the innovations that the first half has.
    """

    first: Array
    second: Array
    both: Array
    shared: Array
    """Whether the innovation lies in both windows."""

    def step(self, u1: Array, u2: Array) -> Array:
        """``E u1^Z u2^Z' - 1`` for scalars, for each innovation."""
        return self.first * (u1 - 1) + self.second * (u2 - 1) + self.both * (u1 - 1) * (u2 - 1)


def shares(model: INMA, lag: Any) -> Shares:
    beta = model.beta.ravel()
    own = np.arange(beta.size, dtype=np.int32)
    partner, shared = overlap(model.window, lag)
    both = jnp.where(own == partner, beta, model.thinning.pair_probability(beta, own, partner))
    alone = jnp.where(overlap(model.window, -lag)[1], 0, beta)
    none = jnp.zeros(beta.size, beta.dtype)
    return Shares(
        jnp.concatenate([beta, none]),
        jnp.concatenate([jnp.where(shared, beta[partner], 0), alone]),
        jnp.concatenate([jnp.where(shared, both, 0), none]),
        jnp.concatenate([shared, jnp.zeros(beta.size, bool)]),
    )


class Factors(NamedTuple):
    """The product of ``G(1 - prob + u·U + v·V + uv·UV)`` over the entries, a series in U and V.

    Where `shared` is false, the first half has no V and the second half no U.
    """

    prob: Array
    u: Array
    v: Array
    uv: Array
    shared: Array
