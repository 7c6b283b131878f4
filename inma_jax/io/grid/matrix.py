"""The matrix layout: a table that is the grid itself, with or without names and totals."""

import collections
import itertools
import re
from collections.abc import Sequence

import numpy as np

from inma_jax.io.grid.columns import (
    COUNTS,
    DESIGN,
    INDEXES,
    are_positions,
    bare_name,
    is_total,
    value_question,
)
from inma_jax.io.grid.coordinates import (
    checked_shape,
    counts_cells,
    farthest,
    lattice_indices,
    lettered,
    numbered,
)
from inma_jax.io.grid.options import Options, either, option
from inma_jax.io.grid.table import HEAD, Row, Table, check_size, some
from inma_jax.io.grid.values import is_word, number, parse_numbers

MATRIX_ADVICE = f"for a matrix of counts, give {option('layout', 'matrix')}"
_SURE_RUN = 6
"""Counts run 0, 1, 2, ... this far by chance in under one grid of 50,000."""


def read_matrix(table: Table, span: list[Row], width: int, options: Options) -> np.ndarray:
    """The grid in `span`, the rows between a table's title and its notes."""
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
        left = int(_has_row_names(table, header, rows, options))
    except ValueError:
        if header is not None and options.layout is None:  # The larger question comes first.
            _refuse_variables(table, header, rows, 1, options)
        raise
    if header is not None and options.layout is None:
        left = _count_index_columns(header, rows, left)
        _refuse_variables(table, header, rows, left, options)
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
        grid = parse_numbers(texts, locate, table, options, hint).reshape(len(rows), len(columns))
    except ValueError as error:
        if len(columns) not in (2, 3) or len(rows) < 4 or "a count is" not in str(error):
            raise
        raise ValueError(f"{error}, and points need {option('bin')}") from None
    grid = _without_sums(table, grid, rows, options)
    side = [row.cells[0] for row in rows[: grid.shape[0]]] if left else None
    top = [header.cells[n] for n in columns[: grid.shape[1]]] if header else None
    grid = _place_by_names(table, grid, side, top, rows, header, options)
    kinds = [kind for kind, names in (("row", side), ("column", top)) if names]
    table.form += f", a matrix with {' and '.join(kinds) or 'no'} names"
    return grid


def _split_header(
    table: Table, rows: list[Row], width: int, options: Options
) -> tuple[Row | None, list[Row]]:
    # pandas can put the index's name on a line of its own, below the header.
    lone = len(rows) > 2 and rows[1].filled == 1 < width and is_word(rows[1].cells[0], options)
    if lone and number(rows[0].cells[0]) is None and number(rows[2].cells[0]) is not None:
        table.note_skipped("the name of the index", rows[1:2])
        rows = [rows[0], *rows[2:]]
    if not _has_header(table, rows, width, options):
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
    again = left and len(header.cells) > 2 and bare_name(header.cells[1]) in INDEXES | {"x"}
    return 2 if again and all(row.cells[0] == row.cells[1] for row in rows) else left


def _refuse_variables(
    table: Table, header: Row, rows: list[Row], left: int, options: Options
) -> None:
    """Raise if the columns, after `left` of names, seem to hold different things."""
    names = header.cells
    shown = [n for n in range(left, len(names)) if names[n] and not is_total(names[n])]
    if len(shown) < 2:
        return
    keys = {n: bare_name(names[n]) for n in shown}
    designed = [n for n in shown if keys[n] in INDEXES | DESIGN]
    telling = designed + [n for n in shown if keys[n] in COUNTS]
    listed = len(rows) > len(shown) or bare_name(names[0]) in DESIGN
    if not telling and (not listed or are_positions([names[n] for n in shown])):
        return
    measured = [n for n in shown if n not in designed] or shown
    points = f"for points, {option('bin')}; " * (len(shown) == 2 and not (left and names[0]))
    raise ValueError(
        f"{table.at(header)} names different things, and not the columns of a grid. For one line "
        f"a cell, {value_question(names, rows, measured, options)}; {points}{MATRIX_ADVICE}"
    )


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
    totals = [row for row in rows if is_total(row.cells[0])]
    table.note_skipped("totals", totals)
    rows = [row for row in rows if not is_total(row.cells[0])]
    if header and len(columns) > 1:
        kept = [n for n in columns if not is_total(header.cells[n])]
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


