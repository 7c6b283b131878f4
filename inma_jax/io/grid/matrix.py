"""Tables that are the grid itself, with or without names."""

import itertools

import numpy as np

from inma_jax.io.grid import names as usual
from inma_jax.io.grid.coordinates import numbered
from inma_jax.io.grid.labels import has_header, has_row_names
from inma_jax.io.grid.layouts import refuse_variables
from inma_jax.io.grid.options import Options, either, option
from inma_jax.io.grid.placement import place_by_names
from inma_jax.io.grid.spelling import is_word, number, parse
from inma_jax.io.grid.table import Row, Table, check_size, some


def read_matrix(
    table: Table, span: list[Row], width: int, options: Options
) -> tuple[np.ndarray, str]:
    """The grid, and how it was laid out. `span` and `width` are the table's outline."""
    rows = [row for row in span if row.filled]
    check_size((len(rows) - 1) * (width - 1), f"the table is {len(rows):,} × {width:,}")
    header, rows = _split_header(table, rows, width, options)
    table.check_widths(
        rows,
        width,
        f"to pass over lines at the top give {option('skip')}, and if the fields are split "
        f"wrongly, {option('separator')}",
    )
    try:
        left = int(has_row_names(table, header, rows, options))
    except ValueError:
        if header is not None and options.layout is None:  # The larger question comes first.
            refuse_variables(table, header, rows, 1, options)
        raise
    if header is not None and options.layout is None:
        left = _count_index_columns(header, rows, left)
        refuse_variables(table, header, rows, left, options)
    if not left:
        rows = _with_empty_rows(table, span, rows, header, options)

    columns = list(range(left, width))
    rows, columns = _without_remarks(table, header, rows, columns)
    if options.totals is not False:
        rows, columns = _without_named_totals(table, header, rows, columns)
    if not rows or not columns:
        raise ValueError("there are names in it, but no counts")
    texts = [row.cells[n] for row in rows for n in columns]

    def locate(i: int) -> str:
        return f"{table.at(rows[i // len(columns)])}, column {columns[i % len(columns)] + 1},"

    hint = (
        f"; if it is a name, {option('header', True)} or {option('row_names', True)}; "
        f"if it is part of a title, {option('skip')}"
    )
    try:
        grid = parse(texts, locate, table, options, hint).reshape(len(rows), len(columns))
    except ValueError as error:
        if len(columns) not in (2, 3) or len(rows) < 4 or "a count is" not in str(error):
            raise
        raise ValueError(f"{error}, and points need {option('bin')}") from None
    grid = _without_sums(table, grid, rows, options)
    side = [row.cells[0] for row in rows[: grid.shape[0]]] if left else None
    top = [header.cells[n] for n in columns[: grid.shape[1]]] if header else None
    grid = place_by_names(table, grid, side, top, rows, header, options)
    kinds = [kind for kind, names in (("row", side), ("column", top)) if names]
    return grid, f"a matrix with {' and '.join(kinds) or 'no'} names"


def _split_header(
    table: Table, rows: list[Row], width: int, options: Options
) -> tuple[Row | None, list[Row]]:
    # pandas can put the index's name on a line of its own, below the header.
    lone = len(rows) > 2 and rows[1].filled == 1 < width and is_word(rows[1].cells[0], options)
    if lone and number(rows[0].cells[0]) is None and number(rows[2].cells[0]) is not None:
        table.note_skipped("the name of the index", rows[1:2])
        rows = [rows[0], *rows[2:]]
    if not has_header(table, rows, width, options):
        return None, rows
    header, *rows = rows
    if not rows:
        raise ValueError(f"there are no counts below the header on {table.at(header)}")
    if len(header.cells) == width - 1:
        # R leaves out the corner. But a title can have that many words too.
        side = [row.cells[0] for row in rows]
        marked = header.quoted or all(is_word(name, options) for name in side)
        counted = side in ([str(n + start) for n in range(len(side))] for start in (0, 1))
        if not (marked or counted or options.row_names or numbered(header.cells)):
            apart = rows[0].line > header.line + 1
            if options.row_names is None and len(set(side)) == len(side) and not apart:
                raise ValueError(
                    f"{table.at(header)} ({some(header.cells)}) is one field short, so the first "
                    f"column could be row names. {either('row_names', 'it is', 'it holds counts')}"
                )
            table.note_skipped("a title", [header])
            return None, rows
        header = header._replace(cells=["", *header.cells])
    table.check_widths([header], width, f"if it is a title, give {option('skip', header.line)}")
    return header, rows


