"""What a failed check means, and what to try."""

import numpy as np

from inma_jax.checking.measures import Measures
from inma_jax.checking.trend import describe_trend
from inma_jax.fitting.advice import (
    Advice,
    Remark,
    applicable,
    longer_reach,
    other_corner,
    other_order,
    use_law,
    use_trend,
    use_window,
)
from inma_jax.fitting.estimators.pairwise import Pairwise
from inma_jax.fitting.family.design import LARGEST_DEGREE
from inma_jax.fitting.family.smooth_window import DecayingWindow
from inma_jax.fitting.results import Fit
from inma_jax.fitting.shortlists import suited_reach
from inma_jax.model.innovations.binomial import Binomial
from inma_jax.model.innovations.negative_binomial import NegativeBinomial
from inma_jax.model.innovations.zero_inflated import ZeroInflatedPoisson
from inma_jax.model.windows import BUILT_IN_WINDOWS, ExponentialWindow

_SLIGHT_GAP, _PEAK, _SHOULDER = 0.5, 5, 3


def misfits(
    fit: Fit, seen: Measures, rejected: dict[str, float], lags: np.ndarray, gaps: np.ndarray
) -> dict[str, Remark]:
    """A remark for each rejected check, by its name, from the one to mend first.

    `gaps` is how far the sample ACF lies from the middle of its envelope, in half widths.
    """
    wider, emptier = bool(seen.dispersion > 0), bool(seen.zeros > 0)
    (k, l), excess = lags[abs(gaps).argmax()].tolist(), gaps[abs(gaps).argmax()] > 0
    # A trend raises the correlation at all lags. What is left at only a few can mimic a trend.
    local = "correlation" in rejected and np.median(gaps) < max(_SLIGHT_GAP, gaps.max() / _PEAK)
    trend = (
        "There may be a trend, though correlation that is left over can mimic one"
        if local
        else "There is a trend, which this model lacks and which inflates the coefficients"
    )
    remarks = {
        "trend": _trend(fit, seen, trend) if "trend" in rejected else Remark(""),
        "dispersion": Remark(
            f"The counts vary {'more' if wider else 'less'} than the model's",
            _laws(fit, *((NegativeBinomial, ZeroInflatedPoisson) if wider else (Binomial,))),
        ),
        "zeros": Remark(
            f"The data have {'more' if emptier else 'fewer'} zeros than the model",
            () if "dispersion" in rejected else _laws_for_zeros(fit, emptier),
        ),
        "correlation": Remark(
            f"Correlation is left over, most at lag {(k, l)}, where the data have "
            f"{'more' if excess else 'less'} than the model",
            _wide_windows(fit, lags, gaps)
            + (_orders(fit, lags, gaps) if local or "trend" not in rejected else ()),
        ),
    }
    if local:  # Mending the correlation may well do away with the trend.
        remarks["trend"] = remarks.pop("trend")
    found = {
        name: Remark(f"{text} (p = {rejected[name]:.3f}).", advice)
        for name, (text, advice) in remarks.items()
        if name in rejected
    }
    return dict(zip(found, applicable(found.values(), fit._problem.family), strict=True))


def _trend(fit: Fit, seen: Measures, opening: str) -> Remark:
    assert fit._shape is not None
    words, degree = describe_trend(seen.trend, fit._shape[1:], fit._problem.family.mean.degree)
    return Remark(
        f"{opening}: {words}",
        (_by_second_moments(fit, use_trend(degree)),) * (degree <= LARGEST_DEGREE),
    )


def _by_second_moments(fit: Fit, advice: Advice) -> Advice:
    """The pairwise method takes no trend, and neither it nor the likelihood a smooth window."""
    estimator = fit._problem.estimator
    if not (
        isinstance(estimator, Pairwise) or (estimator.is_sampled and "window" in advice.options)
    ):
        return advice
    return Advice(f"{advice.words} Use Whittle's method.", advice.options | {"method": "whittle"})


def _laws(fit: Fit, *laws: type) -> tuple[Advice, ...]:
    """Those that are new, and can give the data's dispersion."""
    over, own = fit._moments.variance > fit._moments.mean, fit._problem.family.law.kind
    return tuple(use_law(law) for law in laws if law is not own and (law is not Binomial) == over)


def _laws_for_zeros(fit: Fit, emptier: bool) -> tuple[Advice, ...]:
    # At one mean and variance, the zero-inflated law has the most zeros.
    own = fit._problem.family.law.kind
    if emptier:
        return _laws(fit, ZeroInflatedPoisson)
    return _laws(fit, NegativeBinomial) if own is ZeroInflatedPoisson else ()


def _wide_windows(fit: Fit, lags: np.ndarray, gaps: np.ndarray) -> tuple[Advice, ...]:
    """For correlation that reaches past the checked lags, or that a smooth window misses."""
    assert fit._shape is not None
    window = fit._problem.family.window
    if isinstance(window, DecayingWindow):
        others = [kind for kind in BUILT_IN_WINDOWS.values() if kind is not type(window.kind)]
        longer = longer_reach(window.kind, fit._shape, window.cut_short(fit._window, fit._shape))
        return longer + tuple(use_window(kind(window.kind.reach)) for kind in others)
    beyond = (abs(lags) - np.array(window.order)).max(axis=1)
    # Beside one high peak, a lag just outside its pointwise envelope is chance.
    high = gaps > max(1, gaps.max() / _SHOULDER)
    if np.sum(high & (beyond > 0)) < 2 or not np.any(high & (beyond > 1)):
        return ()
    wide = use_window(ExponentialWindow(suited_reach(fit._shape[1:])))
    return (_by_second_moments(fit, wide),)


def _orders(fit: Fit, lags: np.ndarray, gaps: np.ndarray) -> tuple[Advice, ...]:
    model, worst = fit._field, lags[gaps.argmax()]
    if gaps.max() <= 1 or isinstance(fit._problem.family.window, DecayingWindow):
        return ()
    wanted = np.maximum(abs(lags[gaps >= max(1, gaps.max() / 2)]).max(axis=0), model.order)
    if (wanted > model.order).any():
        return other_order(model, wanted, fit._shape)
    faces = 1 if (model.origin[0] == 0) == (model.origin[1] == 0) else -1
    turn = other_corner(model) if faces * worst.prod() < 0 else ()
    return turn + other_order(model, wanted + (worst != 0), fit._shape)
