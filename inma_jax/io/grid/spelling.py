"""How numbers and missing values are spelled."""

import functools
import re
from collections.abc import Callable

import numpy as np

from inma_jax.io.grid.options import Options, either, option
from inma_jax.io.grid.table import Merged, Table, some

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "<na>", "null", "none", "missing", "\\n"}
    | {"#n/a", "#na", "#nv", "#null!", "nd", "n.d.", ".", "..", "-", "--", "---", "–", "—", "?"}
)
LARGEST_COUNT = 2**53 - 1
_GAPS = " \u00a0\u202f\u2009'’"
_TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_GAPS}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


@functools.lru_cache(maxsize=1 << 16)
def number(text: str, mark: str | None = None) -> float | None:
    """The value of `text` with this decimal mark, or with either, or None if it has none.

    >>> number("3e+00"), number("1.234,5"), number("1,234", "."), number("V1")
    (3.0, 1234.5, 1234.0, None)
    """
    if mark != "," and text.isascii() and text.replace(".", "", 1).isdigit():
        return float(text)  # The usual case needs no pattern.
    text = text.replace("\u2212", "-").replace("\uff0e", ".")
    for decimal in mark or ".,":
        if _PATTERNS[decimal].fullmatch(text):
            grouping = _GAPS + ".,".replace(decimal, "")
            return float(text.translate(str.maketrans(decimal, ".", grouping)))
    return None


def is_missing(text: str, options: Options) -> bool:
    if text.lower() in MISSING:
        return True
    return bool(options.missing) and any(same(text, spelling) for spelling in options.missing)


def is_word(text: str, options: Options) -> bool:
    """Whether `text` could be a name: no number, missing value, formula or spreadsheet error."""
    if number(text) is not None or is_missing(text, options):
        return False
    return not re.fullmatch(r"(?is)=.+|[+-]?inf(inity)?|#\S+[!?]|##+", text)


def same(text: str, wanted: str) -> bool:
    """Equal as numbers, or as words in any letter case."""
    value = number(text)
    return text.casefold() == wanted.casefold() or (value is not None and value == number(wanted))


def parse(
    texts: list[str], locate: Callable[[int], str], table: Table, options: Options, hint: str | None
) -> np.ndarray:
    """`texts` as floats, with NaN where missing. `locate` names the place of an entry.

    `hint` ends the message for a word, and is None where no entry may be missing.
    """
    if table.merged:
        _refuse_merged(texts, table, options)
    distinct = dict.fromkeys(texts, np.nan)
    present = [text for text in distinct if not is_missing(text, options)]

    def place(text: str) -> str:
        return f"{locate(texts.index(text))} holds {text[:40]!r}"

    mark = options.decimal or _decimal_mark(present, place, table.separator, options.counts)
    for text in present:
        value = number(text, mark)
        if value is None:
            words = [other for other in present if number(other) is None]
            if hint is not None and 1 < len(words) == len(present):
                raise ValueError(
                    f"{place(text)}, and all the values are words ({some(words)}). Write counts, "
                    "or Y and N for presence and absence"
                )
            raise ValueError(f"{place(text)}, {_why_no_number(text, mark, hint)}")
        if fault := value_fault(value, options.counts):
            if _TWO_READINGS.fullmatch(text) and value > 0:
                other = ".,".replace(mark, "")
                fault += f"; if {mark!r} marks thousands, give {option('decimal', other)}"
            raise ValueError(f"{place(text)}, {fault}")
        distinct[text] = value
    if mark == ",":
        table.notes.append("the decimal mark is a comma")
    if spellings := sorted(distinct.keys() - {*present, ""}):
        table.notes.append(f"{' and '.join(map(repr, spellings))} means missing")
    return np.fromiter(map(distinct.__getitem__, texts), float, len(texts))


def _refuse_merged(texts: list[str], table: Table, options: Options) -> None:
    areas = {text.area: text.shown for text in texts if isinstance(text, Merged)}
    if shared := [area for area, shown in areas.items() if not is_missing(shown, options)]:
        raise ValueError(
            f"the grid has merged cells ({some(shared, 12)}), which share one value. Unmerge them, "
            "and give each its own count or leave it empty"
        )
    if areas:
        table.notes.append(f"the merged cells {some(areas, 12)} hold no count, and are missing")


def value_fault(value: float, counts: bool) -> str | None:
    """What is wrong with a cell's value, as the end of a sentence."""
    if not np.isfinite(value) or (counts and value > LARGEST_COUNT):
        return "which is too large"
    if not counts or (value >= 0 and value.is_integer()):
        return None
    real = f"Values other than counts need {option('counts', False)}"
    if value < 0:
        code = option("missing", int(value) if value.is_integer() else value)
        return f"but a count is never negative. If it marks a missing cell, give {code}. {real}"
    return f"but a count is a whole number. {real}"


def _why_no_number(text: str, mark: str, hint: str | None) -> str:
    if text.startswith("="):
        return "a formula with no stored result. Open the file in a spreadsheet and save it again"
    if number(text) is not None:
        return f"but the decimal mark is {mark!r} elsewhere. Use one, named by {option('decimal')}"
    if hint is None:
        return "which is not a number"
    code = option("missing", text[:40])
    return f"which is not a number. If it marks a missing cell, give {code}{hint}"


def _decimal_mark(
    texts: list[str], place: Callable[[str], str], separator: str | None, counts: bool
) -> str:
    for text in texts:
        marks = [mark for mark in ".," if number(text, mark) is not None]
        if len(marks) == 1:
            return marks[0]
    doubtful = [text for text in texts if _TWO_READINGS.fullmatch(text)]
    if not doubtful:
        return "."
    first, mark = doubtful[0], doubtful[0][-4]
    if len(doubtful) == len(texts) and all(text.endswith(mark + "000") for text in texts):
        return mark  # Whole numbers, all printed with three decimals.
    if mark == "," and separator == "," and counts:
        return "."
    if mark == "." and separator != ";" and not (counts and first.endswith("000")):
        return "."
    point, comma = (f"it is {number(first, decimal):g}" for decimal in ".,")
    raise ValueError(f"{place(first)}, which has two readings. {either('decimal', point, comma)}")
