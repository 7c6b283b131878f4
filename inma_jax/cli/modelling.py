"""From the flags that `inma fit` and `inma predict` share to a fit."""

import warnings
from argparse import ArgumentTypeError, Namespace
from typing import Any

import jax
import numpy as np

from inma_jax._core.checks import as_pair
from inma_jax._core.progress import stage
from inma_jax.cli import inputs
from inma_jax.cli.options import numbers
from inma_jax.cli.output import Output, prose
from inma_jax.data.grids import as_pooled_grids
from inma_jax.fitting import grid_fits
from inma_jax.fitting.advice import Tried
from inma_jax.fitting.estimators import METHODS
from inma_jax.fitting.likelihood_remarks import likelier_origin
from inma_jax.fitting.results import Fit
from inma_jax.fitting.selection.choice import select
from inma_jax.fitting.shortlists import USUAL_REACH, suited_corner, suited_reach
from inma_jax.fitting.status import FitWarning, succeeded
from inma_jax.io.formulas import Regressors
from inma_jax.model.windows import BUILT_IN_WINDOWS, SmoothWindow

_AUTO_TRENDS = (0, 1, 2)
_IN_WORDS = {"gaussian": "the Gaussian likelihood", "likelihood": "maximum likelihood"}
_ONE_WINDOW = ("order", "origin", "free")


def check_model_options(arguments: Namespace) -> None:
    if arguments.auto or arguments.select:
        chooser = "--auto" if arguments.auto else "--select"
        others = () if arguments.auto else ("window", "reach")
        inputs.refuse(arguments, (*_ONE_WINDOW, "fixed", *others), f"with {chooser}")
        if arguments.auto and (method := _method(arguments)) in ("pairwise", "likelihood"):
            raise ValueError(
                f"--method {method} fits no {'trend or ' * (method == 'pairwise')}smooth window, "
                "so it does not apply with --auto; use --select, or give --order"
            )
        return
    inputs.refuse(arguments, ("max_order",), "without --select or --auto")
    if arguments.window:
        inputs.refuse(arguments, _ONE_WINDOW, "with --window")
    else:
        inputs.refuse(arguments, ("reach",), "without --window or --auto")


def fit_as_asked(output: Output, key: jax.Array, data: Regressors, arguments: Namespace) -> Fit:
    """The fit, with a section on how it was found."""
    options = {
        "covariates": data.covariates,
        "exposure": data.exposure,
        "thinning": inputs.coupling_of(arguments),
        "method": _method(arguments),
        "max_steps": arguments.max_steps,
    }
    choosing = arguments.auto or arguments.select
    with warnings.catch_warnings(), stage("choosing a model" if choosing else "fitting"):
        warnings.simplefilter("ignore", FitWarning)  # The output says it instead.
        if choosing:
            fit = _selected(output, key, data.reading.grid, arguments, options)
        else:
            fit = _fitted(output, data.reading.grid, arguments, options | {"key": key})
    output.data["method"] = fit._problem.estimator.name
    return fit._replace(_coordinates=data.reading.variables.axes())


def _method(arguments: Namespace) -> str | None:
    return arguments.method and inputs.chosen_name("--method", arguments.method, METHODS)


def _smooth_windows(arguments: Namespace, shape: tuple[int, ...]) -> list[SmoothWindow]:
    # A coupling that bounds the sum of the coefficients has no room for a smooth window.
    bounded = np.isfinite(inputs.coupling_of(arguments).capacity())
    kinds = [] if bounded else list(BUILT_IN_WINDOWS.values())
    if arguments.window:
        kinds = [inputs.chosen("--window", arguments.window, BUILT_IN_WINDOWS)]
    reach = suited_reach(shape, USUAL_REACH if arguments.reach is None else arguments.reach)
    return [kind(reach) for kind in kinds]


def _fitted(output: Output, x: np.ndarray, arguments: Namespace, options: dict[str, Any]) -> Fit:
    law, fixed = inputs.law_of(arguments), dict[str, Any]()
    for name, text in inputs.assignments("--fixed", arguments.fixed).items():
        several = name in law.vector_parameters or (name == "scale" and "," in text)
        try:
            fixed[name] = numbers(text) if several else float(text)
        except (ValueError, ArgumentTypeError):
            raise ValueError(f"--fixed {name} must be a number, but is {text!r}") from None
    options |= {
        "innovations": law if arguments.innovations else None,
        "fixed": fixed,
        "trend": arguments.trend or 0,
    }
    if arguments.window:
        fit = grid_fits.fit(x, window=_smooth_windows(arguments, x.shape)[0], **options)
        output.add(_fitted_by(fit))
        return fit
    order = as_pair("--order", arguments.order or np.minimum(np.subtract(x.shape, 1), 1))
    suited = suited_corner(as_pooled_grids(x, False), order)
    fit = grid_fits.fit(x, order, origin=arguments.origin or "auto", free=arguments.free, **options)
    a, b = fit._field.origin
    picked = (
        f" The corner origin {(a, b)} faces the diagonal with the larger correlation; --origin "
        "overrides this."
    )
    output.add(prose(_fitted_by(fit) + picked * (arguments.origin is None and all(order))))
    # The other corner is no advice where it faces the weaker diagonal.
    faces = ((a == 0) == (b == 0)) == (suited == (0, 0))
    return fit._replace(_tried=Tried(corners=faces and not likelier_origin(fit)))


def _fitted_by(fit: Fit) -> str:
    name = fit._problem.estimator.name
    return f"Fitted by {_IN_WORDS.get(name, name.replace('_', '-').title())}."


def _selected(
    output: Output, key: jax.Array, x: np.ndarray, arguments: Namespace, options: dict[str, Any]
) -> Fit:
    trends = _AUTO_TRENDS if arguments.auto else (0,)
    selection = select(
        key,
        x,
        arguments.max_order or (2, 2),
        innovations=inputs.law_of(arguments) if arguments.innovations else "auto",
        trends=trends if arguments.trend is None else (arguments.trend,),
        windows=_smooth_windows(arguments, x.shape) if arguments.auto else (),
        **options,
    )
    ranking = [
        {"order": c.order, "origin": c.origin, "innovations": c.innovations.__name__}
        | {"criterion": c.criterion, "status": c.status.name}
        | {"trend": c.trend, "window": c.window and c.window.name}
        for c in selection.candidates
    ]
    if succeeded(int(selection.best.status)):
        output.add(
            f"Ranked {len(ranking)} candidates. A criterion within about 2 of the best is as good.",
            *(f"  {line}" for line in selection.table(6).splitlines()),
            _fitted_by(selection.best),
            candidates=ranking,
        )
    return selection.best
