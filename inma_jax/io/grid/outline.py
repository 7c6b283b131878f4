"""Where a table starts and ends among titles, notes and margins."""

import collections
import itertools
import re

from inma_jax.io.grid.names import INDEXES, is_total, key
from inma_jax.io.grid.options import Options
from inma_jax.io.grid.spelling import UNCALCULATED, is_formula, is_word, number
from inma_jax.io.grid.table import HEAD, Row, Table


def outline(table: Table, options: Options) -> tuple[list[Row], int]:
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
    start, end = _start(filled, width, options), len(filled)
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


def is_header(row: Row, width: int, options: Options) -> bool:
    """Whether the row has a name for each column and no number."""
    if len(row.cells) not in (width, width - 1) or row.filled < max(width - 1, 1):
        return False
    if width == 2 and not row.cells[-1]:
        return False
    words = sum(is_word(cell, options) for cell in row.cells)
    return 2 * words > row.filled and all(number(cell) is None for cell in row.cells)


def _start(rows: list[Row], width: int, options: Options) -> int:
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
        return named and rising and key(corner) in INDEXES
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
