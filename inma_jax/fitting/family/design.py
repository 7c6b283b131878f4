"""From users' covariates, exposure and trend to a checked and well-scaled `Mean`."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from inma_jax._core.checks import as_int, float_dtype, is_traced
from inma_jax._core.text import listed
from inma_jax.data.grids import Grid, host_array
from inma_jax.fitting.family.mean import INTERCEPT, Mean, Regression
from inma_jax.fitting.family.model_matrix import ModelMatrix
from inma_jax.fitting.family.scaling import independent_columns, scaled_columns

LARGEST_DEGREE, MOST_EFFECTS = 6, 500


def make_mean(grids: Grid, covariates: Any, exposure: Any, trend: Any) -> Mean:
    """Leading axes of the covariates or the exposure give a batch of means, one for each grid."""
    batch, shape = grids.values.shape[:-3], grids.values.shape[-2:]
    degree = as_int("trend", trend)
    if degree > LARGEST_DEGREE:
        raise ValueError(f"trend must be a degree of at most {LARGEST_DEGREE}, but is {degree}")
    named = _named_grids(covariates, batch, shape)
    is_formula = isinstance(covariates, ModelMatrix)
    if is_formula and not (covariates.intercept or named):
        raise ValueError("the formula has no term and no intercept, so there is nothing to fit")
    if clash := set(named) & {INTERCEPT, *(terms := trend_terms(shape, degree))}:
        raise ValueError(f"the name {clash.pop()!r} is taken by the fit; rename that covariate")
    named |= terms
    if exposure is not None:
        exposure = _as_cells("exposure", exposure, batch, shape, scalar=True)
        if not is_traced(exposure):
            _refuse_cells("exposure must be finite and at least 0", exposure, exposure < 0)
    if not named and exposure is None:
        return Mean.level()
    if not named and not is_traced(exposure) and 0 < exposure.min() == exposure.max():
        return Mean.level(np.log(exposure.max()))
    if len(named) >= MOST_EFFECTS:
        raise ValueError(f"there are {len(named) + 1:,} effects, past the limit of {MOST_EFFECTS}")
    exposure = np.ones(shape) if exposure is None else exposure
    if not is_traced(grids.observed):
        _check_observed_cells(named, exposure, _observed(grids))
    return _regression(named, exposure, degree, grids, covariates if is_formula else None)


def trend_terms(shape: tuple[int, ...], degree: int) -> dict[str, np.ndarray]:
    """Products of powers of the row and the column, each running from -1 to 1, lowest first."""
    if degree == 0:
        return {}
    s, t = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    terms = {}
    for total in range(1, degree + 1):
        for i, j in ((total - j, j) for j in range(total + 1)):
            if i < shape[0] and j < shape[1]:
                powers = [n + f"^{p}" * (p > 1) for n, p in (("row", i), ("col", j)) if p]
                terms[f"trend({'*'.join(powers)})"] = s**i * t**j
    return terms


def refuse_few_cells(grids: Grid, effects: int, of_window: int = 0) -> None:
    """Raise unless some grid has more observed cells than there are parameters."""
    cells = math.prod(grids.values.shape[-3:])
    if not is_traced(grids.observed):
        cells = int(_observed(grids).sum(axis=(-3, -2, -1)).max(initial=0))
    if cells <= effects + of_window:
        raise ValueError(
            f"{effects} effect{'s' * (effects > 1)}"
            + f" and {of_window} for the window" * bool(of_window)
            + f" are too many parameters for {cells} observed cells: no residual would be left"
        )


def refuse_failed_mean(mean: Mean, grids: Grid) -> None:
    """After `BAD_DATA`, raise if counts above 0 leave an effect open."""
    if not isinstance(mean, Regression):
        return
    values, observed = np.asarray(grids.values), _observed(grids).any(axis=0)
    if np.ptp(values[np.asarray(grids.mask)]) == 0:
        return
    columns, transform = (np.asarray(x, float) for x in (mean.columns, mean.transform))
    if not mean.has_constant:
        columns, transform = columns[1:], transform[:, 1:]
    positive = columns[:, (values > 0).any(axis=0)]
    spread, directions = np.linalg.eigh(positive @ positive.T)
    if spread[0] < 1e-9 * spread[-1]:
        covariates = np.linalg.solve(transform.T, columns[:, observed])
        sizes = abs(transform @ directions[:, 0]) * covariates.std(axis=1)
        names = [name for name, size in zip(mean.names, sizes, strict=True) if size > 1e-3]
        raise ValueError(
            f"every count is 0 in a group of cells that {listed(names)} sets apart, so the "
            "effect is minus infinity; merge that group with another, or leave its cells out"
        )


def _named_grids(covariates: Any, batch: tuple[int, ...], shape: tuple[int, ...]) -> dict[str, Any]:
    if covariates is None:
        return {}
    if not isinstance(covariates, Mapping) or not all(isinstance(n, str) for n in covariates):
        raise ValueError(
            "covariates must map names to numeric grids, as in {'water': z}, not "
            f"{type(covariates).__name__}"
        )
    return {n: _as_cells(f"the covariate {n!r}", z, batch, shape) for n, z in covariates.items()}


def _as_cells(
    name: str, value: Any, batch: tuple[int, ...], shape: tuple[int, ...], *, scalar: bool = False
) -> Any:
    """Floats of the grid's shape or of the batch's: float64 where concrete, with NaN if missing."""
    try:
        array: Any = jnp.asarray(value, float) if is_traced(value) else host_array(value) * 1.0
    except ValueError:
        raise ValueError(
            f"{name} must be a grid of numbers; fit_table takes factors, given as text"
        ) from None
    if scalar and array.ndim == 0:
        array = array + np.zeros(shape, array.dtype)
    if array.shape not in (shape, (*batch, *shape)):
        allowed = f"{shape}" + f" or {(*batch, *shape)}" * bool(batch)
        raise ValueError(f"{name} must have the grid's shape, {allowed}, but has {array.shape}")
    if is_traced(array):
        return array
    _refuse_cells(f"{name} must be finite, or NaN where missing", array, np.isinf(array))
    return array.astype(float)


def _observed(grids: Grid) -> np.ndarray:
    return (
        np.ones(grids.values.shape, bool) if grids.observed is None else np.asarray(grids.observed)
    )


def _refuse_cells(complaint: str, values: np.ndarray, bad: np.ndarray) -> None:
    if bad.any():
        where = np.unravel_index(bad.argmax(), bad.shape)
        value, more = np.broadcast_to(values, bad.shape)[where], int(bad.sum()) - 1
        raise ValueError(
            f"{complaint}, but is {value:g} at index {[int(i) for i in where]} (row "
            f"{where[-2] + 1}, column {where[-1] + 1})" + f", and at {more:,} more" * bool(more)
        )


def _check_observed_cells(named: dict[str, Any], exposure: Any, observed: np.ndarray) -> None:
    seen = observed.any(axis=-3)
    for name, values in named.items():
        if not is_traced(values):
            complaint = f"the covariate {name!r} must not be missing under an observed count"
            _refuse_cells(complaint, values, np.isnan(values) & seen)
    if not is_traced(exposure):
        _refuse_cells(
            "exposure must be above 0 under an observed count", exposure, ~(exposure > 0) & seen
        )


def _regression(
    named: dict[str, Any], exposure: Any, degree: int, grids: Grid, formula: ModelMatrix | None
) -> Regression:
    shape = np.broadcast_shapes(exposure.shape, *(z.shape for z in named.values()))
    known, used = _known_and_used(named, exposure, grids, shape)
    has_intercept, given = formula is None or formula.intercept, named
    if formula is not None and not is_traced(named):
        named = {name: named[name] for name in independent_columns(named, used, has_intercept)}
    elif not has_intercept:
        raise ValueError("a formula with no intercept cannot take traced covariates")
    names = (*[INTERCEPT] * has_intercept, *named)
    if not names:
        raise ValueError("each term of the formula is 0 in every observed cell")
    refuse_few_cells(grids, len(names))
    counts = None if is_traced(grids) else _per_design(np.asarray(grids.values, float), shape)
    columns, transform = scaled_columns(named, used, counts, has_intercept)
    xp: Any = jnp if is_traced((named, exposure)) else np
    exposure = xp.broadcast_to(exposure, shape)
    leaves = {
        "offset": xp.where(exposure > 0, xp.log(xp.where(exposure > 0, exposure, 1)), -np.inf),
        "columns": xp.where(known[..., None, :, :], columns, 0),
        "known": known,
        "transform": transform,
    }
    return Regression.unchecked(
        **{name: leaf.astype(float_dtype()) for name, leaf in leaves.items()},
        names=names,
        degree=degree,
        aliased=tuple(name for name in given if name not in named),
        baselines=() if formula is None else tuple(formula.baselines.items()),
        is_level=not named and xp is np and len(np.unique(exposure[used])) == 1,
    )


def _known_and_used(
    named: dict[str, Any], exposure: Any, grids: Grid, shape: tuple[int, ...]
) -> tuple[Any, np.ndarray]:
    """The cells with a mean, and those of them that are not known to be missing."""
    known = used = np.ones(shape, bool)
    if not is_traced(grids.observed):
        used = _per_design(_observed(grids), shape) > 0
    for given in (
        (exposure >= 0) & (exposure < np.inf),
        *(abs(z) < np.inf for z in named.values()),
    ):
        given = (jnp if is_traced(given) else np).broadcast_to(given, shape)
        known, used = known & given, used if is_traced(given) else used & given
    return known, used


def _per_design(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The sum over the grids that share their covariates."""
    return values.sum(axis=-3) if len(shape) > 2 else values.reshape(-1, *shape).sum(axis=0)
