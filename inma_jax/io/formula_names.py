"""A formula with a harmless stand-in for each column, so that no column's name is read as code."""

import re
from collections.abc import Callable, Collection
from typing import NamedTuple

_STAND_IN = re.compile(r"_inma_column_\d+_")
_NAME = r"`[^`]+`|[^\W\d][\w.]*"
_TOKEN = re.compile(
    rf"""
      "[^"]*" | '[^']*' | \.?\d[\w.]*
    | (?:C|factor|as\.factor) \s*\(\s* (?P<factor>{_NAME}) (?=\s*[,)])
    | (?P<name>{_NAME}) (?P<tail>\s*\( | \s*=(?!=))?
    | (?P<rest>(?<![)\]])\.) | (?P<power>\^)
    """,
    re.VERBOSE,
)


class Use(NamedTuple):
    column: str
    as_factor: bool


class Disguised(NamedTuple):
    terms: str
    uses: dict[str, Use]
    """By stand-in."""

    def reveal(self, text: str) -> str:
        """`text` with the columns' own names."""
        names = {stand_in: use.column for stand_in, use in self.uses.items()}
        return _STAND_IN.sub(lambda found: names.get(found[0], found[0]), text)


def disguise(terms: str, columns: Collection[str], others: Callable[[], list[str]]) -> Disguised:
    """`others` gives the columns that a dot stands for. R's ``^`` and ``factor`` are translated."""
    stand_ins: dict[Use, str] = {}

    def stand_in(name: str, as_factor: bool = False) -> str:
        return stand_ins.setdefault(Use(name, as_factor), f"_inma_column_{len(stand_ins)}_")

    def unquoted(name: str) -> str:
        return name.strip("`")

    def replace(token: re.Match[str]) -> str:
        name, tail = token["name"], token["tail"] or ""
        if token["factor"]:
            return f"C({stand_in(unquoted(token['factor']), as_factor=True)}"
        if token["rest"]:
            return f"({' + '.join(map(stand_in, others())) or 1})"
        if name and (name[0] == "`" or (name in columns and not tail)):
            return f" {stand_in(unquoted(name))}{tail} "
        owner, dot, method = (name or "").rpartition(".")
        if dot and "(" in tail and owner in columns and owner not in ("np", "contr"):
            return f"{stand_in(owner)}.{method}{tail}"
        return "**" if token["power"] else token[0]

    return Disguised(_TOKEN.sub(replace, terms), {s: use for use, s in stand_ins.items()})
