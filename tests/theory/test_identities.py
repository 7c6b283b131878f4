"""Identities that hold for every model. The shapes are fixed, so each test compiles once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import inma_jax as inma

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
betas = arrays(float, (2, 3), elements=st.integers(0, 20).map(lambda n: n / 20), fill=st.nothing())
lags = st.tuples(st.integers(-2, 2), st.integers(-3, 3))


@seeded
@given(betas, st.floats(0, 1), lags)
def test_margins_and_the_reversed_lag(x64, beta, prob, lag):
    model = inma.INMA(beta, inma.Binomial(1, prob), inma.Nested(), origin=(1, 1))
    table, marginal = np.asarray(inma.bivariate_pmf(model, lag, 6)), inma.pmf(model, 6)
    reverse = (-lag[0], -lag[1])
    assert table.min() >= 0 and table.sum() == pytest.approx(1, abs=1e-13)
    np.testing.assert_allclose([table.sum(axis=0), table.sum(axis=1)], [marginal] * 2, atol=1e-13)
    np.testing.assert_allclose(inma.bivariate_pmf(model, reverse, 6), table.T, atol=1e-13)
    forward, backward = inma.acf(model, [lag, reverse])
    np.testing.assert_allclose(forward, backward, atol=1e-9)


@jax.jit
def _moments_both_ways(model, lag):
    def pgf(u):
        return inma.bivariate_pgf(model, u[0], u[1], lag)

    mean = jax.grad(inma.pgf, argnums=1)(model, 1.0)
    second = jax.hessian(pgf)(jnp.ones(2))
    derived = mean, second[0, 0] + mean - mean**2, second[0, 1] - mean**2
    return derived, (inma.mean(model), inma.variance(model), inma.acvf(model, lag))


@seeded
@given(betas, st.floats(0.1, 5), st.floats(0.2, 20), lags)
def test_moments_are_derivatives_of_the_pgf(x64, beta, mean, size, lag):
    model = inma.INMA(beta, inma.NegativeBinomial(mean, size), inma.Nested())
    np.testing.assert_allclose(*_moments_both_ways(model, lag), atol=1e-10)
