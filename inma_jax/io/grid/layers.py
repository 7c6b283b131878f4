"""Several grids in one table: choosing one with `where`, and asking for that choice."""

import numpy as np

from inma_jax.io.grid import names as usual
from inma_jax.io.grid.columns import column, find_column, label
from inma_jax.io.grid.options import Options, option
from inma_jax.io.grid.spelling import code, number, refuse_formulas, spelled
from inma_jax.io.grid.table import Row, Table, as_text, some


def select(rows: list[Row], names: list[str], options: Options) -> tuple[list[Row], list[Row]]:
    """The lines that `where` keeps, and all the lines of their place.

    Other species or dates were looked for in the same place, but another field lies elsewhere.
    """
    kept = place = rows
    for name, wanted in (options.where or {}).items():
        n = find_column("where", name, names)
        matches = _matches(kept, n, names[n], as_text(wanted))
        kept = [row for row in kept if row.cells[n] in matches]
        axes = {find_column("row", a, names) for a in (options.row, options.col) if a is not None}
        if usual.key(names[n]) in usual.PLACES or n in (axes or usual.find_axes(names) or ()):
            place = [row for row in place if row.cells[n] in matches]
    return kept, place


def _matches(rows: list[Row], n: int, name: str, wanted: str) -> set[str]:
    texts = column(rows, n)
    refuse_formulas(texts, lambda i: f"row {rows[i].line}, column {name},")
    # A date from a workbook or a frame carries a time of day.
    levels = {text: text.removesuffix(" 00:00:00") for text in dict.fromkeys(texts)}
    found = spelled(wanted.removesuffix(" 00:00:00"), levels.values())
    given = option("where", {name: wanted})
    if not found:
        raise ValueError(f"{given} leaves no cell: {name} is {some(levels, 12)}")
    if number(wanted) is not None and len(set(map(code, found))) > 1:
        raise ValueError(f"{given} could mean any of {some(found)}. Write it as the table does")
    return {text for text, level in levels.items() if level in found}


def note_unlisted(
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


def note_pooled(table: Table, rows: list[Row], names: list[str]) -> None:
    """Tell where the points of several species, dates or places are counted together."""
    for n, name in enumerate(names):
        if usual.key(name) in usual.LAYERS and len(levels := dict.fromkeys(column(rows, n))) > 1:
            table.notes.append(
                f"every {name} ({some(levels)}) is counted; to choose one, give {option('where')}"
            )


def refuse_repeats(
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
        choice = {label(names, choices[0]): int(text) if text == str(_whole(text)) else text}
        advice = (
            f"There is a grid for each {names[choices[0]]} ({some(levels, 12)}): choose one, as in "
            f"{option('where', choice)}"
        )
    elif choices:
        listed = some([label(names, n) for n in choices], 30)
        advice = f"If one of the columns {listed} tells grids apart, choose with {option('where')}"
    else:
        summed = "" if used[2] is None else f" and {option('value', label(names, used[2]))}"
        advice = f"Remove one, or add up the lines of each square with {option('bin')}{summed}"
    raise ValueError(f"{table.at(second)} repeats the cell of {table.at(first)} ({cell}). {advice}")


def _whole(text: str) -> int | None:
    return int(text) if text.isdecimal() and len(text) < 19 else None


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
        key, worded = usual.key(names[n]), all(number(text) is None for text in order)
        known = key in usual.LAYERS
        # One line typed twice does not make two grids, and nor does a measurement.
        plausible = 5 * (len(rows) - places) >= places or (worded and key not in usual.PLACES)
        few = len(order) <= deepest or known or (worded and len(order) < len(rows))
        if parted > places and plausible and few and codes.tobytes() not in seen:
            ranks[n] = known, parted == len(rows)
            seen.add(codes.tobytes())
    best = [n for n, rank in ranks.items() if rank == max(ranks.values())]
    # Where none is enough alone, as with species and dates, each must be chosen in turn.
    return best[:1] if best and ranks[best[0]] == (True, False) else best
