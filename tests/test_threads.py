import os
import subprocess
import sys
import threading

import jax
import pytest

from inma_jax._core.threads import on_every_core
from inma_jax.checking.refits import side_by_side


def test_results_keep_their_order_even_when_calls_nest():
    table = on_every_core(lambda i: on_every_core(lambda j: 10 * i + j, range(7)), range(9))
    assert table == [[10 * i + j for j in range(7)] for i in range(9)]


def test_a_second_thread_has_the_callers_precision_and_hands_back_its_error():
    both, caller = threading.Barrier(2, timeout=60), threading.current_thread()

    def precision(_):
        both.wait()
        return jax.enable_x64.value

    def fail_in_the_other(_):
        both.wait()
        if threading.current_thread() is not caller:
            raise KeyError("lost")

    with jax.enable_x64(True):
        assert on_every_core(precision, range(2)) == [True, True]
    with pytest.raises(KeyError, match="lost"):
        on_every_core(fail_in_the_other, range(2))


def in_a_helper(function):
    both, caller = threading.Barrier(2, timeout=60), threading.current_thread()

    def call(_):
        both.wait()
        return threading.current_thread() is caller, function()

    return dict(on_every_core(call, range(2)))[False]


def beside_a_command(function):
    with side_by_side() as start:
        return start(function).result()


@pytest.mark.parametrize("elsewhere", [in_a_helper, beside_a_command])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("threefry_partitionable", False),
        ("default_prng_impl", "rbg"),
        ("default_matmul_precision", "highest"),
        ("numpy_rank_promotion", "warn"),
        ("debug_nans", True),
        ("disable_jit", True),
    ],
)
def test_a_setting_reaches_other_threads_and_does_not_stay_there(elsewhere, name, value):
    def read():
        return getattr(jax.config, f"jax_{name}")

    usual = read()
    with getattr(jax, name)(value):
        assert elsewhere(read) == value != usual
    assert elsewhere(read) == usual


def output_of(script, *arguments):
    command = [sys.executable, "-W", "ignore", "-c", script, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.splitlines()


LATE = """
import atexit, sys, threading

def draw():
    import jax, inma_jax as inma
    from inma_jax.checking.refits import side_by_side

    model = inma.INMA([[1.0, 0.5]], inma.Poisson(2.0))
    fields = inma.simulate(jax.random.key(0), model, (64, 64), 200)  # Several pieces.
    with side_by_side() as start:
        print(start(lambda: round(float(fields.mean()))).result(), flush=True)

if sys.argv[1] == "warm":
    draw()
atexit.register(draw)
threading.Thread(target=lambda: (threading.main_thread().join(), draw())).start()
"""


@pytest.mark.parametrize(
    ("state", "calls"), [("warm", 3), pytest.param("not even imported", 2, marks=pytest.mark.slow)]
)
def test_a_call_works_after_the_main_thread_has_ended_and_at_exit(state, calls):
    assert output_of(LATE, state) == ["3"] * calls


FORK = """
import os, signal, jax, inma_jax as inma

def fork(function):
    if os.fork() == 0:
        signal.alarm(60)
        try:
            print(function(), flush=True)
        except RuntimeError as error:
            print(error, flush=True)
        os._exit(0)
    os.wait()

def build():
    return inma.INMA([[1.0, 0.5]], inma.Poisson(2.0))

inma.mean
fork(lambda: inma.mean(build()))
model = build()
fork(lambda: inma.mean(model))
key = jax.random.key(0)
fork(lambda: inma.simulate(key, model, (4, 5)))
print(inma.mean(model))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_process_forked_after_jax_started_is_told_to_spawn():
    before, *after, parent = output_of(FORK)
    assert (before, parent) == ("3.0", "3.0")
    assert ["get_context('spawn')" in line for line in after] == [True, True]
