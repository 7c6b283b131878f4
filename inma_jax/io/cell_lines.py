"""Tables with one line a cell."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from inma_jax.io import names as usual
from inma_jax.io.columns import choose_columns, find_column
from inma_jax.io.coordinates import farthest, lettered, numbered, place, positions
from inma_jax.io.options import Options, option
from inma_jax.io.spelling import is_missing, is_word, number, parse, same
from inma_jax.io.table import HEAD, Row, Table, as_text, some


def find_header(table: Table, options: Options) -> Row | None:
    """The row that names the coordinates, or the columns that the user chose."""
    if options.header is False:
        return None
    wanted = {str(name).strip().casefold() for name in options.named_columns}
    wanted = {name for name in wanted if not name.isdigit()}
    above_data = itertools.takewhile(lambda row: not _is_numbers(row), table.rows[:HEAD])
    for row in [*above_data, *filter(None, [table.comment])]:
        chosen = wanted and row.filled > 1 and wanted <= {cell.casefold() for cell in row.cells}
        if (chosen or (row.filled > 2 and usual.find_axes(row.cells))) and _fits_below(row, table):
            return row
    return None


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
    numeric = [sum(number(cell) is not None for cell in row.cells) for row in rows[:2]]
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
    for name, wanted in (options.where or {}).items():
        rows = _select(rows, find_column("where", name, names), names, as_text(wanted))
    axes, value = choose_columns(names, rows, header is not None, options)

    def parse_column(n: int, how: Options) -> np.ndarray:
        texts, hint = [row.cells[n] for row in rows], "" if n == value else None
        return parse(texts, lambda i: f"{table.at(rows[i])}, column {names[n]},", table, how, hint)

    indices, words, strays = [], [], []
    for axis, n, step in zip(("rows", "columns"), axes, options.step, strict=True):
        if n is None:
            indices.append(np.zeros(len(rows), int))
            continue

        def locate(i: int, n: int = n) -> str:
            return f"the coordinate {names[n]!r} on {table.at(rows[i])}"

        texts = [row.cells[n] for row in rows]
        coordinates = _labelled(texts, options)
        if coordinates is None:
            coordinates = parse_column(n, dataclasses.replace(options, counts=False, missing=None))
        if np.isnan(coordinates).any():
            raise ValueError(f"{locate(int(np.isnan(coordinates).argmax()))} is missing")
        if step is None and lettered(texts[:1]):
            step = 1.0
        index, size = positions(coordinates, step, locate)
        indices.append(index)
        words.append(f"{axis} from {names[n]!r}" + f" in steps of {size:g}" * (size != 1))
        far = int(np.argmax(coordinates == farthest(coordinates)))
        strays.append((index.max(), f"{locate(far)} is {texts[far]}"))

    _refuse_repeats(table, rows, indices, names, [*axes, value])
    values = parse_column(value, options)
    grid = place(values, indices[0], indices[1], max(strays)[1], any(options.step))
    words.append(f"values from {names[value]!r}")
    words += [f"only where {name} = {wanted}" for name, wanted in (options.where or {}).items()]
    return grid, f"one {table.unit} a cell, with {', '.join(words)}"


def _is_aside(row: Row, header: Row | None, options: Options) -> bool:
    first = row.cells[0] or next(filter(None, row.cells))
    if first.isdigit() or not is_word(first, options):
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


def _select(rows: list[Row], n: int, names: list[str], wanted: str) -> list[Row]:
    levels = dict.fromkeys(row.cells[n] for row in rows)
    # A date from a workbook or a frame carries a time of day.
    matches = {level for level in levels if same(level.removesuffix(" 00:00:00"), wanted)}
    if wanted in levels and number(wanted) is None:
        matches = {wanted}
    if not matches:
        given = option("where", {names[n]: wanted})
        raise ValueError(f"{given} leaves no cell: {names[n]} is {some(levels, 12)}")
    return [row for row in rows if row.cells[n] in matches]


def _labelled(texts: list[str], options: Options) -> np.ndarray | None:
    """Coordinates such as A, B or R1, R2 as numbers."""
    labels = list(dict.fromkeys(texts))
    if any(number(label) is not None or is_missing(label, options) for label in labels):
        return None
    if not (values := numbered(labels) or lettered(labels)):
        return None
    return np.array(list(map(dict(zip(labels, values, strict=True)).get, texts)))


def _refuse_repeats(
    table: Table, rows: list[Row], indices: list[np.ndarray], names: list[str], used: list[Any]
) -> None:
    cells = indices[0] * (indices[1].max() + 1) + indices[1]
    _, firsts, inverse = np.unique(cells, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(firsts[inverse] != np.arange(len(rows)))
    if not repeats.size:
        return
    first, second = rows[firsts[inverse[repeats[0]]]], rows[repeats[0]]
    cell = ", ".join(f"{names[n]} {second.cells[n]}" for n in used[:2] if n is not None)
    differing = [
        (len({row.cells[n] for row in rows}), n)
        for n, name in enumerate(names)
        if name and n not in used and first.cells[n] != second.cells[n]
    ]
    example = option("where")
    if differing:
        n = min(differing)[1]
        text = first.cells[n]
        example = option("where", {names[n]: int(text) if text.isdecimal() else text})
    raise ValueError(
        f"{table.at(second)} repeats the cell of {table.at(first)} ({cell}). Remove one, or if "
        f"there are several grids, choose one with {example}"
    )
