"""A `Thinned` model with added counts, against SciPy's convolutions."""

import json

import jax
import numpy as np
import pytest
from scipy import stats
from statistics_of_draws import chi_square_score, mean_score

import inma_jax as inma

KEY, COUNTS = jax.random.key(3), np.arange(200)
KEEP = np.array([[1.0, 0.5, 1.0], [0.2, 1.0, 0.7]])
MEANS, SIZES = np.array([[0, 0, 25.0], [1.5, 4, 0]]), np.array([[1, 1, 8.0], [2, 0.7, 1]])
FIELD = inma.INMA([[1.0, 0.5]], inma.Poisson(2.0))
MODEL = inma.Thinned(FIELD, KEEP, inma.NegativeBinomial(MEANS, SIZES))
LAWS = np.reshape(
    [
        np.convolve(stats.poisson.pmf(COUNTS, 3 * k), stats.nbinom.pmf(COUNTS, n, n / (n + m)))[
            :200
        ]
        for k, m, n in zip(KEEP.flat, MEANS.flat, SIZES.flat, strict=True)
    ],
    (2, 3, -1),
)


def test_the_law_of_a_cell_is_a_convolution():
    mean = LAWS @ COUNTS
    np.testing.assert_allclose(inma.pmf(MODEL, 39), LAWS[..., :40], rtol=1e-4, atol=1e-12)
    np.testing.assert_allclose(inma.pgf(MODEL, 0.6), LAWS @ 0.6**COUNTS, rtol=1e-4)
    np.testing.assert_allclose(inma.mean(MODEL), mean, rtol=1e-5)
    np.testing.assert_allclose(inma.variance(MODEL), LAWS @ COUNTS**2 - mean**2, rtol=1e-5)
    np.testing.assert_array_equal(inma.quantile(MODEL, 0.9), np.sum(LAWS.cumsum(-1) < 0.9, -1))


def test_draws_follow_it_whatever_their_number():
    fields = np.asarray(inma.simulate(KEY, MODEL, replicates=20_000))
    for cell in np.ndindex(KEEP.shape):
        assert abs(chi_square_score(fields[:, *cell], LAWS[cell])) < 4
    products = (fields[:, 1, 0] - 2.1) * (fields[:, 1, 1] - 7)
    assert abs(mean_score(products, 0.2 * 2 * 0.5)) < 4
    np.testing.assert_array_equal(inma.simulate(KEY, MODEL), fields[0])


def test_it_is_saved_as_version_3_only_if_a_count_is_added(tmp_path):
    path, nothing = tmp_path / "m.json", inma.Thinned(FIELD, KEEP, inma.Poisson(0 * MEANS))
    for model, version in [(MODEL, 3), (nothing, 2)]:
        inma.save_model(model, path)
        assert json.loads(path.read_text())["version"] == version
        assert inma.load_model(path) == model


def test_bad_added_counts_are_refused():
    with pytest.raises(ValueError, match="shape of keep"):
        inma.Thinned(FIELD, KEEP, inma.Poisson(2.0))
    with pytest.raises(ValueError, match="added counts could overflow"):
        inma.simulate(KEY, inma.Thinned(FIELD, KEEP, inma.Poisson(1e9 * MEANS)))


@pytest.mark.slow
def test_the_gradient_of_an_expectation_includes_them_even_at_a_mean_of_0():
    def squares(key, x):
        return (x**2.0).sum()

    def exact(model):
        return (inma.variance(model) + inma.mean(model) ** 2).sum()

    slopes = jax.jit(jax.grad(lambda m, key: inma.expectation(key, m, (2, 3), squares, 4000).value))
    found = [jax.tree.leaves(slopes(MODEL, key)) for key in jax.random.split(KEY, 30)]
    for leaf, draws in zip(
        jax.tree.leaves(jax.grad(exact)(MODEL)), zip(*found, strict=True), strict=True
    ):
        error = np.std(draws, axis=0, ddof=1) / np.sqrt(len(draws))
        assert np.all(abs(np.mean(draws, axis=0) - leaf) <= 4.5 * error + 1e-4)


@pytest.mark.slow
def test_conditional_draws_add_them_and_name_the_cells_that_they_ignore():
    x = np.array([[4, 1, np.nan], [3, np.nan, 2]])
    with pytest.warns(inma.FitWarning, match="do not condition on 1 observed cell"):
        fields = np.asarray(inma.simulate_given(KEY, MODEL, x, 2000).fields)
    assert np.all(fields[:, ~np.isnan(x)] == x[~np.isnan(x)])
    plain = inma.simulate_given(KEY, inma.Thinned(FIELD, KEEP), np.where(MEANS, np.nan, x), 2000)
    assert abs(mean_score(fields[:, 0, 2] - np.asarray(plain.fields[:, 0, 2]), 25)) < 4
