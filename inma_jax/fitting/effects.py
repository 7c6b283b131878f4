"""The table of the effects on the mean."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from inma_jax._core.batches import over_axes
from inma_jax._core.checks import require_level
from inma_jax._core.compilation import jit
from inma_jax._core.contexts import any_sharding, concretely, standard_promotion
from inma_jax._core.text import p_value_text, printable
from inma_jax.fitting.effect_errors import EffectErrors, effect_errors
from inma_jax.fitting.family.mean import Regression
from inma_jax.fitting.status import succeeded
from inma_jax.model.fields import INMA
from inma_jax.theory.moments import inma_acvf_table

if TYPE_CHECKING:
    from inma_jax.fitting.results import Fit

_BY_EFFECT = ("estimate", "standard_error", "lower", "upper", "rate_ratio", "p_value", "df")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class EffectTable:
    """The effects on the log of the mean. The dictionaries map their names to numbers.

    For a batch of fits they map to arrays, with NaN for a fit that failed, and indexing gives
    one fit's table.
    """

    estimate: dict[str, Any]
    standard_error: dict[str, Any]
    lower: dict[str, Any]
    upper: dict[str, Any]
    rate_ratio: dict[str, Any]
    """The factor on the mean for one unit of the covariate: the exponential of the estimate."""
    p_value: dict[str, Any]
    """Of the two-sided test that the effect is 0."""
    level: float
    df: dict[str, Any] = dataclasses.field(default_factory=dict)
    """Of the t quantiles; infinite, for normal ones, where the dispersion is not estimated."""
    dispersion: Any = np.nan
    """Pearson's: the counts' variance about their fitted means, over those means."""
    baselines: dict[str, str] = dataclasses.field(default_factory=dict)
    """For each factor of a formula, the level from which its effects are measured."""
    aliased: tuple[str, ...] = ()
    """The columns of a formula that were dropped, since those before them explain them."""
    warnings: tuple[str, ...] = ()
    """Why the intervals of a single fit may be too narrow."""

    def __getitem__(self, index: Any) -> EffectTable:
        if not np.ndim(self.dispersion):
            raise TypeError("this is one table; take a column, as in table.estimate['name']")
        parts: dict[str, Any] = {
            part: {name: _plain(values[index]) for name, values in getattr(self, part).items()}
            for part in _BY_EFFECT
        }
        return dataclasses.replace(self, **parts, dispersion=_plain(self.dispersion[index]))

    def __len__(self) -> int:
        if not np.ndim(self.dispersion):
            raise TypeError("this is one table, and only a batch of them has a length")
        return len(self.dispersion)

    def __iter__(self) -> Iterator[EffectTable]:
        return (self[index] for index in range(len(self)))

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        if shape := np.shape(self.dispersion):
            names = ", ".join(map(printable, self.estimate))
            return f"EffectTable(batch of shape {shape}: {names})"
        return "\n".join([*self._rows(), *self._notes(), *self.warnings])

    def _rows(self) -> list[str]:
        has_df = bool(np.isfinite(list(self.df.values())).any())
        interval = f"{100 * self.level:g}% from", "to"
        rows = [["", "estimate", "std. error", *interval, "rate ratio", *["df"] * has_df, "p"]]
        parts = self.estimate, self.standard_error, self.lower, self.upper, self.rate_ratio
        for name, p in self.p_value.items():
            df = [f"{self.df[name]:.0f}"] if has_df else []
            figures = [_figure(part[name]) for part in parts]
            rows.append([printable(name), *figures, *df, p_value_text(p)])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return [
            row[0].ljust(widths[0])
            + "".join(cell.rjust(n + 3) for cell, n in zip(row[1:], widths[1:], strict=True))
            for row in rows
        ]

    def _notes(self) -> list[str]:
        baselines = ", ".join(f"{factor} = {level}" for factor, level in self.baselines.items())
        notes = {
            f"Baseline{'s' * (len(self.baselines) > 1)}": baselines,
            "Dropped, as aliased with the terms before them": ", ".join(self.aliased),
        }
        return [f"{heading}: {printable(text)}" for heading, text in notes.items() if text]


def errors_of(fit: Fit, is_law_named: bool) -> EffectErrors:
    """Those of one concrete fit that worked."""
    return effect_errors(*_on_host(fit), is_law_named)


def effect_table(fit: Fit, error: Any, df: Any, dispersion: Any, level: float) -> EffectTable:
    """The table of one fit or of a batch."""
    from scipy import special

    require_level(level)
    mean, estimate = fit._problem.family.mean, np.asarray(fit._effects, float)
    error = np.asarray(error, float)
    with np.errstate(all="ignore"):
        half, tails = special.stdtrit(df, (1 + level) / 2) * error, -abs(estimate / error)
        p = 2 * np.where(np.isinf(df), special.ndtr(tails), special.stdtr(df, tails))
        parts = estimate, error, estimate - half, estimate + half, np.exp(estimate), p, df
    named: dict[str, Any] = {
        part: {name: _plain(values[..., i]) for i, name in enumerate(mean.names)}
        for part, values in zip(_BY_EFFECT, parts, strict=True)
    }
    if isinstance(mean, Regression):
        named |= {"baselines": dict(mean.baselines), "aliased": mean.aliased}
    return EffectTable(**named, level=level, dispersion=_plain(dispersion))


def table_of_batch(fit: Fit, is_law_named: bool, level: float) -> EffectTable:
    """With NaN where a fit failed."""
    fit, acvf = _on_host(fit)
    error, df = np.full((2, *fit._effects.shape), np.nan)
    dispersion = np.full(fit.status.shape, np.nan)
    leaves, structure = jax.tree.flatten((fit, acvf))
    for index in map(tuple, np.argwhere(succeeded(fit.status))):
        one, table = jax.tree.unflatten(structure, [leaf[index] for leaf in leaves])
        error[index], df[index], dispersion[index], *_ = effect_errors(one, table, is_law_named)
    return effect_table(fit, error, df, dispersion, level)


@standard_promotion
def _on_host(fit: Fit) -> tuple[Fit, np.ndarray]:
    mean = fit._problem.family.mean
    if isinstance(mean, Regression) and mean.columns is None:
        raise ValueError("a refit keeps no covariates; use the errors of its bootstrap")
    with concretely():
        return jax.tree.map(np.asarray, (fit, _acvf(fit._field)))


@jit
@any_sharding
def _acvf(field: INMA) -> jax.Array:
    return over_axes(inma_acvf_table, len(field.batch_shape))(field)


def _plain(values: Any) -> Any:
    return values if np.ndim(values) else float(values)


def _figure(value: float) -> str:
    return f"{value:z.4f}" if value == 0 or 1e-2 <= abs(value) < 1e6 else f"{value:.3g}"
