"""A formula with a harmless stand-in for each column, so that no column's name is read as code."""

import keyword
import re
from typing import NamedTuple

from inma_jax.io.grid.columns import columns_named
from inma_jax.io.grid.spelling import composed
from inma_jax.io.grid.variables import Variables

STAND_IN = re.compile(r"_inma_column_\d+_")
_NAME = r"`[^`]+`|[^\W\d][\w.]*"
_TOKEN = re.compile(
    rf"""
      "[^"]*" | '[^']*' | \.?\d[\w.]*
    | Q \s*\(\s* (?P<quoted>"[^"]+" | '[^']+') \s*\)
    | (?:C|factor|as\.factor) \s*\(\s* (?P<factor>{_NAME}) (?=\s*[,)])
      (?P<coding>\s*,\s*(?:Treatment|Sum|Poly|Helmert|Diff)\b)?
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

    def reason(self, error: Exception) -> str:
        """The first line of what formulaic says."""
        return self.reveal(str(error).strip().partition("\n")[0])

    def reveal(self, text: str) -> str:
        """`text` with the columns' own names."""
        names = {stand_in: use.column for stand_in, use in self.uses.items()}
        return STAND_IN.sub(lambda found: names.get(found[0], found[0]), text)


def disguise(terms: str, variables: Variables, dot: list[str]) -> Disguised:
    """`dot` has the columns that a dot stands for. R's ``^`` and ``factor`` are translated."""
    names, uses = variables.lines.names, {}

    def stand_in(name: str, as_factor: bool = False) -> str:
        column = variables.find(name)
        text = f"_inma_column_{2 * names.index(column) + as_factor}_"
        uses[text] = Use(column, as_factor)
        return text

    def is_column(name: str) -> bool:
        return name in names or (not keyword.iskeyword(name) and bool(columns_named(name, names)))

    def replace(token: re.Match[str]) -> str:
        name, tail = token["name"], token["tail"] or ""
        if token["factor"]:
            factor = stand_in(token["factor"].strip("`"), as_factor=True)
            return f"C({factor}{token['coding'] or ''}"
        if token["quoted"]:
            return f" {stand_in(token['quoted'][1:-1])} "
        if token["rest"]:
            return f"({' + '.join(map(stand_in, dot)) or 1})"
        if name and (name[0] == "`" or (is_column(name) and not tail)):
            return f" {stand_in(name.strip('`'))}{tail} "
        owner, _, method = (name or "").rpartition(".")
        if owner and "(" in tail and is_column(owner) and owner not in ("np", "contr"):
            return f"{stand_in(owner)}.{method}{tail}"
        return "**" if token["power"] else token[0]

    return Disguised(_TOKEN.sub(replace, composed(terms)), uses)
