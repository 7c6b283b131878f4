"""Where a table starts and ends among titles, notes and margins, and which layout it has.

A matrix is the grid itself. A long table has one line a cell, or one line a point.
"""

import collections
import itertools
import re

import numpy as np

from inma_jax.io.grid.columns import (
    DESIGN,
    INDEXES,
    KINDS,
    WELLS,
    are_positions,
    axes_question,
    bare_name,
    find_axes,
    find_wells,
    is_total,
    lattice_pairs,
)
from inma_jax.io.grid.coordinates import is_lattice, is_well
from inma_jax.io.grid.long import read_long
from inma_jax.io.grid.matrix import MATRIX_ADVICE, is_header, read_matrix
from inma_jax.io.grid.options import Options
from inma_jax.io.grid.table import HEAD, Row, Table, column
from inma_jax.io.grid.values import (
    _SPELLINGS,
    UNCALCULATED,
    caseless,
    is_formula,
    is_missing,
    is_word,
    note_digits,
    number,
    presence_digits,
)


def read_table(table: Table, options: Options) -> np.ndarray:
    """The grid in a table of either layout."""
    header = None if options.layout == "matrix" else _find_header(table, options)
    if header is not None:
        table.note_skipped("a title", [r for r in table.rows if r.line < header.line and r.filled])
        rows = [row for row in table.rows if row.line > header.line]
        return read_long(table, header, rows, options)
    _spell_matrix_in_digits(table, options)
    span, width = _find_body(table, options)
    rows = [row for row in span if row.filled]
    if is_header(rows[0], width, options) if options.header is None else options.header:
        header, rows = rows[0], rows[1:]
    if options.layout == "matrix" or not _is_long(table, header, rows, options):
        return read_matrix(table, span, width, options)
    return read_long(table, header, rows, options)


def _is_long(table: Table, header: Row | None, rows: list[Row], options: Options) -> bool:
    """Whether the table has one line a cell. It is a question if it only looks so."""
    if options.implies_cells or not rows:
        return options.implies_cells
    width = min(len(row.cells) for row in rows)
    names = [str(n + 1) for n in range(width)]
    if header and len(header.cells) >= width - 1:
        names = ([""] * (width - len(header.cells)) + header.cells)[:width]
    listed = width == 2 or (header is not None and width > 2 and not are_positions(names[1:]))
    if listed and not options.row_names and find_wells(names, rows, [*range(width)]) is not None:
        return True
    if width < 3 or (width > 12 and header is None):
        return False
    columns = [column(rows, n) for n in range(min(width, 6))]
    for a, b in itertools.combinations(range(len(columns)), 2):
        if not is_lattice(columns[a], columns[b], 4 if (width, b) == (3, 1) else 9):
            continue
        if header and not lattice_pairs(names, rows, [*range(width)]):
            if listed and min(len(set(columns[n])) for n in (a, b)) == 1:
                continue
            if any(number(columns[n][0]) is None or bare_name(names[n]) in KINDS for n in (a, b)):
                return True  # A column of words is no matrix's, and tells transects apart.
        question = axes_question(names, rows, [*range(width)])
        raise ValueError(f"from {table.at(rows[0])} on, {question}; {MATRIX_ADVICE}")
    return False


def _spell_matrix_in_digits(table: Table, options: Options) -> None:
    """Rewrite a table whose rows, apart from their names, hold only presence and absence."""

    def values(row: Row) -> list[str]:
        return row.cells[1:] or row.cells

    def is_presence(row: Row) -> bool:
        header = len(row.cells) > 1 and bare_name(row.cells[0]) in (INDEXES | DESIGN) - {""}
        words = [text.casefold() for text in values(row) if not is_missing(text, options)]
        mostly = 2 * sum(word in known for word in words) > len(words) or not words
        return mostly and not header and row.filled > 0 and all(number(w) is None for w in words)

    known = {word for spelling in _SPELLINGS for word in spelling}
    head = [row for row in table.rows[:HEAD] if row.filled]
    if 2 * sum(map(is_presence, head)) < len(head):
        return
    body = [row for row in table.rows if is_presence(row)]
    whole = presence_digits((text for row in body for text in row.cells), options)
    digits = whole or presence_digits((text for row in body for text in values(row)), options)
    for row in body:
        start = int(not whole and len(row.cells) > 1)
        row.cells[start:] = [digits.get(text, text) for text in row.cells[start:]]
    note_digits(table, digits)


# A header that names the coordinates


def _find_header(table: Table, options: Options) -> Row | None:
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
    if row.filled == 2 and bare_name(row.cells[0]) in WELLS and options.row_names is None:
        return any(is_well(other.cells[0]) for other in below)
    if row.filled < 2 or not find_axes(row.cells):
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
    return (fits or not sentence) and not find_axes(below[0].cells)


# Titles, notes and margins


