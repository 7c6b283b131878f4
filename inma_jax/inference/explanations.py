"""A fit's status in plain words."""

import warnings

import numpy as np

from inma_jax.inference.family import coefficient_name
from inma_jax.inference.results import Fit, FitWarning, Status
from inma_jax.model.checks import is_traced
from inma_jax.model.couplings import Independence


def warn_unless_converged(fit: Fit) -> Fit:
    """Warn about a single concrete fit, from the caller's caller."""
    if not is_traced(fit) and fit.status.ndim == 0 and int(fit.status) != Status.CONVERGED:
        warnings.warn(f"{Status(int(fit.status)).name}: {fit.message}", FitWarning, stacklevel=3)
    return fit


def explain(fit: Fit) -> str:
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
    family, lags = record.search.family, record.search.layout.lags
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
    acf = np.asarray(record.moments.acf)
    if family.anchor is not None:
        said.append(
            f"Under {family.thinning} all correlations have the sign of variance - mean, and are "
            "small unless that is large. Try the Independence coupling."
        )
    elif acf.size and acf.min() < 0:
        k, l = lags[acf.argmin()]
        said.append(
            f"The correlation at lag {(k, l)} is {acf.min():.3f}, "
            "and the model's are never negative."
        )
        if k * l and family.has_corner_origin:
            corner = family.order[0] - family.origin[0], family.origin[1]
            said.append(f"Try origin {corner}, which faces the other diagonal, or a lower order.")
        else:
            said.append("If that is within sampling noise, try a lower order.")
    else:
        nested = ", or the Nested coupling" if family.thinning == Independence() else ""
        said.append(
            "No model of this order gives these correlations together. Try another order or "
            f"origin{nested}."
        )
    return said


def _dispersion(fit: Fit) -> str:
    family, moments = fit._record.search.family, fit._record.moments
    ratio, name = float(moments.variance) / float(moments.mean), family.law.__name__
    if not family.matches_variance:
        return (
            f"With the fixed values, {name} innovations cannot give the mean. Free or change them."
        )
    low, high = family.law.excess_range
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
        f"innovations cannot match here. {advice}"
    )
