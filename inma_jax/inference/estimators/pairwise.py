"""The pairwise composite likelihood."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax.inference.estimators.base import Layout, Moments, Objective
from inma_jax.inference.estimators.whittle import Whittle
from inma_jax.inference.grids import Grid
from inma_jax.inference.sample_moments import paired
from inma_jax.model.checks import as_int, is_traced
from inma_jax.model.fields import INMA
from inma_jax.model.lags import half_plane
from inma_jax.theory.bivariate import inma_bivariate_log_pmf

_TRACED_MAX_COUNT = 63
_LARGEST_DEFAULT = 511


class Pairwise(Objective):
    """Minus the mean of ``log P(X[s,t], X[s-k,t-l])`` over all observed pairs within the window.

    At each lag, the pairs with a count above `max_count` enter as one lumped outcome.
    """

    shares: Array
    """``(lags, outcomes)``: each outcome's share of all pairs, with the lumped one last."""
    layout: Layout

    _static = ("layout",)
    frees_variance = frees_mean = sees_shape = True
    pilot = Whittle

    @classmethod
    def of(cls, grid: Grid, moments: Moments, layout: Layout) -> Self:
        assert layout.max_count is not None
        size = layout.max_count + 1
        counts = jnp.clip(grid.values, 0, size).astype(jnp.int32)

        def tally(lag: np.ndarray) -> Array:
            x, y = paired(counts, lag)
            outcome = jnp.where((x < size) & (y < size), x * size + y, size**2)
            seen = jnp.logical_and(*paired(grid.mask, lag)).astype(jnp.int32)
            return jnp.bincount(outcome.ravel(), seen.ravel(), length=size**2 + 1).astype(float)

        tallies = jnp.stack([tally(lag) for lag in _lags(layout.order)])
        return cls.unchecked(shares=tallies / tallies.sum(), layout=layout)

    def terms(self, model: INMA) -> Array:
        def at(lag: Array) -> Array:
            logs = inma_bivariate_log_pmf(model, lag, self.layout.max_count).ravel()
            rest = jnp.maximum(1 - jnp.exp(logs).sum(), jnp.finfo(logs.dtype).eps)
            return jnp.append(logs, jnp.log(rest))

        logs = jax.lax.map(at, _lags(self.layout.order))
        return jnp.where(self.shares > 0, logs, 0).ravel()

    def loss(self, terms: Array) -> Array:
        return -jnp.sum(self.shares.ravel() * terms)

    def weights(self, terms: Array) -> Array:
        return self.shares.ravel()

    def is_usable(self) -> Array:
        return self.shares[:, -1].sum() < 0.5


def choose_max_count(grid: Grid, max_count: int | None) -> int:
    """The largest count to tabulate; rounded up, so that similar data share one compilation."""
    if max_count is not None:
        return as_int("max_count", max_count, minimum=1)
    if is_traced(grid):
        return _TRACED_MAX_COUNT
    largest = int(np.max(np.asarray(grid.values), initial=1))
    if largest > _LARGEST_DEFAULT:
        raise ValueError(
            f"the pairwise likelihood tabulates all pairs of counts, and these reach {largest}; "
            f"above {_LARGEST_DEFAULT}, use method='whittle' or pass max_count"
        )
    return largest | max(7, 2 ** largest.bit_length() // 8 - 1)


def _lags(order: tuple[int, int]) -> np.ndarray:
    """An i.i.d. model has no lag, and pairs each cell with itself."""
    return half_plane(*order) if any(order) else np.zeros((1, 2), np.int32)
