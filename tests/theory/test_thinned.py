import jax
import jax.numpy as jnp
import numpy as np
import pytest
from brute_force import example, joint_pmf, pair_pmf
from scipy import stats

import inma_jax as inma

KEEP = np.array([[1.0, 0.5, 0.0], [0.25, 0.9, 0.6]])
COUNTS = np.arange(60)
# At [s, t, x, y], the chance that x of y individuals are kept.
KEPT = stats.binom.pmf(COUNTS[:, None], COUNTS[None], KEEP[..., None, None])


def test_moments_agree_with_enumeration(x64):
    field = example("binomial", "nested")
    model, lags = inma.Thinned(field, KEEP), [(0, 0), (0, 1), (1, -1), (-1, 2), (2, 0)]
    laws = KEPT @ joint_pmf(field, [(0, 0)], 59)
    means = laws @ COUNTS
    variances = laws @ COUNTS**2 - means**2
    covariances, correlations = np.full((2, 2, 3, len(lags)), np.nan)
    covariances[..., 0], correlations[..., 0] = variances, 1
    for i, (k, l) in enumerate(lags[1:], 1):
        pair = pair_pmf(field, (k, l), 59)
        for a in np.ndindex(2, 3):
            b = a[0] - k, a[1] - l
            if b in np.ndindex(2, 3):
                covariance = COUNTS @ KEPT[a] @ pair @ KEPT[b].T @ COUNTS - means[a] * means[b]
                covariances[a][i] = covariance
                if variances[a] * variances[b] > 0:
                    correlations[a][i] = covariance / np.sqrt(variances[a] * variances[b])
    np.testing.assert_allclose(inma.mean(model), means, atol=1e-12)
    np.testing.assert_allclose(inma.variance(model), variances, atol=1e-12)
    np.testing.assert_allclose(inma.acvf(model, lags), covariances, atol=1e-12)
    np.testing.assert_allclose(inma.acf(model, lags), correlations, atol=1e-12)
    slopes = jax.grad(lambda model: jnp.nansum(inma.acf(model, lags)))(model)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


@pytest.mark.parametrize("law", ["negative_binomial", "zero_inflated"])
def test_each_cell_has_the_enumerated_law(law):
    field = example(law)
    expected = KEPT @ joint_pmf(field, [(0, 0)], 59)
    np.testing.assert_allclose(inma.pmf(inma.Thinned(field, KEEP), 9), expected[..., :10], 1e-5)


def test_poisson_cells_of_a_batch_stay_poisson():
    field = inma.INMA([[[1.0, 0.5]], [[0.25, 0.5]]], inma.Poisson([2.0, 40.0]))
    keep = np.stack([KEEP, KEEP[::-1]])
    model, means = inma.Thinned(field, keep), keep * np.array([3, 30]).reshape(2, 1, 1)
    law, u, q = stats.poisson(means[..., None]), np.array([0.5, 1j]), [0.1, 0.99]
    np.testing.assert_allclose(inma.log_pmf(model, 59), law.logpmf(COUNTS), 1e-5, 1e-5)
    np.testing.assert_allclose(inma.cdf(model, 59), law.cdf(COUNTS), 1e-5)
    np.testing.assert_array_equal(inma.quantile(model, q), law.ppf(q))
    np.testing.assert_allclose(inma.zero_probability(model), np.exp(-means), 1e-5)
    np.testing.assert_allclose(inma.pgf(model, u), np.exp(means[..., None] * (u - 1)), 1e-5)


def test_a_wide_window_on_a_large_grid_goes_in_blocks():
    random = np.random.default_rng(0)
    beta, keep = random.random((17, 17)) / 10, random.random((65, 20))
    field = inma.INMA(beta, inma.Poisson(0.5))
    law = stats.poisson(0.5 * beta.sum() * keep[..., None])
    model = inma.Thinned(field, keep)
    compiled = jax.jit(inma.pmf, static_argnums=1).lower(model, 59).compile()
    np.testing.assert_allclose(compiled(model), law.pmf(COUNTS), 1e-4, 1e-30)
    assert compiled.memory_analysis().temp_size_in_bytes < 2**21


def test_the_gradient_in_keep_is_that_of_a_poisson_law():
    model = inma.Thinned(inma.INMA([[1.0, 0.5]], inma.Poisson(2.0)), KEEP)
    slopes = jax.grad(lambda model: inma.pmf(model, 2)[..., 1].sum())(model)
    np.testing.assert_allclose(slopes.keep, 3 * (1 - 3 * KEEP) * np.exp(-3 * KEEP), 1e-5)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("bivariate_pmf", [(0, 1), 3]),
        ("bivariate_log_pmf", [(0, 1), 3]),
        ("bivariate_pgf", [0.5, 0.5, (0, 1)]),
        ("conditional_moments", [(0, 1), 2]),
        ("jump_pmf", [(0, 1), 0]),
        ("order_probabilities", [(0, 1)]),
        ("cohens_kappa", [(0, 1)]),
        ("joint_pgf", [KEEP]),
        ("joint_probability", [[[0, 1]]]),
        ("thinning_matrix", [(2, 3)]),
    ],
)
def test_what_needs_a_stationary_field_says_so(name, arguments):
    with pytest.raises(ValueError, match=f"{name} needs a stationary INMA model.*model.field"):
        getattr(inma, name)(inma.Thinned(example("poisson"), KEEP), *arguments)


@pytest.mark.parametrize(
    ("keep", "message"),
    [([0.5, 0.5], "shape"), (KEEP[:0], "shape"), (KEEP + 0.5, "keep"), ([[np.nan]], "keep")],
)
def test_a_bad_keep_is_named(keep, message):
    with pytest.raises(ValueError, match=message):
        inma.Thinned(example("poisson"), keep)
