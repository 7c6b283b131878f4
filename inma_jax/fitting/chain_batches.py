"""Fits that each run a Markov chain, shared among a CPU's cores.

A chain is many small kernels, which XLA runs on one core. So each thread takes a grid at a time.
"""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from inma_jax._core.checks import is_traced
from inma_jax._core.contexts import standard_promotion
from inma_jax._core.threads import on_every_core
from inma_jax.data.grids import Grid
from inma_jax.fitting.batches import fit_grids, fit_on_devices
from inma_jax.fitting.estimation import Problem
from inma_jax.fitting.results import Fit
from inma_jax.sampling.chain.compiling import optimised


def fit_by_chains(problem: Problem, grids: Grid, key: Array | None) -> Fit:
    """What `fit_on_devices` gives. On a CPU it comes from the program that fits one grid."""
    batch, family = grids.values.shape[:-3], problem.family
    if key is None or not math.prod(batch) or jax.default_backend() != "cpu":
        return fit_on_devices(problem, grids, key)
    keys = jax.random.split(key, batch)  # Inside a trace these are traced, whatever the key.
    if is_traced((problem, grids, keys)) or not jax.sharding.get_abstract_mesh().empty:
        return fit_on_devices(problem, grids, key)
    if not batch:
        return optimised(fit_grids)(problem, grids, key)
    grids = jax.device_get(grids)

    @standard_promotion
    def one(index: tuple[int, ...]) -> Fit:
        def own(tree: Any) -> Any:
            return jax.tree.map(lambda x: x[index], tree)

        mean = own(family.mean) if family.mean.offset.ndim > 2 else family.mean
        member = problem._replace(family=family._replace(mean=mean))
        return jax.device_get(optimised(fit_grids)(member, own(grids), keys[index]))

    first, *rest = np.ndindex(batch)
    fits = [one(first)]  # Alone, so that the program is compiled once.
    fits += on_every_core(one, rest)
    return jax.device_put(jax.tree.map(lambda *xs: np.reshape(xs, batch + xs[0].shape), *fits))
