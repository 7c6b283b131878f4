"""What users' programs can rely on: names, arguments, flags and ``--json`` keys.

Run as a script, this prints the snapshot of whichever ``inma_jax`` Python finds.
"""

import argparse
import contextlib
import enum
import inspect
import io
import json
import tempfile
from pathlib import Path
from unittest import mock

import inma_jax as inma
from inma_jax.cli import main

MODULES = {"": inma, "plot.": inma.plot, "datasets.": inma.datasets}
PROTOCOLS = ("__call__", "__getitem__", "__iter__", "__len__")
RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
INPUTS = [
    Path(__file__).parent / name
    for name in ("plots.csv", "0.1.0/power.toml", "0.1.0/estimators.toml", "0.1.0/models/inma.json")
]
COMMAND_LINES = [
    "fit yeast --replicates 199 --save model.json --plot report.png",
    "fit yeast --select --max-order 0,1 --innovations poisson --replicates 0",
    "fit yeast --order 0,1 --innovations negative-binomial --replicates 199",
    "fit flat.csv",
    "fit plots.csv --formula y~spray+lead --exposure area --window exponential --reach 2",
    "fit plots.csv --value y --auto --replicates 0",
    "fit plots.csv --value y --order 0,1 --method likelihood --replicates 0",
    "predict plots.csv --formula y~spray+lead --exposure area --out filled.csv",
    "predict plots.csv --value y --model inma.json",
    "simulate --beta 1,0.5 --mean 2 --shape 4,6 --out x.npy",
    "simulate --inar 0.1 0.3 0.2 --mean 2 --shape 4,6 --replicates 2 --out x.npy",
    "acf yeast",
    "acf --inar 0.1 0.3 0.2",
    "approximate --inar 0.2 0.2 0.2 --save near.json",
    "test yeast",
    "run power.toml",
    "run estimators.toml --no-picture",
]


def names():
    """Each public name and each public member of a class, with its kind and its arguments."""
    found = {}
    for prefix, module in MODULES.items():
        for name in module.__all__:
            value = getattr(module, name)
            found[prefix + name] = _describe(value)
            if inspect.isclass(value):
                found |= {f"{prefix}{name}.{key}": entry for key, entry in _members(value)}
    return found


def _members(cls):
    if issubclass(cls, enum.Enum):  # The rest is Python's own, and varies with its version.
        yield from ((name, _describe(member)) for name, member in cls.__members__.items())
        return
    inherited = [base for base in (tuple, Exception) if issubclass(cls, base)]
    declared = {name for base in cls.__mro__ for name in inspect.get_annotations(base)}
    for name in sorted({*dir(cls), *declared} - {n for base in inherited for n in dir(base)}):
        if not name.startswith("_") or name in PROTOCOLS:
            yield name, _describe(getattr(cls, name, None))


def _describe(value):
    if isinstance(value, enum.Enum):
        return {"kind": "constant", "value": value.value}
    if inspect.ismodule(value) or not callable(value):
        return {"kind": "attribute"}
    if not inspect.isclass(value):
        return {"kind": "function", "arguments": arguments(value)}
    bases = [
        b for b in value.__mro__[1:-1] if b.__name__ in inma.__all__ or b.__module__ == "builtins"
    ]
    entry = {"kind": "class", "bases": [base.__name__ for base in bases]}
    if issubclass(value, enum.Enum | Exception):
        return entry
    # A result that takes private parts is not for users to build.
    if not any(name.startswith("_") for name, _, _ in arguments(value)):
        entry["arguments"] = arguments(value)
    # Programs unpack a named tuple, so it cannot even grow.
    return entry | {"unpacks_to": list(value._fields)} if issubclass(value, tuple) else entry


def arguments(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else _spell(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def _spell(default):
    """A default's text, free of addresses and of the private modules that define things."""
    if inspect.isclass(default) or inspect.isroutine(default):
        return default.__name__
    return type(default).__name__ if " at 0x" in repr(default) else repr(default)


def command_parser():
    """The parser that `inma` uses, caught as it starts to parse."""
    spy = mock.patch.object(
        argparse.ArgumentParser, "parse_known_args", autospec=True, side_effect=SystemExit
    )
    with spy as parse, contextlib.suppress(SystemExit):
        main([])
    return parse.call_args.args[0]


def flags(parser=None, command="inma"):
    """Each spelling of each flag, and each positional argument by its place."""
    found, place = {}, 0
    for action in (parser or command_parser())._actions:
        if isinstance(action.choices, dict):
            for name, inner in action.choices.items():
                found |= flags(inner, f"{command} {name}")
            continue
        place += not action.option_strings
        entry = {
            "values": action.nargs,
            "repeats": isinstance(action, argparse._AppendAction),
            "required": action.required,
            "default": repr(action.default),
            "choices": action.choices and list(action.choices),
        }
        found |= {f"{command} {flag}": entry for flag in action.option_strings or [f"#{place}"]}
    return found


def json_keys(line, folder):
    """The path to every key that a command prints, with ``[]`` for the items of a list."""
    printed = io.StringIO()
    with contextlib.chdir(folder), contextlib.redirect_stdout(printed):
        Path("flat.csv").write_text("4,4,4,4,4,4,4\n" * 5)
        for path in INPUTS:
            Path(path.name).write_bytes(path.read_bytes())
        main([*line.split(), "--json"])
    return sorted(set(_paths(json.loads(printed.getvalue()), "")))


def _paths(value, path):
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}"
            yield from _paths(item, f"{path}.{key}")
    elif isinstance(value, list):
        for item in value:
            yield from _paths(item, f"{path}[]")


def _snapshot():
    """JSON with one entry a line."""
    snapshot = {"names": names(), "flags": flags()}
    with tempfile.TemporaryDirectory() as folder:
        snapshot["json_keys"] = {line: json_keys(line, folder) for line in COMMAND_LINES}
    parts = []
    for part, entries in snapshot.items():
        lines = (f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
        parts.append(f'"{part}": {{\n' + ",\n".join(lines) + "\n}")
    return "{\n" + ",\n".join(parts) + "\n}"


if __name__ == "__main__":
    print(_snapshot())
