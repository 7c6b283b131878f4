"""What the library assumes of JAX. On a new JAX, mend the failures here before any others."""

import os
import re
import subprocess
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

from inma_jax._core import jax_internals as internals
from inma_jax._core.compilation import own_kernel
from inma_jax._numerics import philox
from inma_jax._numerics.derivatives import directional, not_differentiable, times_tangent

PACKAGE = Path(__file__).parents[1] / "inma_jax"
INTERNAL = re.compile(
    r"jax\.(_src|core|extend|interpreters|monitoring|config|__version_info__)\b"
    r"|from jax import .*\b(core|extend|interpreters|monitoring|config)\b"
    r"|\.(jaxpr|consts|eqns|out_avals|aval|manual_axis_type|pcast)\b"
    r"|(?<!jax_internals)\.manual_axes\b|\bxla_\w+"
)
X = np.array([1.0, 2.0, 4.0], np.float32)


def test_no_other_module_uses_jaxs_internals():
    found = {
        path.relative_to(PACKAGE).as_posix(): match[0]
        for path in PACKAGE.rglob("*.py")
        if (match := INTERNAL.search(path.read_text("utf-8")))
    }
    assert found.pop("_core/jax_internals.py")
    assert found == {}


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.jacfwd])
def test_tracers_can_be_told_from_arrays(transform):
    seen = []
    transform(lambda x: seen.extend(map(internals.is_tracer, (x, X))) or x)(jnp.asarray(X))
    assert seen == [True, False], "argument checks would look at traced values, or skip others"


def test_a_trace_can_be_left_for_a_while():
    def traced():
        with internals.outside_traces():
            assert not internals.is_tracer(jnp.negative(X)), (
                "`concretely` no longer computes at once, so models built under jit go unchecked"
            )

    jax.eval_shape(traced)


def test_types_tell_along_which_axes_a_value_differs_between_devices():
    mesh, seen = jax.make_mesh((1,), ("i",), (jax.sharding.AxisType.Auto,)), {}

    def body(split, whole):
        marked = internals.mark_varying(whole, ("i",))
        seen["varying"] = [internals.varying_axes_of(jax.typeof(x)) for x in (split, whole, marked)]
        seen["manual"] = [internals.manual_axes(), internals.manual_axes(internals.mesh_of(split))]
        return split

    specs = PartitionSpec("i"), PartitionSpec()
    jax.eval_shape(jax.shard_map(body, mesh=mesh, in_specs=specs, out_specs=specs[0]), X, X)
    expected = {"varying": [{"i"}, set(), {"i"}], "manual": [{"i"}, {"i"}]}
    assert seen == expected, "`_core/loops.py` and `vary_alike` would fail inside shard_map"
    assert not internals.manual_axes()
    assert internals.mesh_of(jnp.asarray(X)).empty, "`any_sharding` would find a mesh everywhere"


def test_a_jaxpr_comes_from_the_trace_that_a_call_made():
    traces = []
    jitted = jax.jit(lambda x: traces.append(1) or x[:2].astype(jnp.int32))
    jitted(X)
    (result,) = internals.result_types(internals.jaxpr_of(jitted, X))
    assert (result.shape, result.dtype) == ((2,), np.int32), "`own_kernel` needs result types"
    assert len(traces) == 1, "`jit` and `own_kernel` would trace every function twice"


def test_a_jaxpr_runs_with_other_values_for_what_it_closed_over():
    def outer(scale):
        jaxpr = jax.make_jaxpr(lambda x: x * scale)(X)
        (closed,) = internals.closed_over(jaxpr)
        return internals.as_function(jaxpr)([closed + 1], X)[0]

    message = "`expectation` could not differentiate what a statistic closes over"
    np.testing.assert_array_equal(jax.jit(outer)(X), X * (X + 1), message)


def test_a_jaxprs_size_counts_inner_jaxprs_and_constants():
    def size(steps, table):
        def step(_, x):
            for _ in range(steps):
                x = jax.lax.sin(x)
            return x

        jitted = jax.jit(lambda x: jax.lax.fori_loop(0, 9, step, x) + jnp.asarray(table).sum())
        return internals.jaxpr_size(internals.jaxpr_of(jitted, X), 400)

    message = "the budget of `jit` would misjudge programs, and a long session could crash"
    small = size(1, np.ones(100, np.float32))
    assert size(8, np.ones(100, np.float32)) == small + 7, message
    assert size(1, np.ones(600, np.float32)) == small + 5, message


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_a_primitives_rules_keep_a_nan_slope_in_its_own_place(jacobian):
    slopes = np.array([2, np.nan, 5], np.float32)
    found = jax.jit(jacobian(lambda x: times_tangent(slopes, x)))(X)
    np.testing.assert_array_equal(found, np.diag(slopes), "`expectation` would spread NaN")


def test_a_primitives_rule_can_tell_a_moving_argument_from_a_fixed_one():
    with pytest.raises(ValueError, match="no second derivative"):
        jax.eval_shape(jax.grad(lambda x: not_differentiable(x).sum()), X)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_a_primitives_rules_keep_float64_in_a_float32_program(jacobian):
    def cancelling(x):
        wide = x.astype(jnp.float64)
        return ((wide * (1 + 2.0**-30) - wide) * 2.0**30 * wide).astype(x.dtype)

    found = jax.jit(jacobian(lambda x: directional(cancelling, x)))(X)
    message = "the derivatives of exact distributions would lose their digits"
    np.testing.assert_allclose(found, np.diag(2 * X), 1e-6, err_msg=message)


