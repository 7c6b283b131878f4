"""Fitting a model to grids of counts."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import optax
from jax import Array

from inma_jax._core.checks import as_pair, is_traced
from inma_jax._core.compilation import jit
from inma_jax._core.contexts import any_sharding, standard_promotion
from inma_jax.data.grids import Grid, as_pooled_grids
from inma_jax.fitting.advice import Tried
from inma_jax.fitting.batches import fit_on_devices
from inma_jax.fitting.chain_batches import fit_by_chains
from inma_jax.fitting.estimation import Problem
from inma_jax.fitting.estimators import named_estimator
from inma_jax.fitting.estimators.gaussian import Deviance
from inma_jax.fitting.estimators.whittle import Spectrum
from inma_jax.fitting.family.design import make_mean, refuse_failed_mean, refuse_few_cells
from inma_jax.fitting.family.family import Family, make_family
from inma_jax.fitting.family.smooth_window import DecayingWindow
from inma_jax.fitting.likelihood_remarks import likelier_origin
from inma_jax.fitting.optimise.controls import Controls, as_controls
from inma_jax.fitting.optimise.criterion import Criterion
from inma_jax.fitting.results import Fit, warn_if_doubtful
from inma_jax.fitting.shortlists import suited_corner
from inma_jax.fitting.status import Status, succeeded
from inma_jax.model.couplings import Coupling, Independence
from inma_jax.model.fields import INMA
from inma_jax.model.innovations.base import Innovations
from inma_jax.model.innovations.poisson import Poisson
from inma_jax.model.windows import SmoothWindow
from inma_jax.sampling.engine.words import seed_from
from inma_jax.theory.evaluation import evaluate

MOST_DENSE_CELLS = 450
"""Up to this size, the Gaussian likelihood is quick, and better than Whittle's approximation."""


class _Unnamed(str):
    """A default that can be told from the same word given by the caller."""


class _UnnamedLaw:
    """The same for the law."""

    def __repr__(self) -> str:
        return "Poisson"


_DEFAULT_METHOD = _Unnamed("yule_walker")
_DEFAULT_LAW: Any = _UnnamedLaw()


@standard_promotion
def fit(
    x: Any,
    order: tuple[int, int] = (1, 1),
    *,
    method: str | None = _DEFAULT_METHOD,
    innovations: type[Innovations] | Innovations | None = _DEFAULT_LAW,
    thinning: Coupling = Independence(),
    origin: tuple[int, int] | Literal["auto"] = (0, 0),
    optimizer: optax.GradientTransformation | None = None,
    fixed: Mapping[str, Any] | None = None,
    free: Iterable[str] = (),
    pool: bool = False,
    max_count: int | None = None,
    max_steps: int | None = None,
    tolerance: float | None = None,
    covariates: Mapping[str, Any] | None = None,
    exposure: Any = None,
    trend: int = 0,
    window: SmoothWindow | None = None,
    key: Array | None = None,
) -> Fit:
    """Fit an INMA model to each grid of `x`, with the origin's coefficient held at 1.

    A single fit warns if it is not `Status.CONVERGED`, or if the data do not determine it. The
    result is differentiable in `x` and in the fixed values, by the implicit function theorem.

    Args:
        x: counts of shape ``(..., rows, columns)``. NaN or a mask marks a missing cell.
        order: the window's shape less one. ``(0, 0)`` is the i.i.d. model.
        method: "yule_walker", "whittle", "gaussian", "pairwise" or "likelihood". With a
            `window` the default is "gaussian" up to 450 cells, and "whittle" beyond.
        innovations: a law's class, to estimate its parameters, or one law, to hold them. With
            none named the model is Poisson, but `Fit.effect_table` allows for the dispersion.
        thinning: the coupling. Under `Spread` the coefficients sum to 1 instead.
        origin: the cell's own position in the window, or "auto" for the corner that faces the
            diagonal with the larger correlation. "likelihood" then takes the likelier end.
        optimizer: an optax optimiser of one parameter vector; by default, damped Gauss–Newton.
        fixed: values to hold, by name: ``{"beta01": 0.0, "size": 3.0}``.
        free: coefficients to estimate that would be held: ``["beta00"]``.
        pool: fit one model to all the grids, which may then be a list of different shapes.
        max_count: the largest count that "pairwise" tabulates; by default the data's, or 63
            for traced data.
        max_steps: by default 200, or 20,000 with an `optimizer`, or 30 for "likelihood".
        tolerance: on the scaled gradient; by default, near the precision of the floats.
        covariates: numeric grids by name, on which the log of the mean depends linearly. Each
            has the shape of one grid or, without `pool`, of `x`. It may be NaN where the count
            is missing.
        exposure: a grid of areas or efforts, to which the mean is proportional.
        trend: the degree of a polynomial in the row and the column, added to the covariates.
        window: a family such as ``ExponentialWindow(8)``, in place of `order` and `origin`.
            `fixed` then takes "height" and "scale".
        key: for "likelihood", which draws at random. The other methods ignore it.

    >>> result = inma.fit(inma.datasets.yeast(), origin=(1, 0))
    >>> result.model.beta.tolist()
    [[0.0365, 0.0434], [1.0, 0.0196]]
    """
    grids, picks_corner = as_pooled_grids(x, pool), isinstance(origin, str) and origin == "auto"
    if picks_corner:
        origin = (0, 0) if window else suited_corner(grids, as_pair("order", order))
    mean = make_mean(grids, covariates, exposure, trend)
    is_law_named = innovations is not None and innovations is not _DEFAULT_LAW
    innovations = innovations if is_law_named else Poisson
    if method is None or method is _DEFAULT_METHOD:
        method = _DEFAULT_METHOD if window is None else best_method(grids)
    if isinstance(thinning, Coupling):
        named_estimator(method).require_coupling(thinning)
    family = make_family(
        order, origin, innovations, thinning, fixed, free, smooth=window, mean=mean
    )
    if window is not None:
        refuse_few_cells(grids, len(mean.names), family.window.size)
    if key is not None:
        seed_from(key)
    problem = make_problem(
        family, method, grids, max_count, as_controls(optimizer, max_steps, tolerance)
    )
    run = fit_by_chains if problem.estimator.is_sampled else fit_on_devices
    result = run(problem, grids, key)
    single = not (is_traced(result) or result.status.ndim)
    may_turn = single and picks_corner and not family.window.has_own_choices
    if may_turn and (turned := likelier_origin(result)):
        family = make_family(order, turned, innovations, thinning, fixed, free, mean=mean)
        second = run(problem._replace(family=family), grids, key)
        result = second if succeeded(int(second.status)) else result
    if single and int(result.status) == Status.BAD_DATA:
        refuse_failed_mean(mean, grids)
    is_law_named = is_law_named or bool(family.law.held)
    return warn_if_doubtful(
        result._replace(_tried=Tried(corners=picks_corner), _is_law_named=is_law_named)
    )


