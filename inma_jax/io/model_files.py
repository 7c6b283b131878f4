"""Models as versioned JSON."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from inma_jax._core.atomic import atomic_path
from inma_jax._core.checks import is_traced
from inma_jax.fitting.status import Status
from inma_jax.io.grid.decoding import decode
from inma_jax.io.grid.options import Options
from inma_jax.model.couplings import BUILT_IN_COUPLINGS
from inma_jax.model.fields import INAR, INMA, Model, check_model
from inma_jax.model.innovations.registry import BUILT_IN_LAWS

FORMAT = "inma-jax-model"
VERSION = 1
_MAX_BYTES = 50_000_000
_COEFFICIENTS = {"INMA": ("beta",), "INAR": ("alpha10", "alpha01", "alpha11")}


def save_model(model: Any, path: Any) -> None:
    """Write one model, or the model of a fit, as JSON. The file is whole or untouched.

    The arguments may come in either order. Each number has the fewest digits that give it
    back exactly in its precision.

    >>> model = inma.INMA([[1.0, 0.4], [0.3, 0.7]], inma.Poisson(2.0))
    >>> path = getfixture("tmp_path") / "model.json"
    >>> inma.save_model(model, path)
    >>> inma.load_model(path) == model
    True
    """
    if isinstance(model, str | os.PathLike):
        model, path = path, model
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name a file, but is {type(path).__name__}")
    entries = model_record(model).items()
    lines = ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries)
    with atomic_path(path) as scratch:
        scratch.write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")


def load_model(path: str | os.PathLike[str]) -> Model:
    """The model that `save_model` wrote, checked like any other, in the current precision."""
    with Path(path).expanduser().open("rb") as file:
        data = file.read(_MAX_BYTES + 1)
    try:
        if len(data) > _MAX_BYTES:
            raise ValueError(f"it is larger than the limit of {_MAX_BYTES:,} bytes")
        return model_from_record(json.loads(_as_text(data), object_pairs_hook=_without_repeats))
    except (json.JSONDecodeError, UnicodeError, RecursionError) as error:
        raise ValueError(f"cannot load {path}: it is damaged, or is not JSON: {error}") from None
    except ValueError as error:
        raise ValueError(f"cannot load {path}: {error}") from None


def model_record(source: Any) -> dict[str, Any]:
    """What `save_model` writes, as plain lists and numbers."""
    model = _savable(source)
    kind, law = type(model).__name__, model.innovations
    record = {"format": FORMAT, "version": VERSION, "model": kind}
    record |= {name: _shortest(getattr(model, name)) for name in _COEFFICIENTS[kind]}
    record["innovations"] = {"law": _name_of(type(law), BUILT_IN_LAWS, "law")} | {
        name: _shortest(getattr(law, name)) for name in law.parameter_names()
    }
    if isinstance(model, INMA):
        couplings = {name: type(coupling) for name, coupling in BUILT_IN_COUPLINGS.items()}
        record["thinning"] = _name_of(type(model.thinning), couplings, "coupling")
        record["origin"] = list(model.origin)
    return record


def model_from_record(record: Any) -> Model:
    """The inverse of `model_record`."""
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise ValueError(f'it is not a saved model, which has "format": "{FORMAT}"')
    version = record.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f'"version" must be a whole number from 1, but is {version!r}')
    if version > VERSION:
        raise ValueError(
            f"it has format version {version}, and this inma-jax reads up to {VERSION}; upgrade it"
        )
    names = _look_up(record, "model", _COEFFICIENTS)
    window = ("thinning", "origin") if record["model"] == "INMA" else ()
    _check_keys(record, ("format", "version", "model", *names, "innovations", *window), "the model")
    given = record["innovations"]
    if not isinstance(given, dict):
        raise ValueError(f'"innovations" must hold a "law" and its parameters, not {given!r}')
    law = _look_up(given, "law", BUILT_IN_LAWS)
    _check_keys(given, ("law", *law.parameter_names()), '"innovations"')

    arguments = {name: _numbers(record, name) for name in names}
    arguments["innovations"] = law(**{n: _numbers(given, n) for n in law.parameter_names()})
    if window:
        arguments["thinning"] = _look_up(record, "thinning", BUILT_IN_COUPLINGS)
        arguments["origin"] = record["origin"]
    model = INMA(**arguments) if window else INAR(**arguments)
    if model.batch_shape:
        raise ValueError(f"a file holds one model, but this is a batch of {model.batch_shape}")
    return model


def _as_text(data: bytes) -> str:
    """A model holds only ASCII, so any encoding will do, and any kind of space is a space."""
    try:
        text = re.sub(r"[^\S\n]", " ", decode(data, Options())[0])
    except ValueError:  # Its advice names an option that only grids have.
        raise ValueError("it is damaged, or is not JSON: it is not text") from None
    if text.lstrip().startswith("{") and (odd := re.search(r"[^\x00-\x7f]", text)):
        line = text.count("\n", 0, odd.start()) + 1
        raise ValueError(
            f"line {line} has {odd[0]!r} (U+{ord(odd[0]):04X}), and a model holds only plain "
            "ASCII; retype it"
        )
    return text


def _savable(source: Any) -> Model:
    model = source if isinstance(source, Model) else getattr(source, "model", source)
    if is_traced(model):
        raise ValueError("a traced model has no values to save; save it outside jit, vmap and grad")
    if isinstance(model, Model) and model.batch_shape:
        raise ValueError(
            f"a file holds one model, but this is a batch of shape {model.batch_shape}; take one "
            "with jax.tree.map(lambda leaf: leaf[0], model)"
        )
    if model is not source and hasattr(source, "status"):
        status = Status(int(source.status))
        if status not in (Status.CONVERGED, Status.CONSTRAINED):
            anyway = "; to keep its last step, save its .model" * (status == Status.STEP_LIMIT)
            raise ValueError(f"the fit failed with status {status.name}, so is not saved{anyway}")
    try:
        check_model(model)
    except ValueError as error:
        raise ValueError(f"cannot save the model: {error}") from None
    _name_of(type(model), {"INMA": INMA, "INAR": INAR}, "model")
    return model


def _name_of(kind: type, built_in: Mapping[str, type], what: str) -> str:
    for name, known in built_in.items():
        if kind is known:
            return name
    raise ValueError(
        f"cannot save the user-defined {what} {kind.__name__}: a file holds no code, so it can "
        f"name only {', '.join(built_in)}"
    )


def _shortest(value: Any) -> Any:
    """Floats that print as 0.4 and not as 0.4000000059604645, yet convert back exactly."""
    array = np.asarray(value)
    if array.ndim:
        return [_shortest(part) for part in array]
    short = float(str(array[()]))
    # Going by way of a double rounds twice, which moves a very few float32 values.
    return short if array.dtype.type(short) == array else float(array)


def _look_up(record: dict[str, Any], key: str, known: Mapping[str, Any]) -> Any:
    name = record.get(key)
    if not isinstance(name, str) or name not in known:
        found = f"is {name!r}" if key in record else "is missing"
        raise ValueError(f'"{key}" must be one of {", ".join(known)}, but {found}')
    return known[name]


def _check_keys(record: dict[str, Any], keys: tuple[str, ...], owner: str) -> None:
    faults = [f'has the unknown key "{key}"' for key in record if key not in keys]
    faults += [f'lacks the key "{key}"' for key in keys if key not in record]
    if faults:
        raise ValueError(f"{owner} {' and '.join(faults)}")


def _numbers(record: dict[str, Any], key: str) -> Any:
    if any(type(x) not in (int, float) for x in np.array(record[key], object).ravel()):
        raise ValueError(f'"{key}" must be numbers in a regular array, not {record[key]!r:.80}')
    return record[key]


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for key, value in pairs:
        if key in record:
            raise ValueError(f'it has the key "{key}" twice')
        record[key] = value
    return record
