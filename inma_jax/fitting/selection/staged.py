"""Ranking trends and windows by their second moments, and then the laws at the best of them."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import poisson

from inma_jax._core.compilation import jit
from inma_jax.data.grids import Grid
from inma_jax.fitting.cell_classes import counts_and_laws, mean_ratios
from inma_jax.fitting.estimation import Problem
from inma_jax.fitting.estimators.gaussian import Gaussian
from inma_jax.fitting.estimators.whittle import Whittle
from inma_jax.fitting.family.design import make_mean, trend_terms
from inma_jax.fitting.family.family import make_family
from inma_jax.fitting.family.free_window import RestrictedWindow
from inma_jax.fitting.family.law import Law
from inma_jax.fitting.family.mean import Mean, Regression, thinned_to
from inma_jax.fitting.family.window import Pair
from inma_jax.fitting.grid_fits import best_method, make_problem
from inma_jax.fitting.results import Fit
from inma_jax.fitting.sample import Moments
from inma_jax.fitting.selection.ranking import Candidate
from inma_jax.fitting.selection.stationary import cut_down, tabulated_count, within
from inma_jax.fitting.status import Status, succeeded
from inma_jax.model.couplings import Coupling
from inma_jax.model.fields import INMA, Thinned, stationary_part
from inma_jax.model.innovations.base import Innovations
from inma_jax.model.innovations.binomial import Binomial
from inma_jax.model.innovations.zero_inflated import ZeroInflatedPoisson
from inma_jax.model.windows import SmoothWindow

Laws = Sequence[type[Innovations]]
Scored = tuple[Candidate, Moments]

# The zero-inflated law has no recursion, so its pmf costs the square of the count.
_LARGEST_CONVOLVED_COUNT = 255
# A smooth window pays as in the AIC. One that is not needed fades out and does little harm, while
# a weak long-range dependence that is missed makes every standard error too small.
_SMOOTH_PENALTY = 2.0
_MOST_JUDGED_EXACTLY = 512


class Task(NamedTuple):
    key: Array
    grid: Grid
    covariates: Any
    exposure: Any
    thinning: Coupling


def candidates(
    task: Task,
    degrees: list[int],
    orders: list[tuple[Pair, bool]],
    windows: list[SmoothWindow],
    suited: Laws,
    given: Laws | None,
) -> list[Candidate]:
    """`suited` are the laws for the raw counts. Unless laws are `given`, the best fit picks."""
    lead = max(suited, key=lambda law: law.excess_range[1])
    scored = list(_structures(task, degrees, orders, windows, lead))
    if not any(np.isfinite(candidate.criterion) for candidate, _ in scored):
        return [candidate for candidate, _ in scored]
    max_count = tabulated_count(task.grid)
    scored = _with_kinds_compared(scored, max_count, task.grid)
    (best, moments), ranked = min(scored, key=_criterion), [candidate for candidate, _ in scored]
    laws = given or _laws_for(moments, suited, max_count)
    extra, models = {}, {}
    for law in dict.fromkeys([lead, *laws]):
        part = Law.of(law)
        models[law], loss = _law_score(max_count, part, best.model, moments, task.grid)
        extra[law] = np.nan_to_num(float(loss), nan=np.inf) + part.size * np.log(moments.cells)
    others = [best._replace(innovations=law, model=models[law]) for law in laws if law is not lead]
    return [_raised(candidate, extra[candidate.innovations]) for candidate in ranked + others]


def _with_kinds_compared(scored: list[Scored], max_count: int, grid: Grid) -> list[Scored]:
    """Where a smooth window leads, the law of single cells has a say in its kind.

    The kinds can give much the same correlations, while a long tail of small coefficients leaves
    fewer zeros.
    """
    best = min(scored, key=_criterion)[0]
    if best.window is None:
        return scored
    losses = {
        c.window: float(_law_score(max_count, Law.of(c.innovations), c.model, moments, grid)[1])
        for c, moments in scored
        if c.window and c.trend == best.trend and np.isfinite(c.criterion)
    }
    gaps = {window: np.nan_to_num(loss - losses[best.window]) for window, loss in losses.items()}
    return [(_raised(c, gaps.get(c.window, 0.0)), moments) for c, moments in scored]  # type: ignore[arg-type]


def _criterion(scored: Scored) -> float:
    return scored[0].criterion


def _raised(c: Candidate, amount: float) -> Candidate:
    return c._replace(criterion=float(c.criterion + amount))


def _laws_for(moments: Moments, suited: Laws, max_count: int) -> Laws:
    slow = [ZeroInflatedPoisson] * (max_count > _LARGEST_CONVOLVED_COUNT)
    laws = [law for law in suited if law not in slow]
    return list(dict.fromkeys([*laws, *[Binomial] * bool(moments.variance < moments.mean)]))


def _structures(
    task: Task,
    degrees: list[int],
    orders: list[tuple[Pair, bool]],
    windows: list[SmoothWindow],
    law: type[Innovations],
) -> Iterator[Scored]:
    """Each trend is the highest with some columns at 0, so that each window compiles once."""
    grid, cells = task.grid, task.grid.cells
    means, stationary = _means(task, degrees)
    shared: dict[str, Any] = {"innovations": law, "thinning": task.thinning}
    largest = np.max([order for order, _ in orders], axis=0)
    free = make_family(largest, (0, 0), **shared)
    smooth = [make_family((1, 1), (0, 0), **shared, smooth=window) for window in windows]
    method, shift = best_method(grid), jax.random.uniform(task.key)
    judge = Gaussian.for_data(grid, free, None) if cells <= _MOST_JUDGED_EXACTLY else Whittle()

    choices: list[tuple[Pair, bool, SmoothWindow | None]] = [(*faced, None) for faced in orders]
    choices += [(window.order, False, window) for window in windows]
    for (degree, (mean, effects)), (order, turned, window) in itertools.product(
        means.items(), choices
    ):
        if window is None:
            allowed = within(free.window, order)
            restricted = RestrictedWindow.unchecked(
                **vars(free.window), allowed=allowed, shift=shift
            )
            family, penalty = free._replace(window=restricted), allowed.sum() * np.log(cells)
        else:
            family = smooth[windows.index(window)]
            penalty = _SMOOTH_PENALTY * family.window.size + np.log(cells) * (window != windows[0])
        faced, faced_mean = (_rows_reversed(grid), _reversed_mean(mean)) if turned else (grid, mean)
        problem = make_problem(
            family._replace(mean=faced_mean), method if window else "whittle", grid
        )
        fit, deviance = jax.tree.map(np.asarray, _score(judge, problem, faced))
        model = fit._field if window else cut_down(fit._field, order, turned)
        if isinstance(fit.model, Thinned) and not (stationary and degree == 0):
            grids = fit.model._replace(field=None)
            model = (_rows_reversed(grids) if turned else grids)._replace(field=model)
        usable = succeeded(fit.status) and np.isfinite(deviance)
        criterion = float(deviance + penalty + effects * np.log(cells)) if usable else np.inf
        origin, status = stationary_part(model).origin, Status(int(fit.status))
        candidate = Candidate(order, origin, law, criterion, status, jax.device_put(model))
        yield candidate.about(degree, window), fit._moments


def _means(task: Task, degrees: list[int]) -> tuple[dict[int, tuple[Mean, int]], bool]:
    """Each degree's mean with its number of effects, and whether degree 0 is stationary."""
    shape = task.grid.values.shape[1:]
    lowest = make_mean(task.grid, task.covariates, task.exposure, degrees[0])
    while True:
        try:
            highest = make_mean(task.grid, task.covariates, task.exposure, degrees[-1])
            break
        except ValueError:  # The covariates hold that trend already, or the cells cannot bear it.
            degrees = degrees[:-1]
    means: dict[int, tuple[Mean, int]] = {}
    for degree in degrees:
        dropped = trend_terms(shape, degrees[-1]).keys() - trend_terms(shape, degree).keys()
        mean, fewer = highest, len(dropped & set(highest.names))
        if isinstance(highest, Regression):
            kept = np.arange(len(highest.columns)) < len(highest.columns) - fewer
            mean = highest._replace(columns=highest.columns * kept[:, None, None])
        size = len(highest.names) - fewer
        if all(size > earlier for _, earlier in means.values()):
            means[degree] = mean, size
    return means, not isinstance(lowest, Regression)


