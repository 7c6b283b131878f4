import itertools

import brute_force
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import special, stats

import inma_jax as inma

LAGS = [(0, 1), (1, -2), (-1, -1), (0, 0), (2, 0)]
# A law and a coupling meet only in the pgf's factors, which test_generating checks for all pairs.
PAIRS = list(zip(brute_force.LAWS, itertools.cycle(brute_force.COUPLINGS)))


@pytest.mark.parametrize(("law", "coupling"), PAIRS)
def test_pmf_agrees_with_enumeration(law, coupling, x64):
    model = brute_force.example(law, coupling)
    for lag in LAGS:
        expected = brute_force.pair_pmf(model, lag, 6)
        np.testing.assert_allclose(inma.bivariate_pmf(model, lag, 6), expected, atol=1e-14, rtol=0)


def test_a_mean_of_400_in_single_precision():
    model = inma.INMA([[0.5, 0.5]], inma.Binomial(1600, 0.25), inma.Nested())
    table = np.asarray(inma.bivariate_pmf(model, (0, 1), 450), float)
    # Both cells have the same thinned innovation, and one more each.
    part = stats.binom.pmf(np.arange(451)[:, None] - np.arange(451), 1600, 0.125)
    assert table.min() >= 0
    np.testing.assert_allclose(table, part * part[:, 0] @ part.T, atol=1e-10, rtol=0)


@pytest.mark.parametrize(
    "law", [lambda: inma.Poisson(0.02), lambda: inma.CompoundPoisson(0.02, [1.0])]
)
def test_log_pmf_is_accurate_where_probabilities_underflow(law, x64):
    x, y, common = np.ogrid[:121, :121, :121]
    own, shared = stats.poisson(0.02 * (0.75 - 0.135)), stats.poisson(0.02 * 0.135)
    terms = own.logpmf(x - common) + own.logpmf(y - common) + shared.logpmf(common)
    expected = special.logsumexp(terms, axis=-1)
    assert expected.max() > -1 and expected[-1].max() < -900
    result = inma.bivariate_log_pmf(inma.INMA([[0.4, 0.3, 0.05]], law()), (0, 1), 120)
    np.testing.assert_allclose(result, expected, rtol=1e-12)


@pytest.mark.parametrize(
    "law", [lambda: inma.NegativeBinomial(1.4, 2.5), lambda: inma.ZeroInflatedPoisson(1.5, 0.0)]
)
def test_gradients_are_right_at_the_edges(law, x64):
    """β is 0 and 1 in places, so the differences are one-sided."""
    model = inma.INMA([[1.0, 0.0, 0.4]], law())
    parameters, rebuild = ravel_pytree(model)
    weights = np.random.default_rng(0).uniform(size=(5, 5))

    def enumerated(parameters):
        return np.sum(weights * np.log(brute_force.pair_pmf(rebuild(parameters), (0, 1), 4)))

    expected = []
    for value, unit in zip(parameters, np.eye(len(parameters)), strict=True):
        h = -1e-6 if value == 1 else 1e-6
        here, near, far = (enumerated(parameters + i * h * unit) for i in range(3))
        expected.append((4 * near - 3 * here - far) / (2 * h))

    with jax.enable_x64(False):
        single = inma.INMA(model.beta, law())
        score = jax.grad(lambda model: jnp.sum(weights * inma.bivariate_log_pmf(model, (0, 1), 4)))
        result = ravel_pytree(jax.jit(score)(single))[0]
    np.testing.assert_allclose(result, expected, rtol=1e-5)


def test_traced_lags_and_a_batch_of_models_with_a_users_coupling():
    models = [
        inma.INMA([[0.3, 0.2]], inma.Poisson(mean), brute_force.Twins()) for mean in (1.0, 2.5)
    ]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)
    result = jax.vmap(lambda lag: inma.bivariate_log_pmf(batch, lag, 3))(np.array(LAGS))
    expected = [[brute_force.pair_pmf(model, lag, 3) for model in models] for lag in LAGS]
    np.testing.assert_allclose(np.exp(result), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("law", "coupling"), [("negative_binomial", "nested"), ("own_law", "own_coupling")]
)
def test_conditional_moments_agree_with_enumeration(law, coupling, x64):
    model, x = brute_force.example(law, coupling), np.arange(91)
    for lag in [(0, 1), (-1, 2), (0, 0)]:
        table = brute_force.pair_pmf(model, lag, 90)[:, :6]
        mean = x @ table / table.sum(axis=0)
        expected = mean, x**2 @ table / table.sum(axis=0) - mean**2
        np.testing.assert_allclose(
            inma.conditional_moments(model, lag, x[:6]), expected, atol=1e-10
        )


@pytest.mark.parametrize(
    ("law", "limited"),
    [(lambda: inma.Poisson(2.0), False), (lambda: inma.ZeroInflatedPoisson(2.0, 0.0), True)],
)
def test_conditional_moments_have_the_poisson_closed_form(law, limited):
    model = inma.INMA([[1.0, 0.5]], law())
    given, rho = np.array([0, 4, 1000, 5000, -1]), 1 / 3
    expected = np.array([3 * (1 - rho) + rho * given, (1 - rho) * (3 + rho * given)])
    expected[:, (given < 0) | (limited & (given > 1023))] = np.nan
    result = jax.jit(inma.conditional_moments)(model, (0, 1), given)
    np.testing.assert_allclose(result, expected, rtol=1e-6)


def test_an_impossible_count_has_no_conditional_moments():
    model = inma.INMA([[1.0, 1.0]], inma.Tabulated([0.5, 0.0, 0.5]))
    mean, variance = inma.conditional_moments(model, (0, 1), [0, 1, 4, 5])
    np.testing.assert_allclose([mean, variance], [[1, np.nan, 3, np.nan], [1, np.nan, 1, np.nan]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: inma.bivariate_pmf(model, [(0, 1), (1, 0)], 3), "one pair"),
        (lambda model: inma.bivariate_pmf(model, (0.5, 1), 3), "lag must be integers"),
        (lambda model: inma.conditional_moments(model, (0, 1), -1), "given must be a whole"),
        (lambda model: inma.conditional_moments(model, (0, 1), 1.5), "given must be a whole"),
        (lambda model: inma.conditional_moments(model, (0, 1), "a"), "given must be integers"),
        (lambda model: inma.conditional_moments(model, (0, 1), 9, max_count=5), "at most 5"),
        (lambda model: inma.conditional_moments(model, (0, 1), 10**8), "give max_count"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(brute_force.example("binomial"))
