"""Whether a table whose header names no coordinates is a matrix."""

import itertools
import re

from inma_jax.io.grid import names as usual
from inma_jax.io.grid.columns import (
    axes_question,
    column,
    find_wells,
    lattice_pairs,
    value_question,
)
from inma_jax.io.grid.coordinates import is_lattice, lettered, numbered
from inma_jax.io.grid.options import Options, option
from inma_jax.io.grid.spelling import number
from inma_jax.io.grid.table import Row, Table

_POSITION = re.compile(
    r"left|right|middle|mid|cent(er|re)|top|bottom|inner|outer|upper|lower|(north|south)?(east|west)?"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
    r"|(mon|tues?|wed|wednes|thur?s?|fri|sat|satur|sun)(day)?"
)
_MATRIX = f"for a matrix of counts, give {option('layout', 'matrix')}"


def has_cell_lines(table: Table, header: Row | None, rows: list[Row], options: Options) -> bool:
    """Whether the table has one line a cell. It is a question if it only looks so."""
    if options.implies_cells or not rows:
        return options.implies_cells
    width = min(len(row.cells) for row in rows)
    names = [str(n + 1) for n in range(width)]
    if header and len(header.cells) >= width - 1:
        names = ([""] * (width - len(header.cells)) + header.cells)[:width]
    listed = width == 2 or (header is not None and width > 2 and not _are_positions(names[1:]))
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
            if any(
                number(columns[n][0]) is None or usual.key(names[n]) in usual.KINDS for n in (a, b)
            ):
                return True  # A column of words is no matrix's, and tells transects apart.
        question = axes_question(names, rows, [*range(width)])
        raise ValueError(f"from {table.at(rows[0])} on, {question}; {_MATRIX}")
    return False


def refuse_variables(
    table: Table, header: Row, rows: list[Row], left: int, options: Options
) -> None:
    """Raise if the columns, after `left` of names, seem to hold different things."""
    names = header.cells
    shown = [n for n in range(left, len(names)) if names[n] and not usual.is_total(names[n])]
    if len(shown) < 2:
        return
    keys = {n: usual.key(names[n]) for n in shown}
    designed = [n for n in shown if keys[n] in usual.INDEXES | usual.DESIGN]
    telling = designed + [n for n in shown if keys[n] in usual.COUNTS]
    listed = len(rows) > len(shown) or usual.key(names[0]) in usual.DESIGN
    if not telling and (not listed or _are_positions([names[n] for n in shown])):
        return
    measured = [n for n in shown if n not in designed] or shown
    points = f"for points, {option('bin')}; " * (len(shown) == 2 and not (left and names[0]))
    raise ValueError(
        f"{table.at(header)} names different things, and not the columns of a grid. For one line "
        f"a cell, {value_question(names, rows, measured, options)}; {points}{_MATRIX}"
    )


def _are_positions(names: list[str]) -> bool:
    """Whether the names are such as V1, V2 or A, B or left, right, and unlike snails, slugs."""
    stems = {re.sub(r"(\d+|.)$", "", name) for name in names}
    if len(stems) == 1 and usual.key(min(stems)) in usual.KINDS | usual.COUNTS:
        return False
    letters = lettered([name[-1:] for name in names] if len(stems) == 1 else names)
    if letters or numbered(names) or numbered(names[:-1] if len(names) > 2 else names):
        return True
    digits = sum(number(name) is not None or bool(re.search(r"\d", name)) for name in names)
    return 2 * digits > len(names) or all(_POSITION.fullmatch(usual.key(name)) for name in names)
