"""What to say about a fit by the likelihood."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from inma_jax.fitting.advice import Advice, Remark, applicable
from inma_jax.fitting.estimators.likelihood.estimator import LARGEST_COUNT, USUAL_STAGES
from inma_jax.fitting.evidence import DECISIVE_LOG_RATIO, LogRatio
from inma_jax.fitting.rivals import Rivals
from inma_jax.fitting.status import succeeded

if TYPE_CHECKING:
    from inma_jax.fitting.results import Fit

USE_WHITTLE = Advice("Use the Whittle method.", {"method": "whittle"})


def unsettled(fit: Fit) -> Remark:
    assert fit._evidence is not None
    limit = fit._problem.controls.max_steps or USUAL_STAGES
    steps = 4 * max(limit, USUAL_STAGES)
    text = (
        f"The Markov chains had not settled by step {int(fit.steps)}, after "
        f"{int(fit._evidence.sweeps):,} sweeps, so neither the model nor its errors can be "
        "trusted. They are slow where the model does not suit the data, or the data say little."
    )
    longer = Advice(f"Try max_steps={steps}.", {"max_steps": steps})
    # Chains that use up their sweeps before their steps mix too slowly for a few more to help.
    return Remark(text, (USE_WHITTLE, longer) if fit.steps < limit else (longer, USE_WHITTLE))


def too_large() -> Remark:
    text = f"The counts or the innovations' mean pass {LARGEST_COUNT}, so there is no model."
    return Remark(text, (USE_WHITTLE,))


def runner_up(fit: Fit) -> Rivals:
    """Another peak of the likelihood counts as a rival unless it clearly lost."""
    evidence = fit._evidence
    assert evidence is not None
    close = (~evidence.over_runner_up.is_won & succeeded(fit.status))[None]
    return Rivals(jax.tree.map(lambda x: x[None], evidence.runner_up), close, close & False)


def likelier_origin(fit: Fit) -> tuple[int, int] | None:
    """The half turn's origin, if one concrete fit seems less likely than its half turn."""
    if fit._evidence is None or not succeeded(int(fit.status)):
        return None
    (q1, q2), (a, b) = fit._field.order, fit._field.origin
    return (q1 - a, q2 - b) if fit._evidence.over_half_turn.is_behind else None


def half_turn_remarks(fit: Fit) -> list[Remark]:
    if fit._evidence is None or not succeeded(int(fit.status)):
        return []
    beta, ratio = np.asarray(fit._field.beta), fit._evidence.over_half_turn
    if np.array_equal(beta, beta[::-1, ::-1]):
        return []
    opening = "A half turn of the window has the same correlations"
    if ratio.is_won:
        return [Remark(f"{opening}, but is less likely {_by(ratio)}.")]
    if ratio.is_lost:
        verdict = "is more likely"
    elif abs(ratio.value) <= DECISIVE_LOG_RATIO:
        verdict = "the likelihood cannot tell the two apart"
    else:
        verdict = "the Monte Carlo error leaves open which is likelier"
    text, origin = f"{opening}, and {verdict} {_by(ratio)}.", likelier_origin(fit)
    if origin in (None, fit._field.origin):
        return [Remark(text)]
    advice = Advice(f"Try origin {origin}.", {"origin": origin})
    return applicable([Remark(text, (advice,))], fit._problem.family)


def _by(ratio: LogRatio) -> str:
    value, error = map(float, ratio)
    side = "lower" if value >= 0 else "higher"
    return f"(its log-likelihood is {abs(value):.1f} ± {error:.1f} {side})"
