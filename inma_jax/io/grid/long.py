"""The long layout: one line a cell, or one line a point to be counted in squares.

One table may hold several grids, such as dates or species, of which `where` chooses one.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from inma_jax.data.lattice import STAGGERED, is_staggered
from inma_jax.io.grid.columns import (
    LAYERS,
    NUMBERED_AXES,
    PLACES,
    Axes,
    bare_name,
    choose_columns,
    column_label,
    find_axes,
    find_column,
    is_total,
)
from inma_jax.io.grid.coordinates import (
    as_numbers,
    bin_advice,
    bin_points,
    checked_shape,
    counts_cells,
    farthest,
    is_well,
    lattice_indices,
    split_wells,
)
from inma_jax.io.grid.options import Options, option
from inma_jax.io.grid.table import Lines, Merged, Row, Table, as_text, column, some
from inma_jax.io.grid.values import (
    code,
    is_missing,
    is_word,
    matching,
    note_digits,
    number,
    parse_numbers,
    presence_digits,
    refuse_formulas,
)


class _Axis(NamedTuple):
    name: str
    texts: list[str]
    values: np.ndarray
    step: float | None
    """Known from the way the coordinates are written."""


def read_long(table: Table, header: Row | None, rows: list[Row], options: Options) -> np.ndarray:
    """The grid in `rows`, which are those below the header."""
    names, rows = _data_lines(table, header, rows, options)
    kept, place = _apply_where(rows, names, options)
    columns, value = choose_columns(names, kept, header is not None, options)
    # A square where only other species were found is part of the grid, even at its edge.
    filling = options.bin or (options.absent is not None and columns != (None, None))
    used = [n for n in columns if n is not None]
    lines = {row.line for row in kept}
    others = [row for row in place if row.line not in lines] if len(place) > len(kept) else []
    others = [row for row in others if not any(is_missing(row.cells[n], options) for n in used)]
    spanning = kept + others if filling else kept
    axes = _read_axes(table, names, spanning, columns, options)

    if options.bin:
        indexed = all(bare_name(names[n]) in NUMBERED_AXES for n in used)
        coordinates = [axis and axis.values for axis in axes]
        indices, spacing = bin_points(table, coordinates, options.bin, indexed)
        shape = checked_shape(indices, np.inf, "")
    else:
        if value is None:
            raise ValueError(_no_counts(names, [axis for axis in axes if axis]))
        indices, spacing, shape = _place_cells(table, spanning, axes, options)
    indices = [index[: len(kept)] for index in indices]
    if options.bin or value is None:
        _note_mixed_layers(table, kept, names)
    else:
        _refuse_repeats(table, kept, indices[0] * shape[1] + indices[1], names, [*columns, value])
        coordinates = [axis and axis.values[: len(kept)] for axis in axes]
        table.lines = Lines(names, kept, indices, coordinates, columns, value)
    values = (
        np.ones(len(kept)) if value is None else _read_values(table, names, kept, value, options)
    )
    empty = options.absent if options.absent is not None else 0.0 if options.bin else np.nan
    grid = _sum_by_cell(values, indices, shape, empty)

    listed: np.ndarray = np.zeros(shape, bool)
    listed[tuple(indices)] = True
    if not options.bin and not others and is_staggered(listed):
        if np.isfinite(empty):  # The grid no longer shows it.
            table.caution(f"{option('absent')} fills places that may be no cells: {STAGGERED}")
    elif not filling and used:
        places = [{tuple(row.cells[n] for n in used) for row in part} for part in (others, kept)]
        _note_unlisted(table, values, grid.size - len(kept), len(places[0] - places[1]), options)
    elif options.absent is not None:
        table.notes.append(f"a cell with no {table.unit} holds {options.absent:g}")
    if options.bin and any(bare_name(names[n]).endswith(("lat", "latitude")) for n in used):
        table.notes.append("squares in degrees are narrower than they are tall, off the equator")
    table.form += f", {_describe(table, names, axes, spacing, value, options)}"
    return grid


def _data_lines(
    table: Table, header: Row | None, rows: list[Row], options: Options
) -> tuple[list[str], list[Row]]:
    """The columns' names, and the lines without units, notes, totals and repeated headers."""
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
    return names, rows


