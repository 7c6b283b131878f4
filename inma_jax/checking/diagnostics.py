"""Whether a fitted model suits its data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core.caution import warn
from inma_jax._core.checks import as_int, is_traced
from inma_jax._core.compilation import jit
from inma_jax._core.contexts import any_sharding, standard_promotion
from inma_jax.checking.diagnosis import STRICT_LEVEL, Diagnosis, PValues, is_significant
from inma_jax.checking.failures import in_words, tally
from inma_jax.checking.marginal_checks import pearson_residuals, pit_histogram
from inma_jax.checking.measures import Measures, checked_lags, measure, model_acf
from inma_jax.checking.refits import simulate_refits
from inma_jax.data.grids import Grid, as_pooled_grids
from inma_jax.fitting.cell_classes import counts_and_laws
from inma_jax.fitting.estimation import Problem
from inma_jax.fitting.estimators.yule_walker import YuleWalker
from inma_jax.fitting.optimise.controls import Controls
from inma_jax.fitting.results import Fit, require_fitted
from inma_jax.fitting.status import FitWarning
from inma_jax.model.lags import as_static_lags

_TIE, _ROUNDED_SCORE = 1e-4, 2e-5
_FINEST_LEVEL = 2000
_OTHER_DATA = "x must be the data of this fit, but its moments or missing cells differ; fit x first"
FEWEST_REPLICATES = 199
"""With fewer, a two-sided p-value could not reach 1%."""
LARGEST_CHECKED_COUNT = 2**20


@standard_promotion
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

    Each simulated data set is refitted, so the p-values allow for the estimation. Other data
    than the fit's are refused, or give NaN p-values if they are traced. For the method
    "likelihood", which takes seconds a fit, the refits hold its window and the shape of its law.
    Those p-values are on the high side.

    Args:
        lag: the neighbour that the residuals condition on; by default (0, 1), or (1, 0) for
            a window of one column.
        max_count: the last count in the frequencies; by default the data's. Traced data need it.

    >>> x = inma.datasets.yeast()
    >>> inma.diagnose(jax.random.key(0), inma.fit(x, origin=(1, 0)), x).verdict
    'The model is in doubt: the check of zeros rejects it at the 5% level, and none at 1%.'
    """
    result, _ = diagnosis_and_refits(key, fit, x, replicates, lag, max_count, progress)
    if not is_traced(result):
        if failed := int(result.failed):
            text = f"{failed} of {replicates} refits failed, and are not in the p-values"
            warn(f"{text}: {in_words(result.failures)}", FitWarning)
        if is_significant(float(result.p_values.trend), STRICT_LEVEL):
            text = next(finding for finding in result.findings if "trend" in finding)
            warn(text, FitWarning)
    return result


def _quick_problem(fit: Fit) -> Problem:
    """The fit's own, or in place of a Markov chain one that estimates the mean alone."""
    problem, field = fit._problem, fit._field
    if not problem.estimator.is_sampled:
        return problem
    family, law = problem.family, problem.family.law
    window = family.window._replace(held=field.beta.ravel(), free=(), anchor=None)
    if law.matches_variance:
        # Of a law's two parameters, the last sets its shape. A whole number cannot move instead.
        name = (*law.kind.parameter_names(), *law.kind.whole_parameters)[-1]
        law = law.holding({name: getattr(field.innovations, name)})
    family = family._replace(window=window, law=law)
    return Problem.unchecked(family=family, estimator=YuleWalker(), controls=Controls())


def diagnosis_and_refits(
    key: Array,
    fit: Fit,
    x: Any,
    replicates: int,
    lag: Any = None,
    max_count: int | None = None,
    progress: bool | None = None,
) -> tuple[Diagnosis, Fit]:
    """`diagnose` without its warnings. The refits are those of `bootstrap` for the same key."""
    require_fitted(fit, "diagnose")
    grid = as_pooled_grids(x, pool=True)
    assert fit._shape is not None
    if grid.values.shape != fit._shape:
        pooled, *shape = fit._shape
        raise ValueError(
            f"x must be the data of this fit: {pooled} grid(s) of shape {tuple(shape)}"
        )
    lag, max_count = _residual_lag(lag, fit), _max_count(max_count, x)
    replicates = as_int("replicates", replicates, minimum=FEWEST_REPLICATES)
    seen, same = measure_data(fit._for_jit(), grid)
    if not is_traced(same) and not same:
        raise ValueError(_OTHER_DATA)
    quick = fit._replace(_problem=_quick_problem(fit))
    refits, simulated = simulate_refits(key, quick, replicates, progress, measure)
    return compared(fit, grid, seen, simulated, lag, max_count), refits


def compared(
    fit: Fit,
    x: Any,
    seen: Measures,
    simulated: Measures,
    lag: Any = None,
    max_count: int | None = None,
) -> Diagnosis:
    """The diagnosis, from the measures of the data and those of the refits."""
    grid = as_pooled_grids(x, pool=True)
    lag, max_count = _residual_lag(lag, fit), _max_count(max_count, x)
    parts = _compare(lag, max_count, fit._for_jit(), grid, seen, simulated)
    return Diagnosis(**parts, _fit=fit, lag=lag)


