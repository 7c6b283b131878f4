"""Every kind of key gives the same draws in a batch as alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import inma_jax as inma
from inma_jax.sampling.engine import philox
from inma_jax.sampling.engine.words import seed_from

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
    for ours, theirs in zip(draws(twin), draws(key), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)
