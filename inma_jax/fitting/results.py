"""What `fit` and `approximate` return."""

from __future__ import annotations

import dataclasses
import functools
from collections import OrderedDict
from typing import TYPE_CHECKING, Any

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
from inma_jax.fitting.estimators.base import Limits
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
from inma_jax.fitting.sample import Moments
from inma_jax.fitting.status import FitWarning, Status, succeeded
from inma_jax.model.fields import INMA, Thinned, stationary_part

if TYPE_CHECKING:
    from inma_jax.fitting.estimation import Problem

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
    _problem: Problem
    """What it takes to repeat the fit on other data."""
    _effects: Array
    _window: dict[str, Array]
    """The parameters of a smooth window, and empty for any other."""
    _limits: Limits
    _moments: Moments
    _acf: Array
    """The model's, at the lags of `_moments`."""
    _observed: Array | None
    _counts: Array | None
    """The data of a regression, whose residuals the errors of its effects rest on."""
    _known: Array | None
    """In a regression, 1 where a cell has a mean."""
    _evidence: Evidence | None
    """For the method "likelihood"."""
    _shape: tuple[int, ...] | None = dataclasses.field(metadata={"static": True})
    """Pooled grids, rows and columns; None for an approximation."""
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
        return named_effects(self, self._effects)

    @property
    def window(self) -> dict[str, Array]:
        """The window's parameters by name: "height" and "scale", or else each coefficient."""
        return self._window or named_coefficients(self._field.beta)

    @property
    def mean(self) -> Array:
        """Each cell's fitted mean, and NaN for a hidden cell that lacks a covariate."""
        return _cell_means(self._for_jit())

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
        if np.ndim(self.status) and self._shape is not None:
            return table_of_batch(self, self._is_law_named, level)
        table = quiet_table(self, level)
        for text in table.warnings:
            warn(text, FitWarning)
        return table

    @property
    def standard_error(self) -> Parameters | None:
        """From the observed information, for the method "likelihood"; else None.

        It has `.beta`, `.innovations`, `.effects` and `.window`, as those of a `Bootstrap` do.
        """
        evidence = self._evidence
        return evidence and _named(self, evidence.standard_error)

    @property
    def monte_carlo_error(self) -> Parameters | None:
        """Likewise, by how much the estimate would vary with the key."""
        evidence = self._evidence
        return evidence and _named(self, evidence.monte_carlo_error)

    @property
    def over_half_turn(self) -> LogRatio | None:
        """The log-likelihood less that of the window turned by 180°, for the method "likelihood".

        It has a `.value` and a `.monte_carlo_error`.
        """
        evidence = self._evidence
        return evidence and evidence.over_half_turn

    @property
    def sweeps(self) -> Array | None:
        """How many times each Markov chain went over the grid, for the method "likelihood"."""
        evidence = self._evidence
        return evidence and evidence.sweeps

    def intervals(self, level: float = 0.95) -> tuple[Parameters, Parameters]:
        """The lower and the upper limits from `standard_error`, within each parameter's range."""
        if (evidence := self._evidence) is None:
            raise ValueError('intervals needs a fit by method="likelihood"; else use bootstrap')
        lower, upper = normal_limits(self._field, self._effects, evidence.standard_error, level)
        return _named(self, lower), _named(self, upper)

    @property
    def alternatives(self) -> tuple[INMA, ...]:
        """Stationary fields with other windows, that the method cannot tell from the estimate."""
        _require_single(self, "alternatives")
        return () if self._rivals is None else self._rivals.distinct()

    @property
    def _field(self) -> INMA:
        return stationary_part(self.model)

    def _replace(self, **values: Any) -> Fit:
        return dataclasses.replace(self, **values)

    def _for_jit(self) -> Fit:
        """Without the static notes that only words need, each of which would compile anew."""
        return self._replace(_tried=Tried(), _is_law_named=True, _coordinates=FROM_ONE)

    @functools.cached_property
    def _rivals(self) -> Rivals | None:
        return _rivals_in(self)

    @functools.cached_property
    def _errors(self) -> EffectErrors:
        return errors_of(self, self._is_law_named)

    def __repr__(self) -> str:
        if not isinstance(self.status, Array | np.ndarray | np.generic) or is_traced(self):
            return f"Fit(model={self.model!r}, status={self.status!r})"
        if np.ndim(self.status):
            return f"Fit(batch of shape {self.status.shape}: {self.message})"
        varies = isinstance(self.model, Thinned)
        parts = {"effects": self.effects if varies else {}, "window": self._window}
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
                    *(r.text for r in reach_remarks(self)),
                    *(r.text for r in cautions_about(self)),
                ]
            )
            + ")"
        )


