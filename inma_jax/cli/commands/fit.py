"""``inma fit``: from a file to a fitted and checked model."""

import warnings
from argparse import ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from inma_jax._core.atomic import atomic_path
from inma_jax._core.checks import as_int, as_pair
from inma_jax._core.figures import PAGE, new_figure, require_matplotlib
from inma_jax.checking.diagnosis import LEVEL, Diagnosis, is_significant, remarks_from
from inma_jax.checking.diagnostics import (
    FEWEST_REPLICATES,
    LARGEST_CHECKED_COUNT,
    diagnosis_and_refits,
)
from inma_jax.checking.intervals import summarise_refits
from inma_jax.cli import inputs
from inma_jax.cli.advice import as_flags
from inma_jax.cli.options import numbers
from inma_jax.cli.output import Output, add_fit, decimals, prose, table
from inma_jax.data.grids import as_pooled_grids
from inma_jax.data.sample_moments import sample_acf
from inma_jax.dependence import dependence_test
from inma_jax.fitting import grid_fits
from inma_jax.fitting.advice import Tried, best_advice, sentences
from inma_jax.fitting.estimators import METHODS
from inma_jax.fitting.results import Fit, after_trying, doubts_about, outcome_of, tried_by
from inma_jax.fitting.selection import select
from inma_jax.fitting.shortlists import suited_corner
from inma_jax.fitting.status import FitWarning, succeeded
from inma_jax.io.model_files import save_model
from inma_jax.model.lags import half_plane
from inma_jax.theory.moments import acf

_PICTURE_FORMATS = ("png", "pdf", "svg")
_REPLICATES, _MOST_SIMULATED_CELLS = 999, 2 * 10**8


def run(arguments: Namespace) -> Output:
    _check_options(arguments)
    x, account = inputs.read_file(arguments)
    output, key = Output(), jax.random.key(arguments.seed)
    _add_data(output, x, account)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # The output says it instead.
        fit = (
            _selected(output, key, x, arguments)
            if arguments.select
            else _fitted(output, x, arguments)
        )
    say, boot, diagnosis = as_flags(selecting=arguments.select), None, None
    if replicates := _replicates(arguments, x) if succeeded(int(fit.status)) else 0:
        diagnosis, refits = diagnosis_and_refits(key, fit, x, replicates)
        boot = summarise_refits(fit, refits)
    remarks = [] if diagnosis is None else remarks_from(diagnosis)
    # One line of advice is easier to follow than two, and the checks know more than the status.
    advised = any(best_advice(remark, tried_by(fit)) for remark in remarks)
    add_fit(output, fit, (lambda _: "") if advised else say, boot)
    if output.failure:
        return output
    _add_acf(output, x, fit, diagnosis)
    findings = sentences(remarks, tried_by(fit), say)
    verdict = "The model was not checked." if diagnosis is None else diagnosis.verdict
    summary = [f"Verdict: {verdict}", *findings, *doubts_about(fit)]
    output.lead(*map(prose, summary), verdict=verdict)
    if diagnosis is not None:
        _add_dependence(output, key, x, fit)
        _add_checks(output, diagnosis, findings, replicates, arguments.seed)
    if arguments.save:
        save_model(fit.model, arguments.save)
        output.add(f"Saved the model to {arguments.save}.")
    if arguments.plot and diagnosis is not None:
        _draw(arguments, x, fit, diagnosis, summary)
        output.add(f"Drew the report in {arguments.plot}.")
    return output


def _check_options(arguments: Namespace) -> None:
    if arguments.select:
        inputs.refuse(arguments, ("order", "origin", "fixed", "free"), "with --select")
    else:
        inputs.refuse(arguments, ("max_order",), "without --select")
    if arguments.replicates:
        as_int("--replicates, unless 0,", arguments.replicates, minimum=FEWEST_REPLICATES)
    for path in (arguments.save, arguments.plot):
        inputs.check_output(path, arguments.file)
    if arguments.plot:
        if Path(arguments.plot).suffix.lower()[1:] not in _PICTURE_FORMATS:
            raise ValueError(f"--plot must end in .png, .pdf or .svg, but is {arguments.plot!r}")
        if arguments.replicates == 0:
            raise ValueError("--plot shows the checks, which --replicates 0 skips")
        require_matplotlib()


def _replicates(arguments: Namespace, x: np.ndarray) -> int:
    if arguments.replicates != 0 and np.nanmax(x) > LARGEST_CHECKED_COUNT:
        raise ValueError("the checks tabulate counts up to 2**20; skip them with --replicates 0")
    if arguments.replicates is not None:
        return arguments.replicates
    slow = _method(arguments) == "pairwise" or x.size * _REPLICATES > _MOST_SIMULATED_CELLS
    return FEWEST_REPLICATES if slow else _REPLICATES


def _method(arguments: Namespace) -> str:
    default = "whittle" if arguments.select else "yule_walker"
    return inputs.chosen("--method", arguments.method or default, {m: m for m in METHODS})


def _add_data(output: Output, x: np.ndarray, account: str) -> None:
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


