"""The library keeps a bounded number of compiled programs, and leaves the user's alone."""

import gc
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import inma_jax as inma
from inma_jax._core import compilation
from inma_jax._core.compilation import jit

MAPS = Path("/proc/self/maps")
ROOM = 4


@pytest.fixture(autouse=True)
def small_budget(monkeypatch):
    """Room for four tiny programs. Those of the other tests stay as they are."""
    monkeypatch.setattr(compilation, "_programs", {})
    monkeypatch.setattr(compilation, "BUDGET", ROOM * compilation._LEAST_SIZE)


@pytest.fixture
def compiled():
    """The names of the programs that JAX compiles from now on."""
    names = []

    def note(event, duration_secs, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


@jit
def total(x):
    return jnp.sum(x * x)


def ones(*shape):
    return np.ones(shape, np.float32)


@pytest.fixture
def live_programs():
    def count():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    gc.freeze()  # Going over all that earlier tests made would take seconds.
    yield count
    gc.unfreeze()


@pytest.mark.parametrize(
    "call",
    [lambda n: total(ones(n)), lambda n: jax.vmap(total)(ones(n, 3))],
    ids=["shapes", "batch sizes"],
)
def test_old_programs_are_freed(call, live_programs):
    before = live_programs()
    for n in range(2, 4 * ROOM):
        call(n)
    assert live_programs() - before <= ROOM


@pytest.mark.skipif(not MAPS.exists(), reason="needs Linux")
def test_many_shapes_take_no_more_memory_maps_than_a_few():
    def maps_after(sizes):
        for n in sizes:
            inma.sample_acf(np.arange(3 * n).reshape(3, n), [(0, 1)]).block_until_ready()
        # Machine code alone, since the allocator's maps come and go.
        return len(re.findall(rb" r-xp 00000000 00:00 0 ", MAPS.read_bytes()))

    start = maps_after([])
    few = maps_after(range(4, 8)) - start
    assert maps_after(range(8, 20)) - start < 2 * few


def test_a_shape_in_use_stays_warm_while_others_come_and_go(compiled):
    for n in range(3, 3 + 3 * ROOM):
        assert [int(total(ones(size))) for size in (1, 2, n)] == [1, 2, n]
    assert len(compiled) == 2 + 3 * ROOM
    assert int(total(ones(3))) == 3
    assert len(compiled) == 3 + 3 * ROOM


def test_a_program_above_the_whole_budget_stays_warm(compiled, monkeypatch):
    monkeypatch.setattr(compilation, "BUDGET", 1)
    assert [int(total(ones(2))) for _ in range(3)] == [2, 2, 2]
    assert len(compiled) == 1


def test_a_users_function_is_neither_traced_nor_compiled_again(compiled):
    traces, x = [], np.arange(12).reshape(3, 4)

    @jax.jit
    def own(x):
        traces.append(x.shape)
        return inma.sample_acf(x, [(0, 1)]) + 1

    first, called = own(x), set(compilation._programs)
    for n in range(1, 3 * ROOM):
        total(ones(n))
    assert called
    assert not called & set(compilation._programs)
    compiled.clear()
    np.testing.assert_array_equal(own(x), first)
    assert (traces, compiled) == ([(3, 4)], [])


def test_threads_get_their_own_results_while_programs_are_dropped():
    sizes = list(range(1, 3 * ROOM)) * 3
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda n: int(total(ones(n))), sizes)) == sizes
    assert total._cache_size() <= ROOM


def test_static_arguments_are_told_apart_by_value_and_type_however_they_are_passed():
    @jit(static_argnums=1)
    def length(x, value=None):
        return x * len(repr(value))

    found = [length(1, 1), length(1, 1.0), length(1, value=True), length(x=1, value="a"), length(2)]
    assert found == [1, 3, 4, 3, 8]
    assert length.lower(1, 1.0).compile()(2) == 6


def test_the_library_compiles_nothing_outside_the_budget():
    package = Path(inma.__file__).parent
    pattern = re.compile(r"(@|\()jax\.jit\b|(=|return) jax\.jit\(")
    sources = {
        path.name: re.sub(r">>> .*", "", path.read_text("utf-8")) for path in package.rglob("*.py")
    }
    assert {name for name in sources if pattern.search(sources[name])} == {"compilation.py"}