def _is_aside(row: Row, header: Row | None, options: Options) -> bool:
    first = row.cells[0] or next(filter(None, row.cells))
    if first.isdigit() or not is_word(first, options) or is_well(first):
        return False
    if header is not None and row.cells == header.cells:
        return True
    numbers = sum(number(cell) is not None for cell in row.cells)
    prose = header is not None and len(row.cells) != len(header.cells) and first.endswith(":")
    return row.filled == 1 or prose or (is_total(first) and numbers < 2)


def _column_names(header: Row | None, rows: list[Row]) -> list[str]:
    if header is None:
        return [str(n + 1) for n in range(len(rows[0].cells))]
    names = list(header.cells)
    if all(len(row.cells) == len(names) + 1 for row in rows) and any(r.cells[-1] for r in rows):
        return ["", *names]  # R leaves out the name of its column of row names.
    while not names[-1] and len(names) > len(rows[0].cells):
        names.pop()
    return names


def _with_merged_labels(
    rows: list[Row], names: list[str], named: bool, options: Options
) -> list[Row]:
    """A label that is merged over several lines belongs to each, but a count does not."""
    filled = [
        row._replace(cells=[text.shown if isinstance(text, Merged) else text for text in row.cells])
        for row in rows
    ]
    value = choose_columns(names, _apply_where(filled, names, options)[0], named, options)[1]
    if value is not None:
        for row, original in zip(filled, rows, strict=True):
            row.cells[value] = original.cells[value]
    return filled


def _read_values(
    table: Table, names: list[str], rows: list[Row], n: int, options: Options
) -> np.ndarray:
    texts = column(rows, n)
    note_digits(table, digits := presence_digits(texts, options))
    texts = [digits.get(text, text) for text in texts]
    return parse_numbers(texts, table.in_column(rows, names[n]), table, options, "")


def _sum_by_cell(
    weights: np.ndarray, indices: list[np.ndarray], shape: tuple[int, int], empty: float
) -> np.ndarray:
    """The sum of the weights in each square, which is missing if one of them is."""
    cells = np.ravel_multi_index(tuple(indices), shape)
    grid = np.full(math.prod(shape), empty)
    grid[cells] = 0
    np.add.at(grid, cells, weights)
    return grid.reshape(shape)


def _describe(
    table: Table,
    names: list[str],
    axes: list[_Axis | None],
    spacing: list[str],
    value: int | None,
    options: Options,
) -> str:
    kinds = zip(("rows", "columns"), axes, spacing, strict=True)
    words = [f"{kind} from {axis.name!r}{how}" for kind, axis, how in kinds if axis]
    words = words or ["rows in the order given"]
    source = (
        "" if value is None else f"{'sums of' if options.bin else 'values from'} {names[value]!r}"
    )
    words.append(source or "the number of points in each square")
    words += [f"only where {name} = {wanted}" for name, wanted in (options.where or {}).items()]
    return f"one {table.unit} a {'point' if options.bin else 'cell'}, with {', '.join(words)}"


def _no_counts(names: list[str], axes: list[_Axis]) -> str:
    """The question for lines that have coordinates and no evident count."""
    listed = some(filter(None, names), 30)
    spare = [name for name in names if name and name not in [axis.name for axis in axes]]
    places = len(set(zip(*(axis.texts for axis in axes), strict=True)))
    full = axes and places == len(axes[0].texts) == math.prod(len({*a.texts}) for a in axes)
    if not axes or (full and spare):
        return f"none of the columns {listed} holds counts, or Y and N for presence and absence"
    question = f"the columns {listed} have coordinates but no evident counts"
    steps = np.diff(axes[-1].values / 2)
    if len(axes) == 2 and not spare and steps.size > 1 and 0 < steps.min() == steps.max():
        return (
            f"{question}. If {axes[0].name} holds counts along {axes[1].name}, give "
            f"{option('value', axes[0].name)}; for points, {option('bin')}"
        )
    how = (
        bin_advice([axis.values for axis in axes])
        if _are_distances(axes)
        else f"give {option('bin', 1)}"
    )
    value = f". If a column holds the counts of cells, name it with {option('value')}"
    return f"{question}. If each line is a point, {how}" + value * bool(spare)


# The lines' coordinates


