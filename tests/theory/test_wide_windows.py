import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from brute_force import Geometric
from jax.flatten_util import ravel_pytree
from jax.sharding import PartitionSpec
from scipy import signal, stats

import inma_jax as inma
from inma_jax._numerics import derivatives

BETA = np.random.default_rng(0).random((4, 7)) / 20
BETA[:, 0], BETA[1, 3] = 0, 0.3
COUNTS, PAIRS = np.arange(13), np.arange(16, dtype=np.float32)


@pytest.mark.parametrize("thinning", [inma.Independence(), inma.Nested(), inma.Spread()], ids=repr)
def test_the_table_has_every_covariance_and_exact_zeros(thinning):
    both = {"Independence": np.multiply, "Nested": np.minimum}.get(type(thinning).__name__)
    expected = 3.0 * signal.correlate2d(BETA, BETA)
    for a in np.ndindex(BETA.shape):
        for b in np.ndindex(BETA.shape):
            shared = BETA[a] if a == b else both(BETA[a], BETA[b]) if both else 0
            expected[3 + a[0] - b[0], 6 + a[1] - b[1]] += 1.5 * shared
    model = inma.INMA(BETA, inma.NegativeBinomial(1.5, 0.75), thinning)
    np.testing.assert_allclose(jax.jit(inma.INMA.autocovariance_table)(model), expected, 2e-6)
    np.testing.assert_allclose(inma.acvf(model, inma.lag_grid(5, 8)), np.pad(expected, 2), 2e-6)


def convolved(thinned, parameters):
    """The pmf of a cell from SciPy's law of each thinning, for a flat model."""
    laws = (thinned(beta, *parameters[BETA.size :]) for beta in parameters[: BETA.size])
    return functools.reduce(np.convolve, laws)[: len(COUNTS)]


@pytest.mark.parametrize(
    ("law", "thinned"),
    [
        (
            lambda: inma.NegativeBinomial(3.0, 0.5),
            lambda beta, mean, size: stats.nbinom.pmf(COUNTS, size, size / (size + beta * mean)),
        ),
        pytest.param(
            lambda: inma.ZeroInflatedPoisson(4.0, 0.25),
            lambda beta, rate, p: (
                p * (COUNTS == 0) + (1 - p) * stats.poisson.pmf(COUNTS, beta * rate)
            ),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda: Geometric(0.5),
            lambda beta, ratio: stats.geom.pmf(COUNTS + 1, 1 / (1 + beta * ratio / (1 - ratio))),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["recursion", "convolution", "a loop that cannot be reversed"],
)
def test_the_pmf_and_its_slopes_in_both_modes_match_scipy(law, thinned):
    flat, rebuild = ravel_pytree(inma.INMA(BETA, law()))
    exact, weights = np.asarray(flat, float), np.cos(COUNTS, dtype=np.float32)
    expected = convolved(thinned, exact)
    steps = exact + 1e-7 * np.eye(len(flat))
    slopes = np.array([convolved(thinned, step) - expected for step in steps]) / 1e-7

    def pmf(flat):
        return inma.pmf(rebuild(flat), COUNTS[-1])

    value, change = jax.jvp(pmf, [flat], [jnp.ones_like(flat)])
    np.testing.assert_allclose(value, expected, 1e-6)
    np.testing.assert_allclose(change, slopes.sum(axis=0), 1e-4, 1e-5)
    gradient = jax.jit(jax.grad(lambda flat: pmf(flat) @ weights))(flat)
    np.testing.assert_allclose(gradient, slopes @ weights, 1e-4, 1e-6)


def test_second_derivatives_under_vmap_and_shard_map():
    def log_probability(beta):
        return inma.log_pmf(inma.INMA(beta, inma.Poisson(2.0)), 3)[3]

    mesh, split = jax.sharding.Mesh(jax.devices()[:1], "models"), PartitionSpec("models")
    each = jax.vmap(jax.hessian(log_probability))
    mapped = jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split)
    hessians = jax.jit(mapped)(np.stack([BETA, BETA / 2]))
    for hessian, total in zip(hessians, [BETA.sum(), BETA.sum() / 2], strict=True):
        np.testing.assert_allclose(hessian, -3 / total**2, 1e-5)


def test_derivatives_cost_a_few_evaluations_and_not_one_a_coefficient(monkeypatch):
    monkeypatch.delattr(derivatives, "_by_columns")
    model = inma.INMA(np.full((17, 17), 0.05), inma.Poisson(1.0))

    def probability(model):
        return inma.pmf(model, 400).sum()

    for derivative in jax.grad(probability), lambda model: jax.jvp(probability, [model], [model]):
        program = jax.jit(derivative).lower(model).as_text()
        assert "401xf64" in program
        assert "290x401" not in program and "401x290" not in program


def by_pmf(model):
    return PAIRS @ inma.bivariate_pmf(model, (1, -2), 15) @ PAIRS - inma.mean(model) ** 2


def by_log_pmf(model):
    law = jnp.exp(inma.bivariate_log_pmf(model, (1, -2), 15))
    return PAIRS @ law @ PAIRS - inma.mean(model) ** 2


def by_jumps(model):
    jumps = np.arange(-15, 16)
    return inma.variance(model) - inma.jump_pmf(model, (1, -2), jumps) @ jumps**2 / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariance", "law"),
    [
        (by_log_pmf, lambda: inma.NegativeBinomial(0.5, 2.0)),
        (by_pmf, lambda: inma.ZeroInflatedPoisson(0.7, 0.25)),
        (by_log_pmf, lambda: inma.Tabulated([0.5, 0.3, 0.2])),
        (by_jumps, lambda: inma.NegativeBinomial(0.5, 2.0)),
    ],
)
def test_the_gradient_of_a_joint_law_gives_that_of_the_covariance(covariance, law, monkeypatch):
    monkeypatch.delattr(derivatives, "_by_columns")  # So one reverse pass must do.
    model = inma.INMA(BETA, law())
    slopes = jax.jit(jax.grad(covariance))(model)
    expected = jax.grad(inma.acvf)(model, (1, -2))
    np.testing.assert_allclose(ravel_pytree(slopes)[0], ravel_pytree(expected)[0], 1e-4, 1e-6)
