"""Levels that may be one level, spelled in two ways."""

import re
import unicodedata
from collections.abc import Iterator, Mapping

_BLANK_MARKS = re.compile("[\u034f\u115f\u1160\u2800\u3164\ufe00-\ufe0f]")
_AS_LATIN = str.maketrans(
    "\u0430\u0432\u0435\u043a\u043c\u043d\u043e\u0440\u0441\u0442\u0443\u0445\u0456"  # Cyrillic
    "\u03b1\u03b2\u03b5\u03b6\u03b7\u03b9\u03ba\u03bc\u03bd\u03bf\u03c1\u03c4\u03c7"  # Greek
    "\u2010\u2012\u2013\u2014\u2212\u2018\u2019\u201c\u201d",
    "abekmhopctyxiabezhikmnoptx-----''\"\"",
)
"""The letters that look Latin, at least as capitals, and the dashes and quotes of print."""
_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?[a-z]+ ?/?>|&nbsp;|\*\*(?=\w)|(?<=\w)\*\*$")
_ACCENTS = re.compile("[\u0300-\u036f]")
# A mark that is a sign or stands between digits has a meaning, as in N-, -1 and 1.5.
_IDLE = re.compile(
    r"""(?<=[^\W\d])[-./'](?=\w)|(?<=\d)[-./'](?=[^\W\d])|(?<!\d)_|_(?!\d)"""
    r"""|^['"]|['".,;]$|(?<=[^\W\d])0+(?=\d)"""
)
_SHORTEST_WORD = 5


def visible(text: str) -> str:
    shown = (c for c in text if c.isspace() or unicodedata.category(c) not in ("Cf", "Cc"))
    return _BLANK_MARKS.sub("", "".join(shown))


def look(label: str) -> str:
    """What is left without letter case, spacing, accents, punctuation, markup and alphabet."""
    plain = _ACCENTS.sub("", unicodedata.normalize("NFKD", visible(_MARKUP.sub("", label))))
    return _IDLE.sub("", "".join(plain.casefold().translate(_AS_LATIN).split()))


def slips(counts: Mapping[str, int]) -> Iterator[tuple[str, str]]:
    """Each level that occurs once, with a repeated one that is a slip of the finger away."""
    usual = {short: label for label, n in counts.items() if n > 2 for short in _shortened(label)}
    for label in (label for label, n in counts.items() if n == 1):
        meant = next((usual[short] for short in _shortened(label) if short in usual), None)
        if meant and look(meant) != look(label):
            yield label, meant


def _shortened(label: str) -> list[str]:
    """A word, and it less each letter. Codes such as line12 or siteB differ on purpose."""
    if not (_SHORTEST_WORD <= len(label) <= 40 and label.isalpha() and label[1:].islower()):
        return []
    word = label.lower()
    return [word, *(word[:n] + word[n + 1 :] for n in range(len(word)))]
