"""The other columns of a table with one line a cell, as text or as numbers."""

import dataclasses
from typing import Any

import numpy as np

from inma_jax.io.grid.columns import column, columns_meant, find_column
from inma_jax.io.grid.options import Options
from inma_jax.io.grid.spelling import is_error, is_missing, number, parse, refuse_formulas
from inma_jax.io.grid.table import Lines, Table, some


@dataclasses.dataclass(frozen=True)
class Variables:
    table: Table
    options: Options
    grid: np.ndarray

    @property
    def lines(self) -> Lines:
        if self.table.lines is None:
            raise ValueError(
                "covariates and an exposure are columns of a table with one line a cell, but this "
                f"was read as {self.table.form}"
            )
        return self.table.lines

    @property
    def counts(self) -> np.ndarray:
        """One a line."""
        return self.grid[*self.lines.indices]

    def find(self, wanted: str) -> str:
        """A column's own name, found as that of the counts is."""
        names = self.lines.names
        if len(found := columns_meant(wanted.strip(), names)) != 1:
            raise ValueError(self.lacking(wanted, "more than one" if found else "no"))
        return names[found[0]]

    def lacking(self, name: str, how_many: str = "no") -> str:
        names = some(filter(None, self.lines.names), 30)
        return f"there is {how_many} column {name!r}; they are {names}"

    def texts(self, name: str) -> list[str]:
        """A column's entries, of which a spreadsheet's errors are empty."""
        texts = column(self.lines.rows, self.lines.names.index(self.find(name)))
        refuse_formulas(texts, lambda i: self.place(i, name))
        errors = set(filter(is_error, set(texts)))
        return ["" if text in errors else text for text in texts]

    def is_numeric(self, name: str) -> bool:
        """A few words among numbers are slips, and do not make a factor."""
        given = [text for text in self.texts(name) if not is_missing(text, self.options)]
        return not given or 2 * sum(number(text) is None for text in given) < len(given)

    def numbers(self, name: str) -> np.ndarray:
        """A column as floats, with NaN where missing."""
        plain = dataclasses.replace(self.options, counts=False)
        return parse(self.texts(name), lambda i: self.place(i, name), self.table, plain, None)

    def counted(self) -> str:
        """The name of the column of counts."""
        return self.lines.names[self.lines.value]

    def others(self) -> list[str]:
        """The columns that neither place, count nor select the cells."""
        names, where = self.lines.names, self.options.where or ()
        used = {
            *self.lines.axes,
            self.lines.value,
            *(find_column("where", n, names) for n in where),
        }
        return [name for n, name in enumerate(names) if name and n not in used]

    def refuse(self, name: str, bad: np.ndarray, complaint: str) -> None:
        """Raise if any of these lines has a count."""
        if (bad := bad & ~np.isnan(self.counts)).any():
            line, more = int(bad.argmax()), int(bad.sum()) - 1
            cells = dict(zip(self.lines.names, self.lines.rows[line].cells, strict=False))
            held = cells.get(name, "")
            raise ValueError(
                f"{self.place(line, name)} {complaint}, under an observed count"
                + f" (as on {more:,} more)" * bool(more)
                + f": it holds {held[:40]!r}" * (held not in ("", "nan"))
                + "; fill it in, or mark that count as missing"
            )

    def place(self, line: int, name: str) -> str:
        return f"{self.table.at(self.lines.rows[line])}, column {name},"

    def as_grid(self, values: Any) -> np.ndarray:
        """One number a line, and NaN for a cell with no line."""
        grid = np.full(self.grid.shape, np.nan)
        grid[*self.lines.indices] = values
        return grid

    def axes(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """The first coordinate and the step, for the rows and for the columns."""
        found = self.positions()
        rows, columns = (found.get(axis, (1, 2)) for axis in (0, 1))
        return (float(rows[0]), float(rows[1] - rows[0])), (
            float(columns[0]),
            float(columns[1] - columns[0]),
        )

    def positions(self) -> dict[int, np.ndarray]:
        """The coordinate of each row (0) and column (1), where it is not just its number."""
        found = {}
        for axis, values in enumerate(self.table.lines.coordinates if self.table.lines else ()):
            index = self.lines.indices[axis]
            if values is not None and np.ptp(index) and not np.array_equal(values, index + 1):
                first, last = index.argmin(), index.argmax()
                step = (values[last] - values[first]) / (index[last] - index[first])
                steps = np.arange(self.grid.shape[axis]) - index[first]
                found[axis] = values[first] + step * steps
        return found
