import brute_force
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import inma_jax as inma


@pytest.mark.parametrize("coupling", brute_force.COUPLINGS)
@pytest.mark.parametrize("law", brute_force.LAWS)
def test_every_law_and_coupling_agrees_with_enumeration(law, coupling, x64):
    model, u1, u2 = brute_force.example(law, coupling), np.array([0.3, -0.25]), 0.2
    for lag in [(0, 1), (1, -2), (0, 0), (0, 3)]:
        table, powers = brute_force.pair_pmf(model, lag, 24, innovations=50), np.arange(25)
        expected = u1[:, None] ** powers @ table @ u2**powers
        np.testing.assert_allclose(inma.bivariate_pgf(model, u1, u2, lag), expected, atol=1e-13)


@pytest.mark.parametrize("coupling", brute_force.COUPLINGS)
def test_joint_pgf_agrees_with_enumeration(coupling, x64):
    model = brute_force.example("binomial", coupling)
    u = np.array([[0.1, 1.0, -0.15], [1.0, 0.05 + 0.1j, 1.0]])
    expected = brute_force.joint_pmf(model, [(0, 0), (0, 2), (1, 1)], 20)
    for value in u[u != 1][::-1]:
        expected = expected @ value ** np.arange(21)
    assert inma.joint_pgf(model, u) == pytest.approx(expected, rel=1e-11)


def test_the_gradient_of_a_large_joint_pgf_is_the_mean_of_each_cell():
    model = brute_force.example("negative_binomial")
    slopes = jax.grad(inma.joint_pgf, argnums=1)(model, jnp.ones((40, 30)))
    np.testing.assert_allclose(slopes, 1.4 * 2.9, rtol=1e-6)


def test_single_precision_holds_at_a_large_mean():
    model, u = inma.INMA([[0.75, 0.3]], inma.Poisson(1e4)), np.float32(0.9999)
    expected = np.exp(1e4 * np.asarray(model.beta, float).sum() * (float(u) - 1))
    assert inma.pgf(model, u) == pytest.approx(expected, abs=1e-7)


def test_bad_arguments_are_named():
    model = brute_force.example("poisson")
    with pytest.raises(ValueError, match="u must be a matrix"):
        inma.joint_pgf(model, [0.5, 0.5])
    with pytest.raises(ValueError, match="u must be real numbers"):
        inma.pgf(model, [[0.5], [0.5, 0.2]])
    with pytest.raises(ValueError, match="must broadcast"):
        inma.bivariate_pgf(model, np.ones(2), np.ones(3), (0, 1))


def test_a_poisson_spread_field_has_independent_cells(x64):
    model, u = brute_force.example("poisson", "spread"), np.linspace(0.1, 1.2, 6).reshape(2, 3)
    expected = np.exp(1.7 * np.sum(model.beta) * np.sum(u - 1))
    assert inma.joint_pgf(model, u) == pytest.approx(expected, rel=1e-12)
