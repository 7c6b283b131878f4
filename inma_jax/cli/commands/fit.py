"""``inma fit``: from a file to a fitted and checked model."""

from argparse import Namespace
from pathlib import Path

import jax
import numpy as np

from inma_jax._core.checks import as_int
from inma_jax._core.figures import PAGE, new_figure
from inma_jax._core.progress import stage
from inma_jax.checking.diagnosis import LEVEL, Diagnosis, is_rejected, is_significant, remarks_from
from inma_jax.checking.diagnostics import FEWEST_REPLICATES, LARGEST_CHECKED_COUNT
from inma_jax.cli import inputs
from inma_jax.cli.advice import as_flags, mention_auto
from inma_jax.cli.checks import check, side_by_side
from inma_jax.cli.fit_sections import (
    add_acf,
    add_checks,
    add_data,
    add_dependence,
    add_fit,
    dependence_p_value,
)
from inma_jax.cli.modelling import check_model_options, fit_as_asked
from inma_jax.cli.output import Output, prose
from inma_jax.cli.pictures import check_picture, save_picture
from inma_jax.fitting.advice import best_advice, sentences
from inma_jax.fitting.results import Fit, cautions_about, doubts_about
from inma_jax.fitting.status import succeeded
from inma_jax.io.model_files import save_model

_REPLICATES, _MOST_SIMULATED_CELLS = 999, 2 * 10**8
_QUICK_METHODS = ("yule_walker", "whittle", "likelihood")
"""The refits of a likelihood estimate its mean alone."""
_MOST_QUICK_COEFFICIENTS = 9


def run(arguments: Namespace) -> Output:
    _check_options(arguments)
    data = inputs.read_regressors_of(arguments)
    x, output, key = data.reading.grid, Output(), jax.random.key(arguments.seed)
    add_data(output, x, data.reading.account)
    fit = fit_as_asked(output, key, data, arguments)
    say, boot, diagnosis = as_flags(arguments), None, None
    if replicates := _replicates(arguments, x, fit) if succeeded(int(fit.status)) else 0:
        with stage("checking the fit"), side_by_side() as start:
            dependence = start(dependence_p_value, key, x, fit)
            diagnosis, boot = check(start, key, fit, x, replicates)
            p_dependence = dependence.result()
    remarks = [] if diagnosis is None else remarks_from(diagnosis)
    # One line of advice is easier to follow than two, and the checks know more than the status.
    advised = any(best_advice(remark, fit._tried) for remark in remarks)
    add_fit(output, fit, (lambda _: "") if advised else say, boot)
    if output.failure:
        return output
    add_acf(output, x, fit, diagnosis)
    findings = sentences(remarks, fit._tried, say)
    cautions = sentences(cautions_about(fit), fit._tried, (lambda _: "") if advised else say)
    verdict = "The model was not checked." if diagnosis is None else diagnosis.verdict
    summary = [f"Verdict: {verdict}", *findings, *doubts_about(fit), *cautions]
    if diagnosis is not None and _has_robust_table(fit, diagnosis):
        summary.append("The table of effects allows for the dispersion that the model misses.")
    named = arguments.auto or any("--auto" in finding for finding in findings)
    if diagnosis is not None and is_rejected(diagnosis) and not named:
        summary.append(mention_auto(arguments))
    output.lead(*map(prose, summary), verdict=verdict)
    if diagnosis is not None:
        add_dependence(output, p_dependence, fit)
        add_checks(output, diagnosis, findings, replicates, arguments.seed, fit)
    if arguments.save:
        save_model(fit.model, arguments.save)
        output.add(f"Saved the model to {arguments.save}.")
    if arguments.plot and diagnosis is not None:
        from inma_jax.plot.page import draw_report

        with stage("drawing"):
            figure, title = new_figure(PAGE, shown=False), f"INMA fit: {Path(arguments.file).name}"
            save_picture(draw_report(figure, x, fit, diagnosis, title, summary), arguments.plot)
        output.add(f"Drew the report in {arguments.plot}.")
    return output


def _has_robust_table(fit: Fit, diagnosis: Diagnosis) -> bool:
    """Whether the model misses a dispersion that the errors of its effects allow for."""
    has_table = fit._counts is not None and not fit._is_law_named
    return has_table and is_significant(float(diagnosis.p_values.dispersion), LEVEL)


def _check_options(arguments: Namespace) -> None:
    check_model_options(arguments)
    if arguments.replicates:
        as_int("--replicates, unless 0,", arguments.replicates, minimum=FEWEST_REPLICATES)
    inputs.check_output(arguments.save, arguments.file)
    check_picture(arguments.plot, arguments.file)
    if arguments.plot and arguments.replicates == 0:
        raise ValueError("--plot shows the checks, which --replicates 0 skips")


def _replicates(arguments: Namespace, x: np.ndarray, fit: Fit) -> int:
    if arguments.replicates != 0 and np.nanmax(x) > LARGEST_CHECKED_COUNT:
        raise ValueError("the checks tabulate counts up to 2**20; skip them with --replicates 0")
    if arguments.replicates is not None:
        return arguments.replicates
    quick = fit._problem.estimator.name in _QUICK_METHODS and not fit._window
    quick = quick and fit._problem.family.window.size <= _MOST_QUICK_COEFFICIENTS
    return (
        _REPLICATES
        if quick and x.size * _REPLICATES <= _MOST_SIMULATED_CELLS
        else FEWEST_REPLICATES
    )
