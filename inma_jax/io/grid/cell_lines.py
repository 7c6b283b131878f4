"""The header and the lines of a table with one line a cell or a point."""

import itertools

import numpy as np

from inma_jax.io.grid import names as usual
from inma_jax.io.grid.columns import choose_columns
from inma_jax.io.grid.coordinates import is_well
from inma_jax.io.grid.gathering import gather
from inma_jax.io.grid.layers import select
from inma_jax.io.grid.options import Options, option
from inma_jax.io.grid.spelling import caseless, is_word, number
from inma_jax.io.grid.table import HEAD, Merged, Row, Table


def find_header(table: Table, options: Options) -> Row | None:
    """The row that names the coordinates, or the columns that the user chose."""
    if options.header is False:
        return None
    wanted = {caseless(str(name).strip()) for name in options.named_columns}
    wanted = {name for name in wanted if not name.isdigit()}
    above_data = itertools.takewhile(lambda row: not _is_numbers(row), table.rows[:HEAD])
    for row in [*above_data, *filter(None, [table.comment])]:
        chosen = wanted and row.filled > 1 and wanted <= set(map(caseless, row.cells))
        if (chosen or _names_axes(row, table, options)) and _fits_below(row, table):
            return row
    return None


def _names_axes(row: Row, table: Table, options: Options) -> bool:
    below = [other for other in table.rows[: 2 * HEAD] if other.line > row.line and other.filled]
    if row.filled == 2 and usual.key(row.cells[0]) in usual.WELLS and options.row_names is None:
        return any(is_well(other.cells[0]) for other in below)
    if row.filled < 2 or not usual.find_axes(row.cells):
        return False
    if row.filled > 2:
        return True
    # Two names alone head points, but only if pairs of numbers follow, with or without row names.
    pairs = [r for r in below if len(r.cells) in (2, 3) and None not in map(number, r.cells[-2:])]
    return options.row_names is None and 2 * len(pairs) > len(below)


def _is_numbers(row: Row) -> bool:
    return len(row.cells) > 2 and all(number(cell) is not None for cell in row.cells)


def _fits_below(header: Row, table: Table) -> bool:
    """Unlike a title that mentions a row and a column, a header has data of its width below."""
    below = [row for row in table.rows[: 2 * HEAD] if row.line > header.line and row.filled][:3]
    if not below:
        return True
    fits = any(0 <= len(row.cells) - header.filled <= 1 for row in below)
    sentence = table.separator == "whitespace" or header is table.comment
    return (fits or not sentence) and not usual.find_axes(below[0].cells)


def read_cell_lines(
    table: Table, header: Row | None, rows: list[Row], options: Options
) -> tuple[np.ndarray, str]:
    """The grid, and how it was laid out. `rows` are those below the header."""
    rows = [row for row in rows if row.filled]
    asides = [row for row in rows if _is_aside(row, header, options)]
    numeric = [sum(number(c) is not None or is_well(c) for c in row.cells) for row in rows[:2]]
    if header and numeric[:1] == [0] and numeric[-1] > 1 and rows[0] not in asides:
        asides.insert(0, rows[0])  # Units.
    table.note_skipped("units, notes, totals or a repeated header", asides)
    skipped = {row.line for row in asides}
    rows = [row for row in rows if row.line not in skipped]
    if not rows:
        raise ValueError("there are no cells below the header")
    names = _column_names(header, rows)
    table.check_widths(
        rows, len(names), f"if the fields are split wrongly, give {option('separator')}"
    )
    if table.merged:
        rows = _with_merged_labels(rows, names, header is not None, options)
    return gather(table, names, rows, header is not None, options)


def _with_merged_labels(
    rows: list[Row], names: list[str], named: bool, options: Options
) -> list[Row]:
    """A label that is merged over several lines belongs to each, but a count does not."""
    filled = [
        row._replace(cells=[text.shown if isinstance(text, Merged) else text for text in row.cells])
        for row in rows
    ]
    value = choose_columns(names, select(filled, names, options)[0], named, options)[1]
    if value is not None:
        for row, original in zip(filled, rows, strict=True):
            row.cells[value] = original.cells[value]
    return filled


def _is_aside(row: Row, header: Row | None, options: Options) -> bool:
    first = row.cells[0] or next(filter(None, row.cells))
    if first.isdigit() or not is_word(first, options) or is_well(first):
        return False
    if header is not None and row.cells == header.cells:
        return True
    numbers = sum(number(cell) is not None for cell in row.cells)
    prose = header is not None and len(row.cells) != len(header.cells) and first.endswith(":")
    return row.filled == 1 or prose or (usual.is_total(first) and numbers < 2)


def _column_names(header: Row | None, rows: list[Row]) -> list[str]:
    if header is None:
        return [str(n + 1) for n in range(len(rows[0].cells))]
    names = list(header.cells)
    if all(len(row.cells) == len(names) + 1 for row in rows) and any(r.cells[-1] for r in rows):
        return ["", *names]  # R leaves out the name of its column of row names.
    while not names[-1] and len(names) > len(rows[0].cells):
        names.pop()
    return names
