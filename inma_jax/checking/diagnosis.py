"""What `diagnose` returns, and what it means: the verdict, and a sentence for each misfit."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from inma_jax._core.checks import is_traced
from inma_jax._core.display import p_value_text
from inma_jax.checking.hypotheses import LEVEL_TERM, Fitted, Hypothesis, Misfit, Statistics
from inma_jax.checking.refits import failures_by_reason
from inma_jax.fitting.advice import Remark, Tried, sentences
from inma_jax.fitting.family.design import trend_terms
from inma_jax.fitting.results import Fit

LEVEL, STRICT_LEVEL = 0.05, 0.01

_EXCLUDED = 1e-6
_SLIGHT_GAP, _PEAK = 0.5, 5
_DIRECTIONS = {
    "trend(row)": ("fall from the first row to the last", "rise from the first row to the last"),
    "trend(col)": (
        "fall from the first column to the last",
        "rise from the first column to the last",
    ),
    "trend(row^2)": ("peak in the middle rows", "dip in the middle rows"),
    "trend(col^2)": ("peak in the middle columns", "dip in the middle columns"),
    "trend(row*col)": (
        "are higher towards the corners of the antidiagonal",
        "are higher towards the corners of the main diagonal",
    ),
}


class PValues(NamedTuple):
    """Bootstrap p-values; a small one says that the model misses that feature."""

    dispersion: Array
    zeros: Array
    correlation: Array
    trend: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Diagnosis:
    """The data set beside what the model gives."""

    p_values: PValues
    """`dispersion`, `zeros`, `correlation` and `trend`."""
    residuals: Array
    """Pearson residuals given the neighbour at `lag`, in the data's shape; NaN without one.
    Where the mean varies, they are from the best linear prediction."""
    pit: Array
    """Ten shares of the probability integral transform, each near 0.1 if the marginal law fits."""
    observed: Array
    """How many cells hold each count, from 0."""
    expected: Array
    """The model's figures for the same."""
    lags: Array
    """``(n, 2)``: the lags of the next four, which are of residuals where the mean varies."""
    sample_acf: Array
    model_acf: Array
    acf_lower: Array
    """With `acf_upper`, the pointwise 95% envelope of the sample ACF under the model."""
    acf_upper: Array
    failed: Array
    """How many refits failed, and so are not in the p-values."""
    _seen: Statistics
    _hypothesis: Hypothesis
    lag: tuple[int, int] = dataclasses.field(metadata={"static": True})
    _failures: Array
    _cannot_reject: PValues
    _often_failed: Array
    _tried: Tried = dataclasses.field(metadata={"static": True})

    @property
    def failures(self) -> dict[str, int]:
        """How many refits failed for each reason."""
        return failures_by_reason(self._failures)

    @property
    def not_applicable(self) -> tuple[str, ...]:
        """The checks that could not reject this fit, whose p-values of 1 say nothing.

        So it is for the dispersion where the law was matched to the data's variance.
        """
        flags = zip(PValues._fields, self._cannot_reject, strict=True)
        return tuple(name for name, flag in flags if flag)

    @property
    def findings(self) -> list[str]:
        """A sentence for each check that rejects the model at the 5% level, with what to try."""
        return sentences(remarks_from(self), self._tried)

    @property
    def verdict(self) -> str:
        """Whether the model fits, in one sentence that states its level."""
        p = {name: float(value) for name, value in self.p_values._asdict().items()}
        if np.isnan(list(p.values())).any():
            return "The model could not be checked, since no refit worked."
        if names := [name for name in p if is_significant(p[name], STRICT_LEVEL)]:
            return f"The model does not fit: {_checks(names)} it at the 1% level."
        if _excluded(self).size:
            return "The model does not fit: it all but excludes a count in the data."
        if names := [name for name in p if is_significant(p[name], LEVEL)]:
            return f"The model is in doubt: {_checks(names)} it at the 5% level, and none at 1%."
        if self._often_failed:
            return (
                "The model is in doubt: no check rejects it, but over a tenth of the grids "
                "simulated from it could not be fitted."
            )
        return "The model fits: no check rejects it at the 5% level."

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.failed):
            return f"Diagnosis(p_values={self.p_values!r})"
        lines = [f"Diagnosis: {self.verdict}", f"P-values: {p_values_in_words(self)}"]
        return "\n  ".join([*lines, *self.findings])


def is_rejected(diagnosis: Diagnosis) -> bool:
    """Whether the verdict is that the model does not fit."""
    strict = any(is_significant(float(p), STRICT_LEVEL) for p in diagnosis.p_values)
    return strict or bool(_excluded(diagnosis).size)


