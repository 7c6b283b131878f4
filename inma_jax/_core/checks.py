"""Checks of what users give, with errors that name the cause.

A concrete argument that is wrong raises, and a traced one is flagged at run time. The entries of a
JSON or TOML file raise too, and say where in the file the fault is.
"""

import contextlib
import difflib
import operator
import sys
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core.jax_internals import is_tracer, to_device
from inma_jax._core.threads import note_jax_started


class Requirement(NamedTuple):
    """A condition on a parameter, written with operators so that NumPy and JAX both run it."""

    name: str
    value: Any
    holds: Any
    allowed: str


def non_negative(name: str, value: Any) -> Requirement:
    return Requirement(name, value, (value >= 0) & (value < np.inf), "finite and at least 0")


def positive(name: str, value: Any) -> Requirement:
    return Requirement(name, value, (value > 0) & (value < np.inf), "finite and above 0")


def probability(name: str, value: Any) -> Requirement:
    return Requirement(name, value, (value >= 0) & (value <= 1), "in [0, 1]")


def distribution(name: str, value: Any) -> list[Requirement]:
    total = value.sum(axis=-1)
    sums_to_one = Requirement(f"the sum of {name}", total, abs(total - 1) <= 1e-4, "1")
    return [probability(name, value), sums_to_one]


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be looked at."""
    if isinstance(tree, np.ndarray | np.generic | int | float):
        return False
    return any(map(is_tracer, jax.tree_util.tree_leaves(tree)))


def on_host(value: Any) -> Any:
    """`value` as a NumPy array, whose comparisons stay concrete in a trace, unless it is traced."""
    return value if is_traced(value) else np.asarray(value)


def enforce(requirements: Iterable[Requirement]) -> None:
    """Raise for the first concrete requirement that fails."""
    for name, value, holds, allowed in requirements:
        if holds is np.True_ or is_traced(holds) or np.logical_and.reduce(holds, axis=None):
            continue
        where = np.unravel_index(np.argmin(holds), np.shape(holds))
        index = f" at index {[int(i) for i in where]}" if where else ""
        raise ValueError(f"{name} must be {allowed}, but is {np.asarray(value)[where]!s}{index}")


def float_dtype() -> np.dtype:
    """float64 where x64 is on, else float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def host_numbers(value: Any) -> np.ndarray:
    """`value` as real numbers of NumPy's own types, with floats of at least 32 bits."""
    array = np.asarray(value)
    if array.dtype.kind in "biuf" and array.dtype.itemsize >= 4:
        return array
    if jax.dtypes.issubdtype(array.dtype, np.floating) and array.dtype.itemsize < 4:
        return array.astype(np.float32)
    if array.dtype.kind == "V" and jax.dtypes.issubdtype(array.dtype, np.integer):
        return array.astype(np.int32)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"its type is {array.dtype}")
    return array


def as_floats(name: str, value: Any) -> Array:
    """`value` as a floating array, which stays concrete inside a trace if it was."""
    floats = as_parameter(name, value)
    return to_device(floats) if isinstance(floats, np.ndarray) else floats


def as_parameter(name: str, value: Any) -> Any:
    """The same, but in NumPy unless it is traced, for `Node.assign` to check and to place."""
    try:
        if is_traced(value):
            return jnp.asarray(value, dtype=float)
        host = host_numbers(value)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be real numbers in a regular array, not {value!r:.200}"
        ) from None
    note_jax_started()
    with np.errstate(over="ignore"):
        return host.astype(float_dtype())


def spread(value: Array, batch: tuple[int, ...], own_axes: int = 0) -> Array:
    """A parameter with that many axes of its own, broadcast over a batch. Concrete stays so."""
    shape = batch + value.shape[value.ndim - own_axes :]
    if shape == value.shape:
        return value
    if is_traced(value):
        return jnp.broadcast_to(value, shape)
    return as_floats("", np.broadcast_to(value, shape))


def as_int(name: str, value: Any, minimum: int = 0) -> int:
    """A size or count that fixes array shapes, and so cannot be traced."""
    if type(value) is int and value >= minimum:
        return value
    if is_traced(value):
        raise ValueError(f"{name} fixes the shape of the result, so it must be static under jit")
    try:
        number = operator.index(value)
    except TypeError:
        number = minimum - 1
    if number < minimum or isinstance(value, bool):
        raise ValueError(f"{name} must be an integer of at least {minimum}, but is {value!r}")
    return number


def require_level(level: Any) -> None:
    """Of an interval."""
    if np.size(level) != 1 or isinstance(level, str | list | tuple | None) or not 0 < level < 1:
        raise ValueError(f"level must be in (0, 1), and one number, but is {level!r}")


def as_pair(name: str, value: Any, minimum: int = 0) -> tuple[int, int]:
    """A shape, an order or an origin."""
    try:
        first, second = value
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a pair of integers, but is {value!r}") from None
    return as_int(f"{name}[0]", first, minimum), as_int(f"{name}[1]", second, minimum)


# The entries of a file.


@contextlib.contextmanager
def inside(place: str) -> Iterator[None]:
    """Put `place` before the message of any ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def as_table(value: Any, required: Collection[str], optional: Collection[str]) -> dict[str, Any]:
    known = [*required, *optional]
    if not isinstance(value, dict):
        raise ValueError(f"expected a table with keys from {', '.join(known)}, not {value!r}")
    for key in value:
        if key not in known:
            raise ValueError(f"unknown key {key!r}{_suggestion(key, known)}")
    for key in required:
        if key not in value:
            raise ValueError(f"the key {key!r} is missing")
    return value


def as_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}{_suggestion(str(value), choices)}")
    return value


def as_numbers(name: str, value: Any, text_hint: str = "") -> Any:
    """A number or nested lists of them as floats, so that 2 and 2.0 are one setting."""
    if isinstance(value, list):
        return [as_numbers(name, item, text_hint) for item in value]
    if isinstance(value, bool) or not isinstance(value, int | float):
        hint = text_hint if isinstance(value, str) else ""
        raise ValueError(f"{name} must hold numbers, but holds {value!r}{hint}")
    if not abs(value) <= sys.float_info.max:
        raise ValueError(f"{name} must be finite, but holds {value!r}")
    return value + 0.0


def as_text(name: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"{name} must be one line of text, but is {value!r}")
    for character in value:
        # Controls, surrogates and line breaks. Special spaces and joiners are ordinary text.
        if unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp"):
            found = character_name(character)
            raise ValueError(f"{name} must be one line of text, but {value!r} has {found}")
    return value


def character_name(character: str) -> str:
    """A name for a character that may be invisible, or look like another."""
    unnamed = {"\t": "tab", "\n": "line break"}.get(character, "control character")
    return f"U+{ord(character):04X} ({unicodedata.name(character, unnamed).lower()})"


def _suggestion(word: str, known: Collection[str]) -> str:
    close = difflib.get_close_matches(word.lower(), list(known), n=1)
    guess = f"; did you mean {close[0]!r}?" if close else "."
    return f"{guess} The choices are {', '.join(known)}"
