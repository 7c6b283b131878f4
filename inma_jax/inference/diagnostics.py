"""Whether a fitted model suits its data."""

import dataclasses
import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax.inference.grids import Grid, as_pooled_grids
from inma_jax.inference.marginal_checks import frequencies, pearson_residuals, pit_histogram
from inma_jax.inference.misfits import misfit_sentences
from inma_jax.inference.refits import over_refits, require_fitted
from inma_jax.inference.results import Fit, FitWarning, succeeded
from inma_jax.inference.sample_moments import lag_sums
from inma_jax.inference.trend import trend_scores
from inma_jax.model.checks import as_int, is_traced
from inma_jax.model.fields import INMA
from inma_jax.model.lags import as_static_lags, half_plane
from inma_jax.theory.marginal import inma_pmf
from inma_jax.theory.moments import inma_acf, inma_variance

_MISFIT_LEVEL, _TREND_LEVEL = 0.05, 0.01
_LAGS_BEYOND_WINDOW = 2
_TIE = 1e-4
_EXCLUDED = 1e-6
FEWEST_REPLICATES = 199
"""With fewer, a p-value could barely reach the trend's level."""


class PValues(NamedTuple):
    """Bootstrap p-values; a small one says that the model misses that feature."""

    dispersion: Array
    zeros: Array
    correlation: Array
    trend: Array


class _Measures(NamedTuple):
    worked: Array
    dispersion: Array
    """The log of the data's variance over the model's."""
    zeros: Array
    """The data's share of zeros less the model's."""
    correlation: Array
    trend: Array
    acf: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Diagnosis:
    """The data set beside what the fitted model gives."""

    p_values: PValues
    residuals: Array
    """Pearson residuals given the neighbour at `lag`, in the data's shape; NaN without one."""
    pit: Array
    """Ten shares of the probability integral transform, each near 0.1 if the marginal law fits."""
    observed: Array
    """How many cells hold each count, from 0."""
    expected: Array
    """The model's figures for the same."""
    lags: Array
    """``(n, 2)``: the lags of the next four."""
    sample_acf: Array
    model_acf: Array
    acf_lower: Array
    """With `acf_upper`, the pointwise 95% envelope of the sample ACF under the model."""
    acf_upper: Array
    failed: Array
    """How many refits failed, and so are not in the p-values."""
    _measures: _Measures
    _law: str = dataclasses.field(metadata={"static": True})
    lag: tuple[int, int] = dataclasses.field(metadata={"static": True})

    @property
    def findings(self) -> list[str]:
        """A sentence for each check that fails: a trend at 1%, the others at 5%."""
        p, measures = jax.tree.map(np.asarray, (self.p_values, self._measures))
        found = {
            name: f"{sentence} (p = {getattr(p, name):.3f}). {advice}"
            for name, (sentence, advice) in misfit_sentences(measures, self._law).items()
            if getattr(p, name) <= (_TREND_LEVEL if name == "trend" else _MISFIT_LEVEL)
        }
        if "trend" in found and "correlation" in found:
            found["correlation"] = "Correlation is left over too, as a trend would leave it."
        excluded = np.flatnonzero((np.asarray(self.observed) > 0) & (self.expected < _EXCLUDED))
        if excluded.size:
            found["range"] = f"The model all but excludes the observed count {excluded[-1]}."
        return list(found.values())

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.failed):
            return f"Diagnosis(p_values={self.p_values!r})"
        values = ", ".join(f"{name} {float(p):.3f}" for name, p in self.p_values._asdict().items())
        findings = self.findings or ["No check finds a misfit."]
        return "\n  ".join([f"Diagnosis, with p-values for {values}", *findings])


def diagnose(
    key: Array,
    fit: Fit,
    x: Any,
    replicates: int = 999,
    *,
    lag: tuple[int, int] | None = None,
    max_count: int | None = None,
    progress: bool | None = None,
) -> Diagnosis:
    """Check a fit against the data `x` that it came from. A trend across the grid warns.

    Each simulated data set is refitted, so the p-values allow for the estimation.

    Args:
        lag: the neighbour that the residuals condition on; by default (0, 1), or (1, 0) for
            a window of one column.
        max_count: the last count in the frequencies; by default the data's. Traced data need it.

    >>> x = inma.datasets.yeast()
    >>> diagnosis = inma.diagnose(jax.random.key(0), inma.fit(x, origin=(1, 0)), x)
    >>> bool(diagnosis.p_values.correlation > 0.05)
    True
    """
    shape = require_fitted(fit, "diagnose")
    grid = as_pooled_grids(x, pool=True)
    if grid.values.shape != shape:
        raise ValueError(f"x must be the data of this fit: {shape[0]} grid(s) of shape {shape[1:]}")
    lag = residual_lag(lag, fit.model, shape)
    if max_count is None and is_traced(x):
        raise ValueError("diagnose needs max_count where x is traced")
    if max_count is None:
        with jax.core.eval_context():
            max_count = int(np.max(as_pooled_grids(x, pool=True).values))
    replicates = as_int("replicates", replicates, minimum=FEWEST_REPLICATES)
    simulated = over_refits(key, fit, measure, replicates, progress)
    result = compare(fit, grid, simulated, lag, as_int("max_count", max_count))
    if not is_traced(result):
        if int(result.failed):
            text = (
                f"{int(result.failed)} of {replicates} refits failed, and are not in the p-values"
            )
            warnings.warn(text, FitWarning, stacklevel=2)
        if float(result.p_values.trend) <= _TREND_LEVEL:
            warnings.warn(result.findings[0], FitWarning, stacklevel=2)
    return result


