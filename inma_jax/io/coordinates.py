"""From coordinates to positions on an axis of the grid."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from inma_jax.io.options import option
from inma_jax.io.spelling import number
from inma_jax.io.table import MAX_CELLS, check_size

_NUMBERED = re.compile(r"(\D*?)(\d+(?:\.\d+)?)(\D*)")
_TOLERANCE = 0.05
"""The share of a step by which a rounded coordinate, such as 0.33, may be off."""


def numbered(labels: Sequence[str]) -> list[float] | None:
    """The numbers in labels such as 30, 60 or V1, V2, or None if they are not of one pattern."""
    values = [number(label) for label in labels]
    if None not in values:
        return values  # type: ignore[return-value]
    matches = [match for label in labels if (match := _NUMBERED.fullmatch(label))]
    if len(matches) < len(labels) or len({(m[1].lower(), m[3].lower()) for m in matches}) > 1:
        return None
    return [float(match[2]) for match in matches]


def lettered(labels: Sequence[str]) -> list[float] | None:
    """The numbers that A, B, ..., Z, AA stand for, or None for other labels."""
    if not all(re.fullmatch("[A-Za-z]|[Aa][A-Za-z]", label) for label in labels):
        return None
    return [26.0 * (len(label) - 1) + ord(label[-1].upper()) - 64 for label in labels]


def positions(
    values: np.ndarray, step: float | None, locate: Callable[[int], str], advice: str = ""
) -> tuple[np.ndarray, float]:
    """Each coordinate's index from the smallest up, and the step. Gaps stay open.

    >>> positions(np.array([90.0, 0.0, 30.0]), None, str)
    (array([3, 0, 1]), 30.0)
    """
    levels = np.unique(values)
    # 0.1 + 0.2 and 0.3 are one coordinate.
    levels = levels[np.append(True, np.diff(levels) > 1e-12 * (1 + np.abs(levels[1:])))]
    if len(levels) == 1:
        return np.zeros(len(values), int), step or 1.0

    def holder(level: float) -> str:
        return f"{locate(int(np.argmin(np.abs(values - level))))} is {level:.12g}"

    gaps, span = np.diff(levels), float(levels[-1] - levels[0])
    size = step or float(gaps.min())
    if span / size >= MAX_CELLS:
        check_size(np.inf, f"{holder(farthest(values))}, which in steps of {size:g} takes the grid")
    multiples = np.round(gaps / size)
    if step is None:
        size = span / multiples.sum()
    exact = (levels - levels[0]) / size
    off = np.abs(exact - np.round(exact))
    if step is not None and off.max() > _TOLERANCE:
        raise ValueError(
            f"{holder(levels[off.argmax()])}, which is not a whole number of steps from "
            f"{levels[0]:.12g} with {option('step', step)}{advice}"
        )
    if step is None:
        sizes, times = np.unique(multiples, return_counts=True)
        # One mistyped coordinate among 0, 30, 60 must not make the step 1.
        mistyped = sizes[times.argmax()] > 3 and times.max() > times[0]
        if mistyped or off.max() > _TOLERANCE:
            usual = np.sort(gaps)[len(gaps) // 2]
            fits = np.abs(gaps / usual - np.maximum(np.round(gaps / usual), 1)) < 1e-6
            odd = int(np.argmin(fits))
            raise ValueError(
                f"{holder(levels[odd + 1])} and the one before it {levels[odd]:.12g}, so the "
                f"coordinates have no clear step. Correct them, or give {option('step')}{advice}"
            )
    return np.round((values - levels[0]) / size).astype(int), float(size)


def farthest(values: np.ndarray) -> float:
    """The value most likely to be a stray."""
    return float(values[np.argmax(np.abs(values - np.median(values)))])


def place(
    values: np.ndarray, rows: np.ndarray, cols: np.ndarray, stray: str, trusted: bool
) -> np.ndarray:
    """A grid with `values` at these positions and NaN elsewhere."""
    shape = int(rows.max()) + 1, int(cols.max()) + 1
    cells = shape[0] * shape[1]
    makes = f"{stray}, which makes the grid {shape[0]:,} × {shape[1]:,}"
    check_size(cells, makes)
    if not trusted and cells > max(10_000, 100 * values.size):
        raise ValueError(
            f"{makes} with under 1% of its cells given. Correct it, or confirm the step with "
            f"{option('step')}"
        )
    grid = np.full(shape, np.nan)
    grid[rows, cols] = values
    return grid
