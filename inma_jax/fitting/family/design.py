"""From users' covariates, exposure and trend to a checked and well-scaled `Mean`."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from inma_jax._core.checks import as_int, float_dtype, is_traced
from inma_jax.data.grids import Grid, host_array
from inma_jax.fitting.family.mean import INTERCEPT, Mean, Regression

LARGEST_DEGREE, MOST_EFFECTS = 6, 500
_COLLINEAR = 1e-6


def make_mean(grids: Grid, covariates: Any, exposure: Any, trend: Any) -> Mean:
    """Leading axes of the covariates or the exposure give a batch of means, one for each grid."""
    batch, shape = grids.values.shape[:-3], grids.values.shape[-2:]
    degree = as_int("trend", trend)
    if degree > LARGEST_DEGREE:
        raise ValueError(f"trend must be a degree of at most {LARGEST_DEGREE}, but is {degree}")
    named = _named_grids(covariates, batch, shape)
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
    return _regression(named, exposure, degree, grids)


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


def refuse_empty_groups(mean: Mean, grids: Grid) -> None:
    """Raise if the cells with a count above 0 leave an effect open, which then has no root."""
    if not isinstance(mean, Regression):
        return
    values, observed = np.asarray(grids.values), _observed(grids).any(axis=0)
    if np.ptp(values[np.asarray(grids.mask)]) == 0:
        return
    columns, transform = (np.asarray(x, float) for x in (mean.columns, mean.transform))
    positive = columns[:, (values > 0).any(axis=0)]
    spread, directions = np.linalg.eigh(positive @ positive.T)
    if spread[0] < 1e-9 * spread[-1]:
        covariates = np.linalg.solve(transform.T, columns[:, observed])
        sizes = abs(transform @ directions[:, 0]) * covariates.std(axis=1)
        names = [name for name, size in zip(mean.names, sizes, strict=True) if size > 1e-3]
        raise ValueError(
            f"every count is 0 in a group of cells that {_listed(names)} sets apart, so the "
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
    if (cells := int(observed.sum(axis=(-3, -2, -1)).max())) < 2 * (len(named) + 1):
        raise ValueError(
            f"{len(named) + 1} effects are too many parameters for {cells} observed cells, which "
            f"can bear {cells // 2}"
        )


def _regression(named: dict[str, Any], exposure: Any, degree: int, grids: Grid) -> Regression:
    traced = is_traced((named, exposure))
    xp: Any = jnp if traced else np
    exposure, *values = xp.broadcast_arrays(exposure, xp.ones_like(exposure), *named.values())
    raw = xp.stack(values, axis=-3)
    known = xp.isfinite(raw).all(axis=-3) & (exposure >= 0)
    raw = xp.where(known[..., None, :, :], raw, 0)
    used = known
    if not is_traced(grids.observed):
        seen = _observed(grids)
        used = known & seen.any(axis=tuple(range(seen.ndim - 2))).reshape(1, -1).reshape(
            *[1] * (known.ndim - 2), *seen.shape[-2:]
        )
    names = (INTERCEPT, *named)
    columns, transform = _standardised(xp, raw, used)
    if not traced:
        columns, transform = _whitened(columns, transform, used, names)
    positive = exposure > 0
    offset = xp.where(positive, xp.log(xp.where(positive, exposure, 1)), -np.inf)
    leaves = {
        "offset": offset,
        "columns": xp.where(known[..., None, :, :], columns, 0),
        "known": known,
        "transform": xp.broadcast_to(transform, (*known.shape[:-2], *transform.shape)),
    }
    floats = {name: leaf.astype(float_dtype()) for name, leaf in leaves.items()}
    return Regression.unchecked(**floats, names=names, degree=degree)


def _standardised(xp: Any, raw: Any, used: Any) -> tuple[Any, Any]:
    """Each covariate centred and scaled, before its digits are lost to float32."""
    rest = xp.moveaxis(lax.stop_gradient(raw) if xp is jnp else raw, -3, 0)[1:]
    rest, weights = (
        rest.reshape(len(rest), used.size),
        used.reshape(1, -1) / xp.maximum(used.sum(), 1),
    )
    # Measured from one of its own values, a constant is exactly 0.
    first = rest[:, xp.argmax(used)]
    centre = first + xp.sum((rest - first[:, None]) * weights, axis=1)
    scale = xp.sqrt(xp.sum((rest - centre[:, None]) ** 2 * weights, axis=1))
    scale = xp.concatenate([xp.ones(1), xp.where(scale > 0, scale, np.nan)])
    centre = xp.concatenate([xp.zeros(1), centre])
    to_cells = (*[1] * (raw.ndim - 3), -1, 1, 1)
    columns = (raw - centre.reshape(to_cells)) / scale.reshape(to_cells)
    identity = xp.eye(len(scale))
    return columns, (identity - identity[:, :1] * centre[None]) / scale[None]


def _whitened(
    columns: np.ndarray, transform: np.ndarray, used: np.ndarray, names: tuple[str, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal columns, each a combination of the earlier covariates and its own."""
    if (constant := np.isnan(np.diagonal(transform))).any():
        raise ValueError(
            f"the covariate {names[constant.argmax()]!r} is constant over the observed cells, so "
            "its effect cannot be told from the intercept"
        )
    stacked = np.moveaxis(columns, -3, -1)
    root = np.linalg.qr(stacked[used], mode="r") / np.sqrt(used.sum())
    if (dependent := abs(np.diagonal(root)) < _COLLINEAR).any():
        last = int(dependent.argmax())
        weights = np.linalg.solve(root[:last, :last], root[:last, last])
        others = [name for name, w in zip(names, weights, strict=False) if abs(w) > 1e-4]
        raise ValueError(
            f"the covariate {names[last]!r} is collinear with {_listed(others)} over the observed "
            "cells, so their effects cannot be told apart; leave one out"
        )
    mixing = np.linalg.inv(root * np.sign(np.diagonal(root))[:, None])
    return np.moveaxis(stacked @ mixing, -1, -3), transform @ mixing


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:8])) + ", ..." * (len(names) > 8)
