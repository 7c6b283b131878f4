"""What `fit` and `approximate` return."""

import dataclasses
import functools
from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core.caution import warn
from inma_jax._core.checks import is_traced
from inma_jax._core.compilation import jit
from inma_jax._core.contexts import concretely
from inma_jax._core.node import show
from inma_jax.fitting.advice import Remark, Tried, sentences
from inma_jax.fitting.effect_errors import EffectErrors
from inma_jax.fitting.effects import EffectTable, effect_table, errors_of, table_of_batch
from inma_jax.fitting.estimation import Outcome, SampledOutcome
from inma_jax.fitting.evidence import Errors, Evidence, LogRatio, normal_limits
from inma_jax.fitting.explanations import conventions, doubts, explain, reach_remarks
from inma_jax.fitting.family.free_window import named_coefficients
from inma_jax.fitting.likelihood_remarks import half_turn_remarks, likelier_origin, runner_up
from inma_jax.fitting.mean_remarks import (
    bounds_variance,
    compared_effects,
    extrapolation_remarks,
    is_overdispersed,
    narrow_remarks,
    trend_remarks,
)
from inma_jax.fitting.parameters import Parameters
from inma_jax.fitting.rivals import Rivals, find_rivals
from inma_jax.fitting.status import FitWarning, Status, succeeded
from inma_jax.model.fields import INMA, Thinned

Coordinates = tuple[tuple[float, float], tuple[float, float]]
"""The coordinate of the first row and the step between rows, and the same for the columns."""

FROM_ONE: Coordinates = ((1.0, 1.0), (1.0, 1.0))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A fitted or approximating model. In a batch, every array has the batch's leading axes."""

    model: INMA | Thinned
    """The estimate: a `Thinned` where the mean varies, and else an `INMA`."""
    status: Array
    """A `Status`, as int32."""
    residual: Array
    """The largest mismatch of the ACF, at the lags that Yule–Walker would match."""
    steps: Array
    """How many steps the optimiser took."""
    _rest: Outcome
    _tried: Tried = dataclasses.field(default=Tried(), metadata={"static": True})
    _is_law_named: bool = dataclasses.field(default=True, metadata={"static": True})
    _coordinates: Coordinates = dataclasses.field(default=FROM_ONE, metadata={"static": True})

    @property
    def message(self) -> str:
        """The status in plain words, with the cause and what to try; for a batch, a tally."""
        if np.ndim(self.status) == 0:
            return " ".join(sentences(remarks_on(self), self._tried))
        tally = np.bincount(np.ravel(self.status), minlength=len(Status))
        return ", ".join(f"{n} {status.name}" for status, n in zip(Status, tally, strict=True) if n)

    @property
    def effects(self) -> dict[str, Array]:
        """The coefficients of the log of the mean, by name, from "intercept"."""
        return named_effects(self._rest, self._rest.effects)

    @property
    def window(self) -> dict[str, Array]:
        """The window's parameters by name: "height" and "scale", or else each coefficient."""
        return self._rest.window or named_coefficients(outcome_of(self).field.beta)

    @property
    def mean(self) -> Array:
        """Each cell's fitted mean, and NaN for a hidden cell that lacks a covariate."""
        return _cell_means(outcome_of(self))

    def effect_table(self, level: float = 0.95) -> EffectTable:
        """The effects with their standard errors, intervals and rate ratios, ready to print.

        The errors allow for the fitted dependence. With no law named they allow for the
        dispersion that the data show, as quasi-Poisson's do; a named law gives its own. Where
        the dispersion is estimated, the quantiles are Student's. It warns if the intervals are
        too narrow. A batch of fits gives a batch of tables.
        """
        if is_traced(self):
            raise ValueError(
                "effect_table cannot be traced; call it on the whole batch of fits, outside jit "
                "and vmap"
            )
        if np.ndim(self.status) and self._rest.shape is not None:
            return table_of_batch(outcome_of(self), self._is_law_named, level)
        table = quiet_table(self, level)
        for text in table.warnings:
            warn(text, FitWarning)
        return table

    @property
    def standard_error(self) -> Parameters | None:
        """From the observed information, for the method "likelihood"; else None.

        It has `.beta`, `.innovations`, `.effects` and `.window`, as those of a `Bootstrap` do.
        """
        evidence = evidence_of(self)
        return evidence and _named(self._rest, evidence.standard_error)

    @property
    def monte_carlo_error(self) -> Parameters | None:
        """Likewise, by how much the estimate would vary with the key."""
        evidence = evidence_of(self)
        return evidence and _named(self._rest, evidence.monte_carlo_error)

    @property
    def over_half_turn(self) -> LogRatio | None:
        """The log-likelihood less that of the window turned by 180°, for the method "likelihood".

        It has a `.value` and a `.monte_carlo_error`.
        """
        evidence = evidence_of(self)
        return evidence and evidence.over_half_turn

    @property
    def sweeps(self) -> Array | None:
        """How many times each Markov chain went over the grid, for the method "likelihood"."""
        evidence = evidence_of(self)
        return evidence and evidence.sweeps

    def intervals(self, level: float = 0.95) -> tuple[Parameters, Parameters]:
        """The lower and the upper limits from `standard_error`, within each parameter's range."""
        if (evidence := evidence_of(self)) is None:
            raise ValueError('intervals needs a fit by method="likelihood"; else use bootstrap')
        outcome = outcome_of(self)
        lower, upper = normal_limits(outcome.field, outcome.effects, evidence.standard_error, level)
        return _named(outcome, lower), _named(outcome, upper)

    @property
    def alternatives(self) -> tuple[INMA, ...]:
        """Stationary fields with other windows, that the method cannot tell from the estimate."""
        _require_single(self, "alternatives")
        return () if self._rivals is None else self._rivals.distinct()

    @functools.cached_property
    def _rivals(self) -> Rivals | None:
        return _rivals_in(outcome_of(self))

    @functools.cached_property
    def _errors(self) -> EffectErrors:
        return errors_of(outcome_of(self), self._is_law_named)

    def __repr__(self) -> str:
        if not isinstance(self.status, Array | np.ndarray | np.generic) or is_traced(self):
            return f"Fit(model={self.model!r}, status={self.status!r})"
        if np.ndim(self.status):
            return f"Fit(batch of shape {self.status.shape}: {self.message})"
        varies = isinstance(self.model, Thinned)
        parts = {"effects": self.effects if varies else {}, "window": self._rest.window}
        parts["standard_error"] = self.standard_error  # type: ignore[assignment]
        return (
            f"Fit(\n  model={self.model!r},\n"
            + "".join(f"  {name}={show(values)},\n" for name, values in parts.items() if values)
            + f"  status={Status(int(self.status)).name}, "
            f"residual={float(self.residual):.2g}, steps={int(self.steps)}\n"
            + "".join(
                f"  # {doubt}\n"
                for doubt in [
                    *doubts_about(self),
                    *(r.text for r in reach_remarks(outcome_of(self))),
                    *(r.text for r in cautions_about(self)),
                ]
            )
            + ")"
        )


