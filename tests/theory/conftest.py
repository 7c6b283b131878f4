import jax
import pytest

_FLAG = "jax_disable_most_optimizations"


@pytest.fixture
def quick_compile():
    """For tests on tiny arrays, whose time is nearly all compilation."""
    before = jax.config.values[_FLAG]
    jax.config.update(_FLAG, True)
    yield
    jax.config.update(_FLAG, before)
