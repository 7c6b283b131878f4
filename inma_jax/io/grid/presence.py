"""Presence and absence, written in words."""

from collections.abc import Iterable

from inma_jax.io.grid.names import DESIGN, INDEXES, key
from inma_jax.io.grid.options import Options
from inma_jax.io.grid.spelling import is_missing, number
from inma_jax.io.grid.table import HEAD, Row, Table

_PAIRS = (
    "y/n yes/no true/false present/absent t/f presence/absence p/a positive/negative pos/neg +/- "
    "ja/nein j/n ja/nee oui/non sí/no si/no sim/não wahr/falsch vrai/faux verdadero/falso"
)
_SPELLINGS = [dict(zip(pair.split("/"), "10", strict=True)) for pair in _PAIRS.split()]
_PLAIN = {word: digit for spelling in _SPELLINGS[:4] for word, digit in spelling.items()}
"""These need no partner, where a lone F or A could stand for anything."""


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


def spell_matrix_in_digits(table: Table, options: Options) -> None:
    """Rewrite a table whose rows, apart from their names, hold only presence and absence."""

    def values(row: Row) -> list[str]:
        return row.cells[1:] or row.cells

    def is_presence(row: Row) -> bool:
        header = len(row.cells) > 1 and key(row.cells[0]) in (INDEXES | DESIGN) - {""}
        words = [text.casefold() for text in values(row) if not is_missing(text, options)]
        mostly = 2 * sum(word in known for word in words) > len(words) or not words
        return mostly and not header and row.filled > 0 and all(number(w) is None for w in words)

    known = {word for spelling in _SPELLINGS for word in spelling}
    head = [row for row in table.rows[:HEAD] if row.filled]
    if 2 * sum(map(is_presence, head)) < len(head):
        return
    body = [row for row in table.rows if is_presence(row)]
    whole = presence_digits((text for row in body for text in row.cells), options)
    digits = whole or presence_digits((text for row in body for text in values(row)), options)
    for row in body:
        start = int(not whole and len(row.cells) > 1)
        row.cells[start:] = [digits.get(text, text) for text in row.cells[start:]]
    note_digits(table, digits)