def named_effects(fit: Fit, effects: Array) -> dict[str, Array]:
    """In their order, which JAX does not keep for a plain dictionary."""
    names = fit._problem.family.mean.names
    return OrderedDict(zip(names, jnp.unstack(effects, axis=-1), strict=True))


@jit
def _cell_means(fit: Fit) -> Array:
    field = fit._field
    level = field.innovations.mean * field.beta.sum(axis=(-2, -1))
    if fit._shape is None:
        return level
    if not isinstance(fit.model, Thinned):
        return jnp.broadcast_to(level[..., None, None], (*level.shape, *fit._shape[1:]))
    means = level[..., None, None] * fit.model.keep
    if fit.model.added is not None:
        means += fit.model.added.mean
    return means if fit._known is None else jnp.where(fit._known > 0, means, jnp.nan)


def quiet_table(fit: Fit, level: float = 0.95) -> EffectTable:
    """One fit's table, which holds its warnings and does not raise them."""
    require_fitted(fit, "effect_table")
    said = sentences(narrow_remarks(fit, fit._errors, fit._is_law_named), fit._tried)
    return dataclasses.replace(effect_table(fit, *fit._errors[:3], level), warnings=tuple(said))


def unmodelled_variance(fit: Fit) -> float | None:
    """The variance of a regression's counts over its model's, where that is clearly above 1."""
    if fit._counts is None or not bounds_variance(fit):
        return None
    return float(fit._errors.variance_excess.ratio) if is_overdispersed(fit._errors) else None


def cautions_about(fit: Fit, *, of_errors: bool = True) -> list[Remark]:
    """What is amiss with the means or the effects' errors of one regression."""
    if fit._counts is None or not succeeded(int(fit.status)):
        return []
    if not (fit._problem.family.mean.degree or fit._observed is not None or of_errors):
        return []
    with concretely():
        means = np.asarray(fit.mean, float)
    said = [*trend_remarks(fit, means), *extrapolation_remarks(fit, means)]
    if of_errors and compared_effects(fit).any():
        said += narrow_remarks(fit, fit._errors, fit._is_law_named)
    return said


def rivals_of(fit: Fit) -> Rivals | None:
    return _rivals_in(fit) if is_traced(fit) else fit._rivals


def _rivals_in(fit: Fit) -> Rivals | None:
    return runner_up(fit) if fit._evidence is not None else find_rivals(fit)


def _named(fit: Fit, figures: Errors) -> Parameters:
    effects, window = (
        named_effects(fit, figures.effects),
        named_coefficients(figures.field.beta),
    )
    return Parameters(**vars(figures.field), effects=effects, window=window)


def doubts_about(fit: Fit) -> list[str]:
    return doubts(fit, fit._rivals)


def remarks_on(fit: Fit) -> list[Remark]:
    return [
        *explain(fit),
        *reach_remarks(fit),
        *cautions_about(fit),
        *map(Remark, [*doubts_about(fit), *conventions(fit)]),
        *half_turn_remarks(fit),
    ]


def warn_if_doubtful(fit: Fit) -> Fit:
    """Warn about a single concrete fit that did not converge, or that its data leave open."""
    if is_traced(fit) or fit.status.ndim:
        return fit
    status = Status(int(fit.status))
    # Any root is a good approximation, and a coupling's own ambiguity is no news.
    of_data = fit._shape is not None and not fit._field.thinning.ambiguity
    if (
        status != Status.CONVERGED
        or (of_data and doubts_about(fit))
        # The other checks of the errors take longer than a fit, so they wait for the table.
        or cautions_about(fit, of_errors=fit._is_law_named and bounds_variance(fit))
        or likelier_origin(fit)
    ):
        warn(f"{status.name}: {fit.message}", FitWarning)
    return fit


def require_fitted(fit: object, purpose: str) -> None:
    """Raise unless this is one successful fit of data."""
    if not isinstance(fit, Fit) or fit._shape is None:
        given = "an approximation" if isinstance(fit, Fit) else type(fit).__name__
        raise ValueError(f"{purpose} needs the result of fit(x), not {given}")
    _require_single(fit, purpose)
    if not is_traced(fit.status) and not succeeded(np.asarray(fit.status)):
        raise ValueError(
            f"{purpose} needs a fit that worked, and this one is "
            f"{Status(int(fit.status)).name}: {fit.message}"
        )


def _require_single(fit: Fit, purpose: str) -> None:
    if np.ndim(fit.status):
        raise ValueError(
            f"{purpose} takes one fit, but this is a batch of shape {fit.status.shape}; use "
            "jax.vmap, or take one with jax.tree.map(lambda leaf: leaf[0], fits)"
        )
