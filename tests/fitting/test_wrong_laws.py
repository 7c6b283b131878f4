"""A wrong innovation law is not read as dependence, and leaves the data possible."""

import warnings

import jax
import numpy as np
import pytest

import inma_jax as inma

SHAPE = (40, 50)
ERROR = 1 / np.sqrt(np.prod(SHAPE))


def independent_cells(count):
    """Underdispersed, overdispersed and zero-inflated grids, `count` of each."""
    rng, shape = np.random.default_rng(0), (count, *SHAPE)
    laws = [
        rng.binomial(10, 0.5, shape),
        np.minimum(rng.negative_binomial(2, 0.5, shape), 15),
        rng.poisson(3, shape) * rng.binomial(1, 0.6, shape),
    ]
    return np.concatenate(laws)


@pytest.mark.parametrize(
    ("method", "count"), [("whittle", 40), pytest.param("pairwise", 5, marks=pytest.mark.slow)]
)
def test_independent_cells_of_another_law_give_no_coefficient(method, count):
    fits = inma.fit(independent_cells(count), method=method)
    assert (fits.status <= inma.Status.CONSTRAINED).all()
    assert np.asarray(fits.model.beta).reshape(-1, 4)[:, 1:].max() < 5 * ERROR


def test_whittle_finds_the_correlations_under_a_wrong_law():
    truth = inma.INMA([[1.0, 0.5], [0.2, 0.3]], inma.Binomial(4, 0.5))
    fits = inma.fit(inma.simulate(jax.random.key(0), truth, SHAPE, 120), method="whittle")
    lags = [(0, 1), (1, 0), (1, 1)]
    found = np.asarray(inma.acf(fits.model, lags)).mean(axis=0)
    # The Poisson family has no window with just these four correlations, so some gap remains.
    np.testing.assert_allclose(found, inma.acf(truth, lags), atol=ERROR)


@pytest.mark.slow
@pytest.mark.parametrize("law", range(3))
def test_select_keeps_independent_cells_independent_under_a_wrong_law(law):
    x = independent_cells(1)[law]
    selection = inma.select(jax.random.key(0), x, (1, 1), innovations=inma.Poisson)
    assert selection.model.order == (0, 0)


def test_only_the_rescaled_objective_ignores_the_dispersion():
    x = independent_cells(1)[0]
    own, rescaled = (inma.objective(x, (0, 1), method="whittle", rescale=r) for r in (False, True))
    low, high = (inma.INMA([[1.0, 0.3]], inma.Poisson(mean)) for mean in (2.0, 8.0))
    assert rescaled(low) == pytest.approx(float(rescaled(high)), abs=1e-5)
    assert rescaled(low) < own(low) < own(high) - 0.3


@pytest.mark.parametrize(
    ("method", "order"),
    [
        ("yule_walker", (0, 0)),
        pytest.param("yule_walker", (1, 1), marks=pytest.mark.slow),
        pytest.param("whittle", (1, 1), marks=pytest.mark.slow),
        pytest.param("pairwise", (0, 1), marks=pytest.mark.slow),
    ],
)
def test_one_large_count_stays_possible_under_a_binomial_fit(method, order):
    x = np.random.default_rng(1).binomial(2, 0.5, (12, *SHAPE))
    x[:, 3, 4] = 5
    with warnings.catch_warnings(action="ignore", category=inma.FitWarning):
        fits = inma.fit(x, order, method=method, innovations=inma.Binomial)
    assert (fits.status <= inma.Status.CONSTRAINED).all()
    trials, beta = np.asarray(fits.model.innovations.trials), np.asarray(fits.model.beta)
    np.testing.assert_array_equal(trials, trials.round())
    assert (trials * (beta > 0).sum(axis=(1, 2)) >= 5).all()


def test_a_held_law_that_excludes_a_count_says_so():
    x = np.random.default_rng(1).binomial(2, 0.5, (6, 7))
    x[3, 4] = 5
    with pytest.warns(inma.FitWarning, match="CONSTRAINED.*cannot give the largest count"):
        inma.fit(x, (0, 0), innovations=inma.Binomial, fixed={"trials": 2})
