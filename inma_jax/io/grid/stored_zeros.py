"""Which of a sheet's formulas were never calculated.

A program that writes a formula cannot calculate it, and stores 0 or empty text as its result.
"""

import collections
import math
import re
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

Place = tuple[int, int]
"""A cell's row and column, from 0."""

_MANY_ZEROS = 4
_LONGEST_SUM = 1000
_CELL = r"[A-Z]{1,3}[1-9]\d{0,6}"
_CELLS = rf"{_CELL}(?::{_CELL})?"
_FACTOR = rf"(?:{_CELL}|SUM\({_CELLS}(?:,{_CELLS})*\)|\d+(?:\.\d+)?)"
_ARITHMETIC = re.compile(rf"[+-]?{_FACTOR}(?:[-+*]{_FACTOR})*")


class Verdict(NamedTuple):
    uncalculated: list[Place]
    doubtful_columns: list[int]
    """Those with nothing but unconfirmed zeros for results, in a sheet that seems calculated."""


def judge_zeros(
    zeros: dict[Place, str], values: list[list[Any]], calculated: Collection[int], awaits: bool
) -> Verdict:
    """`zeros` has the formulas stored with 0, and `calculated` the columns with other results.

    `awaits` is whether the workbook says that it was saved without being calculated.
    """
    open_, wrong = set(zeros), set()
    for place, formula in zeros.items():
        total = _value(formula, values, open_)
        if total is not None and abs(total) < 1e-6:
            open_.remove(place)
        elif total is not None:
            wrong.add(place[1])
    suspect = sorted(place for place in open_ if place[1] in wrong or place[1] not in calculated)
    if awaits or wrong:
        return Verdict(suspect, [])
    counts = collections.Counter(n for line, n in suspect if values[line][n] == 0)
    return Verdict([], [n for n in sorted(counts) if counts[n] >= _MANY_ZEROS])


def places(area: str) -> Iterator[Place]:
    from openpyxl.utils import range_boundaries

    left, top, right, bottom = (edge or 0 for edge in range_boundaries(area))
    return ((line, n) for line in range(top - 1, bottom) for n in range(left - 1, right))


def _value(formula: str, values: list[list[Any]], unknown: Collection[Place]) -> float | None:
    """That of a formula that only adds, subtracts and multiplies known numbers, or else None."""
    text = re.sub(r"[$\s]", "", formula[1:]).upper()
    if not _ARITHMETIC.fullmatch(text):
        return None
    total = sum(
        math.prod(_factor(factor, values, unknown) for factor in term.split("*"))
        * (-1 if sign == "-" else 1)
        for sign, term in re.findall(r"([+-]?)([^+-]+)", text)
    )
    return None if math.isnan(total) else total


def _factor(text: str, values: list[list[Any]], unknown: Collection[Place]) -> float:
    """A number, a cell or a sum of cells. It is NaN if any of them holds no known number."""
    if text[0].isdigit():
        return float(text)
    total = 0.0
    cells = (place for area in re.findall(_CELLS, text) for place in places(area))
    for size, (line, n) in enumerate(cells):
        value = values[line][n] if line < len(values) and n < len(values[line]) else None
        plain = value is None or type(value) in (int, float)
        if not plain or (line, n) in unknown or size == _LONGEST_SUM:
            return math.nan
        total += value or 0
    return total
