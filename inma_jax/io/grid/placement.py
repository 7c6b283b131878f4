"""A matrix's rows and columns, put where their numbered names say."""

import collections

import numpy as np

from inma_jax.io.grid.coordinates import checked_shape, counts_cells, farthest, numbered, positions
from inma_jax.io.grid.options import Options, either, option
from inma_jax.io.grid.table import Row, Table, some


def place_by_names(
    table: Table,
    grid: np.ndarray,
    side: list[str] | None,
    top: list[str] | None,
    rows: list[Row],
    header: Row | None,
    options: Options,
) -> np.ndarray:
    """Numbered names are coordinates: a pivot table has no column where the data had none."""
    indices, strays = [np.arange(size) for size in grid.shape], []
    in_order = f"; to take them as they stand, give {option('place_by', 'order')}"
    for axis, (kind, names) in enumerate((("row", side), ("column", top))):
        if not names or options.place_by == "order":
            continue

        def locate(i: int, kind: str = kind) -> str:
            return (
                f"the {kind} name on {table.at(header if kind == 'column' and header else rows[i])}"
            )

        name, times = collections.Counter(names).most_common(1)[0]
        if times > 1 and name and (axis == 0 or numbered(names)):
            second = names.index(name, names.index(name) + 1)
            raise ValueError(f"{locate(second)} repeats {name!r}. Remove one{in_order}")
        if not (labels := numbered(names)):
            for odd, others in ((0, names[1:]), (len(names) - 1, names[:-1])):
                if len(others) > 2 and numbered(others):
                    raise ValueError(
                        f"{locate(odd)} is {names[odd]!r}, unlike the others ({some(others)}), so "
                        f"that {kind} may not be part of the grid. Remove it{in_order}"
                    )
            continue
        values = np.clip(labels, -1e300, 1e300)
        step = options.step[axis] or (1.0 if counts_cells(names[0]) else None)
        index, _ = positions(values, step, locate, in_order)
        signs = np.sign(np.diff(index))
        if len(set(index)) < len(index):
            raise ValueError(f"{locate(int(np.argmin(signs**2)))} is there twice{in_order}")
        if len(set(signs)) > 1 and options.place_by is None:
            raise ValueError(
                f"{locate(int(np.argmax(signs != signs[0])) + 1)} is out of order ({some(names)}). "
                + either("place_by", "they are coordinates to sort by", "the order is right")
            )
        indices[axis] = index
        if set(signs) == {-1} and options.place_by is None:  # As on a map, with north at the top.
            indices[axis] = index.max() - index
            table.notes.append(f"the {kind} names fall, and the file's order is kept")
        far = int(np.argmax(values == farthest(values)))
        strays.append((index.max(), f"{locate(far)} is {names[far]}"))
        if absent := index.max() + 1 - len(names):
            table.notes.append(f"the {kind} names leave out {absent:,}, which are missing {kind}s")
    if not strays:
        return grid
    given = np.inf if any(options.step) else grid.size
    placed = np.full(checked_shape(indices, given, max(strays)[1]), np.nan)
    placed[np.ix_(*indices)] = grid
    return placed
