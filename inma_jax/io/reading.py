"""Reading a grid from a file or a data frame. Nothing here imports JAX."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from inma_jax.io.arrays import array_grid, frame_table, read_npy
from inma_jax.io.cell_lines import find_header, read_cell_lines
from inma_jax.io.delimited import read_text
from inma_jax.io.matrix import read_matrix
from inma_jax.io.options import Options, option
from inma_jax.io.outline import is_header, outline
from inma_jax.io.spelling import LARGEST_COUNT
from inma_jax.io.table import MAX_BYTES, Table
from inma_jax.io.workbook import read_workbook

_OTHER_FORMATS = {
    (b"\xd0\xcf\x11\xe0",): "an old .xls workbook, or one with a password",
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ"): "compressed, or an R data file",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, and nothing is unpickled",
    (b"PAR1", b"ARROW1", b"\x89HDF", b"CDF\x01", b"CDF\x02", b"MATLAB 5"): "a binary data file",
    (b"%PDF", b"\x89PNG", b"\xff\xd8\xff", b"{\\rtf"): "a document or a picture",
    (b"<?xml", b"<html", b"<!DOCTYPE"): "a web page or XML",
}


class Reading(NamedTuple):
    grid: np.ndarray
    account: str
    """A sentence or two on how the file was read."""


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
) -> np.ndarray:
    """The grid in delimited text, a ``.npy`` file, an Excel workbook or a data frame.

    The table is a matrix, with or without names, or has one line a cell. The result holds
    integers, or floats with NaN where cells are missing. A clear file needs no option. An
    ambiguous one raises a ValueError that names the line and the option that settles it.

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

    >>> path = getfixture("tmp_path") / "plots.csv"
    >>> _ = path.write_text("Row;Col;Count\\n1;1;3\\n1;2;0\\n2;2;5\\n")
    >>> inma.read_grid(path)
    array([[ 3.,  0.],
           [nan,  5.]])
    """
    keywords = dict(locals())
    return read_and_explain(keywords.pop("path"), **keywords).grid


def read_and_explain(source: Any, **keywords: Any) -> Reading:
    """`read_grid`, with an account of how the file was read for a command to print."""
    options = Options(**keywords)
    is_file = isinstance(source, str | os.PathLike)
    name = os.fspath(source) if is_file else "the data"
    try:
        content = _open(Path(source).expanduser(), options) if is_file else source
        if not is_file and hasattr(source, "columns"):
            content = frame_table(source)
            options = dataclasses.replace(options, header=True)
        if isinstance(content, Table):
            grid, layout = _read_table(content, options)
            how, notes = f"{content.form}, {layout}", list(dict.fromkeys(content.notes))
        elif options.named_columns or options.header or options.row_names or options.skip:
            raise ValueError("an array is the grid itself, with no names or columns to choose")
        else:
            grid, how, notes = array_grid(content, options), "an array", []
        if np.isnan(grid).all():
            raise ValueError("there are no numbers in it")
    except ValueError as error:
        raise ValueError(f"cannot read {name}: {error}") from None

    absent = int(np.isnan(grid).sum())
    if not absent and (grid == np.floor(grid)).all() and np.abs(grid).max() <= LARGEST_COUNT:
        grid = grid.astype(np.int64)
    size = f"{grid.shape[0]} × {grid.shape[1]} cells" + f", {absent:,} missing" * bool(absent)
    remarks = "; ".join(notes)
    remarks = f" {remarks[:1].upper()}{remarks[1:]}." * bool(notes)
    return Reading(grid, f"Read {name} as {how}: {size}.{remarks}")


def _open(path: Path, options: Options) -> Table | np.ndarray:
    """The file's content, whose format is told by its first bytes and not by its name."""
    if path.is_dir():
        raise ValueError("it is a folder")
    with path.open("rb") as file:
        # A pipe has no size to look at.
        too_large = os.fstat(file.fileno()).st_size > MAX_BYTES
        data = b"" if too_large else file.read(MAX_BYTES + 1)
    if too_large or len(data) > MAX_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_BYTES:,} bytes")
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, options)
    for starts, kind in _OTHER_FORMATS.items():
        if data.startswith(starts):
            raise ValueError(f"it is {kind}. Save the grid as .csv, .xlsx or .npy")
    if options.sheet is not None:
        raise ValueError(f"{option('sheet')} is for workbooks, and this is not one")
    return read_npy(data) if data.startswith(b"\x93NUMPY") else read_text(data, options)


def _read_table(table: Table, options: Options) -> tuple[np.ndarray, str]:
    header = None if options.layout == "matrix" else find_header(table, options)
    if header is not None:
        table.note_skipped("a title", [r for r in table.rows if r.line < header.line and r.filled])
        rows = [row for row in table.rows if row.line > header.line]
        return read_cell_lines(table, header, rows, options)
    if options.layout != "cells" and not options.named_columns:
        return read_matrix(table, options)
    rows, width = outline(table, options)
    rows = [row for row in rows if row.filled]
    if is_header(rows[0], width, options) if options.header is None else options.header:
        return read_cell_lines(table, rows[0], rows[1:], options)
    return read_cell_lines(table, None, rows, options)
