"""Users' arrays, lists, masked arrays and data frames as one checked form."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax.model.checks import Requirement, enforce, float_dtype, is_traced

_COORDINATE_PAIRS = ({"row", "col"}, {"row", "column"}, {"x", "y"})
_INDEX_LABELS = {"unnamed: 0", "rownames", "index"}


class Grid(NamedTuple):
    """Fields of shape ``(..., rows, columns)``."""

    values: Array
    """Integers where the input was, else floats. A missing cell holds 0."""
    observed: Array | None
    """None where no cell can be missing, which spares the work of counting them."""

    @property
    def mask(self) -> Array:
        """`observed` as an array in every case."""
        return jnp.ones(self.values.shape, bool) if self.observed is None else self.observed


def as_grid(x: Any, *, counts: bool) -> Grid:
    """`x` as a `Grid`. NaN, None or a NumPy mask marks a missing cell.

    Concrete values must be finite, and with `counts` whole and not negative.
    """
    if isinstance(x, Grid):
        return x
    array = jnp.asarray(x) if is_traced(x) else host_array(x)
    if array.ndim < 2 or 0 in array.shape[-2:]:
        raise ValueError(
            f"x must have shape (..., rows, columns), but has shape {array.shape}; "
            "a time series is one row, x[None, :]"
        )
    if not isinstance(array, np.ndarray):
        if not jnp.issubdtype(array.dtype, jnp.floating):
            return Grid(array, None)
        return Grid(jnp.where(jnp.isnan(array), 0, array), ~jnp.isnan(array))

    observed = None
    if array.dtype.kind == "f" and (missing := np.isnan(array)).any():
        array, observed = np.where(missing, 0, array), ~missing
    _check_values(array, counts)
    if not isinstance(x, Array) or observed is not None:
        small = array.dtype.kind != "f" and np.abs(array).max(initial=0) < 2**31
        x = array.astype(np.int32 if small else float_dtype(), copy=False)
    return Grid(jnp.asarray(x), None if observed is None else jnp.asarray(observed))


def _check_values(array: np.ndarray, counts: bool) -> None:
    if array.dtype.kind == "f":
        enforce([Requirement("x", array, np.abs(array) < 1e38, "finite, or NaN where missing")])
        if counts:
            enforce([Requirement("x", array, array == np.floor(array), "whole counts")])
    if counts and array.min(initial=0) < 0:
        enforce([Requirement("x", array, array >= 0, "counts, which are never negative")])


def host_array(x: Any) -> np.ndarray:
    try:
        if hasattr(x, "columns") and hasattr(x, "to_numpy"):
            _refuse_table_of_cells(x.columns)
            x = (x.astype(float) if hasattr(x, "astype") else x).to_numpy()
        nested_masks = isinstance(x, list | tuple) and any(map(np.ma.isMaskedArray, x))
        if np.ma.isMaskedArray(x) or nested_masks:
            return np.ma.filled(np.ma.array(x).astype(float), np.nan)
        array = np.asarray(x)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        return array.astype(float) if array.dtype.kind == "O" else array
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"x must be a regular array of numbers: {error}. read_grid makes one from a file or "
            "a data frame"
        ) from None


def _refuse_table_of_cells(columns: Any) -> None:
    labels = {str(label).strip().lower() for label in columns}
    for pair in _COORDINATE_PAIRS:
        if pair <= labels and len(labels) < 24:  # Not a matrix with lettered columns.
            raise ValueError(f"its columns {sorted(pair)} look like coordinates, not counts")
    if found := labels & _INDEX_LABELS:
        raise ValueError(f"its column {found.pop()!r} looks like row names, not counts")


def as_pooled_grids(x: Any, pool: bool) -> Grid:
    """Counts of shape ``(..., pooled, rows, columns)``; with `pool`, no axis comes before those."""
    if pool and isinstance(x, list | tuple) and x and all(np.ndim(item) == 2 for item in x):
        grid = _padded([as_grid(item, counts=True) for item in x])
    else:
        grid = as_grid(x, counts=True)
    *leading, rows, columns = grid.values.shape
    shape = (math.prod(leading), rows, columns) if pool else (*leading, 1, rows, columns)
    return jax.tree.map(lambda array: array.reshape(shape), grid)


def _padded(grids: list[Grid]) -> Grid:
    """One stack, with missing cells where a grid is smaller than the largest."""
    shapes = np.array([grid.values.shape for grid in grids])
    widths = [[(0, gap) for gap in shapes.max(axis=0) - shape] for shape in shapes]

    def stack(arrays: list[Array]) -> Array:
        return jnp.stack([jnp.pad(x, width) for x, width in zip(arrays, widths, strict=True)])

    complete = (shapes == shapes[0]).all() and all(grid.observed is None for grid in grids)
    observed = None if complete else stack([grid.mask for grid in grids])
    return Grid(stack([grid.values for grid in grids]), observed)
