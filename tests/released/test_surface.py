"""A program written against a release keeps working. Additions are allowed."""

import json

import pytest
from released import surface

RELEASED = {
    folder.name: json.loads((folder / "surface.json").read_text("utf-8"))
    for folder in surface.RELEASES
}
JSON_KEYS = [released["json_keys"] for released in RELEASED.values()]
BY_PLACE = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def broken_calls(before, now):
    """The ways in which a call that suited the arguments `before` could fail or change `now`."""
    current = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    for place, (name, kind, default) in enumerate(before):
        if name not in current:
            yield f"{name} is gone"
            continue
        new_place, new_kind, new_default = current.pop(name)
        if new_kind != kind and (new_kind != "POSITIONAL_OR_KEYWORD" or kind.startswith("VAR")):
            yield f"{name} became {new_kind}"
        if kind in BY_PLACE and new_place != place:
            yield f"{name} moved"
        if default is not None and new_default != default:
            yield f"{name} defaults to {new_default}, not {default}"
    for name, (_, kind, default) in current.items():
        if default is None and not kind.startswith("VAR"):
            yield f"{name} is new and required"


def broken_name(before, now):
    if now is None:
        yield "is gone"
        return
    for fact in ("kind", "value", "unpacks_to"):
        if fact in before and now.get(fact) != before[fact]:
            yield f"{fact} is {now.get(fact)}, not {before[fact]}"
    yield from (f"is no {b}" for b in before.get("bases", []) if b not in now.get("bases", []))
    yield from broken_calls(before.get("arguments", []), now.get("arguments", []))


def broken_flag(before, now):
    if now is None:
        yield "is gone"
        return
    for fact in ("values", "repeats", "default"):
        if now[fact] != before[fact]:
            yield f"{fact} is {now[fact]}, not {before[fact]}"
    if now["required"] > before["required"]:
        yield "became required"
    if now["choices"] and not set(before["choices"] or [None]) <= set(now["choices"]):
        yield "takes fewer values"


def faults(broken, before, now):
    return [f"{name}: {fault}" for name in before for fault in broken(before[name], now.get(name))]


@pytest.mark.parametrize("release", RELEASED)
def test_names_and_arguments(release):
    assert faults(broken_name, RELEASED[release]["names"], surface.names()) == []


@pytest.mark.parametrize("release", RELEASED)
def test_flags(release):
    before, now = RELEASED[release]["flags"], surface.flags()
    assert faults(broken_flag, before, now) == []
    commands = {name.split()[1] for name in before}
    added = [name for name in now.keys() - before if name.split()[1] in commands]
    assert [name for name in added if now[name]["required"]] == []


@pytest.mark.slow
@pytest.mark.parametrize("line", sorted(set().union(*JSON_KEYS)))
def test_json_keys(line, tmp_path):
    """A line runs once, for the keys of all the releases."""
    promised = {key for lines in JSON_KEYS for key in lines.get(line, [])}
    assert promised - set(surface.json_keys(line, tmp_path)) == set()


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x, y=1, extra=0, *, z=2, more=3: 0, []),
        (lambda x, y=1, z=2: 0, []),
        (lambda x, y=1: 0, ["z is gone"]),
        (lambda x, extra=0, y=1, *, z=2: 0, ["y moved"]),
        (lambda x, *, y=1, z=2: 0, ["y became KEYWORD_ONLY"]),
        (lambda x, y=5, *, z=2: 0, ["y defaults to 5, not 1"]),
        (lambda x, y=1, *, z=2, more: 0, ["more is new and required"]),
    ],
)
def test_the_comparison_tells_an_addition_from_a_break(function, expected):
    before = surface.arguments(lambda x, y=1, *, z=2: 0)
    assert list(broken_calls(before, surface.arguments(function))) == expected
