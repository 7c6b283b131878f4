"""Choosing a model for a grid."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from jax import Array

from inma_jax._core.checks import as_int, is_traced
from inma_jax._core.contexts import standard_promotion
from inma_jax.data.grids import Grid, as_pooled_grids
from inma_jax.data.lattice import is_staggered
from inma_jax.fitting.advice import Tried
from inma_jax.fitting.family.window import Pair
from inma_jax.fitting.grid_fits import best_method, fit
from inma_jax.fitting.results import warn_if_doubtful
from inma_jax.fitting.selection import staged, stationary
from inma_jax.fitting.selection.ranking import Selection
from inma_jax.fitting.shortlists import suited_laws, suited_reach
from inma_jax.fitting.status import FitWarning, succeeded
from inma_jax.model.couplings import Coupling, Independence
from inma_jax.model.innovations.base import Innovations
from inma_jax.model.innovations.negative_binomial import NegativeBinomial
from inma_jax.model.innovations.poisson import Poisson
from inma_jax.model.windows import BUILT_IN_WINDOWS, SmoothWindow
from inma_jax.sampling.engine.words import seed_from

Laws = Iterable[type[Innovations]] | type[Innovations] | Literal["auto"]


@standard_promotion
def select(
    key: Array,
    x: Any,
    max_order: Pair = (2, 2),
    *,
    innovations: Laws = (Poisson, NegativeBinomial),
    orders: Sequence[Pair] | None = None,
    thinning: Coupling = Independence(),
    method: str | None = "whittle",
    pool: bool = False,
    max_steps: int | None = None,
    covariates: Mapping[str, Any] | None = None,
    exposure: Any = None,
    trends: Iterable[int] = (0,),
    windows: Iterable[SmoothWindow] | Literal["auto"] = (),
) -> Selection:
    """Rank every order up to `max_order`, facing either diagonal, with each law.

    The criterion is ``n W + 2 M / d + k log n`` for n cells and k parameters. W is the Whittle
    loss of the spectrum's shape, M the negative log-likelihood of the single counts, and
    ``d = Σρ²`` the factor by which dependence overstates M. Each law has one M, at the window
    that the other two terms prefer, so that no window wins by making up for a wrong law.
    The key scatters the start values. `select` looks at its results, so it cannot be traced.

    With covariates, an exposure, trends or smooth windows, it goes in two stages. The trends and
    windows are ranked by the BIC of a Gaussian likelihood, under the law with the most room for
    dispersion. A smooth window pays only 2 a parameter, and any but the first ``log n`` more.
    The kind of a smooth window, and then the laws, are ranked at the best of those by
    ``2 M / d + k log n``.

    Args:
        innovations: the laws to rank, or "auto" for those that can give the data's dispersion.
        orders: the orders to rank, in place of all up to `max_order`. The i.i.d. model, order
            (0, 0), is always among them. One with a lag that has no observed pair is left out.
        method: the estimator for `Selection.best`, if its window is free. A smooth window gets
            the one that suits the grid, unless another than "whittle" is named.
        pool: as for `fit`.
        max_steps: for `Selection.best`, as for `fit`.
        covariates: as for `fit`. Every candidate has them.
        exposure: likewise.
        trends: the degrees of trend to rank.
        windows: smooth windows to rank beside the orders, or "auto" for an exponential and a
            Gaussian one of reach 8. ``innovations="auto", trends=(0, 1, 2), windows="auto"`` is
            what ``inma fit --auto`` does.
    """
    seed_from(key)
    grid = as_pooled_grids(x, pool)
    if is_traced((key, grid)) or grid.values.ndim > 3:
        raise ValueError("select takes one concrete grid, or several with pool=True")
    faced, laws = (
        stationary.faced_orders(max_order, orders, grid),
        _laws(innovations, grid, thinning),
    )
    degrees, smooth = _degrees(trends), _smooth_windows(windows, grid)
    if covariates or exposure is not None or degrees != [0] or smooth:
        task = staged.Task(key, grid, covariates, exposure, thinning)
        given = None if isinstance(innovations, str) else laws
        ranked = staged.candidates(task, degrees, faced, smooth, laws, given)
    else:
        ranked = [c for law in laws for c in stationary.candidates(key, grid, faced, law, thinning)]
    ranked.sort(key=lambda candidate: candidate.criterion)
    first = ranked[0]
    options: dict[str, Any] = {"order": first.order, "origin": first.origin, "window": first.window}
    options |= {"covariates": covariates, "exposure": exposure, "trend": first.trend}
    options |= {"thinning": thinning, "pool": pool, "max_steps": max_steps}
    if method in (None, "whittle"):
        method = "whittle" if first.window is None else best_method(grid)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # Until it is known what was tried.
        # A Poisson law that merely won is no word from the user on the dispersion.
        law = None if first.innovations is Poisson and len(laws) > 1 else first.innovations
        best = fit(x, method=method, innovations=law, key=key, **options)
    if not np.isfinite(first.criterion) and succeeded(int(best.status)):
        raise ValueError(_why_none(grid))
    tried = Tried(
        orders=frozenset(order for order, _ in faced),
        laws=frozenset(candidate.innovations for candidate in ranked),
        corners=True,
        # The check of the trend knows more than the ranking, so it may ask for a higher one.
        trends=frozenset(degree for degree in degrees if degree <= first.trend),
        windows=frozenset(smooth),
    )
    return Selection(warn_if_doubtful(best._replace(_tried=tried)), tuple(ranked))


def _degrees(trends: Any) -> list[int]:
    degrees = sorted(
        {
            as_int("each of trends", degree)
            for degree in ([trends] if isinstance(trends, int) else trends)
        }
    )
    if not degrees:
        raise ValueError("trends must hold at least one degree, as in (0, 1, 2)")
    return degrees


def _smooth_windows(windows: Any, grid: Grid) -> list[SmoothWindow]:
    if isinstance(windows, str) and windows == "auto":
        return [kind(suited_reach(grid.values.shape[1:])) for kind in BUILT_IN_WINDOWS.values()]
    return [windows] if isinstance(windows, SmoothWindow) else list(windows)


def _laws(innovations: Any, grid: Grid, thinning: Coupling) -> Sequence[type[Innovations]]:
    if isinstance(innovations, str) and innovations == "auto":
        return suited_laws(grid, thinning)
    laws = (innovations,) if isinstance(innovations, type) else tuple(innovations)
    if not laws or not all(isinstance(law, type) for law in laws):
        raise ValueError(f"innovations must be classes such as Poisson, not {innovations!r}")
    return laws


def _why_none(grid: Grid) -> str:
    if is_staggered(np.asarray(grid.mask)):
        return (
            "no window can be fitted, since the cells are staggered, as on a hexagonal lattice, "
            "so that none has a neighbour in its row or column"
        )
    return "no candidate can give these counts; add an overdispersed law"
