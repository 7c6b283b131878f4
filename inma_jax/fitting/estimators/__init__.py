"""The estimators: every subclass of `Estimator` that a module of this folder defines."""

import importlib
import pkgutil
from collections.abc import Iterator

from inma_jax.fitting.estimators.base import Estimator

_LISTED_FIRST = ("yule_walker", "whittle", "gaussian", "pairwise", "likelihood")


def _estimators() -> Iterator[type[Estimator]]:
    for found in pkgutil.walk_packages(__path__, f"{__name__}."):
        for kind in vars(importlib.import_module(found.name)).values():
            own = isinstance(kind, type) and kind.__module__ == found.name
            if own and issubclass(kind, Estimator) and "name" in vars(kind):
                yield kind


_FOUND = {kind.name: kind for kind in _estimators()}
METHODS = {name: _FOUND[name] for name in (*_LISTED_FIRST, *_FOUND)}


def named_estimator(method: str) -> type[Estimator]:
    if (kind := METHODS.get(str(method).replace("-", "_"))) is None:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, but is {method!r}")
    return kind
