"""From a formula and a table with one line a cell to counts and covariates.

A formula is code, and comes only from the caller. Nothing in the table is evaluated: a column is
looked up by its name, and its entries become numbers or the levels of a factor.
"""

import inspect
import re
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from inma_jax.io.grid.reading import Reading, read_and_explain, read_grid
from inma_jax.io.grid.variables import Variables

if TYPE_CHECKING:
    from inma_jax.fitting.results import Fit

_RESPONSE = re.compile(r"\s*(?:`([^`]+)`|([^`~()+*:|]+?))\s*~(.*)", re.DOTALL)
_MOST_LEVELS = 500


class Regressors(NamedTuple):
    reading: Reading
    covariates: dict[str, np.ndarray]
    exposure: Any


def fit_table(formula: str, source: Any, *, exposure: Any = None, **options: Any) -> "Fit":
    """`fit` with covariates from a file or a data frame with one line a cell.

    Args:
        formula: such as ``"y ~ spray * lead + log(water)"``, in formulaic's notation, which is
            close to R's. The left side names the counts. Text columns are factors, whose first
            level in sorted order is the baseline; ``C(block)`` makes numbers a factor. Put an
            odd name in backticks. A formula is run as code, so never take one from a file.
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
        warnings.warn(caution, stacklevel=2)
    covariates |= options.pop("covariates", None) or {}
    return fit(reading.grid, covariates=covariates, exposure=exposure, **options)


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
    if isinstance(exposure, str):
        values = reading.variables.values(exposure)
        if not isinstance(values, np.ndarray):
            raise ValueError(f"the exposure {exposure!r} must be a column of numbers, but is text")
        _refuse_lines(reading, exposure, ~(values > 0), "must be above 0, as an exposure")
        exposure = reading.variables.as_grid(values)
    covariates = {} if terms == "1" else _covariates(terms, reading, source)
    return Regressors(reading, covariates, exposure)


def _covariates(terms: str, reading: Reading, source: Any) -> dict[str, np.ndarray]:
    import formulaic
    import pandas

    if re.search(r"\boffset\(", terms):
        raise ValueError("in place of offset(log(n)) in the formula, give n as the exposure")
    try:
        parsed = formulaic.Formula(terms)
        used = sorted(parsed.required_variables)
    except Exception as error:
        raise ValueError(f"cannot read the formula: {_first_line(error)}") from None
    if not isinstance(parsed, formulaic.SimpleFormula) or "1" not in map(str, parsed):
        raise ValueError("the formula must have one right side, and keep its intercept")
    variables, columns = reading.variables, {}
    for name in map(str, used):
        columns[name] = values = _typed(variables, name, source)
        _refuse_lines(reading, name, pandas.isna(values), "is missing")
        if isinstance(values, pandas.Categorical):
            _check_levels(reading, name, values)
    frame = pandas.DataFrame(columns, index=range(len(variables.lines.rows)))
    try:
        with np.errstate(all="ignore"):
            matrix = parsed.get_model_matrix(frame.dropna(), context={}, na_action="ignore")
    except Exception as error:
        raise ValueError(f"cannot evaluate the formula: {_first_line(error)}") from None
    whole = pandas.DataFrame(matrix).reindex(frame.index)
    names = list(whole.columns)[1:]
    return {str(name): variables.as_grid(whole[name].to_numpy(float)) for name in names}


def _typed(variables: Variables, name: str, source: Any) -> Any:
    """Floats, or a factor. A data frame's own factor keeps its order of levels."""
    import pandas

    own = source[name] if isinstance(source, pandas.DataFrame) and name in source.columns else None
    if isinstance(getattr(own, "dtype", None), pandas.CategoricalDtype):
        lines = [row.line - 1 for row in variables.lines.rows]
        return pandas.Categorical(own.iloc[lines]).remove_unused_categories()  # type: ignore[union-attr]
    values = variables.values(name)
    return values if isinstance(values, np.ndarray) else pandas.Categorical(values)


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
    levels, counts = list(factor.categories), _counts(reading)
    if len(levels) == 1:
        raise ValueError(f"the column {name!r} is constant: its one level is {levels[0]!r}")
    if len(levels) > _MOST_LEVELS:
        raise ValueError(
            f"the column {name!r} has {len(levels):,} levels: too many parameters, past the "
            f"limit of {_MOST_LEVELS}"
        )
    for code, level in enumerate(levels):
        own = counts[factor.codes == code]
        if not (own > 0).any():
            has = "no observed count" if np.isnan(own).all() else "only zeros"
            raise ValueError(
                f"the level {level!r} of the column {name!r} has {has}, so its effect has no "
                "finite estimate; merge it with another level, or leave its lines out"
            )


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]
