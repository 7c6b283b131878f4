"""Reading the entries of a JSON or TOML file, with errors that say where the fault is."""

import contextlib
import difflib
import sys
import unicodedata
from collections.abc import Collection, Iterator
from typing import Any


@contextlib.contextmanager
def inside(place: str) -> Iterator[None]:
    """Put `place` before the message of any ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def as_table(value: Any, required: Collection[str], optional: Collection[str]) -> dict[str, Any]:
    known = [*required, *optional]
    if not isinstance(value, dict):
        raise ValueError(f"expected a table with keys from {', '.join(known)}, not {value!r}")
    for key in value:
        if key not in known:
            raise ValueError(f"unknown key {key!r}{_suggestion(key, known)}")
    for key in required:
        if key not in value:
            raise ValueError(f"the key {key!r} is missing")
    return value


def as_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}{_suggestion(str(value), choices)}")
    return value


def as_numbers(name: str, value: Any, text_hint: str = "") -> Any:
    """A number or nested lists of them as floats, so that 2 and 2.0 are one setting."""
    if isinstance(value, list):
        return [as_numbers(name, item, text_hint) for item in value]
    if isinstance(value, bool) or not isinstance(value, int | float):
        hint = text_hint if isinstance(value, str) else ""
        raise ValueError(f"{name} must hold numbers, but holds {value!r}{hint}")
    if not abs(value) <= sys.float_info.max:
        raise ValueError(f"{name} must be finite, but holds {value!r}")
    return value + 0.0


def as_text(name: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"{name} must be one line of text, but is {value!r}")
    for character in value:
        # Controls, surrogates and line breaks. Special spaces and joiners are ordinary text.
        if unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp"):
            found = character_name(character)
            raise ValueError(f"{name} must be one line of text, but {value!r} has {found}")
    return value


def character_name(character: str) -> str:
    """A name for a character that may be invisible, or look like another."""
    unnamed = {"\t": "tab", "\n": "line break"}.get(character, "control character")
    return f"U+{ord(character):04X} ({unicodedata.name(character, unnamed).lower()})"


def _suggestion(word: str, known: Collection[str]) -> str:
    close = difflib.get_close_matches(word.lower(), list(known), n=1)
    guess = f"; did you mean {close[0]!r}?" if close else "."
    return f"{guess} The choices are {', '.join(known)}"