def _read_axes(
    table: Table, names: list[str], rows: list[Row], columns: Axes, options: Options
) -> list[_Axis | None]:
    wells = None
    if columns[0] is not None and columns[0] == columns[1]:
        labels = column(rows, columns[0])
        if not (wells := split_wells(labels)):
            odd = next((i for i, text in enumerate(labels) if not is_well(text)), -1)
            raise ValueError(
                f"{table.at(rows[odd])} has the position {labels[odd][:40]!r}, unlike the others "
                f"({some(labels)}). Correct it, or remove the {table.unit}"
            )
    plain = dataclasses.replace(options, counts=False, missing=None)
    axes: list[_Axis | None] = [None, None]
    for axis, n in enumerate(columns):
        if n is None:
            continue
        texts = wells[axis] if wells else column(rows, n)
        labelled = all(is_word(text, options) for text in {*texts})
        if labelled and (numbers := as_numbers(texts)):
            values = np.array(numbers)
        else:
            values = parse_numbers(texts, table.in_column(rows, names[n]), table, plain, None)
        if np.isnan(values).any():
            where = table.at(rows[int(np.isnan(values).argmax())])
            raise ValueError(f"the coordinate {names[n]!r} on {where} is missing")
        step = 1.0 if wells or counts_cells(texts[0]) else None
        axes[axis] = _Axis(names[n], texts, values, step or _sparse_step(names[n], values, options))
    return axes


def _sparse_step(name: str, values: np.ndarray, options: Options) -> float | None:
    """Where only what was found has a line, no two of the coordinates need be neighbours."""
    if options.absent is None or not (np.abs(values) < 2**53).all() or (values % 1).any():
        return None
    levels = np.unique(values).astype(np.int64)
    if bare_name(name) in NUMBERED_AXES and (len(levels) < 4 or levels[0] == 1):
        return 1.0
    return float(np.gcd.reduce(levels - levels[0])) or None


def _place_cells(
    table: Table, rows: list[Row], axes: list[_Axis | None], options: Options
) -> tuple[list[np.ndarray], list[str], tuple[int, int]]:
    """Each line's row and column, the words for their steps, and the grid's shape."""
    indices: list[np.ndarray] = [np.zeros(len(rows), int)] * 2
    spacing, strays = ["", ""], [(0, "")]
    if not any(axes):
        indices[0] = np.arange(len(rows))
    try:
        for n, axis in enumerate(axes):
            if axis is None:
                continue

            def locate(i: int, name: str = axis.name) -> str:
                return f"the coordinate {name!r} on {table.at(rows[i])}"

            indices[n], size = lattice_indices(axis.values, options.step[n] or axis.step, locate)
            spacing[n] = f" in steps of {size:g}" * (size != 1)
            far = int(np.argmax(axis.values == farthest(axis.values)))
            strays.append((indices[n].max(), f"{locate(far)} is {axis.texts[far]}"))
        trusted = any(options.step) or options.absent is not None
        shape = checked_shape(indices, np.inf if trusted else len(rows), max(strays)[1])
    except ValueError as error:
        given = [axis for axis in axes if axis]
        if any(options.step) or not _are_distances(given):
            raise
        advice = bin_advice([axis.values for axis in given])
        raise ValueError(f"{error}. If each line is a point, {advice}") from None
    return indices, spacing, shape


def _are_distances(axes: list[_Axis]) -> bool:
    return any(
        bare_name(axis.name) not in NUMBERED_AXES and number(axis.texts[0]) is not None
        for axis in axes
    )


# Several grids in one table


def _apply_where(
    rows: list[Row], names: list[str], options: Options
) -> tuple[list[Row], list[Row]]:
    """The lines that `where` keeps, and all the lines of their place.

    Other species or dates were looked for in the same place, but another field lies elsewhere.
    """
    kept = place = rows
    for name, wanted in (options.where or {}).items():
        n = find_column("where", name, names)
        matches = _matches(kept, n, names[n], as_text(wanted))
        kept = [row for row in kept if row.cells[n] in matches]
        axes = {find_column("row", a, names) for a in (options.row, options.col) if a is not None}
        if bare_name(names[n]) in PLACES or n in (axes or find_axes(names) or ()):
            place = [row for row in place if row.cells[n] in matches]
    return kept, place


def _matches(rows: list[Row], n: int, name: str, wanted: str) -> set[str]:
    texts = column(rows, n)
    refuse_formulas(texts, lambda i: f"row {rows[i].line}, column {name},")
    # A date from a workbook or a frame carries a time of day.
    levels = {text: text.removesuffix(" 00:00:00") for text in dict.fromkeys(texts)}
    found = matching(wanted.removesuffix(" 00:00:00"), levels.values())
    given = option("where", {name: wanted})
    if not found:
        raise ValueError(f"{given} leaves no cell: {name} is {some(levels, 12)}")
    if number(wanted) is not None and len(set(map(code, found))) > 1:
        raise ValueError(f"{given} could mean any of {some(found)}. Write it as the table does")
    return {text for text, level in levels.items() if level in found}


