"""All that leans on JAX's internals or on its version, as thin tools with no mathematics.

No other module may use these parts of JAX. Each assumption has a test in
``tests/test_jax_internals.py``, which is the first thing to run on a new JAX. Importing this
module starts no device.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive, find_top_trace, jaxprs_in_params
from jax.extend.random import define_prng_impl
from jax.interpreters import ad, batching, mlir
from jaxlib import xla_client

# Tracers, and the devices along which their values differ.


def is_tracer(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer)


def outside_traces() -> contextlib.AbstractContextManager[Any]:
    """Compute at once, as if no `jit`, `vmap` or `grad` were under way."""
    return jax.core.eval_context()


with outside_traces():
    _NO_TRACE = find_top_trace(())


def is_tracing() -> bool:
    """Whether a transformation is under way. Under `jit` even concrete inputs give tracers."""
    return find_top_trace(()) is not _NO_TRACE


def concretely() -> contextlib.AbstractContextManager[Any]:
    """Compute at once on concrete values, even inside a trace or `jax.shard_map`."""
    return _outside_shard_map() if manual_axes() else outside_traces()


@contextlib.contextmanager
def _outside_shard_map() -> Iterator[None]:
    with outside_traces(), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        yield


def mesh_of(x: Any) -> Any:
    """The abstract mesh in the type of an array or a tracer. It is empty on one device."""
    return jax.typeof(x).sharding.mesh


def manual_axes(mesh: Any = None) -> frozenset[Any]:
    """The axes that a `jax.shard_map` has split, of `mesh` or else of the current one."""
    return frozenset((jax.sharding.get_abstract_mesh() if mesh is None else mesh).manual_axes)


def varying_axes_of(array_type: Any) -> frozenset[Any]:
    """The manual axes along which a value of this `jax.typeof` differs between devices."""
    return array_type.manual_axis_type.varying


def mark_varying(x: Any, axes: tuple[Any, ...]) -> Any:
    return jax.lax.pcast(x, axes, to="varying")


# Jaxprs, as `jax.make_jaxpr` gives them.


def jaxpr_of(jitted: Any, *arguments: Any) -> Any:
    """The jaxpr of a `jax.jit` function. A call with the same types shares the trace."""
    return jitted.trace(*arguments).jaxpr


def result_types(jaxpr: Any) -> list[Any]:
    return jaxpr.out_avals


def closed_over(jaxpr: Any) -> list[Any]:
    """The arrays and tracers that the traced function closed over."""
    return list(jaxpr.consts)


def as_function(jaxpr: Any) -> Callable[..., list[Array]]:
    """``f(constants, *leaves)``, where `constants` stand for those of `closed_over`.

    It holds none of the jaxpr's own constants, so no tracer leaks through it.
    """
    bare = jaxpr.jaxpr
    return lambda constants, *leaves: jax.core.eval_jaxpr(bare, constants, *leaves)


def jaxpr_size(jaxpr: Any, bytes_an_equation: int) -> int:
    """The number of equations, with those of inner jaxprs and an allowance for constants."""
    constants = sum(getattr(value, "nbytes", 0) for value in getattr(jaxpr, "consts", ()))
    inner = (each for equation in jaxpr.eqns for each in jaxprs_in_params(equation.params))
    own = len(jaxpr.eqns) + constants // bytes_an_equation
    return own + sum(jaxpr_size(each, bytes_an_equation) for each in inner)


# Primitives, for derivatives that `custom_jvp` and `custom_vjp` cannot express.


def define_primitive(
    name: str,
    function: Callable[..., Any],
    *,
    types: Callable[..., Any],
    jvp: Callable[..., Any],
    transpose: Callable[..., Any],
    batch: Callable[..., Any],
    multiple_results: bool = False,
) -> Callable[..., Any]:
    """`function` as one operation, which JAX transforms by these rules alone.

    Keywords of a call are static, and reach every rule. `types` maps the arguments' types to the
    results'.
    """
    primitive = Primitive(name)
    primitive.multiple_results = multiple_results
    primitive.def_impl(function)
    primitive.def_abstract_eval(types)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=multiple_results))
    ad.primitive_jvps[primitive] = jvp
    ad.primitive_transposes[primitive] = transpose
    batching.primitive_batchers[primitive] = batch
    return primitive.bind


def is_symbolic_zero(tangent: Any) -> bool:
    """In a rule: whether JAX knows this tangent or cotangent to be 0, and passes no array."""
    return isinstance(tangent, ad.Zero)


def instantiate_zeros(tangent: Any) -> Array:
    return ad.instantiate_zeros(tangent)


def linear_argument_types(arguments: Sequence[Any]) -> dict[int, Any]:
    """In a transpose rule: the type of each argument that is to get a cotangent, by its place."""
    return {i: x.aval for i, x in enumerate(arguments) if ad.is_undefined_primal(x)}


# Random keys.

PHILOX_FOLDS_FOUR_WORDS = jax.__version_info__ >= (0, 11)
"""Whether JAX's Philox keys make 64 bits from all four words of a counter, or from two."""