def test_the_key_for_several_devices_draws_as_jaxs_own(monkeypatch, x64):
    @jax.jit
    def draws(key):
        derived = jax.random.split(key, (2, 3)), jax.random.fold_in(key, 2**31 + 7)
        bits = [jax.random.bits(key, (3, 2), f"uint{width}") for width in (8, 32, 64)]
        return [*map(jax.random.key_data, derived), *bits]

    key = jax.random.key(11, impl="philox4x32")
    monkeypatch.setattr(jax, "device_count", lambda: 2)
    twin = philox.portable(key)
    assert twin.dtype != key.dtype == philox.native(twin).dtype
    message = "a statistic's draws would depend on the number of devices: see `_numerics/philox.py`"
    for ours, theirs in zip(draws(twin), draws(key), strict=True):
        np.testing.assert_array_equal(ours, theirs, message, strict=True)


def test_settings_for_one_thread_can_be_found_and_read():
    message = "`_core/threads.py` would not pass the caller's settings to other threads"
    needed = jax.enable_x64, jax.default_device, jax.default_prng_impl, jax.numpy_dtype_promotion
    assert all(any(option is each for each in internals.THREAD_OPTIONS) for option in needed), (
        message
    )
    with jax.enable_x64(True), jax.disable_jit():
        assert (jax.enable_x64.value, internals.is_jit_disabled()) == (True, True), message
    assert not internals.is_jit_disabled(), message


def test_each_compilation_is_announced_once_in_its_own_thread(monkeypatch):
    listeners, threads = [], []
    with monkeypatch.context() as patch:
        patch.setattr(jax.monitoring, "register_event_duration_secs_listener", listeners.append)
        internals.after_each_compilation(lambda: threads.append(threading.current_thread()))
    jax.monitoring.register_event_duration_secs_listener(*listeners)
    try:
        jitted = jax.jit(lambda x: x + 1)
        jitted(X), jitted(X)
    finally:
        jax.monitoring.unregister_event_duration_listener(*listeners)
    assert threads == [threading.current_thread()], "the budget of `jit` would miscount programs"


def test_each_step_of_compiling_is_announced_as_it_starts_and_ends():
    under_way, while_tracing = [], []
    with internals.tracking_compilation(under_way):
        jax.jit(lambda x: while_tracing.extend(under_way) or x + 1)(X)
    assert while_tracing, "the status line would never say '(compiling)'"
    assert not under_way, "the status line would say '(compiling)' for ever"


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="about the CPU's compiler")
class TestTheCompiler:
    @staticmethod
    def program(function, **options):
        x = jax.ShapeDtypeStruct((2**11, 2**11), np.float32)
        return jax.jit(function, compiler_options=options).lower(x).compile().as_text()

    def test_a_conditional_survives_to_keep_kernels_apart(self):
        text = self.program(lambda x: own_kernel(jnp.sin, x) + 1)
        assert " conditional(" in text, "`own_kernel` does nothing, and the sampler is far slower"

    def test_the_pass_that_shares_a_kernel_among_cores_can_be_switched_off(self):
        shared = '"outer_dimension_partitions":["'
        if shared not in self.program(jnp.sin):
            pytest.skip("XLA shares no kernel among the cores here")
        assert shared not in self.program(jnp.sin, **internals.ON_ONE_CORE), (
            "the pass has another name, so the sampler's threads would compete for the cores"
        )


QUICKLY = """
import jax
from inma_jax._core import jax_internals as internals

jax.config.update("jax_num_cpu_devices", 1)  # Refused if the import has started the devices.
internals.compile_quickly()
for options in internals.options_for_repeated_use(), internals.options_for_long_runs():
    print(bool(options), jax.jit(lambda x: x + 1, compiler_options=options)(1))
"""


def test_xla_knows_the_flags_that_skip_the_optimiser_and_the_options_that_undo_them():
    if not internals.quick_flags():
        pytest.skip("commands compile slowly on this JAX: try the flags, and raise _FIRST_UNKNOWN")
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-c", QUICKLY]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.stdout == "True 2\nTrue 2\n", f"`inma fit` would abort: {done.stderr}"


@pytest.mark.parametrize("flags", ["", "--xla_dump_to=folder"])
def test_no_option_overrides_a_process_that_optimises(flags, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", flags)
    assert (internals.options_for_repeated_use(), internals.options_for_long_runs()) == (None, {})


def test_jaxlibs_own_transfer_gives_what_device_put_does():
    assert internals._usual_place(), "models and small calls would be slower, though still right"
    quick, usual = internals.to_device(X), jax.device_put(X)
    facts = [(x.committed, x.sharding, jax.typeof(x), x.tolist()) for x in (quick, usual)]
    assert facts[0] == facts[1], "a model's parameters would be bound to a device, or wrong"


def test_a_trace_shows_even_where_all_inputs_are_concrete():
    seen = [internals.is_tracing()]
    jax.jit(lambda: seen.append(internals.is_tracing()))()
    assert seen == [False, True], "work under jit would go to other threads, or none would"
