"""The other columns of a table with one line a cell, as numbers or as factors."""

import dataclasses
from typing import Any

import numpy as np

from inma_jax.io.grid.columns import choose_columns, column
from inma_jax.io.grid.options import Options
from inma_jax.io.grid.spelling import is_missing, number, parse, same
from inma_jax.io.grid.table import Lines, Table, some

_ALSO_LEVELS = frozenset({"none", "null", "nd", "-"})
"""Among numbers these mean missing, but among words they are treatments and places."""


@dataclasses.dataclass(frozen=True)
class Variables:
    table: Table
    options: Options
    shape: tuple[int, ...]

    @property
    def lines(self) -> Lines:
        if self.table.lines is None:
            raise ValueError(
                "covariates and an exposure are columns of a table with one line a cell, but this "
                f"was read as {self.table.form}"
            )
        return self.table.lines

    def values(self, name: str, *, mixed: bool = False) -> Any:
        """A column as floats with NaN where missing, or as text with None.

        A few words among numbers are slips, and raise, unless the column may be `mixed`.
        """
        names, rows = self.lines.names, self.lines.rows
        if names.count(name) != 1:
            raise ValueError(self.lacking(name))
        texts, plain = (
            column(rows, names.index(name)),
            dataclasses.replace(self.options, counts=False),
        )

        def is_level(text: str) -> bool:
            if text.lower() in _ALSO_LEVELS:
                return not any(same(text, spelling) for spelling in plain.missing or ())
            return not is_missing(text, plain)

        given = [
            text for text in texts if (is_level(text) if mixed else not is_missing(text, plain))
        ]
        words = sum(number(text) is None for text in given)
        if words and (mixed or 2 * words >= len(given)):
            return [text if is_level(text) else None for text in texts]
        return parse(texts, lambda i: self.place(i, name), self.table, plain, None)

    def others(self) -> list[str]:
        """The columns that neither place, count nor select the cells."""
        names = self.lines.names
        axes, value = choose_columns(names, self.lines.rows, True, self.options)
        selecting = {str(name).casefold() for name in self.options.where or ()}
        return [
            name
            for n, name in enumerate(names)
            if name and n not in (*axes, value) and name.casefold() not in selecting
        ]

    def lacking(self, name: str) -> str:
        names = self.lines.names
        found = "more than one column" if names.count(name) > 1 else "no column"
        return f"there is {found} {name!r}; they are {some(filter(None, names), 30)}"

    def place(self, line: int, name: str) -> str:
        return f"{self.table.at(self.lines.rows[line])}, column {name},"

    def as_grid(self, values: Any) -> np.ndarray:
        """One number a line, and NaN for a cell with no line."""
        grid = np.full(self.shape, np.nan)
        grid[*self.lines.indices] = values
        return grid

    def positions(self) -> dict[int, np.ndarray]:
        """The coordinate of each row (0) and column (1), where it is not just its number."""
        found = {}
        for axis, values in enumerate(self.table.lines.coordinates if self.table.lines else ()):
            index = self.lines.indices[axis]
            if values is not None and np.ptp(index) and not np.array_equal(values, index + 1):
                first, last = index.argmin(), index.argmax()
                step = (values[last] - values[first]) / (index[last] - index[first])
                found[axis] = values[first] + step * (np.arange(self.shape[axis]) - index[first])
        return found
