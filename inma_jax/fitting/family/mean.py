"""How the mean of a cell is modelled: one level, or a regression on the log scale."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core import loops
from inma_jax._core.node import Node
from inma_jax._numerics.dense import times
from inma_jax._numerics.linear import generalised_inverse, product, restrict, solve_symmetric
from inma_jax.data.grids import Grid
from inma_jax.fitting.sample import FittedMean, Sample, sample_about, sample_of
from inma_jax.model.fields import INMA, Thinned
from inma_jax.theory.moments import inma_mean

INTERCEPT = "intercept"

_MOST_STEPS, _LONGEST_STEP, _LAST_STEP = 50, 3.0, 1e-3


class Mean(Node):
    """One level for all cells."""

    offset: Array
    """The log of the exposure."""
    names: tuple[str, ...]
    """Of the effects, from the intercept."""
    degree: int
    """Of the trend."""

    _static: ClassVar[tuple[str, ...]] = ("names", "degree")

    @classmethod
    def level(cls, log_exposure: float = 0.0) -> "Mean":
        offset = np.asarray(log_exposure, jnp.result_type(float))
        return Mean.unchecked(offset=offset, names=(INTERCEPT,), degree=0)

    def sample(self, grid: Grid, lags: np.ndarray) -> Sample:
        """The data, with the moments of the stationary field behind them."""
        return sample_of(grid, lags)

    def model(self, field: INMA, sample: Sample) -> INMA | Thinned:
        return field

    def effects(self, field: INMA, sample: Sample) -> Array:
        return (jnp.log(inma_mean(field)) - self.offset)[None]

    def without_grids(self) -> "Mean":
        """What is worth keeping for each of many refits."""
        return self


class Regression(Mean):
    """``log E X = offset + Σ effect · covariate``, solved from the Poisson score equations.

    Those are unbiased whatever the dependence, so the effects mean what they do in a GLM.
    """

    columns: Array
    """``(effects, rows, columns)``: well-scaled combinations of the covariates, the first all 1.
    A column of zeros is left out of the fit. `offset` is a grid here."""
    known: Array
    """1 where the covariates and the exposure are given, and else 0."""
    transform: Array
    """Takes the coefficients of `columns` to the effects of the covariates."""

    def sample(self, grid: Grid, lags: np.ndarray) -> Sample:
        coefficients, solved = self._solve(grid)
        predictor = self.offset + self._combined(coefficients)
        logs = jnp.where(self.known > 0, predictor, -jnp.inf)
        effects = product(self.transform, coefficients)
        fitted = FittedMean(effects, jnp.exp(logs.max()), jnp.exp(logs - logs.max()), self.columns)
        return sample_about(fitted, solved, grid, lags)

    def model(self, field: INMA, sample: Sample) -> Thinned:
        assert sample.mean is not None
        return Thinned.unchecked(field=field, keep=sample.mean.keep)

    def effects(self, field: INMA, sample: Sample) -> Array:
        # A held law, or a method that frees the mean, moves the level of the whole field.
        assert sample.mean is not None
        return sample.mean.effects.at[0].add(jnp.log(inma_mean(field) / sample.mean.level))

    def without_grids(self) -> "Regression":
        return self._replace(offset=None, columns=None, known=None)

    def _combined(self, coefficients: Array) -> Array:
        return jnp.sum(coefficients[:, None, None] * self.columns, axis=0)

    def _solve(self, grid: Grid) -> tuple[Array, Array]:
        """Newton's method, and whether it found a root with every effect determined."""
        seen, total = grid.mask.sum(axis=0, dtype=float), grid.values.astype(float).sum(axis=0)
        possible = jnp.all((seen == 0) | ((self.known > 0) & (self.offset > -jnp.inf)))
        possible &= total.sum() > 0
        # Harmless values stand in for bad data, so that no NaN reaches a shared gradient.
        used, total = (seen > 0) & possible, jnp.where(possible, total, 0)
        inputs = self._replace(offset=jnp.where(used, self.offset, 0)), seen * used, total
        frozen = lax.stop_gradient(inputs)
        rate = frozen[2].sum() / jnp.sum(frozen[1] * jnp.exp(frozen[0].offset))
        start = jnp.zeros(len(self.columns)).at[0].set(jnp.where(possible, jnp.log(rate), 0))

        def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            coefficients, _, count = state
            step, determined = solve_symmetric(*Regression._score(*frozen, coefficients))
            length = jnp.max(jnp.where(used, jnp.abs(frozen[0]._combined(step)), 0))
            length = jnp.where(determined, length, jnp.nan)  # As on the way to minus infinity.
            return coefficients + step * jnp.minimum(_LONGEST_STEP / length, 1), length, count + 1

        coefficients, length, _ = loops.while_loop(
            lambda state: (state[1] > _LAST_STEP) & (state[2] < _MOST_STEPS),
            advance,
            (start, jnp.full((), jnp.inf, start.dtype), jnp.int32(0)),
        )
        solved = possible & (length <= _LAST_STEP)
        # One more step from the root has the root's derivatives.
        coefficients = jnp.where(solved, coefficients, start)
        information, score = Regression._score(*inputs, coefficients)
        inverse, independent = generalised_inverse(information)
        return coefficients + jnp.where(
            solved, product(inverse, score), 0
        ), solved & independent.all()

    def _score(self, seen: Array, total: Array, coefficients: Array) -> tuple[Array, Array]:
        """The information and the score."""
        logs = jnp.where(seen > 0, self.offset + self._combined(coefficients), 0)
        means, flat = (seen * jnp.exp(logs)).ravel(), self.columns.reshape(len(self.columns), -1)
        information = restrict(times(flat * means[None], flat.T), jnp.any(flat != 0, axis=1))
        return information, product(flat, total.ravel() - means)
