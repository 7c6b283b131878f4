"""Numbers, missing values, codes and presence or absence, as people and spreadsheets spell them."""

import functools
import re
import unicodedata
from collections.abc import Callable, Iterable

import numpy as np

from inma_jax.io.grid.options import Options, either, option
from inma_jax.io.grid.table import Merged, Table, some

_NOT_AVAILABLE = ["#n/a", "#na", "#nv", "#n/d", "#n/d!", "#n/b", "#i/t", "#н/д", "#δ/υ", "#yok"]
_NOT_AVAILABLE += ["#brak", "#saknas!", "#puuttuu!", "#hiányzik", "#není_k_dispozici"]
"""A spreadsheet's own word for a missing value, in several languages."""
_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "<na>", "null", "none", "missing", "\\n", "nd", "n.d."}
    | {".", "..", "-", "--", "---", "–", "—", "?", "#null!", "#n/a n/a", *_NOT_AVAILABLE}
    | {"nan", "-nan", "+nan", "nan(ind)", "-nan(ind)", "1.#ind", "-1.#ind", "1.#qnan", "-1.#qnan"}
    | {"nat", "<nat>", "<nan>", "<null>", "(null)", "<missing>", "<undefined>"}
    | {"na_character_", "na_integer_", "na_real_"}
)
ERROR = (
    r"(?i:#[¡¿]?[^\W\d][\w/.]*[!?]|#(?:div/0|getting_data|error|ref|value)\b|##+"
    rf"|(?:err|error|errore|erro|fehler|fout): ?\d{{3}}|(?:{'|'.join(_NOT_AVAILABLE)})(?!\w))"
)
"""Such as #REF!, #¿NOMBRE? and Err:502, but not a label such as #1 or #A."""
UNCALCULATED = (
    "a formula with no calculated result. Open the workbook in a spreadsheet, let it recalculate, "
    "and save it again"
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
_PAIRS = (
    "y/n yes/no true/false present/absent t/f presence/absence p/a positive/negative pos/neg +/- "
    "ja/nein j/n ja/nee oui/non sí/no si/no sim/não wahr/falsch vrai/faux verdadero/falso"
)
_SPELLINGS = [dict(zip(pair.split("/"), "10", strict=True)) for pair in _PAIRS.split()]
_PLAIN = {word: digit for spelling in _SPELLINGS[:4] for word, digit in spelling.items()}
"""These need no partner, where a lone F or A could stand for anything."""


def parse_numbers(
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
            if hint is not None and 1 < len(words) == len(present) and is_word(text, options):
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


def _why_no_number(text: str, mark: str, hint: str | None) -> str:
    if is_formula(text):
        return UNCALCULATED
    if number(text) is not None:
        return f"but the decimal mark is {mark!r} elsewhere. Use one, named by {option('decimal')}"
    what = f"which is {'an error from a spreadsheet, and ' * is_error(text)}not a number"
    if hint is None:
        return what
    return f"{what}. If it marks a missing cell, give {option('missing', text[:40])}{hint}"


def value_fault(value: float, counts: bool) -> str | None:
    """What is wrong with a cell's value, as the end of a sentence."""
    if not np.isfinite(value) or (counts and value > LARGEST_COUNT):
        return "which is too large"
    if not counts or (value >= 0 and value.is_integer()):
        return None
    real = f"Values other than counts need {option('counts', False)}"
    if value < 0:
        remedy = option("missing", int(value) if value.is_integer() else value)
        return f"but a count is never negative. If it marks a missing cell, give {remedy}. {real}"
    return f"but a count is a whole number. {real}"


def _refuse_merged(texts: list[str], table: Table, options: Options) -> None:
    areas = {text.area: text.shown for text in texts if isinstance(text, Merged)}
    if shared := [area for area, shown in areas.items() if not is_missing(shown, options)]:
        raise ValueError(
            f"the grid has merged cells ({some(shared, 12)}), which share one value. Unmerge them, "
            "and give each its own count or leave it empty"
        )
    if areas:
        table.notes.append(f"the merged cells {some(areas, 12)} hold no count, and are missing")


def refuse_formulas(texts: list[str], locate: Callable[[int], str]) -> None:
    """Among labels, a formula would pass for one. Beside <5 or >5, =5 is one."""
    distinct = dict.fromkeys(texts)
    first = next(filter(is_formula, distinct), None)
    if first and not any(text[:1] in "<>" and first[1:] == text[1:] for text in distinct):
        raise ValueError(f"{locate(texts.index(first))} holds {first[:40]!r}, {UNCALCULATED}")


def presence_digits(texts: Iterable[str], options: Options) -> dict[str, str]:
    """Each word's digit, if all that is not missing spells presence or absence.

    >>> presence_digits(["Yes", "NA", "no"], Options()), presence_digits(["A", "B"], Options())
    ({'Yes': '1', 'no': '0'}, {})
    """
    distinct = dict.fromkeys(texts)
    signs = "+" in distinct and "-" not in options.missing
    words = [text for text in distinct if (signs and text == "-") or not is_missing(text, options)]
    lowered = {word.casefold() for word in words}
    for spelling in _SPELLINGS:
        # One stray word is kept for the message that says it is no number.
        if lowered >= spelling.keys() and len(lowered - {*spelling, "0", "1"}) <= 1:
            return {
                word: spelling[word.casefold()] for word in words if word.casefold() in spelling
            }
    return {word: _PLAIN[word.casefold()] for word in words} if lowered <= _PLAIN.keys() else {}


def note_digits(table: Table, digits: dict[str, str]) -> None:
    if digits:
        ordered = sorted(digits.items(), key=lambda item: item[1], reverse=True)
        table.notes.append(", ".join(f"{word!r} counts as {digit}" for word, digit in ordered))


# What one cell holds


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
    if text.lower() in _MISSING:
        return True
    return bool(options.missing) and any(same(text, spelling) for spelling in options.missing)


def is_error(text: str) -> bool:
    return re.fullmatch(ERROR, text) is not None


def is_formula(text: str) -> bool:
    return text[:1] == "=" and text.strip("=") != ""


def is_word(text: str, options: Options) -> bool:
    """Whether `text` could be a name: no number, missing value, formula or spreadsheet error."""
    if number(text) is not None or is_missing(text, options):
        return False
    return not (is_formula(text) or is_error(text) or re.fullmatch(r"(?i)[+-]?inf(inity)?", text))


# When two cells say the same


def matching(wanted: str, texts: Iterable[str]) -> list[str]:
    """The texts that are `wanted` as a code, or else those that are the `same`."""
    texts = list(texts)
    exact = [text for text in texts if code(text) == code(wanted)]
    return exact or [text for text in texts if same(text, wanted)]


def same(text: str, wanted: str) -> bool:
    """Equal as numbers, or as words in any letter case."""
    if caseless(code(text)) == caseless(code(wanted)):
        return True
    value = number(text)
    rounded = text.isdecimal() and wanted.isdecimal() and (value or 0) > LARGEST_COUNT
    return value is not None and value == number(wanted) and not rounded


def code(text: str) -> str:
    """What tells one label from another. Programs add ".0" to whole numbers, so that does not.

    >>> [code(text) for text in ("1.0", "01", "1.10", "1,000")]
    ['1', '01', '1.10', '1,000']
    """
    return re.sub(r"^([+-]?\d+)[.,](?:00?|0{4,})$", r"\1", composed(text))


def caseless(text: str) -> str:
    return composed(text).casefold()


def composed(text: str) -> str:
    """One of the two ways in which Unicode writes an accent."""
    return unicodedata.normalize("NFC", text)
