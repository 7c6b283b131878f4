"""The library's advice, as flags to add to the same command."""

import shlex
from collections.abc import Callable
from typing import Any

from inma_jax.cli.options import flag
from inma_jax.fitting.advice import Advice
from inma_jax.model.couplings import BUILT_IN_COUPLINGS
from inma_jax.model.innovations.registry import BUILT_IN_LAWS

_NAMES: dict[Any, str] = {
    value: name for known in (BUILT_IN_LAWS, BUILT_IN_COUPLINGS) for name, value in known.items()
}


def as_flags(*, selecting: bool = False) -> Callable[[Advice], str]:
    """The function that words advice for a shell. `--select` takes the order as its largest."""

    def say(advice: Advice) -> str:
        options = dict(advice.options)
        if selecting and "order" in options:
            options = {"max_order": options["order"]}
        words = [word for name, value in options.items() for word in (flag(name), _spelt(value))]
        return f"Try `{shlex.join(words)}`."

    return say


def _spelt(value: Any) -> str:
    if isinstance(value, tuple):
        return ",".join(map(str, value))
    return _NAMES.get(value, str(value)).replace("_", "-")