def _fitted(output: Output, x: np.ndarray, arguments: Namespace) -> Fit:
    order = as_pair("--order", arguments.order or np.minimum(np.subtract(x.shape, 1), 1))
    law, method = inputs.law_of(arguments), _method(arguments)
    fixed: dict[str, Any] = {}
    for name, text in inputs.assignments("--fixed", arguments.fixed).items():
        try:
            fixed[name] = numbers(text) if name in law.vector_parameters else float(text)
        except (ValueError, ArgumentTypeError):
            raise ValueError(f"--fixed {name} must be a number, but is {text!r}") from None
    fit = grid_fits.fit(
        x,
        order,
        method=method,
        innovations=law,
        thinning=inputs.coupling_of(arguments),
        origin=arguments.origin or "auto",
        fixed=fixed,
        free=arguments.free,
        max_steps=arguments.max_steps,
    )
    said = f"Fitted by {method.replace('_', '-').title()}."
    if arguments.origin is None and all(order):
        said += (
            f" The corner origin {fit.model.origin} faces the diagonal with the larger "
            "correlation; --origin overrides this."
        )
    output.add(prose(said), method=method)
    # The other corner is no advice where it faces the weaker diagonal.
    (a, b), suited = fit.model.origin, suited_corner(as_pooled_grids(x, False), order)
    return after_trying(fit, Tried(corners=((a == 0) == (b == 0)) == (suited == (0, 0))))


def _selected(output: Output, key: jax.Array, x: np.ndarray, arguments: Namespace) -> Fit:
    method = _method(arguments)
    selection = select(
        key,
        x,
        arguments.max_order or (2, 2),
        innovations=inputs.law_of(arguments) if arguments.innovations else "auto",
        thinning=inputs.coupling_of(arguments),
        method=method,
        max_steps=arguments.max_steps,
    )
    ranking = [
        {"order": order, "origin": origin, "innovations": law.__name__}
        | {"criterion": criterion, "status": status.name}
        for order, origin, law, criterion, status, _ in selection.candidates
    ]
    if succeeded(int(selection.best.status)):
        output.add(
            f"Ranked {len(ranking)} candidates. A criterion within about 2 of the best is as good.",
            *(f"  {line}" for line in selection.table(6).splitlines()),
            method=method,
            candidates=ranking,
        )
    return selection.best


def _add_acf(output: Output, x: np.ndarray, fit: Fit, diagnosis: Diagnosis | None) -> None:
    lags = half_plane(*np.minimum(np.maximum(fit.model.order, 1), np.subtract(x.shape, 1)))
    if diagnosis is None:
        sample, model = np.asarray(sample_acf(x, lags)), np.asarray(acf(fit.model, lags))
    else:  # Reading them off spares two compilations.
        rows = [np.asarray(diagnosis.lags).tolist().index(lag) for lag in lags.tolist()]
        sample, model = (np.asarray(a)[rows] for a in (diagnosis.sample_acf, diagnosis.model_acf))
    names = [str(tuple(lag)) for lag in lags.tolist()]
    columns = {"ACF at lag": names, "sample": sample, "model": model}
    if np.isnan(x).any():  # Missing cells shrink the sample ACF, and the fit allows for that.
        moments = outcome_of(fit).moments
        matched = dict(zip(moments.lags, np.asarray(moments.acf), strict=True))
        columns["sample, allowing for missing cells"] = [
            matched.get(tuple(lag), np.nan) for lag in lags.tolist()
        ]
    output.add(
        table(list(columns), zip(*columns.values(), strict=True)),
        acf={"lags": lags, "sample": sample, "model": model},
    )


def _add_dependence(output: Output, key: jax.Array, x: np.ndarray, fit: Fit) -> None:
    reach = np.minimum(np.maximum(fit.model.order, 1), np.subtract(x.shape, 1))
    p = float(dependence_test(key, x, "portmanteau", tuple(reach)).p_value)
    dependent = is_significant(p, LEVEL)
    verdict = "The cells are dependent" if dependent else "The dependence cannot be told from none"
    output.add(f"{verdict} (portmanteau test, {_p_value(p)}).", dependence_p_value=p)


def _add_checks(
    output: Output, diagnosis: Diagnosis, findings: list[str], replicates: int, seed: int
) -> None:
    p_values = {name: float(p) for name, p in diagnosis.p_values._asdict().items()}
    listed = ", ".join(f"{name} {decimals(p)}" for name, p in p_values.items())
    failed = int(diagnosis.failed)
    lost = f"{failed} of the refits failed and are left out, so the intervals may be too narrow."
    output.add(
        f"Intervals and checks come from {replicates} simulated grids (seed {seed}).",
        f"P-values for a misfit: {listed}.",
        *[lost] * bool(failed),
        checks={"p_values": p_values, "findings": findings},
        replicates=replicates,
        failed_refits=failed,
        seed=seed,
    )


def _p_value(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {decimals(p)}"


def _draw(
    arguments: Namespace, x: np.ndarray, fit: Fit, diagnosis: Diagnosis, summary: list[str]
) -> None:
    from inma_jax.plot import draw_report

    figure = new_figure(PAGE, shown=False)
    draw_report(figure, x, fit, diagnosis, f"INMA fit: {Path(arguments.file).name}", summary)
    with atomic_path(arguments.plot) as scratch:
        figure.savefig(scratch, format=Path(arguments.plot).suffix.lower()[1:], dpi=100)
