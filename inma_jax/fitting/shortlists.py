"""Choices that a glance at the data settles, so that fewer models need fitting."""

from typing import Any

import numpy as np

from inma_jax._core.checks import is_traced
from inma_jax.data.grids import Grid
from inma_jax.data.sample_moments import paired
from inma_jax.model.couplings import Coupling
from inma_jax.model.innovations.base import Innovations
from inma_jax.model.innovations.binomial import Binomial
from inma_jax.model.innovations.negative_binomial import NegativeBinomial
from inma_jax.model.innovations.poisson import Poisson
from inma_jax.model.innovations.zero_inflated import ZeroInflatedPoisson

USUAL_REACH = 8


def suited_corner(grid: Grid, order: tuple[int, int]) -> tuple[int, int]:
    """The corner origin that faces the diagonal with the larger correlation."""
    if is_traced(grid) or grid.values.ndim > 3:
        raise ValueError("origin='auto' takes one concrete grid, or several with pool=True")
    x = _masked(grid)
    deviations = (x - x.mean()).filled(0)
    falling, rising = (np.sum(np.multiply(*paired(deviations, (1, l)))) for l in (1, -1))
    return (order[0], 0) if all(order) and rising > falling else (0, 0)


def suited_laws(grid: Grid, thinning: Coupling) -> list[type[Innovations]]:
    """The laws that can give the data's dispersion. Each costs a compilation."""
    seen = _masked(grid).compressed()
    laws: list[type[Innovations]] = [Poisson] if thinning.capacity() > 1 else []
    if not seen.size or seen.var() <= seen.mean():
        return [*laws, Binomial]
    return [*laws, NegativeBinomial, *([ZeroInflatedPoisson] if seen.min() == 0 else [])]


def suited_reach(shape: tuple[int, ...], reach: Any = USUAL_REACH) -> tuple[int, int]:
    """`reach`, but 0 along an axis of one cell."""
    down, across = np.broadcast_to(reach, 2).tolist()
    return down * (shape[0] > 1), across * (shape[1] > 1)


def _masked(grid: Grid) -> np.ma.MaskedArray:
    missing = False if grid.observed is None else ~np.asarray(grid.observed)
    return np.ma.array(np.asarray(grid.values, float), mask=missing)
