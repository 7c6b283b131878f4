"""From a formula and a table with one line a cell to counts and covariates.

A formula is code, and comes only from the caller. Nothing in the table is evaluated: a column is
looked up by its name, and its entries become numbers or the levels of a factor.
"""

import inspect
import math
import re
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from inma_jax._core.caution import warn
from inma_jax.io.formula_names import Disguised, Use, disguise
from inma_jax.io.grid.reading import Reading, read_and_explain, read_grid

if TYPE_CHECKING:
    from inma_jax.fitting.results import Fit

_RESPONSE = re.compile(r"\s*(?:`([^`]+)`|([^`~()+*:|]+?))\s*~(.*)", re.DOTALL)
_UNKNOWN = re.compile(r"`([^`]+)` is not present|name '(.+?)' is not defined")
_MOST_EFFECTS = 500


class Regressors(NamedTuple):
    reading: Reading
    covariates: dict[str, np.ndarray]
    exposure: Any


def fit_table(formula: str, source: Any, *, exposure: Any = None, **options: Any) -> "Fit":
    """`fit` with covariates from a file or a data frame with one line a cell.

    Args:
        formula: such as ``"y ~ spray * lead + log(water)"``, in formulaic's notation, which is
            close to R's. The left side names the counts. Text columns are factors, whose first
            level in sorted order is the baseline; ``C(block)`` makes numbers a factor. A dot
            stands for all columns but the coordinates, the counts and the exposure. Put an odd
            name in backticks. A formula is run as code, so never take one from a file.
        source: as for `read_grid`.
        exposure: the name of a column, or a grid.
        options: those of `read_grid` and of `fit`.

    >>> import pandas
    >>> plots = pandas.DataFrame({"row": [1, 1, 2, 2], "col": [1, 2, 1, 2], "y": [9, 3, 11, 2]})
    >>> result = inma.fit_table("y ~ spray", plots.assign(spray=list("NYNY")), order=(0, 0))
    >>> result.effect_table().rate_ratio
    {'intercept': 10.0, 'spray[T.Y]': 0.25}
    """
    from inma_jax.fitting.grid_fits import fit

    names = inspect.signature(read_grid).parameters
    how = {name: options.pop(name) for name in list(options) if name in names}
    reading, covariates, exposure = read_regressors(formula, source, exposure, **how)
    for caution in reading.cautions:
        warn(caution)
    further = options.pop("covariates", None) or {}
    if twice := covariates.keys() & further:
        raise ValueError(f"{twice.pop()!r} is both in the formula and among the covariates")
    return fit(reading.grid, covariates=covariates | dict(further), exposure=exposure, **options)


def read_regressors(formula: str | None, source: Any, exposure: Any, **how: Any) -> Regressors:
    terms = "1"
    if formula is not None:
        if not (isinstance(formula, str) and (parts := _RESPONSE.fullmatch(formula))):
            raise ValueError(
                "formula must name the column of counts, then ~, then the covariates, as in "
                f"'y ~ spray * lead', not {formula!r}"
            )
        response, terms = parts[1] or parts[2], parts[3].strip()
        if how.setdefault("value", response) not in (response, None):
            raise ValueError(f"the formula counts {response!r}, but value is {how['value']!r}")
        how["value"] = response
    reading = read_and_explain(source, **how)
    exposed = exposure if isinstance(exposure, str) else None
    if exposed is not None:
        values = reading.variables.values(exposed)
        if not isinstance(values, np.ndarray):
            raise ValueError(f"the exposure {exposed!r} must be a column of numbers, but is text")
        _refuse_lines(reading, exposed, ~(values > 0), "must be above 0, as an exposure")
        exposure = reading.variables.as_grid(values)
    covariates = {} if terms == "1" else _covariates(terms, reading, source, exposed)
    return Regressors(reading, covariates, exposure)


