"""A model as plain data: what saved files, study files and flags all come down to.

A description is a dictionary of lists, numbers and names, with the constructor's arguments as
its keys: ``{"beta": [[1, 0.4]], "innovations": {"law": "poisson", "mean": 2}}``. A ``window``
may stand for ``beta`` and ``origin``, and ``keep`` makes the model a `Thinned` one.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from inma_jax._core import entries
from inma_jax._core.checks import as_pair
from inma_jax.model.couplings import BUILT_IN_COUPLINGS
from inma_jax.model.fields import INAR, INMA, Model, Thinned, simplified
from inma_jax.model.innovations.base import Innovations
from inma_jax.model.innovations.registry import BUILT_IN_LAWS
from inma_jax.model.windows import BUILT_IN_WINDOWS

Description = dict[str, Any]

ALPHAS = ("alpha10", "alpha01", "alpha11")
_FIELD = ("beta", "innovations", "thinning", "origin")
KEYS = {"INMA": _FIELD, "INAR": (*ALPHAS, "innovations"), "Thinned": (*_FIELD, "keep")}
"""What the full description of each kind of model holds."""


def describe(model: Model) -> Description:
    """The full description. Each number has the fewest digits that give it back exactly."""
    _name_of(model, {"INMA": INMA, "INAR": INAR, "Thinned": Thinned}, "model")
    if isinstance(model, Thinned):
        added = simplified(model).added
        more = {} if added is None else {"added": _describe_law(added)}
        return describe(model.field) | {"keep": _shortest(model.keep)} | more
    innovations = _describe_law(model.innovations)
    if isinstance(model, INAR):
        alphas = {name: _shortest(getattr(model, name)) for name in ALPHAS}
        return {**alphas, "innovations": innovations}
    couplings = {name: type(coupling) for name, coupling in BUILT_IN_COUPLINGS.items()}
    return {
        "beta": _shortest(model.beta),
        "innovations": innovations,
        "thinning": _name_of(model.thinning, couplings, "coupling"),
        "origin": list(model.origin),
    }


def _describe_law(law: Innovations) -> Description:
    parameters = {name: _shortest(getattr(law, name)) for name in law.parameter_names()}
    return {"law": _name_of(law, BUILT_IN_LAWS, "law"), **parameters}


def read_model(given: Description, text_hint: str = "") -> tuple[Model, Description]:
    """One model, and its description with the defaults filled in and every number a float.

    Studies name their stored work by that description, so it must never change for a model.
    `text_hint` ends the message about text where a number belongs.
    """

    def numbers(table: Description, *names: str) -> Description:
        return {name: entries.as_numbers(name, table[name], text_hint) for name in names}

    def read_law(key: str) -> tuple[Innovations, Description]:
        with entries.inside(key):
            name = _law_name(given.get(key))
            parameters = numbers(given[key], *BUILT_IN_LAWS[name].parameter_names())
            return BUILT_IN_LAWS[name](**parameters), {"law": name, **parameters}

    law, innovations = read_law("innovations")
    if law.batch_shape:
        raise ValueError(f"the innovations make a batch of shape {law.batch_shape}, not one model")

    if not given.keys() & {"beta", "window"} and given.keys() & ALPHAS:
        if "keep" in given:
            raise ValueError("keep thins an INMA field, and this model is an INAR one")
        alphas = numbers(entries.as_table(given, KEYS["INAR"], []), *ALPHAS)
        return INAR(**alphas, innovations=law), {**alphas, "innovations": innovations}

    entries.as_table(given, [], [*KEYS["Thinned"], "window", *["added"] * ("keep" in given)])
    if not given.keys() & {"beta", "window"}:
        raise ValueError("the key 'beta' is missing")
    if "window" in given:
        with entries.inside("window"):
            beta, origin, window = _read_window(given, text_hint)
        full: Description = {"window": window}
    else:
        full = numbers(given, "beta")
        beta, origin = full["beta"], as_pair("origin", given.get("origin", (0, 0)))
    name = entries.as_choice("thinning", given.get("thinning", "independence"), BUILT_IN_COUPLINGS)
    full |= {"innovations": innovations, "thinning": name, "origin": origin}
    field = INMA(beta, law, BUILT_IN_COUPLINGS[name], origin)
    if "keep" not in given:
        return field, full
    full |= numbers(given, "keep")
    added = None
    if "added" in given:
        added, full["added"] = read_law("added")
    return Thinned(field, full["keep"], added), full


def _read_window(given: Description, text_hint: str) -> tuple[Array, tuple[int, int], Description]:
    """The coefficients, the origin and the full description of a window given by family."""
    if clash := given.keys() & {"beta", "origin"}:
        raise ValueError(f"it sets beta and the origin, so leave out {min(clash)}")
    entry = entries.as_table(given["window"], ["kind", "reach", "height", "scale"], [])
    kind = entries.as_choice("kind", entry["kind"], BUILT_IN_WINDOWS)
    _, height, scale = (
        entries.as_numbers(name, entry[name], text_hint) for name in ("reach", "height", "scale")
    )
    family = BUILT_IN_WINDOWS[kind](entry["reach"])
    beta = family.beta(height=height, scale=scale)
    scale = np.broadcast_to(scale, 2).tolist()
    full = {"kind": kind, "reach": family.reach, "height": height, "scale": scale}
    return beta, family.origin, full


def _law_name(given: Any) -> str:
    if not isinstance(given, dict) or "law" not in given:
        raise ValueError(f'expected a "law", such as "poisson", and its parameters, not {given!r}')
    name = entries.as_choice("law", given["law"], BUILT_IN_LAWS)
    entries.as_table(given, ["law", *BUILT_IN_LAWS[name].parameter_names()], [])
    return name


def _name_of(part: Any, built_in: Mapping[str, type], what: str) -> str:
    for name, known in built_in.items():
        if type(part) is known:
            return name
    raise ValueError(
        f"cannot save the user-defined {what} {type(part).__name__}: a file holds no code, so it "
        f"can name only {', '.join(built_in)}"
    )


def _shortest(value: Any) -> Any:
    """Floats that print as 0.4 and not as 0.4000000059604645, yet convert back exactly."""
    array = np.asarray(value)
    if array.dtype == np.float64:
        return array.tolist()
    short = np.fromiter((float(str(x)) for x in array.flat), float).reshape(array.shape)
    # Going by way of a double rounds twice, which moves a very few float32 values.
    return np.where(short.astype(array.dtype) == array, short, array).tolist()
