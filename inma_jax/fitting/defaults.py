"""The corner and the reach of a window, where a glance at the data settles them."""

from typing import Any

import numpy as np

from inma_jax._core.checks import is_traced
from inma_jax.data.grids import Grid
from inma_jax.model.lags import paired

USUAL_REACH = 8


def suited_corner(grid: Grid, order: tuple[int, int]) -> tuple[int, int]:
    """The corner origin that faces the diagonal with the larger correlation."""
    if is_traced(grid) or grid.values.ndim > 3:
        raise ValueError("origin='auto' takes one concrete grid, or several with pool=True")
    missing = False if grid.observed is None else ~np.asarray(grid.observed)
    x = np.ma.array(np.asarray(grid.values, float), mask=missing)
    deviations = (x - x.mean()).filled(0)
    falling, rising = (np.sum(np.multiply(*paired(deviations, (1, l)))) for l in (1, -1))
    return (order[0], 0) if all(order) and rising > falling else (0, 0)


def suited_reach(shape: tuple[int, ...], reach: Any = USUAL_REACH) -> tuple[int, int]:
    """`reach`, but 0 along an axis of one cell."""
    down, across = np.broadcast_to(reach, 2).tolist()
    return down * (shape[0] > 1), across * (shape[1] > 1)