def _place_by_names(
    table: Table,
    grid: np.ndarray,
    side: list[str] | None,
    top: list[str] | None,
    rows: list[Row],
    header: Row | None,
    options: Options,
) -> np.ndarray:
    """Numbered names are coordinates: a pivot table has no column where the data had none."""
    indices, strays = [np.arange(size) for size in grid.shape], []
    in_order = f"; to take them as they stand, give {option('place_by', 'order')}"
    for axis, (kind, names) in enumerate((("row", side), ("column", top))):
        if not names or options.place_by == "order":
            continue

        def locate(i: int, kind: str = kind) -> str:
            return (
                f"the {kind} name on {table.at(header if kind == 'column' and header else rows[i])}"
            )

        name, times = collections.Counter(names).most_common(1)[0]
        if times > 1 and name and (axis == 0 or numbered(names)):
            second = names.index(name, names.index(name) + 1)
            raise ValueError(f"{locate(second)} repeats {name!r}. Remove one{in_order}")
        if not (labels := numbered(names)):
            for odd, others in ((0, names[1:]), (len(names) - 1, names[:-1])):
                if len(others) > 2 and numbered(others):
                    raise ValueError(
                        f"{locate(odd)} is {names[odd]!r}, unlike the others ({some(others)}), so "
                        f"that {kind} may not be part of the grid. Remove it{in_order}"
                    )
            continue
        values = np.clip(labels, -1e300, 1e300)
        step = options.step[axis] or (1.0 if counts_cells(names[0]) else None)
        index, _ = lattice_indices(values, step, locate, in_order)
        signs = np.sign(np.diff(index))
        if len(set(index)) < len(index):
            raise ValueError(f"{locate(int(np.argmin(signs**2)))} is there twice{in_order}")
        if len(set(signs)) > 1 and options.place_by is None:
            raise ValueError(
                f"{locate(int(np.argmax(signs != signs[0])) + 1)} is out of order ({some(names)}). "
                + either("place_by", "they are coordinates to sort by", "the order is right")
            )
        indices[axis] = index
        if set(signs) == {-1} and options.place_by is None:  # As on a map, with north at the top.
            indices[axis] = index.max() - index
            table.notes.append(f"the {kind} names fall, and the file's order is kept")
        far = int(np.argmax(values == farthest(values)))
        strays.append((index.max(), f"{locate(far)} is {names[far]}"))
        if absent := index.max() + 1 - len(names):
            table.notes.append(f"the {kind} names leave out {absent:,}, which are missing {kind}s")
    if not strays:
        return grid
    given = np.inf if any(options.step) else grid.size
    placed = np.full(checked_shape(indices, given, max(strays)[1]), np.nan)
    placed[np.ix_(*indices)] = grid
    return placed


# Whether the first row and the first column are names or counts


def is_header(row: Row, width: int, options: Options) -> bool:
    """Whether the row has a name for each column and no number."""
    if len(row.cells) not in (width, width - 1) or row.filled < max(width - 1, 1):
        return False
    if width == 2 and not row.cells[-1]:
        return False
    words = sum(is_word(cell, options) for cell in row.cells)
    return 2 * words > row.filled and all(number(cell) is None for cell in row.cells)


def _has_header(table: Table, rows: list[Row], width: int, options: Options) -> bool:
    if options.header is not None:
        return options.header
    first, below = rows[0], rows[1:]
    if is_header(first, width, options):
        alike = len(set(first.cells)) == 1 < len(first.cells)
        verdict = None if alike or (width == 1 and first.cells[0][0].isdigit()) else True
    elif not below:
        verdict = False
    elif first.quoted == len(first.cells) > max(row.quoted for row in below):
        verdict = _numbers(first.cells[-1:]) is not None and "," not in "".join(first.cells)
    else:
        verdict = _numeric_header(first.cells, [row.cells for row in below], width, options)
    if verdict is None:
        raise ValueError(
            f"{table.at(first)} ({some(first.cells)}) could be column names or counts. "
            + either("header", "they are names", "they are counts")
        )
    return verdict


def _numeric_header(
    cells: list[str], below: list[list[str]], width: int, options: Options
) -> bool | None:
    corner, *top = [""] * (len(cells) == width - 1) + cells
    top = [cell for cell in top if not is_total(cell)]
    side = [row[0] for row in below if not is_total(row[0]) and any(row[1:] or row)]
    side = side or [row[0] for row in below]
    # An unnamed row or column of totals must not hide the names of the others.
    if not corner and len(top) > 2 and len(side) > 1:
        top, side = (names if names[-1] else names[:-1] for names in (top, side))
    across, down = _numbers(top), _numbers(side)
    worded = all(is_word(cell, options) for cell in side)
    if across is not None and (not corner or is_word(corner, options)):
        if worded:
            stranger = _is_series(side) and not _is_series([corner, *side])
            if bare_name(corner) in INDEXES or (stranger and _is_ordered(across)):
                return True
            return _are_index_numbers(top, [row[1:] for row in below])
        if corner and down is not None:
            known = bare_name(corner) in INDEXES | {"col", "column", "x", "y"}
            return True if known or "\\" in corner or _are_margins(across, down) else None
        if down is not None and _is_distinct(across) and _is_distinct(down):
            # pandas and spreadsheets leave the corner empty, but so does one missing count.
            if _are_margins(across, down):
                return True
            if _is_ordered(across) or _is_ordered(down) or _counts_up(np.sort(across)):
                return None
        if not corner and len(across) > 2 and _counts_up(across):
            return None
    if not any(top) and len(top) > 1 and re.fullmatch(r"(1[89]|20)\d\d", corner):
        return None  # A year as a title.
    verdict = _are_index_numbers([corner, *top], below)
    if verdict is False and len(top) > 2 and len(side) > 2 and across is not None:
        # A number in the corner, as in a table of coordinates.
        framed = down is not None and _is_regular(across) and _is_regular(down)
        return None if framed and not _is_regular(_numbers(below[0][1:])) else False
    return verdict


