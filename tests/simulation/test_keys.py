"""Every kind of key gives the same draws in a batch as alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import inma_jax as inma
from inma_jax.samplers.words import seed_from

MODEL = inma.INMA([[1.0, 0.35, 0.1], [0.6, 0.15, 0.8]], inma.Poisson(1.5))
KINDS = ["threefry2x32", "philox4x32", "rbg", "unsafe_rbg"]


def corner(key, field):
    return field[0, 0] + jax.random.uniform(key)


@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_of_keys_gives_each_its_own_seed(kind):
    keys = jax.random.split(jax.random.key(5, impl=kind), (2, 3))
    expected = [[jax.random.bits(key, (2,), jnp.uint32) for key in row] for row in keys]
    batched = jax.vmap(jax.vmap(seed_from))
    np.testing.assert_array_equal(batched(keys), expected)
    with jax.default_prng_impl(kind):
        np.testing.assert_array_equal(jax.jit(batched)(jax.random.key_data(keys)), expected)


@pytest.mark.parametrize(
    "draw",
    [
        lambda key: inma.simulate(key, MODEL, (6, 9), 11),
        lambda key: inma.dependence_test(key, np.eye(6, 9), "tau_hat").statistic,
        pytest.param(
            lambda key: inma.monte_carlo(key, MODEL, (6, 9), corner, 11), marks=pytest.mark.slow
        ),
        pytest.param(
            lambda key: inma.power(key, MODEL, (6, 9), "acf", 11, np.linspace(0.1, 0.9, 9)).power,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["simulate", "dependence_test", "monte_carlo", "power"],
)
def test_vmap_over_rbg_keys_equals_a_loop(draw):
    keys = jax.random.split(jax.random.key(5, impl="rbg"), 3)
    np.testing.assert_allclose(jax.vmap(draw)(keys), [draw(key) for key in keys], rtol=1e-6)
