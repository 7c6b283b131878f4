"""Compiling the library's functions, and steering what XLA makes of them.

A process keeps only the recently used programs: each compiled kernel takes memory maps, and XLA
crashes when Linux refuses more. JAX cannot drop one program of a function, but it drops all of
them with the function. So each shape gets a function of its own here. A user's compiled function
holds its own copy of what it calls.
"""

import ctypes
import dataclasses
import functools
import inspect
import itertools
import math
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core import jax_internals
from inma_jax._core.contexts import vary_over
from inma_jax._core.threads import note_jax_started, refuse_after_fork

Result = TypeVar("Result")

BUDGET = 50_000
"""In equations of compiled jaxprs, which can be counted on any system. On a CPU each takes about
0.3 memory maps and 20 KiB."""

_BYTES_AN_EQUATION = 20 * 2**10
_LEAST_SIZE = 50
_SHARE_WHILE_ONLY_TRACED = 0.1


@overload
def jit(function: Callable[..., Any], /, **options: Any) -> "Compiled": ...
@overload
def jit(**options: Any) -> Callable[[Callable[..., Any]], "Compiled"]: ...
def jit(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """`jax.jit` within the budget. In any option but `static_argnums`, an argument is a leaf."""
    return Compiled(function, **options) if function else functools.partial(Compiled, **options)


@functools.cache
def optimised(function: Callable[..., Any], *static: int) -> Callable[..., Any]:
    """`function` for use outside any trace, optimised even where the process has turned that off.

    Skipping the optimiser suits programs that take longer to compile than to run. It makes a
    Markov chain twenty times slower.
    """
    options = jax_internals.options_for_long_runs()
    return jit(function, static_argnums=static, compiler_options=options) if options else function


def own_kernel(function: Callable[..., Array], *arguments: Any) -> Array:
    """``function(*arguments)``, kept apart from its neighbours on a CPU.

    XLA's CPU backend copies a function into each loop that reads its result, and then
    vectorises none of them. It drops `optimization_barrier` before it fuses, but it never fuses
    across a conditional. A GPU gains from the fusion and would stall on the conditional.
    """
    compiled = jax.jit(function)

    def apart(*arguments: Any) -> Array:
        result = jax_internals.result_types(jax_internals.jaxpr_of(compiled, *arguments))[0]

        def never(*_: Any) -> Array:
            zeros = jnp.zeros(result.shape, result.dtype)
            return vary_over(jax_internals.varying_axes_of(result), zeros)

        always = lax.optimization_barrier(jnp.asarray(True))
        return lax.cond(always, compiled, never, *arguments)

    return lax.platform_dependent(*arguments, cpu=apart, default=compiled)


def as_one_array(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function` compiled, with NumPy arrays for results. Their values must fit in float64.

    Many small results come to the host at the cost of one.
    """

    @jit
    def pack(*arguments: Any) -> _Packed:
        leaves, structure = jax.tree.flatten(function(*arguments))
        with jax.enable_x64(True):
            values = jnp.concatenate([x.astype(jnp.float64).ravel() for x in leaves])
        return _Packed(values, structure, tuple((x.shape, x.dtype) for x in leaves))

    def on_host(*arguments: Any) -> Result:
        packed = pack(*arguments)
        values, leaves, end = np.asarray(packed.values), [], 0
        for shape, dtype in packed.types:
            start, end = end, end + math.prod(shape)
            leaves.append(values[start:end].astype(dtype).reshape(shape))
        return jax.tree.unflatten(packed.structure, leaves)

    return on_host


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Packed:
    values: Array
    structure: Any = dataclasses.field(metadata={"static": True})
    types: tuple[tuple[Any, Any], ...] = dataclasses.field(metadata={"static": True})


class Compiled:
    """What `jit` makes of a function."""

    def __init__(
        self, function: Callable[..., Any], static_argnums: int | Sequence[int] = (), **options: Any
    ) -> None:
        functools.update_wrapper(self, function, updated=())
        self._function, self._options = function, options
        self._static = sorted(
            [static_argnums] if isinstance(static_argnums, int) else static_argnums
        )
        names = list(inspect.signature(function).parameters)
        self._static_names = [names[min(place, len(names) - 1)] for place in self._static]

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        refuse_after_fork()
        if jax_internals.is_jit_disabled():
            return jax.jit(self._function, static_argnums=self._static)(*arguments, **keywords)
        places = list(arguments)
        static: list[tuple[int | str, type, Any]] = []
        for place, name in zip(self._static, self._static_names, strict=True):
            if place < len(places):
                static.append((place, type(places[place]), places[place]))
                places[place] = None
            elif name in keywords:
                static.append((name, type(keywords[name]), keywords.pop(name)))
        leaves, structure = jax.tree.flatten((places, keywords))
        key = self, structure, *static, *[getattr(leaf, "shape", ()) for leaf in leaves]
        program = _programs.get(key) or _add(key, self._of_leaves(structure, static))
        before = _compilations.count
        result = program.run(*leaves)
        program.last_use = next(_clock)  # After those that it traced, which it no longer needs.
        compiled = _compilations.count > before
        if compiled or not program.size:
            program.size = program.size or _size(program.run, leaves)
            with _lock:
                program.copies += compiled
                _make_room(program)
        return result

    def lower(self, *arguments: Any, **keywords: Any) -> jax.stages.Lowered:
        """As for `jax.jit`. The caller owns the program, so it is outside the budget."""
        whole = functools.wraps(self._function)(lambda *given, **named: self(*given, **named))
        return jax.jit(whole, static_argnums=self._static).lower(*arguments, **keywords)

    def _cache_size(self) -> int:
        """How many compiled programs it has, as for `jax.jit`."""
        with _lock:
            return sum(program.copies for key, program in _programs.items() if key[0] is self)

    def _of_leaves(self, structure: Any, static: list[tuple[Any, type, Any]]) -> Any:
        """It takes leaves, so that a call flattens its arguments once and not twice."""

        def run(*leaves: Any) -> Any:
            places, keywords = jax.tree.unflatten(structure, leaves)
            for where, _, value in static:
                (places if isinstance(where, int) else keywords)[where] = value
            return self._function(*places, **keywords)

        run.__name__ = run.__qualname__ = getattr(self._function, "__name__", "run")
        return jax.jit(run, **self._options)


@dataclasses.dataclass
class _Program:
    run: Any
    last_use: int
    size: int = 0
    """0 until it has been traced."""
    copies: int = 0
    """It compiles once for each dtype, device, setting and `vmap` that it meets."""

    @property
    def cost(self) -> float:
        return max(self.size, _LEAST_SIZE) * (self.copies or _SHARE_WHILE_ONLY_TRACED)


class _Compilations(threading.local):
    count = 0

    def add_one(self) -> None:
        self.count += 1
        note_jax_started()


_programs: dict[tuple[Any, ...], _Program] = {}
_lock, _clock, _compilations = threading.RLock(), itertools.count(), _Compilations()
jax_internals.after_each_compilation(_compilations.add_one)


def _add(key: tuple[Any, ...], run: Any) -> _Program:
    with _lock:
        return _programs.setdefault(key, _Program(run, next(_clock)))


def _size(run: Any, leaves: list[Any]) -> int:
    return jax_internals.jaxpr_size(jax_internals.jaxpr_of(run, *leaves), _BYTES_AN_EQUATION)


def _make_room(in_use: _Program) -> None:
    """Drop the programs that were used longest ago, until the rest are within the budget."""
    excess = sum(program.cost for program in _programs.values()) - BUDGET
    if excess <= 0:
        return
    for key, program in sorted(_programs.items(), key=lambda item: item[1].last_use):
        # One copy may exceed the budget, or it would compile at every call.
        if excess > 0 and (program is not in_use or program.copies > 1):
            excess -= _programs.pop(key).cost
    _return_free_memory()


def _return_free_memory() -> None:
    """glibc keeps what a thread frees for that thread, and the compiler has many."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))
