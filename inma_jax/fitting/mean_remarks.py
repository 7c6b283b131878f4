"""What is amiss with the fitted means, or with the errors of the effects."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from inma_jax._core.text import listed
from inma_jax.fitting.advice import (
    Advice,
    Remark,
    applicable,
    longer_reach,
    use_trend,
    use_window,
)
from inma_jax.fitting.effect_errors import EffectErrors, observed_cells
from inma_jax.fitting.family.mean import INTERCEPT
from inma_jax.fitting.family.smooth_window import DecayingWindow
from inma_jax.fitting.sample import has_usable_residual
from inma_jax.fitting.shortlists import suited_reach
from inma_jax.model.innovations.negative_binomial import NegativeBinomial
from inma_jax.model.windows import ExponentialWindow

if TYPE_CHECKING:
    from inma_jax.fitting.results import Fit

_FAR_ABOVE = 10
_LEAST_STRAYS, _STRAYS_OVER_EXPECTED = 5, 4
_LEAST_OVERDISPERSION, _OVERDISPERSION_SCORE = 1.2, 2.5
# These were set on log-normal Poisson fields; benchmarks/default_errors.py shows how they do.
_EXCESS_SCORE = 2.0
_LEAST_INFLATION, _FEWEST_PATCHES, _NEAR_PEAK = 2.0, 80, 0.35


def compared_effects(fit: Fit) -> np.ndarray:
    """Which effects a user asked about: not the intercept, and not the trend."""
    names = fit._problem.family.mean.names
    return np.array([name != INTERCEPT and not name.startswith("trend(") for name in names])


def narrow_remarks(fit: Fit, errors: EffectErrors, is_law_named: bool) -> list[Remark]:
    """Whether the intervals of the effects are too narrow."""
    is_bound = is_law_named and bounds_variance(fit)
    said = (_overdispersion(errors) if is_bound else []) + _outrun_window(fit, errors)
    return applicable(said, fit._problem.family)


def bounds_variance(fit: Fit) -> bool:
    """Whether the data can vary more than any law of the fit's family does."""
    law = fit._problem.family.law
    return not (law.matches_variance and law.is_unbounded)


def is_overdispersed(errors: EffectErrors) -> bool:
    """Whether the counts vary clearly more than the model's."""
    ratio, score = errors.variance_excess
    return bool(ratio > _LEAST_OVERDISPERSION and score > _OVERDISPERSION_SCORE)


def _overdispersion(errors: EffectErrors) -> list[Remark]:
    if not is_overdispersed(errors):
        return []
    text = (
        f"The counts are overdispersed, with {errors.variance_excess.ratio:.3g} times the variance "
        "of the law that was named, so the intervals of the effects are too narrow."
    )
    words = "Name no law, or use NegativeBinomial innovations."
    return [Remark(text, (Advice(words, {"innovations": NegativeBinomial}),))]


def _outrun_window(fit: Fit, errors: EffectErrors) -> list[Remark]:
    assert fit._shape is not None
    family, score = fit._problem.family, errors.correlation_excess.score
    doubtful, few = score > _EXCESS_SCORE, np.zeros(len(score), bool)
    if isinstance(family.window, DecayingWindow):
        named, inflated = (
            jax.tree.map(np.asarray, fit._window),
            errors.inflation > _LEAST_INFLATION,
        )
        is_capped = named["height"] == 1 and is_overdispersed(errors)
        doubtful |= inflated & (is_capped or family.window.cut_short(named, fit._shape).any())
        # Such an effect rests on the spectrum next to frequency 0, which the window extrapolates.
        patches = float(fit._moments.cells) / errors.inflation
        is_slow = errors.inflation > _NEAR_PEAK * errors.peak_inflation
        few = patches < np.where(is_slow, _FEWEST_PATCHES, _FEWEST_PATCHES / 2)
        few &= errors.inflation > 2 * _LEAST_INFLATION
    names, said = np.array(family.mean.names, object), []
    if outrun := [*names[doubtful & compared_effects(fit)]]:
        text = (
            f"The dependence outruns the window, so the intervals of {listed(outrun)} may be too "
            "narrow."
        )
        said.append(Remark(text, _for_more_dependence(fit)))
    if coarse := [*names[few & compared_effects(fit)]]:
        text = (
            f"The intervals of {listed(coarse)} rest on few independent patches, so they may be "
            "too narrow whatever the window. Try a design with more strips or blocks."
        )
        said.append(Remark(text))
    return said


def _for_more_dependence(fit: Fit) -> tuple[Advice, ...]:
    assert fit._shape is not None
    family, window = fit._problem.family, fit._problem.family.window
    # A Poisson field with a smooth window has no correlation above about a third.
    law = {} if family.law.kind.excess_range[1] else {"innovations": NegativeBinomial}
    trend = tuple(use_trend(degree) for degree in (1, 2) if degree > family.mean.degree)
    if isinstance(window, DecayingWindow):
        longer = longer_reach(window.kind, fit._shape, (True, True))
        return (Advice("Use NegativeBinomial innovations.", law),) * bool(law) + longer + trend
    words, options = use_window(ExponentialWindow(suited_reach(fit._shape[1:])))
    if law:
        words = f"{words[:-1]} with NegativeBinomial innovations."
    if fit._problem.estimator.is_sampled:
        words, options = f"{words} Use Whittle's method.", options | {"method": "whittle"}
    return Advice(words, options | law), *trend


def trend_remarks(fit: Fit, means: np.ndarray) -> list[Remark]:
    """Whether a polynomial that chases a cluster has emptied cells that hold counts."""
    degree = fit._problem.family.mean.degree
    if not degree or fit._counts is None:
        return []
    counts, means = np.asarray(fit._counts), np.nan_to_num(means)
    seen = observed_cells(fit)
    low = seen & ~has_usable_residual(means, seen)
    strays, expected = np.sum(low & (counts > 0)), np.sum(means[None] * low)
    if strays < max(_LEAST_STRAYS, _STRAYS_OVER_EXPECTED * expected):
        return []
    text = (
        f"The trend does not suit these counts: it sets the mean next to 0 in {strays:,} cells "
        "that hold some, as it does around a tight cluster. Its predictions can be far worse than "
        "with no trend."
    )
    return [Remark(text, (use_trend(0),))]


def extrapolation_remarks(fit: Fit, means: np.ndarray) -> list[Remark]:
    """Whether the mean of a missing cell is far above the observed cells', or past all counts."""
    seen = observed_cells(fit).any(axis=0)
    given = np.asarray(fit._problem.family.mean.known) > 0  # type: ignore[attr-defined]
    ratios = np.where(given & ~seen, np.nan_to_num(means, nan=np.inf), 0) / means[seen].max()
    if not ratios.max() > _FAR_ABOVE:
        return []
    row, column = np.unravel_index(ratios.argmax(), ratios.shape)
    size = (
        f"is over {_FAR_ABOVE} times that of any observed cell"
        if np.isfinite(ratios.max())
        else "is too large for a count, so it has none"
    )
    text = (
        f"The mean of the missing cell in row {row + 1}, column {column + 1} {size}. That changes "
        "no estimate, but check its covariates before you predict it."
    )
    return [Remark(text)]