def is_significant(p: float, level: float) -> bool:
    """As the p-value is printed, so that the words agree with the figures."""
    return round(float(p), 3) <= level


def has_robust_table(fit: Fit, diagnosis: Diagnosis) -> bool:
    """Whether the model misses a dispersion that the errors of its effects allow for."""
    has_table = fit._counts is not None and not fit._is_law_named
    return has_table and is_significant(float(diagnosis.p_values.dispersion), LEVEL)


def p_values_in_words(diagnosis: Diagnosis) -> str:
    return ", ".join(
        f"{name} "
        + ("not applicable" if name in diagnosis.not_applicable else p_value_text(float(p)))
        for name, p in diagnosis.p_values._asdict().items()
    )


def remarks_from(diagnosis: Diagnosis) -> list[Remark]:
    """One for each misfit, from the one to mend first."""
    d = jax.tree.map(np.asarray, diagnosis)
    rejected = {
        name: float(p) for name, p in d.p_values._asdict().items() if is_significant(p, LEVEL)
    }
    found = _misfits(d, rejected) if rejected else {}
    # A mere doubt is often chance, so its advice comes after that for a clear misfit.
    names = sorted(found, key=lambda name: not is_significant(rejected[name], STRICT_LEVEL))
    remarks = [found[name] for name in names]
    if (counts := _excluded(d)).size:
        remarks.append(Remark(f"The model all but excludes the observed count {counts[-1]}."))
    return remarks


def _misfits(d: Any, rejected: dict[str, float]) -> dict[str, Remark]:
    half_width = np.maximum(d.acf_upper - d.acf_lower, 1e-6) / 2
    gaps = np.nan_to_num((d.sample_acf - (d.acf_upper + d.acf_lower) / 2) / half_width)
    seen, wider, worst = d._seen, d._seen.dispersion > 0, abs(gaps).argmax()
    # A trend raises the correlation at all lags. What is left at only a few can mimic a trend.
    local = "correlation" in rejected and np.median(gaps) < max(_SLIGHT_GAP, gaps.max() / _PEAK)
    trend, degree = _trend(d._hypothesis, seen.trend, local) if "trend" in rejected else ("", 0)
    texts = {
        "trend": trend,
        "dispersion": f"The counts vary {'more' if wider else 'less'} than the model's",
        "zeros": f"The data have {'more' if seen.zeros > 0 else 'fewer'} zeros than the model",
        "correlation": f"Correlation is left over, most at lag {tuple(d.lags[worst].tolist())}, "
        f"where the data have {'more' if gaps[worst] > 0 else 'less'} than the model",
    }
    if local:  # Mending the correlation may well do away with the trend.
        texts["trend"] = texts.pop("trend")
    remarks = {
        name: Remark(f"{text} (p = {rejected[name]:.3f}).")
        for name, text in texts.items()
        if name in rejected
    }
    return d._hypothesis.advised(remarks, Misfit(rejected, seen, d.lags, gaps, local, degree))


def _trend(hypothesis: Hypothesis, standardised: np.ndarray, is_local: bool) -> tuple[str, int]:
    """What the counts do, by the strongest of the scores, and the degree that would hold it."""
    scores = dict(zip(hypothesis.checked_terms(), standardised, strict=True))
    name, degree = max(scores, key=lambda name: abs(scores[name])), hypothesis.trend_degree()
    if name == LEVEL_TERM:
        return f"The counts lie {'above' if scores[name] > 0 else 'below'} the model's mean", degree
    needed = degree + 1 if name in trend_terms(hypothesis.shape[1:], degree + 1) else degree + 2
    course = f"follow a polynomial of degree {needed}"
    if name in _DIRECTIONS:
        course = _DIRECTIONS[name][int(scores[name] > 0)]
    opening = "There is a trend, which this model lacks"
    if is_local:
        opening = "There may be a trend, though correlation that is left over can mimic one"
    elif isinstance(hypothesis, Fitted):
        opening += " and which inflates the coefficients"
    return f"{opening}: the counts {course}", needed


def _excluded(diagnosis: Diagnosis) -> np.ndarray:
    observed, expected = np.asarray(diagnosis.observed), np.asarray(diagnosis.expected)
    return np.flatnonzero((observed > 0) & (expected < _EXCLUDED))


def _checks(names: list[str]) -> str:
    if len(names) == 1:
        return f"the check of {names[0]} rejects"
    return f"the checks of {', '.join(names[:-1])} and {names[-1]} reject"