def _are_margins(across: np.ndarray, down: np.ndarray) -> bool:
    counted = _counts_up(across) and _counts_up(down)
    long = len(across) + len(down) > _SURE_RUN
    return counted or (long and _is_ordered(across) and _is_ordered(down))


def _has_row_names(table: Table, header: Row | None, rows: list[Row], options: Options) -> bool:
    """`header`, if there is one, has as many cells as the rows."""
    if options.row_names is not None:
        return options.row_names
    if len(rows[0].cells) == 1:
        return False
    body = [row for row in rows if not is_total(row.cells[0])] or rows
    side = [row.cells[0] for row in body]
    words = sum(is_word(cell, options) for cell in side)
    if words and not any(number(cell) is not None for cell in side):
        return True
    if all(row.quoted == 1 for row in body) and "," not in "".join(side):
        return True
    columns = list(zip(*(row.cells[1:HEAD] for row in body), strict=False))
    verdict = len(side) > 1 and _are_index_numbers(side, columns)
    if header is not None:
        corner, *top = (name for name in header.cells if not is_total(name))
        if bare_name(corner) in INDEXES | DESIGN:
            return True
        if top and _is_series([corner, *top]):
            verdict = None if verdict and not table.bare else False
        elif _numbers(top) is not None or (len(top) > 1 and _is_series(top)):
            values = _numbers(side)
            verdict = True if values is not None and _is_ordered(values) else None
    if verdict is None:
        raise ValueError(
            f"the first column ({some(side)}, from {table.at(rows[0])}) could be row names or "
            f"counts. {either('row_names', 'they are names', 'they are counts')}"
        )
    return verdict


def _are_index_numbers(cells: Sequence[str], others: Sequence[Sequence[str]]) -> bool | None:
    """True or False where it is clear, given the parallel rows or columns, and else None."""
    values = _numbers(cells)
    if values is None:
        return False
    parallel = [_numbers(other[: len(cells)]) for other in others[:HEAD]]
    trend = any(other is not None and _is_ordered(other) for other in parallel[:1])
    if _counts_up(values):
        texts = [text for other in others[:HEAD] for text in other if number(text) is not None]
        if texts and "".join(cells).isdigit() and not any(map(str.isdigit, texts)):
            return True  # 0, 1, 2 above 3.0, 5.0, 4.0.
        if not "".join(cells).isdigit():  # Labels are not written as 1.0 or 1e+00.
            return None if len(cells) >= 4 else False
        if len(cells) >= _SURE_RUN and not trend:
            return True
        # pandas numbers columns from 0, even one; nobody numbers a tiny table from 1.
        tiny = len(cells) == 1 or (len(cells) <= 3 and len(others) <= 3)
        return False if tiny and values[0] == 1 else None
    # Three years or distances stand out from the counts by their size.
    known = [value for other in others[:HEAD] for value in map(number, other) if value is not None]
    outsize = len(cells) > 1 and values.max() > 3 * max(known, default=np.inf) + 10
    suspicious = ((len(cells) >= 4 or outsize) and _is_regular(values)) or (
        len(cells) >= _SURE_RUN and (_is_ordered(values) or _counts_up(np.sort(values)))
    )
    return None if suspicious and not trend else False


def _numbers(cells: Sequence[str]) -> np.ndarray | None:
    values = [number(cell) for cell in cells]
    return np.clip(np.array(values), -1e300, 1e300) if values and None not in values else None


def _is_series(names: Sequence[str]) -> bool:
    letters = lettered(names)
    return bool(numbered(names) or (letters and (np.abs(np.diff(letters)) <= 2).all()))


def _is_distinct(values: np.ndarray) -> bool:
    return len(set(values)) == len(values)


def _is_ordered(values: np.ndarray) -> bool:
    return bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())


def _is_regular(values: np.ndarray | None) -> bool:
    if values is None or not _is_ordered(values):
        return False
    return bool(np.allclose(np.diff(values), np.diff(values)[:1]))


def _counts_up(values: np.ndarray) -> bool:
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())
