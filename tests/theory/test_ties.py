"""Derivatives under `Nested` where coefficients tie at an end of [0, 1]."""

import jax
import numpy as np
import pytest

import inma_jax as inma

U = np.array([[0.3, -0.6, 0.8], [1.2, 0.1, 0.5]])
FORMULAS = {
    "acf": lambda model: inma.acf(model, inma.lag_grid(1, 2)),
    "joint_pgf": lambda model: inma.joint_pgf(model, U),
    "bivariate_pgf": lambda model: inma.bivariate_pgf(model, 0.3, -0.6, (0, 1)),
    "bivariate_pmf": lambda model: inma.bivariate_pmf(model, (0, 1), 3),
    "conditional_moments": lambda model: inma.conditional_moments(model, (1, 0), [0, 2])[1],
    "jump_pmf": lambda model: inma.jump_pmf(model, (0, 1), [-1, 0, 2]),
    "joint_probability": lambda model: inma.joint_probability(model, [[1, 0], [2, 1]]),
}
SLOW = ("conditional_moments", "jump_pmf", "joint_probability")


class ByPatterns(inma.Coupling):
    def patterns(self, beta):
        return inma.Nested().patterns(beta)


def assert_one_sided(formula, coupling):
    @jax.jit
    def value(beta):
        return formula(inma.INMA(beta, inma.NegativeBinomial(0.7, 3.0), coupling))

    jacobian = jax.jit(jax.jacrev(value))
    for beta in np.array([[[1, 1, 0.4], [1, 0, 0]], [[0, 0, 1], [0, 0.7, 1]]]):
        slopes = np.asarray(jacobian(beta))
        for a, b in np.ndindex(beta.shape):
            step, moved = -1e-7 if beta[a, b] == 1 else 1e-7, beta.copy()
            moved[a, b] += step
            expected = (value(moved) - value(beta)) / step
            np.testing.assert_allclose(slopes[..., a, b], expected, atol=1e-5)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=pytest.mark.slow) if n in SLOW else n for n in FORMULAS]
)
def test_each_partial_derivative_is_the_one_from_inside(name, x64):
    assert_one_sided(FORMULAS[name], inma.Nested())


def test_a_coupling_built_on_the_patterns_inherits_them(x64):
    assert_one_sided(FORMULAS["acf"], ByPatterns())


def test_the_slope_of_a_series_correlation_at_one():
    def correlation(b):  # b / (1 + b)
        return inma.acf(inma.INMA([[1.0, b]], inma.Poisson(2.0), inma.Nested()), (0, 1))

    assert jax.grad(correlation)(1.0) == pytest.approx(0.25)
