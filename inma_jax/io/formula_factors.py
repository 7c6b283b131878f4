"""The columns that a formula uses, as numbers or factors, and its function ``C``."""

import dataclasses
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from inma_jax.io.formula_names import Use
from inma_jax.io.grid.levels import read_factor
from inma_jax.io.grid.spelling import spelled
from inma_jax.io.grid.table import some
from inma_jax.io.grid.variables import Variables

MOST_EFFECTS = 500
_WITH_UNIT = re.compile(r"[$€£<>~≈] ?[+-]?\d[\d.,]*|[+-]?\d[\d.,]*(?: ?[%°$€£]C?| \D\S*)")


def typed_column(variables: Variables, use: Use, source: Any) -> Any:
    """Floats, or a factor. A data frame's own factor keeps its order of levels."""
    import pandas

    name, observed = use.column, ~np.isnan(variables.counts)
    if name == variables.counted():
        raise ValueError(f"the column {name!r} holds the counts, so it cannot be a covariate too")
    own = _own_categories(source, name)
    if not (own or use.as_factor) and variables.is_numeric(name):
        values = variables.numbers(name)
        variables.refuse(name, np.isnan(values), "is missing")
        if np.array_equal(values[observed], variables.counts[observed]):
            variables.table.caution(f"the covariate {name!r} is a copy of the counts")
        return values
    factor = pandas.Categorical(*read_factor(variables, name, own))
    variables.refuse(name, factor.isna(), "is missing")
    # A level with no observed count has no effect to estimate, so its cells lack a covariate.
    factor = factor.set_categories(factor[observed].remove_unused_categories().categories)
    levels = factor.categories.tolist()
    if not (own or use.as_factor) and all(_WITH_UNIT.fullmatch(str(level)) for level in levels):
        variables.table.caution(
            f"the column {name!r} is taken as a factor, since entries such as {levels[0]!r} are "
            f"text. For a slope, write plain numbers; for a factor, write C({name})"
        )
    return factor


def _own_categories(source: Any, name: str) -> list[Any]:
    import pandas

    if not isinstance(source, pandas.DataFrame):
        return []
    kinds = [kind for label, kind in source.dtypes.items() if str(label).strip() == name]
    return list(getattr(kinds[0], "categories", ())) if kinds else []


def check_levels(variables: Variables, name: str, factor: Any) -> None:
    levels, counts = factor.categories.tolist(), variables.counts
    if len(levels) == 1:
        raise ValueError(f"the column {name!r} is constant: its one level is {levels[0]!r}")
    if len(levels) > MOST_EFFECTS:
        raise ValueError(
            f"the column {name!r} has {len(levels):,} levels: too many parameters, past the "
            f"limit of {MOST_EFFECTS}"
        )
    for code, level in enumerate(levels):
        if not (counts[factor.codes == code] > 0).any():
            raise ValueError(
                f"the level {level!r} of the column {name!r} has only zeros, so its effect has no "
                "finite estimate; merge it with another level, or leave its lines out"
            )


@dataclasses.dataclass
class Coding:
    """``C``, with the levels that it names checked. formulaic adds any others to the baseline."""

    omitted: list[Any] = dataclasses.field(default_factory=list)
    """For each factor that has some, the entries that are none of its levels, by line."""
    unused: list[Any] = dataclasses.field(default_factory=list)
    """The levels that were listed, and that no line has."""

    def __call__(
        self, data: Any, contrasts: Any = None, *, levels: Iterable[Any] | None = None, **how: Any
    ) -> Any:
        import pandas
        from formulaic.transforms import contrasts as coded
        from formulaic.utils.sentinels import UNSET

        entries = pandas.Series(getattr(data, "__wrapped__", data))
        present = kept = pandas.Categorical(entries).categories.tolist()
        if levels is not None:
            found = [(wanted, _level(wanted, present)) for wanted in levels]
            kept = [level for _, level in found if level is not None]
            unknown = [wanted for wanted, level in found if level is None]
            if unknown and (others := [level for level in present if level not in kept]):
                raise ValueError(
                    f"levels= lists {_listed(unknown)}, which no observed cell has, and leaves "
                    f"out {_listed(others)}"
                )
            if len(kept) < 2 or len(set(kept)) < len(kept):
                raise ValueError(f"levels= must list two or more of {_listed(present)}, once each")
            self.unused += unknown
        if isinstance(contrasts, coded.TreatmentContrasts) and contrasts.base is not UNSET:
            if (base := _level(contrasts.base, kept)) is None:
                raise ValueError(
                    f"the baseline {contrasts.base!r} is none of the levels with an observed "
                    f"count, {_listed(kept)}"
                )
            contrasts = dataclasses.replace(contrasts, base=base)
        if not (inside := entries.isin(kept)).all():
            self.omitted.append(entries[~inside])
        filled = entries.astype(object).where(inside, kept[0])
        return coded.C(filled, contrasts, levels=kept, **how)


def _level(wanted: Any, levels: list[Any]) -> Any:
    """The level that `wanted` spells, as a number or as text, or None."""
    by_text = {str(level): level for level in levels}
    found = spelled(str(wanted), by_text)
    return by_text[found[0]] if len(found) == 1 else None


def _listed(levels: Iterable[Any]) -> str:
    return some(map(repr, levels), 12)
