"""Strict promotion, meshes, `shard_map` and a default device change no result."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import inma_jax as inma

KEY, NESTED = jax.random.key(2), inma.Nested()
X = np.random.default_rng(1).poisson(3.0, (5, 8)).astype(np.float32)
X[1, 2] = np.nan
LAWS = {
    "poisson": lambda p: inma.Poisson(p),
    "negative_binomial": lambda p: inma.NegativeBinomial(p, 3),
    "binomial": lambda p: inma.Binomial(3, p),
    "zero_inflated": lambda p: inma.ZeroInflatedPoisson(p, 0.2),
    "compound": lambda p: inma.CompoundPoisson(p, [0.7, 0.3]),
    "tabulated": lambda p: inma.Tabulated([p, 0.0, 1 - p]),
}


def model(p, law="negative_binomial", thinning=NESTED):
    return inma.INMA([[p / 2, 0.1], [0.2, 0.25]], LAWS[law](p), thinning)


def inar(p):
    return inma.INAR(p / 4, 0.1, 0.2, inma.Poisson(p))


def noisy_total(key, field):
    return field.sum().astype(float) + jax.random.uniform(key)


def dependence(p, name, **options):
    return inma.dependence_test(KEY, X ** (4 * p), name, **options).p_value


QUICK = {
    "acf": lambda p: inma.acf(model(p), [(0, 1), (1, -1)]),
    "sample_acf": lambda p: inma.sample_acf(X + p * np.eye(5, 8, dtype=np.float32), (0, 1)),
    "pmf": lambda p: inma.pmf(model(p, "poisson"), 3),
}
SLOW = {
    "variance": lambda p: inma.variance(model(p)) + inma.mean(inar(p)),
    "inar_acvf": lambda p: inma.acvf(inar(p), [(1, 2), (1, -1)]),
    "quantile": lambda p: inma.quantile(model(p), p, 15),
    "cdf": lambda p: inma.cdf(model(p), 3),
    "pgf": lambda p: inma.pgf(model(0.5, "compound"), p) + inma.zero_probability(model(p)),
    "complex_pgf": lambda p: inma.bivariate_pgf(model(p, "tabulated"), 0.5j, 0.2, (0, 1)).imag,
    "joint_pgf": lambda p: inma.joint_pgf(model(p), [[0.1, 0.7]]),
    "joint_probability": lambda p: inma.joint_probability(model(p), [[1, 2]]),
    "bivariate_pmf": lambda p: inma.bivariate_pmf(model(p, "binomial"), (0, 1), 2),
    "bivariate_log_pmf": lambda p: inma.bivariate_log_pmf(model(p, "zero_inflated"), (0, 1), 2),
    "conditional_moments": lambda p: inma.conditional_moments(model(p), (0, 1), 2)[1],
    "jump_pmf": lambda p: inma.jump_pmf(model(p, "compound", inma.Spread()), (0, 1), [-1, 2]),
    "order_probabilities": lambda p: inma.order_probabilities(model(p, "tabulated"), (1, 0))[0],
    "cohens_kappa": lambda p: inma.cohens_kappa(model(p, "binomial"), (1, 0)),
    "log_pmf": lambda p: inma.log_pmf(model(p, "compound"), 3),
}
WITHOUT_GRADIENT = {
    "simulate": lambda p: inma.simulate(KEY, model(p, "compound"), (3, 5)),
    "simulate_inar": lambda p: inma.simulate(KEY, inar(p), (3, 5), burn_in=4),
    "monte_carlo": lambda p: inma.monte_carlo(
        jax.random.fold_in(KEY, (10 * p).astype(int)), model(0.5), (3, 5), noisy_total, 3
    ),
    "moran": lambda p: dependence(p, "moran", permutations=19),
    "portmanteau": lambda p: dependence(p, "portmanteau"),
    "tau_hat": lambda p: dependence(p, "tau_hat", permutations=19),
}
CALLS = QUICK | SLOW | WITHOUT_GRADIENT
NAMES = [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CALLS]


def outcome(name):
    def total(p):
        return CALLS[name](p).astype(float).sum()

    return CALLS[name] if name in WITHOUT_GRADIENT else jax.value_and_grad(total)


def assert_close(actual, expected):
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert np.isfinite(b).all()
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_a_function_and_its_gradient_under_each_setting(name):
    function, mesh = outcome(name), jax.make_mesh((jax.device_count(),), ("d",))
    points = np.linspace(0.3, 0.6, 2 * mesh.size, dtype=np.float32)
    # The results under the mesh are those of the standard promotion, with and without `vmap`.
    with jax.numpy_dtype_promotion("strict"):
        expected = jax.vmap(function)(points)
        if name in WITHOUT_GRADIENT:  # Concrete values take another way through the library.
            assert_close(function(jnp.asarray(points[0])), expected[0])
        else:  # Strict promotion acts in tracing alone.
            jax.eval_shape(function, points[0])
    split = jax.device_put(points, NamedSharding(mesh, P("d")))
    with jax.set_mesh(mesh):
        assert_close(jax.vmap(function)(split), expected)
        mapped = jax.shard_map(lambda p: jax.lax.map(function, p), out_specs=P("d"))
        assert_close(jax.jit(mapped)(split), expected)


@pytest.mark.parametrize("law", LAWS)
def test_the_methods_of_laws_and_couplings_under_strict_promotion(law):
    def methods(p):
        innovations, u = LAWS[law](p), jnp.array([0.2, 0.9])
        values = [innovations.mean, innovations.variance, innovations.pgf(u), innovations.cgf(u)]
        values += [jnp.exp(innovations.log_probabilities(0, 3)), innovations.pgf(np.complex64(1j))]
        for coupling in (inma.Independence(), inma.Spread(), inma.Nested()):
            values += [coupling.patterns(p * u)[1], coupling.pgf(p * u, u)]
            values += [coupling.pair_probability(p * u, 0, 1), coupling.stages(p * u).rates]
        return values

    with jax.numpy_dtype_promotion("strict"):
        strict = jax.jit(methods)(0.4)
    assert_close(strict, jax.jit(methods)(0.4))


SEVERAL_DEVICES = """
import jax, jax.numpy as jnp, numpy as np, inma_jax as inma
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
same = np.testing.assert_array_equal
key, keys = jax.random.key(0), jax.random.split(jax.random.key(1))
build = lambda mean=2.0: inma.INMA([[1, 0.4], [0.3, 0.7]], inma.Poisson(mean))
statistic = lambda key, x: x.sum() + jax.random.uniform(key)
draw = lambda key: inma.simulate(key, build(), (3, 4), 4)
summarise = lambda key: inma.monte_carlo(key, build(), (3, 4), statistic, 4)
fields, summaries = draw(key), summarise(key)
acf, test = inma.sample_acf(fields, (0, 1)), inma.dependence_test(key, fields, "moran").p_value
assert len(fields.devices()) == 2

