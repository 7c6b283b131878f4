import threading

import jax
import pytest

from inma_jax._core.threads import on_every_core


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