def residual_lag(lag: Any, model: INMA, shape: tuple[int, int, int]) -> tuple[int, int]:
    if lag is None:
        return (1, 0) if shape[2] == 1 or model.order[0] > model.order[1] == 0 else (0, 1)
    array = as_static_lags(lag, "lag")
    if array.ndim > 1 or not array.any() or (abs(array) >= shape[1:]).any():
        raise ValueError(f"lag must be one non-zero lag within the grid {shape[1:]}, not {lag!r}")
    return int(array[0]), int(array[1])


def _lags(model: INMA, grid: Grid) -> np.ndarray:
    reach = np.minimum(
        np.add(model.order, _LAGS_BEYOND_WINDOW), np.subtract(grid.values.shape[1:], 1)
    )
    return half_plane(*reach)


def measure(fit: Fit, grid: Grid) -> _Measures:
    model, lags = fit.model, _lags(fit.model, grid)
    sums = lag_sums(grid, lags)
    acf, share = sums.products / sums.squares, sums.pairs / sums.cells
    left_over = (acf - share * inma_acf(model, lags)) ** 2 / jnp.where(share > 0, share, 1)
    zeros = jnp.sum((grid.values == 0) & grid.mask) / sums.cells
    return _Measures(
        succeeded(fit.status),
        jnp.log(sums.squares / (sums.cells - 1) / inma_variance(model)),
        zeros - jnp.prod(model.innovations.pgf(1 - model.beta)),
        sums.cells * left_over.sum(),
        trend_scores(grid),
        acf,
    )


@functools.partial(jax.jit, static_argnums=(3, 4))
def compare(
    fit: Fit, grid: Grid, simulated: _Measures, lag: tuple[int, int], max_count: int
) -> Diagnosis:
    model, seen, worked = fit.model, measure(fit, grid), simulated.worked

    def at_least(value: Array, draws: Array, tie: Any = 0.0) -> Array:
        p = (1 + jnp.sum(worked & (draws >= value - tie))) / (1 + worked.sum())
        return jnp.where(worked.any() & jnp.isfinite(value), p, jnp.nan)

    def two_sided(value: Array, draws: Array, tie: Any) -> Array:
        tails = jnp.minimum(at_least(value, draws, tie), at_least(-value, -draws, tie))
        return jnp.minimum(2 * tails, 1)

    spread = jnp.sqrt(jnp.mean(simulated.trend**2, axis=0, where=worked[:, None]))
    spread = jnp.where(spread > 0, spread, 1)
    seen = seen._replace(trend=seen.trend / spread)
    observed, pmf = frequencies(grid, max_count), inma_pmf(model, max_count)
    # A feature that the fit matches, or that is far below one cell, differs by rounding alone.
    p_values = PValues(
        two_sided(seen.dispersion, simulated.dispersion, _TIE),
        two_sided(seen.zeros, simulated.zeros, 0.1 / observed.sum()),
        at_least(seen.correlation, simulated.correlation),
        at_least(abs(seen.trend).max(), abs(simulated.trend / spread[None]).max(axis=1)),
    )
    lags, residuals = _lags(model, grid), pearson_residuals(model, grid, lag, max_count)
    lower, upper = jnp.nanquantile(simulated.acf, jnp.array([0.025, 0.975]), axis=0)
    return Diagnosis(
        p_values=p_values,
        residuals=residuals[0] if len(residuals) == 1 else residuals,
        pit=pit_histogram(observed, pmf),
        observed=observed,
        expected=pmf * grid.mask.sum(),
        lags=jnp.asarray(lags),
        sample_acf=seen.acf,
        model_acf=inma_acf(model, lags),
        acf_lower=lower,
        acf_upper=upper,
        failed=jnp.sum(~worked),
        _measures=seen,
        _law=type(model.innovations).__name__,
        lag=lag,
    )
