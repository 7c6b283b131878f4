"""A fit's status in plain words."""

import warnings

import numpy as np

from inma_jax.inference.family import coefficient_name
from inma_jax.inference.results import Fit, FitWarning, Status, succeeded
from inma_jax.model.checks import is_traced
from inma_jax.model.couplings import Independence
from inma_jax.theory.moments import mean, variance


def warn_unless_converged(fit: Fit) -> Fit:
    """Warn about a single concrete fit, from the caller's caller."""
    if not is_traced(fit) and fit.status.ndim == 0 and int(fit.status) != Status.CONVERGED:
        warnings.warn(f"{Status(int(fit.status)).name}: {fit.message}", FitWarning, stacklevel=3)
    return fit


def explain(fit: Fit) -> str:
    family = fit._record.search.family
    ambiguous = succeeded(int(fit.status)) and all(family.order) and family.thinning.ambiguity
    return f"{_outcome(fit)} {family.thinning.ambiguity}" if ambiguous else _outcome(fit)


def _outcome(fit: Fit) -> str:
    search, status = fit._record.search, Status(int(fit.status))
    if status == Status.CONVERGED:
        if search.method.is_least_squares and len(search.family.free) == len(search.layout.lags):
            return "The moment equations are solved."
        return f"The optimum is reached. The largest ACF mismatch is {float(fit.residual):.3f}."
    if status == Status.CONSTRAINED:
        return " ".join(_constraints(fit))
    if status == Status.STEP_LIMIT:
        return (
            f"The optimiser had not converged after {int(fit.steps)} steps, so the model is only "
            "the best it met. Raise max_steps, or try the default optimizer or a lower order."
        )
    if status == Status.NON_FINITE:
        return (
            "The objective or the optimiser gave NaN or infinity, so there is no model. Check that "
            "the law and any fixed values can produce these counts, and try the default optimizer."
        )
    return _bad_data(fit)


def _bad_data(fit: Fit) -> str:
    search, moments = fit._record.search, fit._record.moments
    if search.shape is None:
        return "The target's mean or ACF is not finite, so there is no model."
    if not np.isfinite(moments.mean):
        return (
            "The observed cells are constant, fewer than two, or not counts, so they have no "
            "correlations and there is no model. Use a grid whose counts vary."
        )
    if (empty := ~np.isfinite(moments.acf)).any():
        return (
            f"No two observed cells lie at lag {search.layout.lags[empty.argmax()]}, so there is "
            "no model. Try a lower order, or check the spacing of the grid."
        )
    return (
        f"Most pairs have a count above max_count = {search.layout.max_count}, so there is no "
        "model. Raise max_count, or use the Whittle method."
    )


def _constraints(fit: Fit) -> list[str]:
    record = fit._record
    family = record.search.family
    said = [
        f"This is the best admissible model; its ACF is off by up to {float(fit.residual):.3f}."
    ]
    if not record.dispersion_met:
        return [*said, _dispersion(fit)]
    beta = np.asarray(fit.model.beta).ravel()
    for bound in (0, 1):
        names = [
            coefficient_name(*divmod(p, family.window[1])) for p in family.free if beta[p] == bound
        ]
        if names:
            said.append(f"Held at the bound {bound}: {', '.join(names)}.")
    return [*said, *_advice(fit)]


def _advice(fit: Fit) -> list[str]:
    record = fit._record
    family, shape, acf = record.search.family, record.search.shape, np.asarray(record.moments.acf)
    said = []
    if family.anchor is None and acf.min(initial=0) < 0:
        k, l = record.search.layout.lags[acf.argmin()]
        said.append(
            f"The data ask for {acf.min():.3f} at lag {(k, l)}, "
            "and the model has no negative correlation."
        )
        if k * l and family.has_corner_origin:
            corner = family.order[0] - family.origin[0], family.origin[1]
            said.append(f"Try origin {corner}, which faces the other diagonal.")
    cells = np.prod(shape or np.inf) if record.observed is None else np.sum(record.observed)
    if float(fit.residual) < 2 / np.sqrt(cells):
        return [*said, "The gap is within sampling noise, so the model may do, or a lower order."]
    if family.anchor is not None:
        return [
            f"Under {family.thinning} all correlations have the sign of variance - mean, and are "
            "small unless that is large. Try another order, or Independence for positive ones."
        ]
    if said:
        return [*said, "Binomial innovations with the Spread coupling give negative correlations."]
    nested = ", or the Nested coupling" if family.thinning == Independence() else ""
    return [
        "No model of this order gives these correlations together. "
        f"Try another order or origin{nested}."
    ]


def _dispersion(fit: Fit) -> str:
    family, moments = fit._record.search.family, fit._record.moments
    ratio, name = float(moments.variance) / float(moments.mean), family.law.__name__
    if not family.matches_variance:
        return (
            f"With the fixed values, {name} innovations cannot give the mean. Free or change them."
        )
    low, high = family.law.excess_range
    reached = float(variance(fit.model)) / float(mean(fit.model))
    if ratio < 1:
        kind, advice = "underdispersed", "Use Binomial innovations, or Poisson if it is near 1."
        if low < 0:
            advice = "Thinning adds more variance than that; try a lower order."
    else:
        kind, advice = (
            "overdispersed",
            "Use NegativeBinomial innovations, or Poisson if it is near 1.",
        )
        if high == np.inf:
            advice = "The objective finds no use for the extra parameter; use Poisson innovations."
    return (
        f"The counts are {kind}, with a variance-to-mean ratio of {ratio:.3g}, which {name} "
        f"innovations cannot match here: the model's is {reached:.3g}. {advice}"
    )