def named_effects(outcome: Outcome, effects: Array) -> dict[str, Array]:
    """In their order, which JAX does not keep for a plain dictionary."""
    names = outcome.problem.family.mean.names
    return OrderedDict(zip(names, jnp.unstack(effects, axis=-1), strict=True))


@jit
def _cell_means(outcome: Outcome) -> Array:
    field = outcome.field
    level = field.innovations.mean * field.beta.sum(axis=(-2, -1))
    if outcome.shape is None:
        return level
    if not isinstance(outcome.model, Thinned):
        return jnp.broadcast_to(level[..., None, None], (*level.shape, *outcome.shape[1:]))
    means = level[..., None, None] * outcome.model.keep
    if outcome.model.added is not None:
        means += outcome.model.added.mean
    return means if outcome.known is None else jnp.where(outcome.known > 0, means, jnp.nan)


def as_fit(outcome: Outcome) -> Fit:
    # The public parts are taken out, so that each is one leaf of the pytree.
    rest = outcome._replace(model=None, status=None, steps=None)
    return Fit(outcome.model, outcome.status, outcome.residual, outcome.steps, rest)


def outcome_of(fit: Fit) -> Outcome:
    """All that a fit knows. The rest of the library reads a `Fit` through this."""
    return fit._rest._replace(model=fit.model, status=fit.status, steps=fit.steps)


def tried_by(fit: Fit) -> Tried:
    return fit._tried


def after_trying(fit: Fit, tried: Tried) -> Fit:
    return dataclasses.replace(fit, _tried=tried)


def is_law_named(fit: Fit) -> bool:
    return fit._is_law_named


def with_named_law(fit: Fit, is_named: bool) -> Fit:
    return dataclasses.replace(fit, _is_law_named=is_named)


