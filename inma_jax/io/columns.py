"""Which columns hold the coordinates and the counts, in a table with one line a cell."""

from typing import Any

from inma_jax.io import names as usual
from inma_jax.io.options import Options, option
from inma_jax.io.spelling import number
from inma_jax.io.table import Row, some


def find_column(keyword: str, wanted: Any, names: list[str]) -> int:
    text = str(wanted).strip()
    found = [n for n, name in enumerate(names) if name == text]
    found = found or [n for n, name in enumerate(names) if name.casefold() == text.casefold()]
    if len(found) > 1:
        raise ValueError(
            f"several columns are named {text!r}. Give its number, as in "
            f"{option(keyword, found[0] + 1)}"
        )
    if not found and not (text.isdecimal() and 1 <= int(text) <= len(names)):
        raise ValueError(
            f"{option(keyword)} names {wanted!r}, but the columns are {some(names, 30)}"
        )
    return found[0] if found else int(text) - 1


def choose_columns(
    names: list[str], rows: list[Row], named: bool, options: Options
) -> tuple[list[int | None], int]:
    row, col, value = (
        None
        if (wanted := getattr(options, keyword)) is None
        else find_column(keyword, wanted, names)
        for keyword in ("row", "col", "value")
    )
    free = ["" if n == value else name for n, name in enumerate(names)]
    pair = usual.find_axes(free) if named else (0, 1) if len(names) == 3 and value != 0 else None
    if row is None and col is None:
        if pair is None:
            raise ValueError(
                f"which of the columns {some(names, 30)} are the coordinates? Give "
                f"{option('row')} and {option('col')}, by name or by number"
            )
        row, col = pair
    elif pair and (row is None or col is None):
        given = row if col is None else col
        other = pair[0] if given == pair[1] or (row is None and given != pair[0]) else pair[1]
        row, col = (given, other) if col is None else (other, given)
    if value is None:
        taken = {row, col, *(find_column("where", name, names) for name in options.where or ())}
        value = _count_column(names, rows, taken)
    if len({row, col, value}) < 3:
        raise ValueError(
            f"{option('row')}, {option('col')} and {option('value')} must be different columns"
        )
    return [row, col], value


def _count_column(names: list[str], rows: list[Row], taken: set[int | None]) -> int:
    keys = {n: usual.key(name) for n, name in enumerate(names) if n not in taken}
    counts = usual.COUNTS | (set() if "x" in keys.values() else {"y"})
    found = [n for n in keys if keys[n] in usual.COUNTS] or [n for n in keys if keys[n] in counts]
    if not found:
        numeric = [n for n in keys if any(number(row.cells[n]) is not None for row in rows)]
        found = [n for n in numeric if keys[n] not in usual.INDEXES | usual.DESIGN]
    if len(found) != 1:
        choices = [names[n] or n + 1 for n in found or keys]
        if not choices:
            raise ValueError(f"no column is left for the counts among {some(names, 30)}")
        raise ValueError(
            f"which of the columns {some(choices, 30)} holds the counts? Choose one, as in "
            f"{option('value', choices[-1])}"
        )
    return found[0]