def _find_body(table: Table, options: Options) -> tuple[list[Row], int]:
    """The rows from the header or the first data to the last data, and the usual width."""
    if table.bare:
        return table.rows, len(table.rows[0].cells)
    filled = [row for row in table.rows if row.filled]
    numeric = [row for row in filled if any(number(cell) is not None for cell in row.cells)]
    if not numeric:
        if row := next((row for row in filled if any(map(is_formula, row.cells))), None):
            raise ValueError(f"{table.at(row)} holds {UNCALCULATED}")
        raise ValueError("there are no numbers in it")
    rows = _trim_margins(table, numeric)
    lines = {row.line for row in numeric}
    # Each row counts by its numbers, so that a few lines of title do not set the width.
    widths: collections.Counter[int] = collections.Counter()
    for row in [row for row in rows if row.line in lines][: 4 * HEAD]:
        widths[len(row.cells)] += 1 + sum(number(cell) is not None for cell in row.cells[:50])
    width = widths.most_common(1)[0][0]

    filled = [row for row in rows if row.filled]
    start, end = _first_row(filled, width, options), len(filled)
    while end > start + 1 and _is_prose(filled[end - 1], filled[end - 2], width, options):
        if width == 1 and " " not in " ".join(filled[end - 1].cells):
            break  # More likely a mistyped count than a note.
        end -= 1
    table.note_skipped("a title", filled[:start])
    table.note_skipped("a note", filled[end:])
    first = filled[start - 1].line if start else 0
    last = filled[end].line if end < len(filled) else rows[-1].line + 1
    return [row for row in rows if first < row.line < last], width


def _trim_margins(table: Table, numeric: list[Row]) -> list[Row]:
    """Drop the columns at either side that have neither a name nor a value."""
    filled = [row for row in table.rows if row.filled > 1 or row is numeric[0]] + numeric
    left = min(next(n for n, cell in enumerate(row.cells) if cell) for row in filled)
    right = max(
        len(row.cells) - next(n for n, c in enumerate(row.cells[::-1]) if c) for row in filled
    )
    if not left and all(len(row.cells) <= right for row in table.rows):
        return table.rows
    table.notes.append("skipped empty columns beside the table")
    trimmed = []
    for row in table.rows:
        cells = row.cells[left:right]
        if row.filled and not any(cells):  # A title or a note in the margin.
            cells = [cell for cell in row.cells if cell]
        trimmed.append(row._replace(cells=cells))
    return trimmed


def _first_row(rows: list[Row], width: int, options: Options) -> int:
    # Whatever lies above a row of names is a title, as long as it is not data.
    above = list(itertools.takewhile(lambda row: not _is_data(row, width, options), rows[:HEAD]))
    headers = [n for n, row in enumerate(above) if is_header(row, width, options)]
    start = headers[-1] if headers else 0
    if headers and not _has_numbered_header(rows[start + 1 :], options):
        return start
    start += bool(headers)
    while start < len(rows) - 1 and _is_prose(rows[start], rows[start + 1], width, options):
        start += 1
    return start


def _has_numbered_header(rows: list[Row], options: Options) -> bool:
    """Whether the rows start as a pivot table does, with a corner and then numbers."""
    if len(rows) < 2 or len(rows[0].cells) < 2 or number(rows[0].cells[0]) is not None:
        return False
    below = [row.cells[0] for row in rows[1:4] if row.filled > 1 and not is_total(row.cells[0])]
    corner = rows[0].cells[0]
    labels = [number(cell) or 0 for cell in rows[0].cells[1:] if not is_total(cell)]
    rising = len(labels) > 1 and all(a < b for a, b in itertools.pairwise(labels))
    named = is_word(corner, options) or (not corner and rows[0].filled == len(rows[0].cells) - 1)
    sides = [number(cell) for cell in below]
    if not any(side is not None for side in sides):
        return named and rising and bare_name(corner) in INDEXES
    return named and rising and None not in sides and sides == sorted(set(sides))  # type: ignore[type-var]


def _is_data(row: Row, width: int, options: Options) -> bool:
    numbers = sum(number(cell) is not None for cell in row.cells)
    if number(row.cells[0]) is not None:
        return 2 * numbers > sum(is_word(cell, options) for cell in row.cells) + numbers
    return len(row.cells) == width and numbers > (width > 2) and 2 * numbers >= row.filled


def _is_prose(row: Row, neighbour: Row, width: int, options: Options) -> bool:
    texts = [cell for cell in row.cells if cell]
    words = sum(is_word(text, options) for text in texts)
    if abs(neighbour.line - row.line) > 1 and words > max(1, len(texts) / 2):
        return True
    if len(row.cells) != width:
        numbers = sum(number(text) is not None for text in texts)
        unnamed = number(neighbour.cells[0]) is not None and len(texts) <= 2 * words
        wordy = words > numbers or numbers == 1 < width - 2 or unnamed
        return is_word(texts[0], options) and wordy
    if words == len(texts) > 1:  # Such as "Sum of count, Column Labels" above a pivot table.
        return words < width - 1 or all(re.fullmatch(r"\D+", text) for text in texts)
    if texts[0].endswith(":") and not is_total(texts[0]) and len(texts) == 2 < width:
        return True
    if len(texts) > 1 or not words or number(texts[0].rstrip("*?")) is not None:
        return False
    # A name with nothing beside it, next to other named rows, is a row of missing cells.
    named = width > 1 and neighbour.filled > 1 and is_word(neighbour.cells[0], options)
    alike = re.sub(r"\d+", "", row.cells[0]) == re.sub(r"\d+", "", neighbour.cells[0])
    return not (named and (alike or len(row.cells[0]) == len(neighbour.cells[0]) == 1))
