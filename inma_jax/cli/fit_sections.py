"""The sections in which commands print data, a fit and its checks."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from inma_jax._core.text import p_value_text
from inma_jax.checking.diagnosis import LEVEL, Diagnosis, is_significant, p_values_in_words
from inma_jax.checking.failures import in_words
from inma_jax.checking.intervals import Bootstrap
from inma_jax.checking.measures import acfs, checked_lags
from inma_jax.cli.output import Output, decimals, prose, table
from inma_jax.data.grids import as_pooled_grids
from inma_jax.dependence import dependence_test
from inma_jax.fitting.advice import Advice, sentences
from inma_jax.fitting.family.free_window import coefficient_name
from inma_jax.fitting.family.smooth_window import DecayingWindow
from inma_jax.fitting.family.window import Window
from inma_jax.fitting.parameters import parameters_of
from inma_jax.fitting.results import Fit, quiet_table, remarks_on
from inma_jax.fitting.status import Status, succeeded
from inma_jax.io.model_files import model_record
from inma_jax.model.fields import Thinned
from inma_jax.model.lags import half_plane
from inma_jax.theory.moments import inma_mean

_POISSON_LIMIT, _NOTABLE_BIAS = 2e-6, 0.08
_SUMMARIES = {
    "standard_error": "std. error",
    "lower": "95% from",
    "upper": "to",
    "monte_carlo_error": "MC error",
}
_SCALES = ("scale down", "scale across")


def add_data(output: Output, x: np.ndarray, account: str) -> None:
    seen = x[~np.isnan(x)]
    mean, variance = seen.mean(), seen.var(ddof=1) if seen.size > 1 else np.nan
    ratio, zeros = variance / mean if mean else np.nan, np.mean(seen == 0)
    summary = {"shape": x.shape, "missing": x.size - seen.size, "mean": mean, "variance": variance}
    output.add(
        prose(account),
        f"Counts {seen.min():.0f} to {seen.max():.0f}, mean {decimals(mean)}, variance "
        f"{decimals(variance)}, variance/mean {decimals(ratio)}, zeros {zeros:.1%}.",
        read=account,
        data=summary | {"zeros": zeros},
    )


def add_fit(
    output: Output, fit: Fit, say: Callable[[Advice], str], boot: Bootstrap | None = None
) -> None:
    """The model with its uncertainty and its status, or else the failure."""
    status = Status(int(fit.status))
    message = " ".join(sentences(remarks_on(fit), fit._tried, say))
    output.data.update(status=status.name, message=message, model=None)
    output.data.update(residual=fit.residual, steps=fit.steps)
    if not succeeded(status):
        output.failure = f"{status.name}: {message}"
        return
    field, window = fit._field, fit._problem.family.window
    if isinstance(fit.model, Thinned):
        _add_effects(output, fit)
    output.data.update(effects=fit.effects, window=fit.window)
    estimates = parameters_of(jax.device_get(field))
    header, columns = ["", "estimate"], [_named(fit, estimates, fit.window)]
    summaries = _summaries(fit, boot)
    for (name, heading), summary in zip(_SUMMARIES.items(), summaries, strict=False):
        header.append(heading)
        columns.append(_named(fit, summary, summary.window))
        output.data[name] = vars(summary) | {"innovations": vars(summary.innovations)}
    for name in field.innovations.unbounded_parameters:
        if columns[0][f"innovation 1/{name}"] * estimates.innovations.mean <= _POISSON_LIMIT:
            columns[0][f"innovation {name}"] = np.inf
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    if isinstance(window, DecayingWindow):
        kind = f"{window.kind.name} window of reach {window.kind.reach}"
        estimated = [name not in window.held for name in ("height", "scale", "scale")]
    else:
        kind, estimated = f"order {field.order}, origin {field.origin}", [*window.estimated().flat]
    for row, is_estimated in zip(rows, estimated, strict=False):
        if summaries and not is_estimated:
            row[2:] = ["fixed", *[""] * (len(summaries) - 1)]
    output.add(
        f"Model: {kind}, {type(field.innovations).__name__} innovations, "
        f"{type(field.thinning).__name__} coupling",
        table(header, [row for row in rows if row[0] not in _unused_scales(window)]),
        *_about_thinning(fit),
        model=model_record(fit.model),
        alternatives=[model_record(other) for other in fit.alternatives],
    )
    if (ratio := fit.over_half_turn) is not None:
        text = (
            "Errors and intervals come from the observed information. The Monte Carlo (MC) error "
            f"is how far another --seed would move an estimate, after {fit.sweeps:,} sweeps."
        )
        output.add(prose(text), over_half_turn=ratio._asdict(), sweeps=fit.sweeps)
    output.add(prose(f"Status: {status.name}. {message}"))


def _about_thinning(fit: Fit) -> list[str]:
    if not isinstance(fit.model, Thinned):
        return []
    level = decimals(inma_mean(jax.device_get(fit.model.field)))
    return [f"  These describe a cell whose mean is {level}; lower ones are thinned from it."]


def _summaries(fit: Fit, boot: Bootstrap | None) -> tuple[Any, ...]:
    """Those of `_SUMMARIES` that there are."""
    if fit.standard_error is not None:
        return fit.standard_error, *fit.intervals(), fit.monte_carlo_error
    return () if boot is None else (boot.standard_error, boot.lower, boot.upper)


def _add_effects(output: Output, fit: Fit) -> None:
    effects = dataclasses.replace(quiet_table(fit), warnings=())  # The verdict has those.
    allowed = "dependence" + " and the dispersion" * bool(np.isfinite([*effects.df.values()]).any())
    output.add(
        f"Effects on the log of the mean, with errors that allow for the {allowed}:",
        *(f"  {line}" for line in repr(effects).splitlines()),
        effect_table=vars(quiet_table(fit)),
    )


def _unused_scales(window: Window) -> list[str]:
    return [name for name, order in zip(_SCALES, window.order, strict=True) if order == 0]


def _named(fit: Fit, parameters: Any, window: dict[str, Any]) -> dict[str, Any]:
    if fit._window:
        scales = zip(_SCALES, np.asarray(window["scale"]), strict=True)
        named = {"height": window["height"], **dict(scales)}
    else:
        (i, j), beta = fit._field.origin, np.asarray(parameters.beta)
        named = {
            f"{coefficient_name(a, b)}, at lag {(a - i, b - j)}": value
            for (a, b), value in np.ndenumerate(beta)
        }
    for name, values in vars(parameters.innovations).items():
        if name != "variance":
            for index, value in np.ndenumerate(np.asarray(values)):
                named[f"innovation {name.replace('inverse_', '1/')}{list(index) or ''}"] = value
    return named


def add_acf(output: Output, x: np.ndarray, fit: Fit, diagnosis: Diagnosis | None) -> None:
    lags = half_plane(*_shown_reach(x, fit))
    varies = isinstance(fit.model, Thinned)
    if diagnosis is None:
        measured = acfs(fit._for_jit(), as_pooled_grids(x, pool=True))
    else:  # Reading them off spares a compilation.
        measured = diagnosis.sample_acf, diagnosis.model_acf
    rows = [checked_lags(fit).tolist().index(lag) for lag in lags.tolist()]
    sample, model = (np.asarray(values)[rows] for values in measured)
    names = [str(tuple(lag)) for lag in lags.tolist()]
    columns = {f"ACF{' of residuals' * varies} at lag": names, "sample": sample, "model": model}
    if np.isnan(x).any() and not varies:  # They shrink the sample ACF; the fit allows for that.
        moments = fit._moments
        matched = dict(zip(moments.lags, np.asarray(moments.acf), strict=True))
        columns["sample, allowing for missing cells"] = [
            matched.get(tuple(lag), np.nan) for lag in lags.tolist()
        ]
    record, notes = {"lags": lags, "sample": sample, "model": model}, []
    if diagnosis is not None:
        lower, upper = (np.asarray(x)[rows] for x in (diagnosis.acf_lower, diagnosis.acf_upper))
        columns |= {"simulated samples from": lower, "to": upper}
        record |= {"lower": lower, "upper": upper}
        if np.max(model - (lower + upper) / 2) > _NOTABLE_BIAS:
            notes.append(
                "  Edges, gaps and the fitted mean pull a sample's ACF below the model's here. So "
                "judge it\n  by the range that holds 95% of the samples simulated from the model."
            )
    output.add(table(list(columns), zip(*columns.values(), strict=True)), *notes, acf=record)


def dependence_p_value(key: jax.Array, x: np.ndarray, fit: Fit) -> float:
    if isinstance(fit.model, Thinned):
        mean = np.asarray(fit.mean, float)
        x = (x - mean) / np.sqrt(np.maximum(mean, 1e-12))
    return float(dependence_test(key, x, "portmanteau", _shown_reach(x, fit)).p_value)


def add_dependence(output: Output, p: float, fit: Fit) -> None:
    cells = "residuals" if isinstance(fit.model, Thinned) else "cells"
    dependent = is_significant(p, LEVEL)
    verdict = (
        f"The {cells} are dependent" if dependent else "The dependence cannot be told from none"
    )
    output.add(f"{verdict} (portmanteau test, {_p_value(p)}).", dependence_p_value=p)


def add_checks(
    output: Output, diagnosis: Diagnosis, findings: list[str], replicates: int, seed: int, fit: Fit
) -> None:
    p_values = {name: float(p) for name, p in diagnosis.p_values._asdict().items()}
    failed = int(diagnosis.failed)
    lost = f"{failed} of the refits failed and are left out, so the intervals may be too narrow"
    what = "Intervals and checks" if fit.sweeps is None else "Checks"
    output.add(
        f"{what} come from {replicates} simulated grids (seed {seed}).",
        f"P-values for a misfit: {p_values_in_words(diagnosis)}.",
        *[prose(f"{lost}: {in_words(diagnosis.failures)}.")] * bool(failed),
        checks={
            "p_values": p_values,
            "findings": findings,
            "not_applicable": diagnosis.not_applicable,
        },
        refit_failures=diagnosis.failures,
        replicates=replicates,
        failed_refits=failed,
        seed=seed,
    )


def _shown_reach(x: np.ndarray, fit: Fit) -> tuple[int, int]:
    order = (2, 2) if fit._window else fit._field.order
    k, l = np.minimum(np.maximum(order, 1), np.subtract(x.shape, 1)).tolist()
    return k, l


def _p_value(p: float) -> str:
    text = p_value_text(p)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"
