"""From coordinates to the indices of rows and columns: labels as numbers, steps, and bins."""

import collections
import itertools
import math
import re
from collections.abc import Callable, Sequence
from datetime import datetime

import numpy as np

from inma_jax.io.grid.options import option
from inma_jax.io.grid.table import MAX_CELLS, Table, check_size
from inma_jax.io.grid.values import number

_NUMBERED = re.compile(r"(\D*?)(\d+(?:\.\d+)?)(\D*)")
_LIMIT = r"[+-]?(?:\d+(?:\.\d+)?(?:e[+-]?\d+)?|[Ii]nf)"
INTERVAL = rf"[(\[]({_LIMIT}), ?({_LIMIT})[)\]]"
_INTERVAL = re.compile(INTERVAL)
_RANGE = re.compile(r"(\d+(?:\.\d+)?) ?(?:-|–|to) ?(\d+(?:\.\d+)?) ?[a-z]{0,2}")
_WELLS = [re.compile(r"(A?[A-Z])[-_ :]?0*(\d{1,4})"), re.compile(r"R0*(\d+)[-_ :]?C0*(\d+)")]
# 01/02/2024 has two readings, so it is left as a name.
_DATE_FORMS = ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%Y-%m"]
_DATE_FORMS += [
    form.format(month) for form in ("%d {} %Y", "{} %d, %Y", "{} %Y") for month in ("%b", "%B")
]
_TOLERANCE = 0.05
"""The share of a step by which a rounded coordinate, such as 0.33, may be off."""


# Cells on a lattice


