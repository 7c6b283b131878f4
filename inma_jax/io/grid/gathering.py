"""From lines with coordinates to a grid."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from inma_jax.data.lattice import STAGGERED, is_staggered
from inma_jax.io.grid import names as usual
from inma_jax.io.grid.columns import Axes, choose_columns, column
from inma_jax.io.grid.coordinates import (
    as_numbers,
    checked_shape,
    counts_cells,
    farthest,
    is_well,
    positions,
    split_wells,
)
from inma_jax.io.grid.layers import note_pooled, note_unlisted, refuse_repeats, select
from inma_jax.io.grid.options import Options, option
from inma_jax.io.grid.points import bin_advice, bin_points, tally
from inma_jax.io.grid.presence import note_digits, presence_digits
from inma_jax.io.grid.spelling import is_missing, is_word, number, parse
from inma_jax.io.grid.table import Lines, Row, Table, some


class _Axis(NamedTuple):
    name: str
    texts: list[str]
    values: np.ndarray
    step: float | None
    """Known from the way the coordinates are written."""


def gather(
    table: Table, names: list[str], rows: list[Row], named: bool, options: Options
) -> tuple[np.ndarray, str]:
    """The grid, and how it was laid out."""
    kept, place = select(rows, names, options)
    columns, value = choose_columns(names, kept, named, options)
    # A square where only other species were found is part of the grid, even at its edge.
    filling = options.bin or (options.absent is not None and columns != (None, None))
    used = [n for n in columns if n is not None]
    lines = {row.line for row in kept}
    others = [row for row in place if row.line not in lines] if len(place) > len(kept) else []
    others = [row for row in others if not any(is_missing(row.cells[n], options) for n in used)]
    spanning = kept + others if filling else kept
    axes = _read_axes(table, names, spanning, columns, options)

    if options.bin:
        indexed = all(usual.key(names[n]) in usual.NUMBERED_AXES for n in used)
        coordinates = [axis and axis.values for axis in axes]
        indices, spacing = bin_points(table, coordinates, options.bin, indexed)
        shape = checked_shape(indices, np.inf, "")
    else:
        if value is None:
            raise ValueError(_no_counts(names, [axis for axis in axes if axis]))
        indices, spacing, shape = _place_cells(table, spanning, axes, options)
    indices = [index[: len(kept)] for index in indices]
    if options.bin or value is None:
        note_pooled(table, kept, names)
    else:
        refuse_repeats(table, kept, indices[0] * shape[1] + indices[1], names, [*columns, value])
        coordinates = [axis and axis.values[: len(kept)] for axis in axes]
        table.lines = Lines(names, kept, indices, coordinates, columns, value)
    values = (
        np.ones(len(kept)) if value is None else _read_values(table, names, kept, value, options)
    )
    empty = options.absent if options.absent is not None else 0.0 if options.bin else np.nan
    grid = tally(values, indices, shape, empty)

    listed: np.ndarray = np.zeros(shape, bool)
    listed[tuple(indices)] = True
    if not options.bin and not others and is_staggered(listed):
        if np.isfinite(empty):  # The grid no longer shows it.
            table.caution(f"{option('absent')} fills places that may be no cells: {STAGGERED}")
    elif not filling and used:
        places = [{tuple(row.cells[n] for n in used) for row in part} for part in (others, kept)]
        note_unlisted(table, values, grid.size - len(kept), len(places[0] - places[1]), options)
    elif options.absent is not None:
        table.notes.append(f"a cell with no {table.unit} holds {options.absent:g}")
    if options.bin and any(usual.key(names[n]).endswith(("lat", "latitude")) for n in used):
        table.notes.append("squares in degrees are narrower than they are tall, off the equator")
    return grid, _describe(table, names, axes, spacing, value, options)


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


def _parse(
    table: Table, name: str, rows: list[Row], texts: list[str], options: Options, hint: str | None
) -> np.ndarray:
    return parse(texts, lambda i: f"{table.at(rows[i])}, column {name},", table, options, hint)


def _read_values(
    table: Table, names: list[str], rows: list[Row], n: int, options: Options
) -> np.ndarray:
    texts = column(rows, n)
    note_digits(table, digits := presence_digits(texts, options))
    return _parse(table, names[n], rows, [digits.get(text, text) for text in texts], options, "")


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
            values = _parse(table, names[n], rows, texts, plain, None)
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
    if usual.key(name) in usual.NUMBERED_AXES and (len(levels) < 4 or levels[0] == 1):
        return 1.0
    return float(np.gcd.reduce(levels - levels[0])) or None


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


def _are_distances(axes: list[_Axis]) -> bool:
    return any(
        usual.key(axis.name) not in usual.NUMBERED_AXES and number(axis.texts[0]) is not None
        for axis in axes
    )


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

            indices[n], size = positions(axis.values, options.step[n] or axis.step, locate)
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
