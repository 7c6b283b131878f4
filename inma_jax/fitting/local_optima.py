"""Other windows that fit as well as the estimate: a second root, or the rest of a ridge."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from inma_jax._core.checks import is_traced
from inma_jax._core.compilation import jit
from inma_jax._core.contexts import standard_promotion
from inma_jax._core.jax_internals import concretely
from inma_jax.fitting.estimators.yule_walker import Mismatch
from inma_jax.fitting.family.family import Family
from inma_jax.fitting.family.window import FreeWindow
from inma_jax.fitting.sample import Moments, as_lag_tuples
from inma_jax.fitting.solver import Controls, Solution, solve_each, tie
from inma_jax.fitting.status import succeeded
from inma_jax.model.inma import INMA

if TYPE_CHECKING:
    from inma_jax.fitting.results import Fit

_DISTINCT = 0.03
_NEAR_ITS_HALF_TURN = 0.9


class LocalOptima(NamedTuple):
    """Where a search for the fitted model's own correlations ends, from many starts."""

    models: INMA
    is_alternative: Array
    """Whether each is another window, with correlations within sampling noise of the fit's."""
    on_ridge: Array
    """Whether the windows between it and the fit have those correlations too."""

    def distinct(self) -> tuple[INMA, ...]:
        """The alternatives, each once, in the order of their starts."""
        models, kept = jax.tree.map(np.asarray, self.models), list[int]()
        for i in np.flatnonzero(self.is_alternative):
            if all(np.abs(models.beta[i] - models.beta[j]).max() > _DISTINCT for j in kept):
                kept.append(int(i))
        return tuple(jax.device_put(jax.tree.map(lambda x, i=i: x[i], models)) for i in kept)


def local_optima_of(fit: Fit) -> LocalOptima | None:
    """Those of a concrete fit are found once, and kept with it."""
    return find_local_optima(fit) if is_traced(fit) else fit._local_optima


@standard_promotion
def find_local_optima(fit: Fit) -> LocalOptima | None:
    """None where there can be no other, which spares compiling the search."""
    if (evidence := fit._evidence) is not None:
        # The likelihood has searched already. Its second best counts unless it clearly lost.
        close = (~evidence.over_runner_up.is_won & succeeded(fit.status))[None]
        models = jax.tree.map(lambda x: x[None], evidence.runner_up)
        return LocalOptima(models, close, close & False)
    problem, window = fit._problem, fit._problem.family.window
    lags = problem.estimator.lags_seen(problem.family, fit._moments)
    if lags is None or not isinstance(window, FreeWindow) or not window.free:
        return None
    stationary = problem.family._replace(mean=None)
    arguments = stationary, fit._field, fit._moments.cells, as_lag_tuples(lags)
    if window.has_one_root and not all(window.order):
        return None
    if is_traced(fit):
        return _search(*arguments)
    far_corner = np.asarray(fit._field.beta)[::-1, ::-1][window.origin]
    if not succeeded(int(fit.status)) or (window.has_one_root and far_corner < _NEAR_ITS_HALF_TURN):
        return None
    with concretely():
        return _search(*arguments)


@jit(static_argnums=3)
def _search(
    family: Family, model: INMA, cells: Array, lags: tuple[tuple[int, int], ...]
) -> LocalOptima:
    family, model = lax.stop_gradient((family, model))
    whole = {name: getattr(model.innovations, name) for name in family.law.rounded}
    family = family._replace(law=family.law.holding(whole))
    target = Moments.unchecked(
        mean=model.cell_mean(),
        variance=model.cell_variance(),
        acf=model.autocorrelation(np.array(lags, np.int32)),
        cells=cells,
        lags=lags,
    )
    mismatch, build = Mismatch.unchecked(target=target), Partial(Family.model, family, target)
    starts = family.window.starts(target, True, lambda params: mismatch(build(params)))
    ends = solve_each(mismatch, build, starts, family.bounds(target))
    exact = tie(Controls(), mismatch, jnp.zeros_like(target.mean))

    def judge(end: Solution) -> LocalOptima:
        other = end.model._replace(beta=family.window.upright(end.model.beta))
        apart = jnp.max(jnp.abs(other.beta - model.beta)) > _DISTINCT
        is_close = end.settled & apart & (end.value <= exact + 0.5 / cells) & other.is_valid()
        between = jax.tree.map(lambda a, b: (a + b) / 2, other, model)
        return LocalOptima(other, is_close, is_close & (mismatch(between) <= exact))

    return jax.vmap(judge)(ends)
