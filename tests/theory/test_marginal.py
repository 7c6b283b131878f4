import brute_force
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import inma_jax as inma

TOLERANCE = {"float32": 1e-6, "float64": 1e-12}
POISSON = inma.INMA([[1.0, 0.5]], inma.Poisson(2.0))


@pytest.mark.parametrize("law", brute_force.LAWS)
def test_pmf_is_exact_with_much_mass_beyond_max_count(law, x64):
    model = brute_force.example(law)
    expected = brute_force.joint_pmf(model, [(0, 0)], 6)
    assert expected.sum() < 0.99
    np.testing.assert_allclose(inma.pmf(model, 6), expected, rtol=1e-12)


def test_a_mean_of_ten_thousand(precision):
    # Binomials with one probability add up to a binomial.
    model = inma.INMA([[0.5, 0.5]], inma.Binomial(40_000, 0.25))
    result = inma.pmf(model, 10_500)
    expected = stats.binom.pmf(np.arange(10_501), 80_000, 0.125)
    assert result.dtype == precision and result.min() >= 0
    np.testing.assert_allclose(result, expected, rtol=0, atol=TOLERANCE[precision] / 100)


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (lambda: inma.Poisson(4000.0), stats.poisson(4000)),
        (lambda: inma.ZeroInflatedPoisson(4000.0, 0.0), stats.poisson(4000)),
        (lambda: inma.NegativeBinomial(0.25, 3.0), stats.nbinom(6, 24 / 25)),
        (lambda: brute_force.Geometric(0.25), stats.nbinom(2, 6 / 7)),
    ],
)
def test_log_pmf_is_accurate_where_probabilities_underflow(law, reference, x64):
    expected = reference.logpmf(np.arange(601))
    assert expected.min() < -1000
    result = inma.log_pmf(inma.INMA([[0.5, 0.5]], law()), 600)
    np.testing.assert_allclose(result, expected, rtol=1e-12)


def test_cdf_quantiles_and_zeros(precision):
    model, reference = inma.INMA([[1.0, 0.5]], inma.Poisson(2.0)), stats.poisson(3)
    cdf = inma.cdf(model, 31)
    np.testing.assert_allclose(cdf, reference.cdf(np.arange(32)), atol=TOLERANCE[precision], rtol=0)
    assert inma.zero_probability(model) == pytest.approx(np.exp(-3), abs=TOLERANCE[precision])
    levels = np.array([0.001, 0.04, 0.05, 0.3, 0.5, 0.7, 0.9, 0.9999])
    np.testing.assert_array_equal(inma.quantile(model, levels), reference.ppf(levels))
    np.testing.assert_array_equal(inma.quantile(model, cdf[:8]), np.arange(8))


def test_traced_quantiles_are_right_or_flagged():
    def median(mean, q):
        return inma.quantile(inma.INMA([[1.0, 0.5]], inma.Poisson(mean)), q)

    means, levels = jnp.array([2.0, 2000.0, 1e4, -1.0, 2.0]), jnp.array([0.5] * 4 + [1.5])
    assert jax.vmap(median)(means, levels).tolist() == [3, 3000, -1, -1, -1]
    assert median(1e4, 0.5) == 15_000


def test_a_bad_traced_model_spoils_only_its_own_row():
    def row(mean):
        return inma.pmf(inma.INMA([[1.0, 0.5]], inma.Poisson(mean)), 3)

    good, bad, empty = jax.vmap(row)(jnp.array([2.0, -1.0, 0.0]))
    np.testing.assert_allclose(good, stats.poisson.pmf(np.arange(4), 3), atol=1e-6)
    assert np.isnan(bad).all() and empty.tolist() == [1, 0, 0, 0]


def test_second_derivatives_at_a_coefficient_of_zero():
    def two(beta):  # exp(-2β) (2β)² / 2
        return inma.pmf(inma.INMA(beta.reshape(1, 1), inma.Poisson(2.0)), 2)[2]

    assert jax.jit(jax.grad(jax.grad(two)))(jnp.zeros(())) == pytest.approx(4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: inma.pmf(POISSON, -1), "max_count must be an integer"),
        (lambda: inma.cdf(POISSON, 2.5), "max_count must be an integer"),
        (lambda: jax.jit(inma.log_pmf)(POISSON, 3), "must be static"),
        (lambda: inma.pmf("model", 3), "must be an INMA"),
        (lambda: inma.pmf(inma.INAR(0.1, 0.1, 0.1, inma.Poisson(1.0)), 3), "needs an INMA"),
        (lambda: inma.quantile(POISSON, 1.0), r"q must be in \[0, 1\)"),
        (lambda: inma.quantile(POISSON, 0.99, max_count=2), "raise max_count"),
        (lambda: inma.quantile(inma.INMA([[1.0, 1.0]], inma.Poisson(1e9)), 0.5), "give max_count"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
