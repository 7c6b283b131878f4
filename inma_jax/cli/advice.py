"""The library's advice, as flags to add to the same command."""

import shlex
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from inma_jax.cli.options import flag
from inma_jax.fitting.advice import Advice
from inma_jax.fitting.shortlists import USUAL_REACH
from inma_jax.model.couplings import BUILT_IN_COUPLINGS
from inma_jax.model.innovations.registry import BUILT_IN_LAWS

_NAMES: dict[Any, str] = {
    value: name for known in (BUILT_IN_LAWS, BUILT_IN_COUPLINGS) for name, value in known.items()
}


def as_flags(arguments: Namespace) -> Callable[[Advice], str]:
    """The function that words advice for the command with these arguments."""
    given = {name for name, value in vars(arguments).items() if value}
    choosing = given & {"select", "auto"}

    def say(advice: Advice) -> str:
        options, instead = dict(advice.options), ""
        if choosing and "order" in options:
            options = {"max_order": options["order"]}
        if window := options.pop("window", None):
            if choosing == {"select"}:
                return "Try `--auto`."
            usual = "reach" not in given and set(window.reach) <= {0, USUAL_REACH}
            options = {"window": window.name} | ({} if usual else {"reach": window.reach}) | options
            if clashing := [flag(name) for name in ("order", "origin") if name in given]:
                instead = f" in place of {' and '.join(clashing)}"
        words = [word for name, value in options.items() for word in (flag(name), _spelt(value))]
        return f"Try `{shlex.join(words)}`{instead}."

    return say


def mention_auto(arguments: Namespace) -> str:
    """For a rejected fit. Backticks are kept for flags that can just be added."""
    chosen = ("order", "origin", "free", "fixed", "window", "trend", "innovations", "method")
    given = [flag(name) for name in chosen if getattr(arguments, name) not in (None, [])]
    how = f"give --auto in place of {', '.join(given)}" if given else "add `--auto`"
    return f"To have the trend, the window and the law chosen for you, {how}."


def _spelt(value: Any) -> str:
    if isinstance(value, tuple):
        return ",".join(map(str, value))
    return _NAMES.get(value, str(value)).replace("_", "-")