def _covariates(
    terms: str, reading: Reading, source: Any, exposure: str | None
) -> dict[str, np.ndarray]:
    import pandas

    variables = reading.variables
    formula = disguise(
        terms, variables.lines.names, lambda: [n for n in variables.others() if n != exposure]
    )
    parsed = _parsed(formula)
    needed = {name for name in formula.uses if name in str(parsed)}
    frame = pandas.DataFrame(
        {
            name: _typed(reading, use, source)
            for name, use in formula.uses.items()
            if name in needed
        },
        index=range(len(variables.lines.rows)),
    )
    _check_size(formula, parsed, frame)
    try:
        with np.errstate(all="ignore"):
            context = {"sqrt": np.sqrt}
            matrix = parsed.get_model_matrix(frame.dropna(), context=context, na_action="ignore")
        whole = pandas.DataFrame(matrix).reindex(frame.index).astype(float)
    except Exception as error:
        unknown = _UNKNOWN.search(str(error))
        if unknown and f"{(name := unknown[1] or unknown[2])}(" not in formula.terms:
            raise ValueError(variables.lacking(name)) from None
        raise ValueError(f"cannot evaluate the formula: {_reason(formula, error)}") from None
    covariates = {}
    for label, column in list(whole.items())[1:]:
        name, values = formula.reveal(str(label)), column.to_numpy()
        if name in covariates:
            raise ValueError(f"two terms of the formula are named {name!r}; rename that column")
        _refuse_lines(reading, name, ~np.isfinite(values), "is not a finite number")
        covariates[name] = variables.as_grid(np.where(np.isfinite(values), values, np.nan))
    return covariates


def _parsed(formula: Disguised) -> Any:
    import formulaic

    if re.search(r"\boffset\(", formula.terms):
        raise ValueError("in place of offset(log(n)) in the formula, give n as the exposure")
    try:
        parsed = formulaic.Formula(formula.terms)
    except Exception as error:
        raise ValueError(f"cannot read the formula: {_reason(formula, error)}") from None
    if not isinstance(parsed, formulaic.SimpleFormula) or "1" not in map(str, parsed):
        raise ValueError("the formula must have one right side, and keep its intercept")
    return parsed


def _typed(reading: Reading, use: Use, source: Any) -> Any:
    """Floats, or a factor. A data frame's own factor keeps its order of levels."""
    import pandas

    name, variables = use.column, reading.variables
    if name == variables.options.value:
        raise ValueError(f"the column {name!r} holds the counts, so it cannot be a covariate too")
    values = variables.values(name, mixed=use.as_factor)
    own = source[name] if isinstance(source, pandas.DataFrame) and name in source.columns else None
    if own is not None and isinstance(own.dtype, pandas.CategoricalDtype):
        values = pandas.Categorical(own.iloc[[row.line - 1 for row in variables.lines.rows]])
    _refuse_lines(reading, name, pandas.isna(values), "is missing")
    if isinstance(values, np.ndarray) and not use.as_factor:
        return values
    factor = pandas.Categorical(values)
    # A level with no observed count has no effect to estimate, so its cells lack a covariate.
    unseen = factor.categories.difference(factor[~np.isnan(_counts(reading))], sort=False)
    factor = factor.set_categories(factor.categories.drop(unseen))
    if isinstance(values, np.ndarray) and all(x.is_integer() for x in factor.categories):
        factor = factor.rename_categories(int)
    _check_levels(reading, name, factor)
    return factor


def _check_size(formula: Disguised, parsed: Any, frame: Any) -> None:
    """Refuse a huge interaction before its matrix is built."""
    factors = frame.select_dtypes("category")
    for term in map(str, parsed):
        size = math.prod(len(factors[n].cat.categories) - 1 for n in factors if n in term)
        if size >= _MOST_EFFECTS:
            raise ValueError(
                f"the term {formula.reveal(term)!r} has {size:,} effects: too many parameters, "
                f"past the limit of {_MOST_EFFECTS}"
            )


def _counts(reading: Reading) -> np.ndarray:
    return reading.grid[*reading.variables.lines.indices]


def _refuse_lines(reading: Reading, name: str, bad: np.ndarray, complaint: str) -> None:
    if (bad := bad & ~np.isnan(_counts(reading))).any():
        place, more = reading.variables.place(int(bad.argmax()), name), int(bad.sum()) - 1
        raise ValueError(
            f"{place} {complaint}, under an observed count"
            + f" (as on {more:,} more)" * bool(more)
            + "; fill it in, or mark that count as missing"
        )


def _check_levels(reading: Reading, name: str, factor: Any) -> None:
    levels, counts = factor.categories.tolist(), _counts(reading)
    if len(levels) == 1:
        raise ValueError(f"the column {name!r} is constant: its one level is {levels[0]!r}")
    if len(levels) > _MOST_EFFECTS:
        raise ValueError(
            f"the column {name!r} has {len(levels):,} levels: too many parameters, past the "
            f"limit of {_MOST_EFFECTS}"
        )
    for code, level in enumerate(levels):
        if not (counts[factor.codes == code] > 0).any():
            raise ValueError(
                f"the level {level!r} of the column {name!r} has only zeros, so its effect has no "
                "finite estimate; merge it with another level, or leave its lines out"
            )


def _reason(formula: Disguised, error: Exception) -> str:
    return formula.reveal(str(error).strip().partition("\n")[0])