def lattice_indices(
    values: np.ndarray, step: float | None, locate: Callable[[int], str], advice: str = ""
) -> tuple[np.ndarray, float]:
    """Each coordinate's index from the smallest up, and the step. Gaps stay open.

    >>> lattice_indices(np.array([90.0, 0.0, 30.0]), None, str)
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


def checked_shape(indices: list[np.ndarray], given: float, stray: str) -> tuple[int, int]:
    """The shape that holds these rows and columns, of whose cells `given` have a value."""
    shape = int(indices[0].max()) + 1, int(indices[1].max()) + 1
    cells = shape[0] * shape[1]
    makes = f"{stray}, which makes the grid {shape[0]:,} × {shape[1]:,}"
    check_size(cells, makes)
    if cells > max(10_000, 100 * given):
        raise ValueError(
            f"{makes} with under 1% of its cells given. Correct it, or confirm the step with "
            f"{option('step')}"
        )
    return shape


def is_lattice(first: Sequence[str], second: Sequence[str], fewest: int) -> bool:
    """Whether the pairs cover a rectangle more evenly than counts would."""
    lines, pairs = len(first), len(set(zip(first, second, strict=True)))
    sides = sorted((len(set(first)), len(set(second))))
    cells = sides[0] * sides[1]
    if lines < fewest or "" in first or "" in second:
        return False
    if sides[0] == 1:
        steps = [
            np.diff(np.clip(numbered(texts) or [0, 0], -1e300, 1e300)) for texts in (first, second)
        ]
        return pairs == lines > 4 and any(s[0] and np.allclose(s, s[0]) for s in steps)
    if sides[1] > 0.7 * lines:  # A coordinate repeats, unlike a row name or a large count.
        return False
    blocks = any(
        len(list(itertools.groupby(c))) == len(set(c)) <= lines / 2 for c in (first, second)
    )
    if pairs >= 0.9 * lines and (
        pairs >= 0.85 * cells or (blocks and lines > 5 and pairs >= 0.6 * cells)
    ):
        return True
    # Counts would coincide about lines² / (2 cells) times. Three columns need less evidence.
    if pairs >= 0.97 * lines and lines**2 > (4 if fewest < 9 else 12) * cells:
        return True
    # With several grids, the pairs come round again, or each comes equally often.
    times = collections.Counter(zip(first, second, strict=True))
    if pairs >= 9 and len(set(times.values())) == 1 and pairs < lines:
        return True
    head = next((n for n, pair in enumerate(times) if pair != (first[n], second[n])), pairs)
    return max(fewest, 6) <= head >= 0.85 * len(set(first[:head])) * len(set(second[:head]))


# Points, counted in squares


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


# Labels that stand for numbers


def as_numbers(texts: Sequence[str]) -> list[float] | None:
    """Coordinates from numbers or from labels of one pattern, or None."""
    labels = list(dict.fromkeys(texts))
    if not (values := numbered(labels) or lettered(labels)):
        return None
    return list(map(dict(zip(labels, values, strict=True)).__getitem__, texts))


def numbered(labels: Sequence[str]) -> list[float] | None:
    """The numbers in labels such as 30, 60 or V1, V2 or (0,5], or None if not of one pattern."""
    values = [number(label) for label in labels]
    if None not in values:
        return values  # type: ignore[return-value]
    if places := _intervals(labels) or _dates(labels):
        return places
    matches = [match for label in labels if (match := _NUMBERED.fullmatch(label))]
    if len(matches) < len(labels) or len({(m[1].lower(), m[3].lower()) for m in matches}) > 1:
        return None
    return [float(match[2]) for match in matches]


def lettered(labels: Sequence[str]) -> list[float] | None:
    """The numbers that A, B, ..., Z, AA stand for, or None for other labels."""
    if not all(re.fullmatch("[A-Za-z]|[Aa][A-Za-z]", label) for label in labels):
        return None
    return [26.0 * (len(label) - 1) + ord(label[-1].upper()) - 64 for label in labels]


def is_well(text: str) -> bool:
    return any(pattern.fullmatch(text.upper()) for pattern in _WELLS)


def split_wells(texts: Sequence[str]) -> tuple[list[str], list[str]] | None:
    """The rows and the columns in positions such as those of a plate, or None.

    >>> split_wells(["A1", "b-02"]), split_wells(["R1C3"])
    ((['A', 'B'], ['1', '2']), (['1'], ['3']))
    """
    for pattern in _WELLS:
        matches = list(itertools.takewhile(bool, map(pattern.fullmatch, map(str.upper, texts))))
        if len(matches) == len(texts):
            return [m[1] for m in matches if m], [m[2] for m in matches if m]
    return None


def _intervals(labels: Sequence[str]) -> list[float] | None:
    """The places of classes such as (0,5], (5,10] or 1-5, 6-10, whose limits may be rounded."""
    matches = [_INTERVAL.fullmatch(label) or _RANGE.fullmatch(label) for label in labels]
    if not labels or not all(matches):
        return None
    limits = [(float(match[1]), float(match[2])) for match in matches if match]
    ordered = sorted(set(limits))
    low, high = np.clip(ordered, -1e150, 1e150).T
    gaps = low[1:] - high[:-1]
    if (high <= low).any() or (gaps < 0).any():
        return None
    inclusive = gaps.size > 0 and gaps.min() == 1 and not _INTERVAL.fullmatch(labels[0])
    skipped = np.round((gaps - inclusive) / np.median(high - low + inclusive))
    places = dict(zip(ordered, np.cumsum([1, *(1 + skipped)]).tolist(), strict=True))
    return [places[pair] for pair in limits]


def _dates(labels: Sequence[str]) -> list[float] | None:
    """The days or months of dates that are evenly spaced, apart from a few gaps."""
    for form in _DATE_FORMS:
        try:
            dates = [datetime.strptime(text.removesuffix(" 00:00:00"), form) for text in labels]
        except ValueError:
            continue
        days = [date.toordinal() for date in dates]
        months = [12 * date.year + date.month for date in dates]
        for times in (days, months):
            gaps = np.diff(np.unique(times))
            if gaps.size == len(labels) - 1 > 0:
                step = gaps.min()
                if not (gaps % step).any() and 2 * (gaps == step).sum() > gaps.size:
                    return list(map(float, times))
    return None


def counts_cells(label: str) -> bool:
    """Whether such labels stand for neighbours one apart, so that no step is to be inferred."""
    return bool(lettered([label]) or _intervals([label]))