def on_coordinates(fit: Fit, coordinates: Coordinates) -> Fit:
    return dataclasses.replace(fit, _coordinates=coordinates)


def coordinates_of(fit: Fit) -> Coordinates:
    return fit._coordinates


def quiet_table(fit: Fit, level: float = 0.95) -> EffectTable:
    """One fit's table, which holds its warnings and does not raise them."""
    outcome = require_fitted(fit, "effect_table")
    said = sentences(narrow_remarks(outcome, fit._errors, fit._is_law_named), fit._tried)
    return dataclasses.replace(effect_table(outcome, *fit._errors[:3], level), warnings=tuple(said))


def unmodelled_variance(fit: Fit) -> float | None:
    """The variance of a regression's counts over its model's, where that is clearly above 1."""
    if fit._rest.counts is None or not bounds_variance(fit._rest):
        return None
    return float(fit._errors.variance_excess.ratio) if is_overdispersed(fit._errors) else None


def cautions_about(fit: Fit, *, of_errors: bool = True) -> list[Remark]:
    """What is amiss with the means or the effects' errors of one regression."""
    outcome = outcome_of(fit)
    if outcome.counts is None or not succeeded(int(outcome.status)):
        return []
    if not (outcome.problem.family.mean.degree or outcome.observed is not None or of_errors):
        return []
    with concretely():
        means = np.asarray(fit.mean, float)
    said = [*trend_remarks(outcome, means), *extrapolation_remarks(outcome, means)]
    if of_errors and compared_effects(outcome).any():
        said += narrow_remarks(outcome, fit._errors, fit._is_law_named)
    return said


def rivals_of(fit: Fit) -> Rivals | None:
    return _rivals_in(outcome_of(fit)) if is_traced(fit) else fit._rivals


def _rivals_in(outcome: Outcome) -> Rivals | None:
    return runner_up(outcome) if isinstance(outcome, SampledOutcome) else find_rivals(outcome)


def evidence_of(fit: Fit) -> Evidence | None:
    return fit._rest.evidence if isinstance(fit._rest, SampledOutcome) else None


def _named(outcome: Outcome, figures: Errors) -> Parameters:
    effects, window = (
        named_effects(outcome, figures.effects),
        named_coefficients(figures.field.beta),
    )
    return Parameters(**vars(figures.field), effects=effects, window=window)


def doubts_about(fit: Fit) -> list[str]:
    return doubts(outcome_of(fit), fit._rivals)


def remarks_on(fit: Fit) -> list[Remark]:
    outcome = outcome_of(fit)
    return [
        *explain(outcome),
        *reach_remarks(outcome),
        *cautions_about(fit),
        *map(Remark, [*doubts_about(fit), *conventions(outcome)]),
        *half_turn_remarks(outcome),
    ]


def warn_if_doubtful(fit: Fit) -> Fit:
    """Warn about a single concrete fit that did not converge, or that its data leave open."""
    if is_traced(fit) or fit.status.ndim:
        return fit
    outcome, status = outcome_of(fit), Status(int(fit.status))
    # Any root is a good approximation, and a coupling's own ambiguity is no news.
    of_data = outcome.shape is not None and not outcome.field.thinning.ambiguity
    if (
        status != Status.CONVERGED
        or (of_data and doubts_about(fit))
        # The other checks of the errors take longer than a fit, so they wait for the table.
        or cautions_about(fit, of_errors=fit._is_law_named and bounds_variance(outcome))
        or likelier_origin(outcome)
    ):
        warn(f"{status.name}: {fit.message}", FitWarning)
    return fit


def require_fitted(fit: object, purpose: str) -> Outcome:
    """The outcome of one successful fit of data."""
    if not isinstance(fit, Fit) or fit._rest.shape is None:
        given = "an approximation" if isinstance(fit, Fit) else type(fit).__name__
        raise ValueError(f"{purpose} needs the result of fit(x), not {given}")
    _require_single(fit, purpose)
    if not is_traced(fit.status) and not succeeded(np.asarray(fit.status)):
        raise ValueError(
            f"{purpose} needs a fit that worked, and this one is "
            f"{Status(int(fit.status)).name}: {fit.message}"
        )
    return outcome_of(fit)


def _require_single(fit: Fit, purpose: str) -> None:
    if np.ndim(fit.status):
        raise ValueError(
            f"{purpose} takes one fit, but this is a batch of shape {fit.status.shape}; use "
            "jax.vmap, or take one with jax.tree.map(lambda leaf: leaf[0], fits)"
        )
