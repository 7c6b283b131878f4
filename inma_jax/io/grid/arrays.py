"""Grids that are arrays already, and data frames as tables."""

import io
import math
from typing import Any

import numpy as np

from inma_jax.io.grid.options import Options
from inma_jax.io.grid.spelling import LARGEST_COUNT, number, value_fault
from inma_jax.io.grid.table import Row, Table, as_text, check_size


def read_npy(data: bytes) -> np.ndarray:
    """The array of a ``.npy`` file, whose header is checked before anything is allocated."""
    stream, npy = io.BytesIO(data), np.lib.format
    try:
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    except Exception as error:  # The header is Python text, whose parser raises many kinds.
        raise ValueError(f"the .npy file is damaged: {error}") from None
    if dtype.hasobject:
        raise ValueError("it holds Python objects, and nothing is unpickled. Save plain numbers")
    check_size(math.prod(shape), f"the array has shape {shape}")
    if len(data) - stream.tell() != math.prod(shape) * dtype.itemsize:
        raise ValueError(f"the .npy file is damaged: its length does not fit the shape {shape}")
    return np.load(io.BytesIO(data), allow_pickle=False)


def array_grid(source: Any, options: Options) -> np.ndarray:
    """One checked grid of floats from an array, a masked array or nested lists."""
    try:
        array = np.ma.asarray(source if isinstance(source, list | tuple) else np.asanyarray(source))
        if array.dtype.kind not in "biufO" or array.ndim == 0:
            raise TypeError(f"it is {type(source).__name__} of type {array.dtype}")
        grid = np.array(np.ma.filled(array.astype(float), np.nan), ndmin=2)
    except (TypeError, ValueError) as error:
        raise ValueError(f"a grid must be a regular array of real numbers: {error}") from None
    if math.prod(grid.shape[:-2]) != 1:
        raise ValueError(
            f"the array has shape {grid.shape}, so it is not one grid. Take one, as in "
            "numpy.load(path)[0], or pass the whole array to a function that takes replicates"
        )
    check_size(grid.size, f"the array has shape {grid.shape}")
    grid = grid.reshape(grid.shape[-2:])
    for code in map(number, options.missing):
        grid[grid == code] = np.nan
    bad = np.isinf(grid)
    if options.counts:
        bad |= (grid < 0) | (grid > np.floor(grid)) | (grid > LARGEST_COUNT)
    if bad.any():
        s, t = np.argwhere(bad)[0]
        value = float(grid[s, t])
        raise ValueError(f"index [{s}, {t}] holds {value}, {value_fault(value, options.counts)}")
    return grid


def frame_table(frame: Any) -> Table:
    """A pandas or polars frame, with its labels as a header and its index as first columns."""
    labels = list(frame.columns)
    check_size(len(frame) * len(labels) / 4, f"the frame has shape {frame.shape}, far")
    names = [as_text(label[-1] if isinstance(label, tuple) else label) for label in labels]
    if hasattr(frame, "iloc"):
        columns = [frame.iloc[:, n].tolist() for n in range(len(labels))]
        index = frame.index
        if any(index.names) or index.tolist() != list(range(len(frame))):
            names[:0] = map(as_text, index.names) if index.nlevels > 1 else [""]
            columns[:0] = (index.get_level_values(n).tolist() for n in range(index.nlevels))
    else:
        columns = [list(frame[label]) for label in labels]
    records = enumerate(zip(*columns, strict=True), 1)
    rows = [Row(n, [as_text(value) or "nan" for value in record]) for n, record in records]
    return Table([Row(0, names), *rows], "a data frame", unit="row", bare=True)


def points_table(source: Any) -> Table:
    """An array with one row a point."""
    points = array_grid(source, Options(counts=False))
    if points.shape[1] > 3:
        raise ValueError(f"with bin, an array has a row of x, y for each point, not {points.shape}")
    rows = [Row(n, list(map(as_text, point))) for n, point in enumerate(points.tolist())]
    return Table(rows, "an array", unit="row", bare=True)
