"""Points, counted in squares."""

import math

import numpy as np

from inma_jax.io.grid.options import option
from inma_jax.io.grid.table import Table, check_size


def bin_points(
    table: Table, coordinates: list[np.ndarray | None], sides: tuple[float, float], indexed: bool
) -> tuple[list[np.ndarray], list[str]]:
    """Each point's row and column, and for each axis the words that say where its squares lie.

    Edges are multiples of the side, and a square holds its lower edge. The outermost also holds
    its upper one, which is the border of the plot. Cells of a grid, which `indexed` vouches
    for, are pooled from the first one on.
    """
    given = {axis: values for axis, values in enumerate(coordinates) if values is not None}
    pooled = indexed or _is_full_grid(list(given.values()))
    starts = {axis: float(values.min()) * pooled for axis, values in given.items()}
    scaled = {axis: _in_sides(values, starts[axis], sides[axis]) for axis, values in given.items()}
    # If all points lie on corners, they name their squares.
    cornered = pooled or all((exact == np.floor(exact)).all() for exact in scaled.values())

    squares, words = [np.zeros(len(next(iter(given.values()))))] * 2, ["", ""]
    for axis, exact in scaled.items():
        first = np.floor(exact.min())
        last = np.floor(exact.max()) if cornered else max(np.ceil(exact.max()) - 1, first)
        squares[axis] = np.minimum(np.floor(exact), last) - first
        low, high = (starts[axis] + edge * sides[axis] for edge in (first, last + 1))
        words[axis] = f" in steps of {sides[axis]:g} from {low + 0.0:.12g}"
        words[axis] += f" to {high:.12g}" * (not pooled)
    rows, cols = (float(index.max()) + 1 for index in squares)
    side = option("bin", sides[0] if sides[0] == sides[1] else sides)
    check_size(rows * cols, f"{side} makes the grid {rows:,.9g} × {cols:,.9g}")
    if pooled and any(_is_uneven(given[axis], squares[axis]) for axis in given):
        table.caution(f"with {side}, some squares pool fewer cells than others")
    return [index.astype(int) for index in squares], words


def tally(
    weights: np.ndarray, indices: list[np.ndarray], shape: tuple[int, int], empty: float
) -> np.ndarray:
    """The sum of the weights in each square, which is missing if one of them is."""
    cells = np.ravel_multi_index(tuple(indices), shape)
    grid = np.full(math.prod(shape), empty)
    grid[cells] = 0
    np.add.at(grid, cells, weights)
    return grid.reshape(shape)


def bin_advice(coordinates: list[np.ndarray]) -> str:
    """How to count these points, with a round side that puts a few in each square."""
    spans = [span for values in coordinates if 0 < (span := float(np.ptp(values))) < 1e150]
    side = 1.0
    if spans:
        rough = (math.prod(spans) * 3 / len(coordinates[0])) ** (1 / len(spans))
        power = math.floor(math.log10(max(rough, 1e-300)))
        rounded = [float(f"{digit}e{power}") for digit in (1, 2, 5, 10)]
        side = min(rounded, key=lambda size: abs(size - rough))
    return f"give the side of the squares in which to count them, as in {option('bin', side)}"


def _in_sides(values: np.ndarray, start: float, side: float) -> np.ndarray:
    """Distances in sides, where 0.3 is on the third edge of 0.1 although 0.3 / 0.1 < 3."""
    largest = float(np.abs(values).max())
    if largest > 1e14 * side:  # Beyond this, floats cannot tell one square from the next.
        check_size(
            (float(values.max()) - float(values.min())) / side,
            f"{option('bin', side)} cuts the area very finely",
        )
        raise ValueError(f"{option('bin', side)} is too small beside the coordinate {largest:g}")
    exact = values / side - start / side
    slack = 4 * np.finfo(float).eps * (np.abs(values) / side + abs(start) / side)
    return np.where(np.abs(exact - np.round(exact)) <= slack, np.round(exact), exact)


def _is_full_grid(coordinates: list[np.ndarray]) -> bool:
    levels = [np.unique(values) for values in coordinates]
    if len(levels) < 2 or any(len(level) < 3 for level in levels):
        return False
    if len(levels[0]) * len(levels[1]) > len(coordinates[0]):
        return False
    places = len(np.unique(coordinates[0] + 1j * coordinates[1]))
    even = all(np.allclose(np.diff(level), level[1] - level[0], atol=0) for level in levels)
    return even and places == len(levels[0]) * len(levels[1])


def _is_uneven(values: np.ndarray, squares: np.ndarray) -> bool:
    firsts = np.unique(values, return_index=True)[1]
    return len(set(np.unique(squares[firsts], return_counts=True)[1])) > 1
