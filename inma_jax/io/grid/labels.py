"""Whether a matrix's first row and first column are names or counts."""

import re
from collections.abc import Sequence

import numpy as np

from inma_jax.io.grid import names as usual
from inma_jax.io.grid.coordinates import lettered, numbered
from inma_jax.io.grid.options import Options, either
from inma_jax.io.grid.outline import is_header
from inma_jax.io.grid.spelling import is_word, number
from inma_jax.io.grid.table import HEAD, Row, Table, some

_SURE_RUN = 6
"""Counts run 0, 1, 2, ... this far by chance in under one grid of 50,000."""


def has_header(table: Table, rows: list[Row], width: int, options: Options) -> bool:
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
    top = [cell for cell in top if not usual.is_total(cell)]
    side = [row[0] for row in below if not usual.is_total(row[0]) and any(row[1:] or row)]
    side = side or [row[0] for row in below]
    # An unnamed row or column of totals must not hide the names of the others.
    if not corner and len(top) > 2 and len(side) > 1:
        top, side = (names if names[-1] else names[:-1] for names in (top, side))
    across, down = _numbers(top), _numbers(side)
    worded = all(is_word(cell, options) for cell in side)
    if across is not None and (not corner or is_word(corner, options)):
        if worded:
            stranger = _is_series(side) and not _is_series([corner, *side])
            if usual.key(corner) in usual.INDEXES or (stranger and _is_ordered(across)):
                return True
            return _are_index_numbers(top, [row[1:] for row in below])
        if corner and down is not None:
            known = usual.key(corner) in usual.INDEXES | {"col", "column", "x", "y"}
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


def has_row_names(table: Table, header: Row | None, rows: list[Row], options: Options) -> bool:
    """`header`, if there is one, has as many cells as the rows."""
    if options.row_names is not None:
        return options.row_names
    if len(rows[0].cells) == 1:
        return False
    body = [row for row in rows if not usual.is_total(row.cells[0])] or rows
    side = [row.cells[0] for row in body]
    words = sum(is_word(cell, options) for cell in side)
    if words and not any(number(cell) is not None for cell in side):
        return True
    if all(row.quoted == 1 for row in body) and "," not in "".join(side):
        return True
    columns = list(zip(*(row.cells[1:HEAD] for row in body), strict=False))
    verdict = len(side) > 1 and _are_index_numbers(side, columns)
    if header is not None:
        corner, *top = (name for name in header.cells if not usual.is_total(name))
        if usual.key(corner) in usual.INDEXES | usual.DESIGN:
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
