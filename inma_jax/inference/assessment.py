"""The bootstrap and the diagnostics from one set of refits, for half the work of both."""

from typing import Any

import numpy as np
from jax import Array

from inma_jax.inference.diagnostics import Diagnosis, compare, measure, residual_lag
from inma_jax.inference.grids import Grid, as_pooled_grids
from inma_jax.inference.refits import over_refits, require_fitted
from inma_jax.inference.resampling import Bootstrap, summarise_refits, without_mask
from inma_jax.inference.results import Fit


def assess(key: Array, fit: Fit, x: Any, replicates: int) -> tuple[Bootstrap, Diagnosis]:
    """What `bootstrap` and `diagnose` give for this key. The caller reports what they warn of."""
    lag = residual_lag(None, fit.model, require_fitted(fit, "assessing"))
    grid = as_pooled_grids(x, pool=True)
    refits, simulated = over_refits(key, fit, _both, replicates, None)
    diagnosis = compare(fit, grid, simulated, lag, int(np.max(np.asarray(grid.values))))
    return summarise_refits(fit, refits, 0.95), diagnosis


def _both(refit: Fit, grid: Grid) -> tuple[Fit, Any]:
    return without_mask(refit, grid), measure(refit, grid)
