"""A model as plain data: what saved files, study files and flags all come down to.

A description is a dictionary of lists, numbers and names, with the constructor's arguments as
its keys: ``{"beta": [[1, 0.4]], "innovations": {"law": "poisson", "mean": 2}}``. Each model writes
and reads its own, from the parts here.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from inma_jax._core.checks import as_choice, as_numbers, as_table, inside
from inma_jax.model.innovations.base import Innovations
from inma_jax.model.innovations.registry import BUILT_IN_LAWS

Description = dict[str, Any]


def describe_law(law: Innovations) -> Description:
    parameters = {name: shortest(getattr(law, name)) for name in law.parameter_names()}
    return {"law": name_of(law, BUILT_IN_LAWS, "law"), **parameters}


def read_innovations(given: Description, text_hint: str) -> tuple[Innovations, Description]:
    law, full = read_law(given, "innovations", text_hint)
    if law.batch_shape:
        raise ValueError(f"the innovations make a batch of shape {law.batch_shape}, not one model")
    return law, full


def read_law(given: Description, key: str, text_hint: str) -> tuple[Innovations, Description]:
    """The law under `key`, and its full description."""
    with inside(key):
        name = _law_name(given.get(key))
        parameters = read_numbers(given[key], BUILT_IN_LAWS[name].parameter_names(), text_hint)
        return BUILT_IN_LAWS[name](**parameters), {"law": name, **parameters}


def read_numbers(given: Description, names: Iterable[str], text_hint: str) -> Description:
    return {name: as_numbers(name, given[name], text_hint) for name in names}


def name_of(part: Any, built_in: Mapping[str, type], what: str) -> str:
    for name, known in built_in.items():
        if type(part) is known:
            return name
    raise ValueError(
        f"cannot save the user-defined {what} {type(part).__name__}: a file holds no code, so it "
        f"can name only {', '.join(built_in)}"
    )


def shortest(value: Any) -> Any:
    """Floats that print as 0.4 and not as 0.4000000059604645, yet convert back exactly."""
    array = np.asarray(value)
    if array.dtype == np.float64:
        return array.tolist()
    short = np.fromiter((float(str(x)) for x in array.flat), float).reshape(array.shape)
    # Going by way of a double rounds twice, which moves a very few float32 values.
    return np.where(short.astype(array.dtype) == array, short, array).tolist()


def _law_name(given: Any) -> str:
    if not isinstance(given, dict) or "law" not in given:
        raise ValueError(f'expected a "law", such as "poisson", and its parameters, not {given!r}')
    name = as_choice("law", given["law"], BUILT_IN_LAWS)
    as_table(given, ["law", *BUILT_IN_LAWS[name].parameter_names()], [])
    return name
