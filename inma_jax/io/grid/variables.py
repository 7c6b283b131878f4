"""The other columns of a table with one line a cell, as numbers or as factors."""

import dataclasses
from typing import Any

import numpy as np

from inma_jax.io.grid.columns import column
from inma_jax.io.grid.options import Options
from inma_jax.io.grid.spelling import is_missing, number, parse
from inma_jax.io.grid.table import Lines, Table, some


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

    def values(self, name: str) -> Any:
        """A column as floats with NaN where missing, or as text with None."""
        names, rows = self.lines.names, self.lines.rows
        if names.count(name) != 1:
            found = "more than one column" if name in names else "no column"
            raise ValueError(f"there is {found} {name!r}; they are {some(filter(None, names), 30)}")
        texts, plain = (
            column(rows, names.index(name)),
            dataclasses.replace(self.options, counts=False),
        )
        given = [text for text in texts if not is_missing(text, plain)]
        # A few words among numbers are slips, and must not turn the column into a factor.
        if 2 * sum(number(text) is not None for text in given) <= len(given) > 0:
            return [None if is_missing(text, plain) else text for text in texts]
        return parse(texts, lambda i: self.place(i, name), self.table, plain, None)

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
