"""The built-in laws: every law that a module of this folder defines."""

import importlib
import pkgutil
import re
from collections.abc import Iterator
from pathlib import Path

from inma_jax.model.innovations.base import Innovations


def _laws() -> Iterator[type[Innovations]]:
    for found in pkgutil.iter_modules([str(Path(__file__).parent)], f"{__package__}."):
        for name, law in vars(importlib.import_module(found.name)).items():
            own = isinstance(law, type) and law.__module__ == found.name and name[0] != "_"
            if own and issubclass(law, Innovations) and law is not Innovations:
                yield law


BUILT_IN_LAWS = {
    re.sub("(?<=.)(?=[A-Z])", "_", law.__name__).lower(): law
    for law in sorted(_laws(), key=lambda law: (law.vector_parameters, len(law.parameter_names())))
}
"""The simplest first. Files and commands call ``NegativeBinomial`` ``negative_binomial``."""