with jax.default_device(second := jax.devices()[1]):
    for result, expected in ((draw(key), fields), (summarise(key), summaries)):
        assert result.devices() == {second}
        same(result, expected)
    assert inma.pmf(build(), 2).devices() == {second}
    assert inma.sample_acf(np.asarray(fields), (0, 1)).devices() == {second}

for kind in (AxisType.Explicit, AxisType.Auto):
    with jax.set_mesh(mesh := jax.make_mesh((2,), ("d",), (kind,))):
        same(draw(key), fields)
        same(summarise(key), summaries)
        same(jax.jit(summarise)(key), summaries)
        for spec in (P("d"), P(None, None, "d")):
            x = jax.device_put(np.asarray(fields, np.float32), spec)
            np.testing.assert_allclose(inma.sample_acf(x, (0, 1)), acf, atol=1e-6)
            p_value = inma.dependence_test(key, x, "moran").p_value
            np.testing.assert_allclose(p_value, test, atol=1e-5)

def each_device(function, x):
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=P("d"), out_specs=P("d")))(x)

for function in (draw, summarise):
    same(each_device(lambda k: function(k[0]), keys), np.concatenate([function(k) for k in keys]))

# The gradient in a shared parameter sums each device's own, once.
lags = np.array([[0, 1], [1, 1]])
one = lambda mean, lag: inma.bivariate_pgf(build(mean), 0.3, 0.6, lag)
split = jax.grad(lambda mean: each_device(lambda lag: one(mean, lag[0])[None], lags).sum())
expected = sum(jax.grad(one)(2.0, lag) for lag in lags)
np.testing.assert_allclose(split(2.0), expected, rtol=1e-5)
"""


@pytest.mark.slow
def test_two_devices_give_what_one_does():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", SEVERAL_DEVICES], env=environment, check=True)
