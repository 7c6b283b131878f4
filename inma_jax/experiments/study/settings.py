"""From the ``[[models]]`` of a study to one setting for each point of the sweep."""

import itertools
import math
import re
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from inma_jax._core import entries
from inma_jax._core.checks import as_int
from inma_jax.model.description import ALPHAS, read_model
from inma_jax.model.fields import Model, Thinned
from inma_jax.sampling.engine.recipes import prepare
from inma_jax.sampling.simulation import require_room

_MOST_POINTS = 100_000


class Setting(NamedTuple):
    """One model on one grid."""

    label: str
    point: dict[str, Any]
    """The values of the swept names."""
    spelling: dict[str, Any]
    """The model with its defaults filled in, the same however the file put it."""
    model: Model
    shape: tuple[int, int]

    @property
    def burn_in(self) -> int | None:
        return self.spelling.get("burn_in")

    @property
    def truth(self) -> Model:
        """The stationary model, with which estimates are compared."""
        return self.model.field if isinstance(self.model, Thinned) else self.model

    def key(self, seed: int) -> Array:
        """A key from the seed and this setting's content, whatever else the study holds."""
        words = np.frombuffer(entries.fingerprint([seed, self.spelling, self.shape]), "<u4", 2)
        return jax.random.wrap_key_data(jax.device_put(words), impl="philox4x32")


def read_sweep(sweep: Any) -> dict[str, list[Any]]:
    if not isinstance(sweep, dict):
        raise ValueError(f"sweep must be a table such as {{b = [0.1, 0.2]}}, but is {sweep!r}")
    for name, values in sweep.items():
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
            raise ValueError(f"the sweep name {name!r} must be a letter, then letters, digits or _")
        values = entries.as_list(f"sweep.{name}", values)
        entries.refuse_repeats(
            f"sweep.{name}", (float(v) if type(v) is int and abs(v) < 2**53 else v for v in values)
        )
    return sweep


def read_settings(
    entry: Any, default_label: str, shared: dict[str, list[Any]], shapes: list[tuple[int, int]]
) -> list[Setting]:
    """The settings of one model: each combination of the swept names it uses, on each grid.

    A `Thinned` model has one grid, that of its `keep`.
    """
    keys = ("label", "sweep", "beta", "window", "thinning", "origin", "keep", *ALPHAS, "burn_in")
    template = dict(entries.as_table(entry, ["innovations"], keys))
    label = entries.as_text("label", template.pop("label", default_label))
    own = read_sweep(template.pop("sweep", {}))
    sweep = {name: values for name, values in {**shared, **own}.items() if _uses(template, name)}
    if (count := math.prod(map(len, sweep.values()))) > _MOST_POINTS:
        raise ValueError(f"the sweep has {count:,} points, and the most is {_MOST_POINTS:,}")

    settings = []
    for values in itertools.product(*sweep.values()):
        point = dict(zip(sweep, values, strict=True))
        at = ", ".join(f"{name} = {value!r}" for name, value in point.items())
        with entries.inside(f"{label!r} at {at}" if point else repr(label)):
            model, spelling = _read_model(_substitute(template, point))
            recipe = prepare(model, spelling.get("burn_in"))
            if not shapes and not isinstance(model, Thinned):
                raise ValueError("it has no keep to give its grid, so the study needs shapes")
            for shape in [model.shape] if isinstance(model, Thinned) else shapes:
                require_room(recipe, 1, shape, "A study holds whole fields, so use smaller shapes")
                settings.append(Setting(label, point, spelling, model, shape))
    if unused := own.keys() - sweep.keys():
        raise ValueError(f"the model does not use the sweep name {min(unused)!r}")
    return settings


def _uses(template: Any, name: str) -> bool:
    if isinstance(template, dict | list):
        items = template.values() if isinstance(template, dict) else template
        return any(_uses(item, name) for item in items)
    return template == name


def _substitute(template: Any, point: dict[str, Any]) -> Any:
    """Look each string up among the swept names. Nothing is parsed or evaluated."""
    if isinstance(template, dict):
        return {key: _substitute(item, point) for key, item in template.items()}
    if isinstance(template, list):
        return [_substitute(item, point) for item in template]
    return point.get(template, template) if isinstance(template, str) else template


def _read_model(entry: dict[str, Any]) -> tuple[Model, dict[str, Any]]:
    """The model, and its spelling. Only an INAR model has a burn-in."""
    burn_in = {}
    if "burn_in" in entry and entry.keys() & ALPHAS:
        burn_in["burn_in"] = as_int("burn_in", entry.pop("burn_in"))
    model, spelling = read_model(entry, ", which is not a name in sweep")
    return model, spelling | burn_in
