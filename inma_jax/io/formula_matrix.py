"""From a formula's right side to its columns, in the order of R's model matrix."""

import math
import re
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from inma_jax.io.formula_factors import MOST_EFFECTS, Coding, check_levels, typed_column
from inma_jax.io.formula_names import STAND_IN, Disguised, disguise
from inma_jax.io.formula_terms import parse_terms, refuse_lost_powers
from inma_jax.io.grid.table import MAX_CELLS, some
from inma_jax.io.grid.variables import Variables

if TYPE_CHECKING:
    from inma_jax.fitting.family.model_matrix import ModelMatrix

_UNKNOWN = re.compile(r"`([^`]+)` is not present|name '(.+?)' is not defined")
_FUNCTIONS = {
    "sqrt": np.sqrt,
    "exp10": lambda x: 10.0**x,  # formulaic's is x**10.
    "log": lambda x, base=np.e: np.log(x) / np.log(base),  # NumPy's writes to a second argument.
}


def model_matrix(
    terms: str, variables: Variables, source: Any, exposure: str | None
) -> tuple["ModelMatrix", Variables]:
    """The covariates, and the table without the counts that a list of levels leaves out."""
    import pandas

    from inma_jax.fitting.family.model_matrix import ModelMatrix

    formula = disguise(terms, variables, [n for n in variables.others() if n != exposure])
    parsed, coding = parse_terms(formula, variables), Coding()
    used = {name: use for name, use in formula.uses.items() if name in str(parsed)}
    frame = pandas.DataFrame(
        {name: typed_column(variables, use, source) for name, use in used.items()},
        index=range(len(variables.lines.rows)),
    )
    factors = frame.select_dtypes("category")
    _check_size(formula, parsed, factors)
    complete = frame.dropna()
    # Lines are found again by position, which a function of a column keeps and an index may not.
    matrix = _evaluate(formula, parsed, complete.reset_index(drop=True), coding, variables)
    spec = matrix.model_spec
    numeric = {factor.expr for factor in spec.factors if factor not in spec.factor_contrasts}
    # A dot is left empty, since in w * . it holds w only because it holds every column.
    refuse_lost_powers(disguise(terms, variables, []), numeric)

    omitted = [line for entries in coding.omitted for line in complete.index[entries.index]]
    if not np.isnan(variables.counts[omitted]).all():
        fewer = _without(variables, omitted, coding)
        return model_matrix(terms, fewer, source, exposure)
    if coding.unused:
        variables.table.caution(
            f"levels= lists {some(map(repr, coding.unused), 12)}, which no observed cell has"
        )
    for name, factor in factors.items():
        check_levels(variables, used[name].column, factor.array)

    whole = pandas.DataFrame(matrix).set_axis(complete.index).drop(index=omitted)
    whole = whole.reindex(frame.index).astype(float)
    covariates = {}
    for label in _ordered_labels(formula, spec):
        name, values = formula.reveal(label), whole[label].to_numpy()
        if name in covariates:
            raise ValueError(f"two terms of the formula are named {name!r}; rename that column")
        variables.refuse(name, ~np.isfinite(values), "is not a finite number")
        covariates[name] = variables.as_grid(np.where(np.isfinite(values), values, np.nan))
    intercept = any(not term.degree for term in parsed)
    baselines = _baselines(formula, spec)
    return ModelMatrix(covariates, intercept=intercept, baselines=baselines), variables


def _evaluate(
    formula: Disguised, parsed: Any, frame: Any, coding: Coding, variables: Variables
) -> Any:
    try:
        with np.errstate(all="ignore"):
            context = _FUNCTIONS | {"C": coding}
            return parsed.get_model_matrix(frame, context=context, na_action="ignore")
    except Exception as error:
        unknown = _UNKNOWN.search(str(error))
        if unknown and f"{(name := unknown[1] or unknown[2])}(" not in formula.terms:
            raise ValueError(variables.lacking(name)) from None
        raise ValueError(f"cannot evaluate the formula: {formula.reason(error)}") from None


def _without(variables: Variables, lines: list[int], coding: Coding) -> Variables:
    lost = int((~np.isnan(variables.counts[np.unique(lines)])).sum())
    levels = dict.fromkeys(level for entries in coding.omitted for level in entries.tolist())
    variables.table.caution(
        f"the formula's levels leave out {some(map(repr, levels), 12)}, so {lost:,} "
        f"count{'s are' if lost > 1 else ' is'} taken as missing"
    )
    grid = variables.grid.astype(float)
    grid[*(index[lines] for index in variables.lines.indices)] = np.nan
    return Variables(variables.table, variables.options, grid)


def _check_size(formula: Disguised, parsed: Any, factors: Any) -> None:
    """Refuse a huge interaction before its matrix is built."""
    for term in map(str, parsed):
        crossed = factors[[name for name in factors if name in term]]
        size = math.prod(len(crossed[name].cat.categories) - 1 for name in crossed)
        if size < MOST_EFFECTS:
            continue
        # Nested factors have few combinations, and the fit drops the columns of all the others.
        few = len(crossed.drop_duplicates()) <= min(MOST_EFFECTS, len(crossed) / 2)
        if not few or size * len(crossed) > MAX_CELLS:
            raise ValueError(
                f"the term {formula.reveal(term)!r} has {size:,} effects: too many parameters, "
                f"past the limit of {MOST_EFFECTS}"
            )


class _Coded(NamedTuple):
    """A factor in one term."""

    name: str
    contrasts: Any
    levels: list[Any]
    reduced: bool
    """Whether it has one column fewer than levels."""


def _coded_factors(spec: Any, parts: Any) -> list[_Coded]:
    states = {factor.expr: state for factor, state in spec.factor_contrasts.items()}
    return [
        _Coded(scoped.factor.expr, state.contrasts, state.levels, scoped.reduced)
        for part in parts
        for scoped in part.factors
        if (state := states.get(scoped.factor.expr))
    ]


def _ordered_labels(formula: Disguised, spec: Any) -> list[str]:
    """All but the intercept's. In R, the factor that the formula names first varies fastest."""

    def first_named(factor: _Coded) -> int:
        column = STAND_IN.search(factor.name)
        return formula.terms.find(column[0]) if column else 0

    labels = []
    for term, parts, columns in spec.structure:
        crossed = _coded_factors(spec, parts)
        widths = [len(factor.levels) - factor.reduced for factor in crossed]
        order = np.arange(len(columns))
        if len(parts) == 1 and math.prod(widths) == len(columns):
            axes = sorted(range(len(crossed)), key=lambda n: first_named(crossed[n]))
            order = order.reshape(widths, order="F").transpose(axes).ravel("F")
        labels += [columns[n] for n in order if term.degree]
    return labels


def _baselines(formula: Disguised, spec: Any) -> dict[str, str]:
    from formulaic.transforms.contrasts import TreatmentContrasts

    return {
        formula.reveal(name): str(contrasts.get_drop_field(levels, reduced_rank=False))
        for term in spec.structure
        for name, contrasts, levels, reduced in _coded_factors(spec, term.scoped_terms)
        if reduced and isinstance(contrasts, TreatmentContrasts)
    }
