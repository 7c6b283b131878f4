"""Reading a grid from a file or a data frame. Nothing here imports JAX."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from inma_jax._core.caution import warn
from inma_jax.data.lattice import STAGGERED, is_staggered
from inma_jax.io.grid.arrays import array_grid, frame_table, points_table, read_npy
from inma_jax.io.grid.cell_lines import find_header, read_cell_lines
from inma_jax.io.grid.decoding import decode
from inma_jax.io.grid.delimited import read_text
from inma_jax.io.grid.layouts import has_cell_lines
from inma_jax.io.grid.matrix import read_matrix
from inma_jax.io.grid.options import Options, option
from inma_jax.io.grid.outline import is_header, outline
from inma_jax.io.grid.presence import spell_matrix_in_digits
from inma_jax.io.grid.raster import read_raster
from inma_jax.io.grid.spelling import LARGEST_COUNT
from inma_jax.io.grid.table import MAX_BYTES, Table
from inma_jax.io.grid.variables import Variables
from inma_jax.io.grid.workbook import read_workbook

_OTHER_FORMATS = {
    (b"\xd0\xcf\x11\xe0",): "an old .xls workbook, or one with a password",
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ"): "compressed, or an R data file",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, and nothing is unpickled",
    (b"PAR1", b"ARROW1", b"\x89HDF", b"CDF\x01", b"CDF\x02", b"MATLAB 5"): "a binary data file",
    (b"%PDF", b"\x89PNG", b"\xff\xd8\xff", b"{\\rtf"): "a document or a picture",
    (b"II*\0", b"MM\0*", b"DSAA"): "a TIFF or Surfer raster, and only ESRI's ASCII grid is read",
    (b"<?xml", b"<html", b"<!DOCTYPE"): "a web page or XML",
}


class Reading(NamedTuple):
    name: str
    summary: str
    variables: Variables

    @property
    def grid(self) -> np.ndarray:
        return self.variables.grid

    @property
    def account(self) -> str:
        """A sentence or two on how the file was read, with the covariates read so far."""
        remarks = "; ".join(dict.fromkeys(self.variables.table.notes))
        return self.summary + f" {remarks[:1].upper()}{remarks[1:]}." * bool(remarks)

    @property
    def cautions(self) -> tuple[str, ...]:
        """The parts of the account that put the grid in doubt."""
        cautions = dict.fromkeys(self.variables.table.cautions)
        return tuple(f"in {self.name}, {caution}" for caution in cautions)


def read_grid(
    path: Any,
    *,
    row: str | int | None = None,
    col: str | int | None = None,
    value: str | int | None = None,
    where: Mapping[Any, Any] | None = None,
    step: float | tuple[float | None, float | None] | None = None,
    layout: str | None = None,
    header: bool | None = None,
    row_names: bool | None = None,
    place_by: str | None = None,
    totals: bool | None = None,
    empty_rows: str | None = None,
    skip: int = 0,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    counts: bool = True,
    absent: float | None = None,
    bin: float | tuple[float, float] | None = None,
) -> np.ndarray:
    """The grid in delimited text, a ``.npy`` file, an Excel workbook or a data frame.

    The table is a matrix, with or without names, or has one line a cell. The result holds
    integers, or floats with NaN where cells are missing. A clear file needs no option. An
    ambiguous one raises a ValueError that names the line and the option that settles it. A
    UserWarning tells of a grid that may not be the one you meant.

    Args:
        path: a file, a data frame or an array.
        row, col, value: for one line a cell, the columns to use, by name or by number from 1.
        where: keeps the lines with these values, as in ``{"t": 1}``.
        step: the distance between neighbouring coordinates, or a pair (rows, columns).
        layout: "matrix" or "cells".
        header, row_names: whether the first row, or column, holds names.
        place_by: whether a matrix's numbered "names" place its rows and columns, or their "order".
        totals: whether a last row or column that sums the others is left out.
        empty_rows: whether to "skip" a matrix's empty rows, or take them as "missing" cells.
        skip: how many lines to pass over at the top.
        sheet: a workbook's sheet, by name or by number from 1.
        encoding, separator, decimal: how text is written. `separator` may be "whitespace".
        missing: further spellings of a missing value, such as -999.
        counts: False admits negative and fractional values.
        absent: the count of a cell with no line. It is missing by default, and 0 with `bin`.
        bin: for one line a point, the side of the squares in which to count the points, or a
            pair (rows, columns). Edges are multiples of it. With `value`, that column is summed.

    >>> from pathlib import Path
    >>> _ = Path("plots.csv").write_text("Row;Col;Count\\n1;1;3\\n1;2;0\\n2;2;5\\n")
    >>> inma.read_grid("plots.csv")
    array([[ 3.,  0.],
           [nan,  5.]])
    """
    keywords = dict(locals())
    reading = read_and_explain(keywords.pop("path"), **keywords)
    for caution in reading.cautions:
        warn(caution)
    return reading.grid


def read_and_explain(source: Any, **keywords: Any) -> Reading:
    """`read_grid`, with an account of how the file was read for a command to print."""
    options = Options(**keywords)
    is_file = isinstance(source, str | os.PathLike)
    name = os.fspath(source) if is_file else "the data"
    try:
        grid, table = _read_file(source, options) if is_file else _read_object(source, options)
        if np.isnan(grid).all():
            raise ValueError("there are no numbers in it")
    except ValueError as error:
        raise ValueError(f"cannot read {name}: {error}") from None

    absent = int(np.isnan(grid).sum())
    if not absent and (grid == np.floor(grid)).all() and np.abs(grid).max() <= LARGEST_COUNT:
        grid = grid.astype(np.int64)
    size = f"{grid.shape[0]} × {grid.shape[1]} cells" + f", {absent:,} missing" * bool(absent)
    if absent and is_staggered(~np.isnan(grid)):
        table.notes.append(STAGGERED)
    summary = f"Read {name} as {table.form}: {size}."
    return Reading(name, summary, Variables(table, options, grid))


def _read_object(source: Any, options: Options) -> tuple[np.ndarray, Table]:
    if hasattr(source, "columns"):
        return _read_table(frame_table(source), dataclasses.replace(options, header=True))
    if options.bin:
        return _read_table(points_table(source), dataclasses.replace(options, header=False))
    if options.named_columns or options.header or options.row_names or options.skip:
        raise ValueError("an array is the grid itself, with no names or columns to choose")
    if options.absent is not None:
        options.refuse_cell_options("an array")
    return array_grid(source, options), Table([], "an array")


def _read_file(source: str | os.PathLike[str], options: Options) -> tuple[np.ndarray, Table]:
    """The grid in a file, whose format is told by its first bytes and not by its name."""
    path = Path(source).expanduser()
    if path.is_dir():
        raise ValueError("it is a folder")
    with path.open("rb") as file:
        # A pipe has no size to look at.
        too_large = os.fstat(file.fileno()).st_size > MAX_BYTES
        data = b"" if too_large else file.read(MAX_BYTES + 1)
    if too_large or len(data) > MAX_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_BYTES:,} bytes")
    if data.startswith(b"PK\x03\x04"):
        return _read_table(read_workbook(data, options), options)
    for starts, kind in _OTHER_FORMATS.items():
        if data.startswith(starts):
            raise ValueError(f"it is {kind}. Save the grid as .csv, .xlsx or .npy")
    if options.sheet is not None:
        raise ValueError(f"{option('sheet')} is for workbooks, and this is not one")
    if data.startswith(b"\x93NUMPY"):
        return _read_object(read_npy(data), options)
    text, encoding = decode(data, options)
    raster = read_raster(text.split("\n", options.skip)[-1], options)
    return raster or _read_table(read_text(text, encoding, options), options)


def _read_table(table: Table, options: Options) -> tuple[np.ndarray, Table]:
    grid, layout = _grid_and_layout(table, options)
    table.form += f", {layout}"
    return grid, table


def _grid_and_layout(table: Table, options: Options) -> tuple[np.ndarray, str]:
    header = None if options.layout == "matrix" else find_header(table, options)
    if header is not None:
        table.note_skipped("a title", [r for r in table.rows if r.line < header.line and r.filled])
        rows = [row for row in table.rows if row.line > header.line]
        return read_cell_lines(table, header, rows, options)
    spell_matrix_in_digits(table, options)
    span, width = outline(table, options)
    rows = [row for row in span if row.filled]
    if is_header(rows[0], width, options) if options.header is None else options.header:
        header, rows = rows[0], rows[1:]
    if options.layout == "matrix" or not has_cell_lines(table, header, rows, options):
        return read_matrix(table, span, width, options)
    return read_cell_lines(table, header, rows, options)