def _rows_reversed(grids: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x)[..., ::-1, :], grids)


def _reversed_mean(mean: Mean) -> Mean:
    if not isinstance(mean, Regression):
        return mean
    return _rows_reversed(mean)._replace(transform=mean.transform)


@jit(static_argnums=0)
def _score(judge: Gaussian | Whittle, problem: Problem, grid: Grid) -> tuple[Fit, Array]:
    """The fit, and minus twice the Gaussian log-likelihood of the counts."""
    sample = problem.sample(grid)
    fit, cells = problem.solve(sample), sample.moments.cells
    if isinstance(judge, Gaussian):
        deviance = judge.criterion(problem.family, sample).deviance(fit._field) + cells
    else:
        deviance = cells * judge.criterion(problem.family, sample)(fit._field)
    # The criteria are for residuals in units of their scale and of the sample variance.
    each = jnp.log(2 * np.pi * sample.scales() ** 2 * sample.moments.variance)
    if sample.mean is not None:  # A mean next to 0 is no place for a normal law.
        means = jnp.maximum(sample.mean.level * sample.mean.ratio, 1e-30)[None]
        each = jnp.where(sample.used(), each, -2 * poisson.logpmf(grid.values, means))
    return fit._replace(_problem=None), deviance + jnp.sum(jnp.where(grid.mask, each, 0))


@jit(static_argnums=0)
def _law_score(
    max_count: int, law: Law, model: INMA | Thinned, moments: Moments, grid: Grid
) -> tuple[INMA | Thinned, Array]:
    """`model` with another law matched to the same moments, and its ``2 M / d``."""
    field = stationary_part(model)
    field = field._replace(innovations=law.innovations(field.beta, moments, {}))
    if law.rounded:
        whole = law.made_whole(field, grid.values.max())
        field = field._replace(innovations=whole.innovations(field.beta, moments, {}))
    model = thinned_to(field, mean_ratios(model)) if isinstance(model, Thinned) else field
    tallies, laws, cells = counts_and_laws(model, grid, max_count)
    # Measured from the data's own frequencies, the sum stays small enough for float32.
    logs = jnp.log(tallies / cells[:, None]) - jnp.log(jnp.maximum(laws, 1e-37))
    inflation = 1 + 2 * jnp.nansum(jnp.minimum(moments.acf**2, 1))
    return model, 2 * jnp.sum(jnp.where(tallies > 0, tallies * logs, 0)) / inflation
