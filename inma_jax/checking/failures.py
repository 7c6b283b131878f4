"""Why refits failed."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax.fitting.results import Fit
from inma_jax.fitting.status import Status
from inma_jax.model.fields import Thinned

REASONS = (
    "the optimiser ran out of steps",
    "the objective was not finite",
    "all counts were alike",
    "all counts were alike, or a group had only zeros",
    "the counts were beyond the method's limits",
)


def failure(fit: Fit) -> Array:
    """The index of the reason in `REASONS`, or -1 for a fit that worked."""
    status, no_mean = fit.status, jnp.isnan(fit._moments.mean)
    bad = jnp.where(no_mean, 2 + isinstance(fit.model, Thinned), 4)
    ends = [status == int(end) for end in (Status.STEP_LIMIT, Status.NON_FINITE, Status.BAD_DATA)]
    return jnp.select(ends, [0, 1, bad], -1).astype(jnp.int32)


def tally(failures: Array) -> Array:
    return jnp.sum(failures[:, None] == jnp.arange(len(REASONS))[None], axis=0)


def by_reason(counts: Array) -> dict[str, int]:
    return {why: int(n) for why, n in zip(REASONS, np.asarray(counts), strict=True) if n}


def in_words(failures: dict[str, int]) -> str:
    return "; ".join(f"in {count} {why}" for why, count in failures.items())