def best_method(grids: Grid) -> str:
    """For a smooth window. It goes by the shape, so that it is the same under `jit`."""
    return "gaussian" if math.prod(grids.values.shape[-3:]) <= MOST_DENSE_CELLS else "whittle"


@standard_promotion
def objective(
    x: Any,
    order: tuple[int, int] = (1, 1),
    *,
    method: str = "yule_walker",
    origin: tuple[int, int] = (0, 0),
    max_count: int | None = None,
    rescale: bool = False,
) -> Callable[[INMA], Array]:
    """The function of a model that a method minimises, for use in your own loop.

    All the grids of `x` are pooled. The function is differentiable, is a pytree, and takes any
    INMA model of this `order`. Yule–Walker sees only the ACF, and "whittle" and "gaussian"
    only the autocovariances, so none of them holds the model's mean to the data's.

    Args:
        rescale: for "whittle" and "gaussian", take the autocovariances at their best scale. Set it
            if you tie the model's variance to the data's mean, or a wrong law is read as
            dependence.

    >>> loss = inma.objective(inma.datasets.yeast(), method="whittle")
    >>> jax.grad(loss)(inma.INMA([[1.0, 0.1], [0.1, 0.1]], inma.Poisson(3.6))).beta.shape
    (2, 2)
    """
    family, grids = make_family(order, origin, Poisson, Independence()), as_pooled_grids(x, True)
    criterion = _summarise(make_problem(family, method, grids, max_count), grids)
    if isinstance(criterion, Deviance):
        criterion = criterion._replace(tied=jnp.full_like(criterion.tied, not rescale))
    formula = _own_scale_loss if isinstance(criterion, Spectrum) and not rescale else _loss
    checked = functools.partial(_checked_loss, family.window.order, formula)
    return jax.tree_util.Partial(checked, criterion)


def make_problem(
    family: Family,
    method: str,
    grids: Grid,
    max_count: int | None = None,
    controls: Controls = Controls(),  # noqa: B008
) -> Problem:
    kind, window, shape = named_estimator(method), family.window, grids.values.shape[-2:]
    if isinstance(window, DecayingWindow):
        suited = tuple(r * (n > 1) for r, n in zip(window.kind.reach, shape, strict=True))
        if suited != window.kind.reach:
            raise ValueError(f"a grid of shape {shape} has no use for that reach; give {suited}")
    elif shape[0] <= window.order[0] or shape[1] <= window.order[1]:
        series = tuple(max(window.order) * (n > 1) for n in shape)
        raise ValueError(
            f"a grid of shape {shape} is too small for order {window.order}, which needs a shape "
            f"of at least {window.shape}" + f"; a series takes order {series}" * (1 in shape)
        )
    estimator = kind.for_data(grids, family, max_count)
    if not family.mean.has_constant and (estimator.is_sampled or not family.law.matches_mean):
        raise ValueError(
            "the likelihood and a held mean both move the level of the field, which this formula "
            "cannot: it has no intercept. Leave out the 0 +"
        )
    return Problem.unchecked(family=family, estimator=estimator, controls=controls)


@jit
@any_sharding
def _summarise(problem: Problem, grids: Grid) -> Criterion:
    sample = problem.sample(grids)
    criterion = problem.estimator.criterion(problem.family, sample)
    return jax.tree.map(lambda leaf: leaf + 0 * sample.moments.mean, criterion)  # NaN for bad data.


def _checked_loss(
    order: tuple[int, int], formula: Callable[..., Array], criterion: Criterion, model: INMA
) -> Array:
    if not isinstance(model, INMA) or model.order != order:
        raise ValueError(f"this objective takes an INMA model of order {order}, not {model!r}")
    return evaluate(formula, model, criterion)


def _loss(model: INMA, criterion: Criterion) -> Array:
    return criterion(model)


def _own_scale_loss(model: INMA, spectrum: Spectrum) -> Array:
    return spectrum.at_own_scale(model)