def _count_index_columns(header: Row, rows: list[Row], left: int) -> int:
    """How many columns are names. A table saved twice has two columns of index numbers."""
    again = left and len(header.cells) > 2 and usual.key(header.cells[1]) in usual.INDEXES | {"x"}
    return 2 if again and all(row.cells[0] == row.cells[1] for row in rows) else left


def _with_empty_rows(
    table: Table, span: list[Row], rows: list[Row], header: Row | None, options: Options
) -> list[Row]:
    """Without row names, a row of missing cells looks like a spacer."""
    width = len(rows[0].cells)
    empty = [row for row in span if not row.filled and row.line > (header.line if header else 0)]
    inner = [row for row in empty if rows[0].line < row.line < rows[-1].line]
    doubtful = [row for row in inner if row.cells or width == 1]
    spaced = len(rows) > 2 and all(b.line - a.line == 2 for a, b in itertools.pairwise(rows))
    if options.empty_rows == "missing":
        kept = {row.line for row in inner + [row for row in empty if row.cells]}
        return sorted(rows + [Row(line, [""] * width) for line in kept])
    if doubtful and not spaced and options.empty_rows is None:
        raise ValueError(
            f"{table.at(doubtful[0])} is empty, inside the grid. "
            + either("empty_rows", "it only spaces the table", "it is a row of missing cells")
        )
    table.note_skipped("empty rows", [row for row in empty if row.cells or row in inner[:7]])
    return rows


def _without_remarks(
    table: Table, header: Row | None, rows: list[Row], columns: list[int]
) -> tuple[list[Row], list[int]]:
    """Drop an unnamed row of units, and an oddly named column of words at the right."""
    if columns and columns[0] and any(row.cells[0] for row in rows):
        units = [row for row in rows if not row.cells[0] and not _has_number(row.cells)]
        table.note_skipped("a row with no name and no number", units)
        rows = [row for row in rows if row not in units]
    if header and len(columns) > 2:
        *names, last = (header.cells[n] for n in columns)
        odd = numbered(names) and not numbered([*names, last])
        cells = [row.cells[columns[-1]] for row in rows]
        if odd and not _has_number(cells) and not numbered(cells):  # Those would be row names.
            table.notes.append(f"skipped column {columns[-1] + 1}, which has no number")
            columns = columns[:-1]
    return rows, columns


def _has_number(cells: list[str]) -> bool:
    return any(number(cell) is not None for cell in cells)


def _without_named_totals(
    table: Table, header: Row | None, rows: list[Row], columns: list[int]
) -> tuple[list[Row], list[int]]:
    totals = [row for row in rows if usual.is_total(row.cells[0])]
    table.note_skipped("totals", totals)
    rows = [row for row in rows if not usual.is_total(row.cells[0])]
    if header and len(columns) > 1:
        kept = [n for n in columns if not usual.is_total(header.cells[n])]
        table.notes += [f"skipped the column {header.cells[n]!r}" for n in columns if n not in kept]
        columns = kept
    return rows, columns


def _without_sums(table: Table, grid: np.ndarray, rows: list[Row], options: Options) -> np.ndarray:
    """A last row or column that is the sum of the others is seldom one of counts."""
    for axis, what in enumerate((table.at(rows[-1]), "the last column")):
        lines = np.moveaxis(grid, axis, 0)
        sums, given = np.nansum(lines[:-1], axis=0), ~np.isnan(lines[-1])
        unlikely = len(lines) > 2 and lines.size > 6 and np.abs(sums[given]).sum() >= 10
        if options.totals is False or not given.any() or not (unlikely or options.totals):
            continue
        if np.allclose(sums[given], lines[-1][given], rtol=1e-9, atol=0):
            if options.totals is None:
                raise ValueError(
                    f"{what} is the sum of the others. "
                    + either("totals", "it holds totals, to be left out", "it holds counts")
                )
            table.notes.append(f"skipped totals ({what})")
            grid = np.delete(grid, -1, axis)
    return grid
