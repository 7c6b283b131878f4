"""A site's counts as a chain of stages: its innovation, and then one thinning after another."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax.model.couplings import BUILT_IN_COUPLINGS
from inma_jax.model.inma import INMA
from inma_jax.sampling.engine.pools import LEAST_WIDE

COUNT_BITS = 8
COUNTS = 2**COUNT_BITS
TAIL = 5e-8
"""The most probability that the tables leave out of any one stage."""
FACTORIALS = np.cumprod(np.append(1, np.arange(1, COUNTS) / 64))
"""Divided by 64^k, which cancels in a binomial coefficient and keeps them within float64."""

_WIDTHS = np.array([*range(1, 25), 28, 32, 40, 48, 64, 128], np.int32)
_CHOOSE = np.array([[float(math.comb(n, w)) for n in range(COUNTS)] for w in _WIDTHS.tolist()])
# Hoeffding's bound on a count outside a range about its mean. The centre is off by under 0.05.
_OFF_CENTRE = 2 * np.exp(-2 * (_WIDTHS[:, None] // 2 - 0.05) ** 2 / np.arange(COUNTS).clip(1))
_SLOPE_BITS = 12


def is_joint(model: Any) -> bool:
    """Whether small counts are drawn jointly. This depends on nothing that can be traced."""
    narrow = isinstance(model, INMA) and model.beta.size < LEAST_WIDE
    return narrow and model.thinning in BUILT_IN_COUPLINGS.values()


class Chain(NamedTuple):
    """A stage is described by its rarer outcome: hits, or misses if its rate is above 1/2.

    Of a pool of n, k have that outcome with chance ``FACTORIALS[n] · rarer[k] · commoner[n - k]``.
    Stage 0 is a thinning with rate 1, weighted by the chance that the innovation is n.
    """

    top: Any
    """The largest innovation that is kept."""
    used: Any
    rarer: Any
    commoner: Any
    by_misses: Any
    widths: Any
    """How many values of k are kept."""
    slopes: Any
    """For `least_kept`: the rate of the rarer outcome, or 0 where the kept values begin at 0."""
    positions: Any
    """Where each stage counts, or -1."""
    certain: Any
    """The further positions at which the whole innovation counts, padded with -1."""

    @classmethod
    def of(cls, model: INMA) -> "Chain":
        """From a float64 model whose innovations stay below `COUNTS`. Needs x64."""
        stages = model.thinning.stages(model.beta.ravel())
        pmf = jnp.exp(model.innovations.log_probabilities(0, COUNTS))
        top = jnp.sum(lax.cumsum(pmf, reverse=True) > TAIL, dtype=jnp.int32) - 1

        rates = jnp.append(1, stages.rates)
        rarer = jnp.minimum(rates, 1 - rates)
        passed_on = model.thinning.next_pool(jnp.ones_like(rates), rates).at[0].set(1)
        earlier = np.tri(len(rates), k=-1, dtype=bool)
        in_pool = jnp.prod(jnp.where(earlier, passed_on[None], 1), axis=1)
        # If each individual has an outcome with chance p, then P(w or more do) ≤ E C(ε, w) p^w.
        bounds = jnp.sum(_CHOOSE * pmf[None], axis=1)[None] * _powers(in_pool * rarer, _WIDTHS)
        from_zero = _narrowest(bounds)
        centred = _narrowest(jnp.sum(_OFF_CENTRE * pmf[None], axis=1)[None])
        slopes = jnp.where(centred < jnp.minimum(from_zero, top + 1), rarer * 2**_SLOPE_BITS, 0)

        certain = -lax.sort(jnp.where(stages.certain, -lax.iota(jnp.int32, model.beta.size), 1))
        return cls(
            top,
            stages.used.astype(jnp.int32) + 1,
            _over_factorials(rarer),
            jnp.vstack([pmf * (1 / FACTORIALS), _over_factorials(1 - rarer[1:])]),
            rates > 0.5,
            jnp.minimum(jnp.minimum(from_zero, centred), top + 1),
            jnp.rint(slopes).astype(jnp.int32),
            jnp.append(certain[0], stages.targets),
            jnp.append(certain[1:], jnp.int32(-1)),
        )


def least_kept(pool: Any, slope: Any, width: Any) -> Any:
    """The least number of rarer outcomes that a stage keeps, in NumPy or JAX."""
    below = (pool * slope >> _SLOPE_BITS) - (width - 1 >> 1)
    return below * (below > 0)


def _narrowest(bounds: Array) -> Array:
    return jnp.min(jnp.where(bounds <= TAIL, _WIDTHS[None], COUNTS), axis=1)


def _over_factorials(bases: Array) -> Array:
    return _powers(bases, np.arange(COUNTS)) * (1 / FACTORIALS)[None]


def _powers(bases: Array, exponents: np.ndarray) -> Array:
    logs = exponents[None] * jnp.log(bases)[:, None]
    return jnp.exp(jnp.where(exponents[None] > 0, logs, 0))
