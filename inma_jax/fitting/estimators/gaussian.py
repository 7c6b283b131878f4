"""The exact Gaussian likelihood of the observed cells, for small grids."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core.checks import is_traced
from inma_jax._numerics.linear import invert_definite, matmul, product, restrict
from inma_jax.data.grids import Grid
from inma_jax.fitting.estimators.base import Estimator, first_starts, match_moments, minimise
from inma_jax.fitting.estimators.whittle import Whittle
from inma_jax.fitting.family.family import Family
from inma_jax.fitting.sample import Sample
from inma_jax.fitting.solver import Controls, Criterion, Solution
from inma_jax.model.inma import INMA
from inma_jax.model.lags import at_lags

MOST_CELLS = 2048
_ROUNDING = 32
_LOG_VARIANCE_SPREAD = 0.5


@dataclasses.dataclass(frozen=True)
class Gaussian(Estimator):
    """It treats edges and missing cells exactly, and allows for the estimated mean, as REML does.

    The work grows as the cube of the cells.
    """

    cells: int
    """How many cells the matrix has room for."""

    name = "gaussian"

    @classmethod
    def for_data(cls, grids: Grid, family: Family, max_count: int | None) -> Self:
        cells = int(np.prod(grids.values.shape[-3:]))
        if grids.observed is not None and not is_traced(grids.observed):
            seen = int(np.asarray(grids.observed).sum(axis=(-3, -2, -1)).max(initial=1))
            cells = min(cells, max(seen + -seen % _ROUNDING, 1))
        if cells > MOST_CELLS:
            raise ValueError(
                f"the Gaussian likelihood takes up to {MOST_CELLS:,} observed cells, and there "
                f"are about {cells:,}; use the Whittle method"
            )
        return cls(cells)

    def estimate(
        self, family: Family, sample: Sample, controls: Controls, key: Array | None
    ) -> Solution:
        screen, deviance = Whittle().criterion(family, sample), self.criterion(family, sample)
        if not family.law.is_unbounded:
            return match_moments(deviance, family, sample, controls, screen)
        if family.mean.degree:
            # A huge variance that the trend absorbs would fit as well as the sample's.
            has_trend = jnp.any(deviance.columns[1:] != 0).astype(float)
            deviance = deviance._replace(
                penalty=has_trend * deviance.tied / _LOG_VARIANCE_SPREAD**2
            )
        # Long-range dependence makes the sample variance too low, so the likelihood sets it.
        starts = jax.vmap(lambda start: start | {"log_spread": jnp.zeros(())})(
            first_starts(screen, family, sample)
        )
        return minimise(deviance, family, sample.moments, controls, starts)

    def criterion(self, family: Family, sample: Sample) -> "Deviance":
        assert sample.grid is not None
        mask, unit = sample.used(), lax.stop_gradient(sample.moments.variance)
        at = jnp.nonzero(mask, size=self.cells)
        real = jnp.arange(self.cells) < mask.sum()
        weights, keep, scales = (
            jnp.where(real, x[at], 0) for x in (sample.weights(), sample.keep(), sample.scales())
        )
        # Pooled grids lie one below another, too far apart to be correlated.
        rows = at[1] + at[0] * (mask.shape[1] + family.window.order[0])
        columns = (
            jnp.ones((1, self.cells)) if sample.mean is None else sample.mean.columns[:, *at[1:]]
        )
        return Deviance.unchecked(
            residuals=jnp.where(real, sample.residuals()[at], 0) / jnp.sqrt(unit),
            scales=weights / jnp.sqrt(unit),
            added=(keep - weights**2) / unit,
            own=jnp.where(real, (1 - keep) * sample.moments.mean / unit, 1),
            positions=jnp.stack([rows, at[2]]).astype(float),
            columns=columns * scales[None],
            cells=mask.sum(dtype=float),
            tied=family.law.takes_any_variance(sample.moments).astype(float),
            variance=sample.moments.variance,
            penalty=jnp.zeros_like(unit),
        )

    def workspace(self, family: Family, cells: int) -> int:
        return max(cells, (family.window.size + 4) * self.cells**2)


class _Solved(NamedTuple):
    precision: Array
    """The inverse covariance of the residuals that the regression leaves."""
    log_determinants: tuple[Array, Array]
    """Of the covariance, and of the information on the effects."""
    freedom: Array


class Deviance(Criterion):
    """Minus twice the restricted log-likelihood, for each degree of freedom.

    Unused places of the matrix hold an independent cell with no weight.
    """

    residuals: Array
    scales: Array
    added: Array
    """The variance of an added count, as a multiple of the field's."""
    own: Array
    positions: Array
    columns: Array
    cells: Array
    tied: Array
    """1 to take the covariance at its own scale. At 0 it is taken at its best scale, so that a
    dispersion that the law cannot give is not read as dependence."""
    variance: Array
    penalty: Array
    """On the squared log of the model's variance over the sample's."""

    def terms(self, model: INMA) -> Array:
        return model.autocovariance_table()

    def loss(self, terms: Array) -> Array:
        return self._value(self._solve(terms), terms)

    def linearise(self, terms: Array, jacobian: Array) -> tuple[Array, Array, Array]:
        """The curvature is the average information, which needs no product of two matrices."""
        solved, slopes = self._solve(terms), jax.vmap(self._matrix)(jacobian)
        weighted = product(solved.precision, self.residuals)
        squares = jnp.sum(weighted * self.residuals)
        moved = jnp.sum(slopes * weighted[None, None], axis=-1)
        unit = jnp.where(self.tied > 0, solved.freedom, squares)
        falls = product(moved, weighted) / unit
        traces = jnp.sum(slopes * solved.precision[None], axis=(1, 2)) / solved.freedom
        curvature = matmul(matmul(moved, solved.precision), moved.T) / unit
        curvature -= (1 - self.tied) * falls[:, None] * falls[None]
        curvature += jnp.diag(jnp.maximum(-jnp.diagonal(curvature), 0))
        rises, weight = (
            jax.vmap(_middle)(jacobian) / _middle(terms),
            2 * self.penalty / solved.freedom,
        )
        gradient = traces - falls + weight * jnp.log(_middle(terms) / self.variance) * rises
        return (
            self._value(solved, terms),
            gradient,
            curvature + weight * rises[:, None] * rises[None],
        )

    def deviance(self, model: INMA) -> Array:
        """Minus twice the full log-likelihood, up to a constant, for the scaled residuals."""
        solved = self._solve(self.terms(model))
        return self.cells * jnp.log(self._squares(solved) / self.cells) + solved.log_determinants[0]

    def noise(self, value: Array) -> Array:
        return 10 * super().noise(value)

    def tolerance(self, value: Array, accuracy: float) -> float:
        return 1000 * accuracy

    def _matrix(self, table: Array) -> Array:
        s, t = self.positions.astype(jnp.int32)
        lagged = at_lags(table, s[:, None] - s[None], t[:, None] - t[None])
        added = jnp.diag(self.added * _middle(table))
        return self.scales[:, None] * self.scales[None] * lagged + added

    def _solve(self, table: Array) -> _Solved:
        inverse, log_determinant = invert_definite(self._matrix(table) + jnp.diag(self.own))
        weighted, used = matmul(self.columns, inverse), jnp.any(self.columns != 0, axis=1)
        spread, information = invert_definite(restrict(matmul(weighted, self.columns.T), used))
        precision = inverse - matmul(weighted.T, matmul(spread, weighted))
        return _Solved(
            precision, (log_determinant, information), jnp.maximum(self.cells - used.sum(), 1)
        )

    def _squares(self, solved: _Solved) -> Array:
        return jnp.sum(self.residuals * product(solved.precision, self.residuals))

    def _value(self, solved: _Solved, table: Array) -> Array:
        scale = self._squares(solved) / solved.freedom
        penalty = self.penalty * jnp.log(_middle(table) / self.variance) ** 2
        return (
            jnp.where(self.tied > 0, scale, 1 + jnp.log(scale))
            + (sum(solved.log_determinants) + penalty) / solved.freedom
        )


def _middle(table: Array) -> Array:
    return table[len(table) // 2, table.shape[1] // 2]