def define_key_type(
    name: str,
    tag: str,
    *,
    seed: Callable[[Array], Array],
    split: Callable[[Array, tuple[int, ...]], Array],
    fold_in: Callable[[Array, Any], Array],
    bits: Callable[[Array, int, tuple[int, ...]], Array],
) -> Any:
    """An `impl` for `jax.random.wrap_key_data`, whose keys are two 32-bit words."""
    return define_prng_impl(
        key_shape=(2,),
        seed=seed,
        split=split,
        random_bits=bits,
        fold_in=fold_in,
        name=name,
        tag=tag,
    )


# Settings that hold for one thread.

THREAD_OPTIONS = [
    option
    for name, option in vars(jax).items()
    if isinstance(option, type(jax.enable_x64)) and name != "thread_guard"
]
"""Each has a `value`, which ``with option(value)`` sets. The guard names its own thread."""


def is_jit_disabled() -> bool:
    return jax.config.jax_disable_jit  # type: ignore[attr-defined]


# Events of compiling.

_ANY_STEP, _BACKEND_STEP = "/jax/core/compile/", "/jax/core/compile/backend_compile_duration"


def after_each_compilation(callback: Callable[[], None]) -> None:
    """From here on, call this in any thread that has just compiled a program or loaded one."""

    def listener(event: str, duration_secs: float, **_: Any) -> None:
        if event == _BACKEND_STEP:
            callback()

    jax.monitoring.register_event_duration_secs_listener(listener)


@contextlib.contextmanager
def tracking_compilation(under_way: list[str]) -> Iterator[None]:
    """Keep in `under_way` the steps of tracing, lowering and compiling that have yet to end."""

    def started(event: str, *_: object, **__: object) -> None:
        if event.startswith(_ANY_STEP):
            under_way.append(event)

    def ended(event: str, *_: object, **__: object) -> None:
        with contextlib.suppress(ValueError):
            under_way.remove(event)

    jax.monitoring.register_scalar_listener(started)
    jax.monitoring.register_event_duration_secs_listener(ended)
    try:
        yield
    finally:
        jax.monitoring.unregister_scalar_listener(started)
        jax.monitoring.unregister_event_duration_listener(ended)


# XLA's flags, which it reads once, as the devices start, and its options for one program.

ON_ONE_CORE = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}
"""Options under which a CPU does not share each kernel among its cores."""

_LEVEL = "xla_backend_optimization_level"
_SPLITS = "xla_cpu_parallel_codegen_split_count"
_EMITTERS = "xla_cpu_use_fusion_emitters"
_FIRST_WITHOUT_OLD_EMITTERS, _FIRST_UNKNOWN = (0, 11), (0, 13)


def quick_flags() -> list[str]:
    """Flags that skip the optimiser. A later JAX gets none: XLA aborts on an unknown flag."""
    if (version := jax.__version_info__) >= _FIRST_UNKNOWN:
        return []
    old_emitters = [f"--{_EMITTERS}=false"] * (version < _FIRST_WITHOUT_OLD_EMITTERS)
    return [f"--{_LEVEL}=0", f"--{_SPLITS}=1", *old_emitters]


def compile_quickly() -> None:
    """Set `quick_flags` for this process, whose devices must not have started."""
    if flags := quick_flags():
        os.environ["XLA_FLAGS"] = " ".join(flags)


def options_for_repeated_use() -> dict[str, Any] | None:
    """After `compile_quickly`, options that optimise one program a little. Else None."""
    flags = quick_flags()
    return {_LEVEL: 1, _SPLITS: 8} if flags and _flags() == flags else None


def options_for_long_runs() -> dict[str, Any]:
    """Options that optimise one program in full, where the process's flags would not."""
    undoing = {f"--{_LEVEL}=0": (_LEVEL, 2), f"--{_EMITTERS}=false": (_EMITTERS, True)}
    return dict(option for flag, option in undoing.items() if flag in _flags())


def _flags() -> list[str]:
    return os.environ.get("XLA_FLAGS", "").split()


# Arrays.


def to_device(array: np.ndarray) -> Array:
    """A concrete `jax.device_put` in a dtype that JAX holds, with an eighth of its overhead."""
    is_free = jax.default_device.value is None and jax.sharding.get_abstract_mesh().empty
    if is_free and (place := _usual_place()):
        return place[0](_array_type(array.shape, array.dtype), place[1], [array], place[2], False)
    with concretely():
        return jax.device_put(array)


@functools.lru_cache(maxsize=256)
def _array_type(shape: tuple[int, ...], dtype: np.dtype) -> Any:
    return jax.core.ShapedArray(shape, dtype)


@functools.cache
def _usual_place() -> tuple[Any, Any, list[Any]] | None:
    """jaxlib's own transfer, and its arguments for the first CPU, if this jaxlib has it."""
    trial = np.ones(1, np.float32)
    with outside_traces():
        sharding = jax.device_put(trial).sharding
    (device,) = sharding.device_set
    try:
        put = xla_client.batched_device_put
        works = not put(jax.typeof(trial), sharding, [trial], [device], False).committed
    except (AttributeError, TypeError, ValueError):
        return None
    return (put, sharding, [device]) if works and device.platform == "cpu" else None
