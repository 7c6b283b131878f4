"""The INMA model nearest to a given autocorrelation function: the paper's Section 5."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from inma_jax._core.checks import Requirement, as_floats, as_pair, enforce, on_host, positive
from inma_jax._core.compilation import jit
from inma_jax._core.contexts import any_sharding, standard_promotion, vary_alike
from inma_jax._core.loops import over_axes
from inma_jax.fitting.estimators.yule_walker import YuleWalker
from inma_jax.fitting.explanations import warn_if_doubtful
from inma_jax.fitting.family.family import make_family
from inma_jax.fitting.family.window import FreeWindow, coefficient_name
from inma_jax.fitting.problem import Problem
from inma_jax.fitting.results import Fit
from inma_jax.fitting.sample import Moments, Sample, as_lag_tuples
from inma_jax.fitting.solver import as_controls
from inma_jax.model.base import Model
from inma_jax.model.couplings import Coupling, Independence
from inma_jax.model.inma import as_origin
from inma_jax.model.innovations.base import Innovations
from inma_jax.model.innovations.poisson import Poisson
from inma_jax.model.lags import half_plane
from inma_jax.theory import moments as theory


@standard_promotion
def approximate(
    target: Model | Callable[[np.ndarray], Any] | Any,
    order: tuple[int, int],
    *,
    match: str = "quadrant",
    innovations: type[Innovations] | Innovations = Poisson,
    thinning: Coupling = Independence(),
    origin: tuple[int, int] = (0, 0),
    optimizer: optax.GradientTransformation | None = None,
    fixed: Mapping[str, Any] | None = None,
    free: Iterable[str] = (),
    mean: ArrayLike | None = None,
    variance: ArrayLike | None = None,
    max_steps: int | None = None,
    tolerance: float | None = None,
) -> Fit:
    """Find the INMA model of this order whose ACF is nearest the target's.

    The result is differentiable in the target, `mean` and `variance`. Other arguments are as
    for `fit`.

    Args:
        target: a model; a function from lags of shape ``(n, 2)`` to n correlations; or
            correlations laid out like `lag_grid`. A batch of models or arrays gives a batch.
        match: "quadrant" solves for the lags ``0 ≤ k, l ≤ order`` with the origin's coefficient
            at 1. "all" takes least squares over both quadrants with every coefficient free.
        mean: the mean of a cell; by default a model's own. With none, the innovations have
            mean 1.
        variance: the variance of a cell, for a law with two parameters; by default a model's own.

    >>> near = inma.approximate(inma.INAR(0.2, 0.2, 0.2, inma.Poisson(1.0)), order=(1, 1))
    >>> near.model.beta.tolist()
    [[1.0, 0.383], [0.383, 0.783]]
    """
    if match not in ("quadrant", "all"):
        raise ValueError(f"match must be 'quadrant' or 'all', but is {match!r}")
    order, fixed = as_pair("order", order), dict(fixed or {})
    own = coefficient_name(*as_origin(origin, order))
    # A single row has one quadrant, and no correlation to spare for its origin.
    if match == "all" and all(order) and own not in fixed:
        free = [own, *([free] if isinstance(free, str) else free)]
    if isinstance(target, Model):
        if not target.is_stationary:
            kind = type(target).__name__
            raise ValueError(f"a {kind} model has no one ACF; approximate its stationary .field")
        mean = theory.mean(target) if mean is None else mean
        variance = theory.variance(target) if variance is None else variance
    family = make_family(order, origin, innovations, thinning, fixed, free)
    law, window = family.law, family.window
    if law.matches_variance and (variance is None or (mean is None and law.matches_mean)):
        raise ValueError(f"{law.kind.__name__} innovations need the target's mean and variance")
    if mean is None and law.matches_mean:
        family = family._replace(law=law.holding({"mean": as_floats("mean", 1.0)}))

    assert isinstance(window, FreeWindow)
    lags = window.quadrant() if match == "quadrant" else half_plane(*order)
    acf = _target_acf(target, lags, order)
    moments = Moments.unchecked(
        mean=_moment("mean", mean, acf),
        variance=_moment("variance", variance, acf),
        acf=acf,
        cells=np.full(acf.shape[:-1], np.inf, acf.dtype),
        lags=as_lag_tuples(lags),
    )
    controls = as_controls(optimizer, max_steps, tolerance)
    problem = Problem.unchecked(family=family, estimator=YuleWalker(), controls=controls)
    return warn_if_doubtful(_approximate(problem, moments))


@jit
@any_sharding
def _approximate(problem: Problem, moments: Moments) -> Fit:
    problem, moments = vary_alike((problem, moments))

    def one(moments: Moments) -> Fit:
        possible = (moments.mean > 0) & (moments.variance > 0) & (abs(moments.acf) <= 1).all()
        checked = moments._replace(mean=jnp.where(possible, moments.mean, jnp.nan))
        return problem.solve(Sample(checked, None))

    return over_axes(one, moments.acf.ndim - 1)(moments)


def _moment(name: str, value: Any, acf: Array) -> Array:
    """One value for each target; 1 stands in where none is given and none is needed."""
    array = as_floats(name, 1.0 if value is None else value)
    enforce([positive(f"the target's {name}", on_host(array))])
    return jnp.broadcast_to(array, acf.shape[:-1])


def _target_acf(target: Any, lags: np.ndarray, order: tuple[int, int]) -> Array:
    if isinstance(target, Model):
        return theory.acf(target, lags)
    if callable(target):
        acf = as_floats("the target's result", target(lags))
        if acf.shape != lags.shape[:1]:
            raise ValueError(
                f"target must map lags of shape {lags.shape} to shape {lags.shape[:1]}, "
                f"but gave shape {acf.shape}"
            )
    else:
        table = on_host(as_floats("target", target))
        centre = np.array(table.shape[-2:]) // 2
        if table.ndim < 2 or any(n % 2 == 0 for n in table.shape[-2:]) or (centre < order).any():
            raise ValueError(
                f"an array target is laid out like lag_grid(K, L) with (K, L) at least {order}, "
                f"in shape (2K + 1, 2L + 1); this one has shape {table.shape}"
            )
        middle = table[..., centre[0], centre[1]]
        enforce(
            [Requirement("the target's centre, lag (0, 0),", middle, abs(middle - 1) < 1e-2, "1")]
        )
        acf = as_floats("target", table[..., centre[0] + lags[:, 0], centre[1] + lags[:, 1]])
    values = on_host(acf)
    enforce([Requirement("the target's correlations", values, abs(values) <= 1, "in [-1, 1]")])
    return acf