def share(count: Array, total: Array) -> Array:
    """``count / total``. Where that is a round level, such as 10/200, no device divides it."""
    quotient = count / total
    nearest = jnp.round(quotient * _FINEST_LEVEL).astype(count.dtype)
    levels = jnp.asarray(np.arange(_FINEST_LEVEL + 1) / _FINEST_LEVEL, quotient.dtype)
    return jnp.where(nearest * total == count * _FINEST_LEVEL, levels[nearest], quotient)


def _residual_lag(lag: Any, fit: Fit) -> tuple[int, int]:
    assert fit._shape is not None
    order, shape = fit._field.order, fit._shape[1:]
    if lag is None:
        return (1, 0) if shape[1] == 1 or order[0] > order[1] == 0 else (0, 1)
    array = as_static_lags(lag, "lag")
    if array.ndim > 1 or not array.any() or (abs(array) >= shape).any():
        raise ValueError(f"lag must be one non-zero lag within the grid {shape}, not {lag!r}")
    return int(array[0]), int(array[1])


def _max_count(max_count: int | None, x: Any) -> int:
    if max_count is not None:
        return as_int("max_count", max_count)
    if is_traced(x):
        raise ValueError("diagnose needs max_count where x is traced")
    with jax.core.eval_context():
        largest = int(np.max(np.asarray(as_pooled_grids(x, pool=True).values)))
    if largest > LARGEST_CHECKED_COUNT:
        raise ValueError(f"the checks tabulate counts up to 2**20, and these reach {largest:,}")
    return largest


@jit
@any_sharding
def measure_data(fit: Fit, grid: Grid) -> tuple[Measures, Array]:
    """The measures, which are NaN unless these are the fit's data, and whether they are."""
    known, given = fit._moments, fit._problem.sample(grid).moments
    same = jnp.all(grid.mask == Grid(grid.values, fit._observed).mask)
    same &= jnp.allclose(given.acf, known.acf, rtol=0, atol=1e-4, equal_nan=True)
    same &= jnp.isclose(given.mean, known.mean, rtol=1e-4, atol=0)
    same &= jnp.isclose(given.variance, known.variance, rtol=1e-4, atol=0)
    is_sampled = fit._problem.estimator.is_sampled
    seen = measure(_quick_problem(fit).fit(grid) if is_sampled else fit, grid)
    return Measures(seen.failure, *(jnp.where(same, x, jnp.nan) for x in seen[1:])), same


@jit(static_argnums=(0, 1))
@any_sharding
def _compare(
    lag: tuple[int, int],
    max_count: int,
    fit: Fit,
    grid: Grid,
    seen: Measures,
    simulated: Measures,
) -> dict[str, Any]:
    model, worked = fit.model, simulated.failure < 0

    def at_least(value: Array, draws: Array, tie: Any = 0.0) -> Array:
        p = share(1 + jnp.sum(worked & (draws >= value - tie)), 1 + worked.sum())
        return jnp.where(worked.any() & jnp.isfinite(value), p, jnp.nan)

    def two_sided(value: Array, draws: Array, tie: Any) -> Array:
        tails = jnp.minimum(at_least(value, draws, tie), at_least(-value, -draws, tie))
        return jnp.minimum(2 * tails, 1)

    spread = jnp.sqrt(jnp.mean(simulated.trend**2, axis=0, where=worked[:, None]))
    # A term that the covariates hold already has a score of 0, but for rounding.
    spread = jnp.where(spread > _ROUNDED_SCORE, spread, np.inf)
    seen = seen._replace(trend=seen.trend / spread)
    tallies, laws, cells = counts_and_laws(model, grid, max_count)
    observed = tallies.sum(axis=0)
    # A feature that the fit matches, or that is far below one cell, differs by rounding alone.
    p_values = PValues(
        two_sided(seen.dispersion, simulated.dispersion, _TIE),
        two_sided(seen.zeros, simulated.zeros, 0.1 / observed.sum()),
        at_least(seen.correlation, simulated.correlation),
        at_least(
            abs(seen.trend).max(initial=0),
            abs(simulated.trend / spread[None]).max(axis=1, initial=0),
        ),
    )
    never, law = jnp.asarray(False), _quick_problem(fit).family.law
    is_matched = law.matches_variance & (abs(seen.dispersion) < _TIE) & (p_values.dispersion == 1)
    lags, residuals = checked_lags(fit), pearson_residuals(model, grid, lag, max_count)
    lower, upper = jnp.nanquantile(simulated.acf, jnp.array([0.025, 0.975]), axis=0)
    return {
        "p_values": p_values,
        "residuals": residuals[0] if len(residuals) == 1 else residuals,
        "pit": pit_histogram(tallies, laws),
        "observed": observed,
        "expected": jnp.sum(laws * cells[:, None], axis=0),
        "lags": jnp.asarray(lags),
        "sample_acf": seen.acf,
        "model_acf": model_acf(fit, grid),
        "acf_lower": lower,
        "acf_upper": upper,
        "failed": jnp.sum(~worked),
        "_measures": seen,
        "_often_failed": 10 * jnp.sum(~worked) > len(worked),
        "_failures": tally(simulated.failure),
        "_cannot_reject": PValues(is_matched, never, never, jnp.all(spread == np.inf)),
    }
