"""A sheet of an Excel workbook as a table."""

import contextlib
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from inma_jax.io.grid.options import Options, option
from inma_jax.io.grid.spelling import number
from inma_jax.io.grid.table import (
    MAX_BYTES,
    MAX_CELLS,
    Merged,
    Row,
    Table,
    as_text,
    check_size,
    some,
)


def read_workbook(data: bytes, options: Options) -> Table:
    with _library_errors():
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
    names = {member.filename for member in members}
    if "content.xml" in names or "xl/workbook.bin" in names:
        raise ValueError("OpenDocument and .xlsb workbooks are not read. Save it as .xlsx or .csv")
    if "[Content_Types].xml" not in names:
        raise ValueError(
            "this is a zip or .npz archive. Unpack it, or save one grid with numpy.save"
        )
    if sum(member.file_size for member in members) > 4 * MAX_BYTES:
        raise ValueError(f"the workbook unpacks to more than the limit of {4 * MAX_BYTES:,} bytes")

    with _library_errors():
        import openpyxl

        # The first holds the stored results, and the second shows where there are formulas.
        results, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=stored)
            for stored in (True, False)
        )
    title = _choose_sheet(results.worksheets, options.sheet)
    rows = [Row(line, cells) for line, cells in _rows(results[title], formulas[title]) if cells]
    rows = [row for row in rows if row.line > options.skip]
    if rows:
        by_line = {row.line: row.cells for row in rows}
        width, lines = max(map(len, by_line.values())), range(rows[0].line, rows[-1].line + 1)
        check_size(
            width * len(lines),
            f"sheet {title!r} reaches row {lines[-1]:,} and column {width:,}",
        )
        rows = [Row(line, (by_line.get(line, []) + [""] * width)[:width]) for line in lines]
    areas = _merged_areas(results[title]) if rows else []
    _mark_merged(rows, areas)
    return Table(rows, f"sheet {title!r} of a workbook", unit="row", merged=bool(areas))


def _merged_areas(sheet: Any) -> list[Any]:
    """openpyxl lists them only in the mode that makes an object for each cell that they cover."""
    from openpyxl.worksheet.cell_range import CellRange

    with _library_errors(), sheet._get_source() as source:
        found = re.findall(rb"""<(?:\w+:)?mergeCell\s+ref=["']([^"']+)""", source.read())
        return [CellRange(area.decode()) for area in found]


def _mark_merged(rows: list[Row], areas: list[Any]) -> None:
    covered = 0
    for area in areas:
        top, left = area.min_row - rows[0].line, area.min_col - 1
        if not (0 <= top < len(rows) and left < len(rows[0].cells)):
            continue
        blank = Merged()
        blank.area, blank.shown = area.coord, rows[top].cells[left]
        for row in rows[top : top + area.size["rows"]]:
            start, end = left + (row is rows[top]), min(area.max_col, len(row.cells))
            row.cells[start:end] = [blank] * (end - start)
            check_size(covered := covered + end - left, "the merged cells overlap")


@contextlib.contextmanager
def _library_errors() -> Iterator[None]:
    """openpyxl warns of styles that it drops, and a damaged file can raise almost anything."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except (ImportError, MemoryError):
            raise
        except Exception as error:
            raise ValueError(f"the workbook is damaged, or is no workbook: {error}") from None


def _choose_sheet(sheets: list[Any], wanted: str | int | None) -> str:
    titles = [sheet.title for sheet in sheets]
    if wanted is not None:
        matches = [title for title in titles if title.casefold() == str(wanted).casefold()]
        matches += [title for n, title in enumerate(titles, 1) if str(n) == str(wanted)]
        if not matches:
            raise ValueError(f"{option('sheet', wanted)} is none of the sheets: {some(titles, 20)}")
        return matches[0]
    used = [sheet for sheet in sheets if _has_numbers(sheet)]
    used = [sheet for sheet in used if sheet.sheet_state == "visible"] or used
    if len(used) > 1:
        raise ValueError(
            f"several sheets hold numbers ({some((sheet.title for sheet in used), 20)}). Choose "
            f"one, as in {option('sheet', used[0].title)}"
        )
    return (used or sheets)[0].title


def _has_numbers(sheet: Any) -> bool:
    with _library_errors():
        sheet.reset_dimensions()  # Some writers state a wrong extent.
        values = (value for row in sheet.values for value in row if value is not None)
        return any(number(as_text(value)) is not None for value in values)


def _rows(results: Any, formulas: Any) -> list[tuple[int, list[str]]]:
    rows, size = [], 0
    with _library_errors():
        results.reset_dimensions()
        formulas.reset_dimensions()
        for line, (stored, typed) in enumerate(zip(results.rows, formulas.rows, strict=True), 1):
            if (size := size + len(stored)) > MAX_CELLS:
                break
            cells = list(map(_text, stored, typed))
            while cells and not cells[-1]:
                cells.pop()
            rows.append((line, cells))
    check_size(size, f"sheet {results.title!r} goes on")
    return rows


def _text(stored: Any, typed: Any) -> str:
    # A formula whose result is empty text has the type "str", and is a missing cell.
    if typed.data_type == "f" and stored.value is None and stored.data_type != "str":
        return typed.value if isinstance(typed.value, str) else "=..."
    return as_text(stored.value)