def _note_unlisted(
    table: Table, values: np.ndarray, unlisted: int, others: int, options: Options
) -> None:
    """Tell of cells with no line, where the lines seem to list only what was found.

    `others` is how many places have only lines that `where` left out.
    """
    zeros, remedy = (values == 0).any(), option("absent", 0)
    if others:
        chosen = " and ".join(f"{name} = {text}" for name, text in (options.where or {}).items())
        (table.notes.append if zeros else table.caution)(
            f"{others:,} cell{'s have' if others > 1 else ' has'} lines, but none with {chosen}, "
            f"and so no count. If no line means that none was found, give {remedy}"
        )
    elif unlisted and not zeros and (values == 1).any():
        table.notes.append(f"no count is 0. If the cells with no line are empty, give {remedy}")


def _note_mixed_layers(table: Table, rows: list[Row], names: list[str]) -> None:
    """Tell where the points of several species, dates or places are counted together."""
    for n, name in enumerate(names):
        if bare_name(name) in LAYERS and len(levels := dict.fromkeys(column(rows, n))) > 1:
            table.notes.append(
                f"every {name} ({some(levels)}) is counted; to choose one, give {option('where')}"
            )


def _refuse_repeats(
    table: Table, rows: list[Row], cells: np.ndarray, names: list[str], used: list[int | None]
) -> None:
    """`cells` numbers each line's cell, and `used` are the columns of row, col and value."""
    _, firsts, inverse = np.unique(cells, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(firsts[inverse] != np.arange(len(rows)))
    if not repeats.size:
        return
    first, second = rows[firsts[inverse[repeats[0]]]], rows[repeats[0]]
    cell = ", ".join(
        dict.fromkeys(f"{names[n]} {second.cells[n]}" for n in used[:2] if n is not None)
    )
    others = [n for n, name in enumerate(names) if name and n not in used]
    choices = _layer_columns(rows, inverse, names, others)
    if len(choices) == 1:
        levels = dict.fromkeys(column(rows, choices[0]))
        text = next(iter(levels)).removesuffix(" 00:00:00")
        is_whole = text.isdecimal() and len(text) < 19 and text == str(int(text))
        choice = {column_label(names, choices[0]): int(text) if is_whole else text}
        advice = (
            f"There is a grid for each {names[choices[0]]} ({some(levels, 12)}): choose one, as in "
            f"{option('where', choice)}"
        )
    elif choices:
        listed = some([column_label(names, n) for n in choices], 30)
        advice = f"If one of the columns {listed} tells grids apart, choose with {option('where')}"
    else:
        summed = "" if used[2] is None else f" and {option('value', column_label(names, used[2]))}"
        advice = f"Remove one, or add up the lines of each square with {option('bin')}{summed}"
    raise ValueError(f"{table.at(second)} repeats the cell of {table.at(first)} ({cell}). {advice}")


def _layer_columns(
    rows: list[Row], cells: np.ndarray, names: list[str], others: list[int]
) -> list[int]:
    """The columns that best tell apart the lines of one cell, less those that say the same."""
    deepest, places = int(np.bincount(cells).max()), int(cells.max()) + 1
    ranks, seen = {}, set()
    for n in others:
        order: dict[str, int] = {}
        codes = np.array([order.setdefault(text, len(order)) for text in column(rows, n)])
        parted = len(np.unique(cells * len(order) + codes))
        key, worded = bare_name(names[n]), all(number(text) is None for text in order)
        known = key in LAYERS
        # One line typed twice does not make two grids, and nor does a measurement.
        plausible = 5 * (len(rows) - places) >= places or (worded and key not in PLACES)
        few = len(order) <= deepest or known or (worded and len(order) < len(rows))
        if parted > places and plausible and few and codes.tobytes() not in seen:
            ranks[n] = known, parted == len(rows)
            seen.add(codes.tobytes())
    best = [n for n, rank in ranks.items() if rank == max(ranks.values())]
    # Where none is enough alone, as with species and dates, each must be chosen in turn.
    return best[:1] if best and ranks[best[0]] == (True, False) else best
