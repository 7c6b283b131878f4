"""The windows from which a likelihood fit sets out: those that suit the spectrum about as well."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from inma_jax._core import loops
from inma_jax.fitting.estimators.base import Estimate, Limits
from inma_jax.fitting.estimators.whittle import Whittle
from inma_jax.fitting.family.family import Family
from inma_jax.fitting.optimise.solver import solve_each
from inma_jax.fitting.sample import Sample

_MOST_WINDOWS, _DISTINCT = 4, 0.1
_LARGEST_GAP = 3.0
"""In Whittle's log-likelihood."""


class Pilot(NamedTuple):
    best: Estimate
    windows: Array
    """Stacked, from the best."""
    worthy: Array
    """How many of them are distinct and good enough."""


def pilot_of(family: Family, sample: Sample) -> Pilot:
    moments, window = sample.moments, family.window
    spectrum, build = Whittle().criterion(family, sample), Partial(Family.model, family, moments)
    starts = window.starts(moments, True, lambda params: spectrum(build(params)))
    ends = solve_each(spectrum, build, starts, family.bounds(moments))
    values = jnp.where(jnp.isfinite(ends.value), ends.value, jnp.inf)
    first = jax.tree.map(lambda x: x[values.argmin()], ends)
    # The half turn is as good wherever the family holds it, though no start may have led there.
    leading = window.restarts(first.params, turned=True)
    betas = jnp.concatenate([jax.vmap(window.beta)(part) for part in (leading, ends.params)])
    gaps = (values - values.min()) * moments.cells / 2
    gaps = jnp.concatenate([jnp.arange(-len(leading["weights"]), 0).astype(gaps.dtype), gaps])

    def take_best(gaps: Array, _: Array) -> tuple[Array, tuple[Array, Array]]:
        beta = betas[gaps.argmin()]
        same = jnp.abs(betas - beta[None]).max(axis=(1, 2)) < _DISTINCT
        return jnp.where(same, jnp.inf, gaps), (beta, gaps.min() <= _LARGEST_GAP)

    windows, good = loops.scan(take_best, gaps, jnp.arange(_MOST_WINDOWS))[1]
    finite = jnp.isfinite(first.value)
    best = Estimate(build(first.params), first.params, finite, first.settled, first.steps, Limits())
    return Pilot(best, windows, good.sum(dtype=jnp.int32))
