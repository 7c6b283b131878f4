"""The table of text cells that a text file, a workbook or a data frame becomes, and size limits."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

MAX_CELLS = 25_000_000
MAX_BYTES = 250_000_000
HEAD = 60
"""A table's header is looked for in this many rows."""


class Row(NamedTuple):
    line: int
    """Counted from 1, as an editor or a spreadsheet shows it."""
    cells: list[str]
    """Stripped text. A blank line has no cell, and a line of separators has empty ones."""
    quoted: int = 0
    """How many cells at its start were in quotes, which is how R marks names."""

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


class Merged(str):
    """A workbook's cell that is empty because it is merged with an earlier one."""

    area: str
    """Such as "B2:C2"."""
    shown: str
    """The text of the area."""


class Lines(NamedTuple):
    """Where each line of a table with one line a cell lies in the grid."""

    names: list[str]
    rows: list[Row]
    indices: list[np.ndarray]
    coordinates: list[np.ndarray | None]
    axes: tuple[int | None, int | None]
    """The columns of the coordinates."""
    value: int
    """The column of the counts."""


@dataclasses.dataclass
class Table:
    """Rows of text cells, and the account of how they are read, to which each step adds."""

    rows: list[Row]
    form: str
    """Such as "comma-separated text". The layout is added once it is known."""
    unit: str = "line"
    separator: str | None = None
    comment: Row | None = None
    """The comment just above the first row, which is where NumPy writes a header."""
    bare: bool = False
    """Known to be a header and data, with no title, note or margin."""
    notes: list[str] = dataclasses.field(default_factory=list)
    """What the reader decided, for the user to check."""
    cautions: list[str] = dataclasses.field(default_factory=list)
    """The notes that put the grid in doubt, of which `read_grid` warns."""
    merged: bool = False
    """Whether any cell is `Merged`."""
    lines: Lines | None = None
    """Known once the table has been read as one line a cell."""

    def caution(self, note: str) -> None:
        self.notes.append(note)
        self.cautions.append(note)

    def at(self, row: Row) -> str:
        return f"{self.unit} {row.line}"

    def in_column(self, rows: list[Row], name: str) -> Callable[[int], str]:
        """Names the place of a column's entries, by their index in `rows`."""
        return lambda i: f"{self.at(rows[i])}, column {name},"

    def note_skipped(self, what: str, rows: list[Row]) -> None:
        if rows:
            plural = "s" * (len(rows) > 1)
            self.notes.append(f"skipped {what} ({self.unit}{plural} {some(r.line for r in rows)})")

    def check_widths(self, rows: list[Row], width: int, advice: str) -> None:
        for row in rows:
            if len(row.cells) < width or any(row.cells[width:]):
                raise ValueError(
                    f"{self.at(row)} has {len(row.cells)} fields where the table has {width} "
                    f"({some(row.cells)}). Write NA for a missing cell; {advice}"
                )


def some(items: Iterable[Any], most: int = 6) -> str:
    """The first few items, for a message."""
    shown = [text if len(text := str(item)) <= 40 else text[:37] + "..." for item in items]
    return ", ".join(shown[:most]) + ", ..." * (len(shown) > most)


def check_size(cells: float, what: str) -> None:
    if cells > MAX_CELLS:
        raise ValueError(f"{what}, past the limit of {MAX_CELLS:,} cells")


def as_text(value: Any) -> str:
    """A typed cell as text whose meaning does not depend on the decimal mark."""
    if not isinstance(value, float):
        return "" if value is None else str(value).strip()
    if value.is_integer() and abs(value) < 1e16:
        return str(int(value))
    text = repr(float(value))
    return text + "0" * (text[-4:-3] == "." and text[-3:].isdigit())  # 1.234 could be 1234.


def column(rows: list[Row], n: int) -> list[str]:
    return [row.cells[n] for row in rows]
