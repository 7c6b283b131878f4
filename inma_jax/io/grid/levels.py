"""A column as a factor: which entries are one level, and the order of the levels."""

import collections
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

from inma_jax.io.grid.look_alikes import look, slips, visible
from inma_jax.io.grid.options import Options, option
from inma_jax.io.grid.spelling import LARGEST_COUNT, code, composed, is_missing, number, same
from inma_jax.io.grid.table import as_text
from inma_jax.io.grid.variables import Variables

_ALSO_LEVELS = frozenset({"none", "null", "nd", "-", "nat"})
"""Among numbers these mean missing, but among words they are treatments and places."""


class Factor(NamedTuple):
    entries: list[Any]
    """Each line's level, or None."""
    levels: list[Any]


def read_factor(variables: Variables, name: str, categories: Iterable[Any] = ()) -> Factor:
    """`categories` are a data frame's own levels, whose order holds."""
    texts = variables.texts(name)
    given = [text for text in dict.fromkeys(texts) if _is_level(text, variables.options)]
    labels: dict[str, str] = {}
    for spellings in _grouped(given, code):
        labels |= dict.fromkeys(spellings, composed(min(spellings, key=len)))
        if len(set(map(composed, spellings))) > 1:
            variables.table.notes.append(f"{_listed(spellings)} are one level of {name!r}")
    distinct = sorted(set(labels.values()))
    _note_doubts(variables, name, collections.Counter(labels[t] for t in texts if t in labels))

    levels: dict[str, Any] = {label: label for label in distinct}
    if own := {code(as_text(category)): category for category in categories}:
        by_code = {code(label): label for label in distinct}
        levels = {
            by_code[key]: by_code[key] if isinstance(category, str) else category
            for key, category in own.items()
            if key in by_code
        }
    elif all(number(label) is not None for label in distinct):
        values = dict(zip(map(labels.get, texts), variables.numbers(name).tolist(), strict=True))
        levels = _numbered(variables, name, {label: values[label] for label in distinct})
    return Factor([levels.get(labels.get(text, "")) for text in texts], list(levels.values()))


def _is_level(text: str, options: Options) -> bool:
    if text.lower() in _ALSO_LEVELS and text != "NaT":
        return not any(same(text, spelling) for spelling in options.missing)
    return not is_missing(visible(text).strip(), options)


def _numbered(variables: Variables, name: str, values: dict[str, float]) -> dict[str, Any]:
    """Codes in the order of their numbers. They stay text where a number would lose something."""
    ordered = sorted(values, key=lambda label: (values[label], len(label), label))
    equal = [labels for labels in _grouped(ordered, values.get) if len(labels) > 1]
    if equal:
        variables.table.notes.append(
            f"{_listed(equal[0])} are different levels of {name!r}, though equal as numbers"
        )
    if equal or any(abs(value) > LARGEST_COUNT for value in values.values()):
        return {label: label for label in ordered}
    kind = int if all(value.is_integer() for value in values.values()) else float
    return {label: kind(values[label]) for label in ordered}


def _note_doubts(variables: Variables, name: str, counts: dict[str, int]) -> None:
    caution, labels = variables.table.caution, sorted(counts)
    advice = "and are fitted apart. If they are one level, spell it in one way"
    for alike in _grouped(labels, look):
        if len(alike) > 1:
            caution(f"the levels {_listed(alike)} of the column {name!r} look alike, {advice}")
    for slip, meant in slips(counts):
        caution(
            f"the levels {slip!r}, on one line, and {meant!r} of the column {name!r} are nearly "
            f"the same, {advice}"
        )
    for label in labels:
        if _may_mean_missing(label, counts):
            caution(
                f"{label!r} is taken as a level of the column {name!r}. If it marks a missing "
                f"value, give {option('missing', label)}"
            )


def _may_mean_missing(label: str, counts: dict[str, int]) -> bool:
    """None is a usual treatment, if it has as many plots as one, and so is - beside +."""
    if label == "None":
        return 2 * counts[label] < min((n for x, n in counts.items() if x != label), default=0)
    return label.lower() == "null" or label == "nd" or (label == "-" and "+" not in counts)


def _grouped(texts: Iterable[str], key: Callable[[str], Hashable]) -> list[list[str]]:
    groups = collections.defaultdict(list)
    for text in texts:
        groups[key(text)].append(text)
    return list(groups.values())


def _listed(labels: list[str]) -> str:
    """Among labels in two alphabets, only the escapes show the difference."""
    mixed = any(not x.isascii() for x in labels) and any(x.isascii() for x in labels)
    shown = (repr(x) + f" ({x!a})" * (mixed and repr(x) != ascii(x)) for x in labels[:6])
    return " and ".join(shown)
