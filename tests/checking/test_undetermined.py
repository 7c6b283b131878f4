"""Where the data do not determine the answer, the result, its intervals and gradients say so."""

import jax
import numpy as np
import pytest
from scipy import optimize

import inma_jax as inma

KEY = jax.random.key(0)
TRUTH = np.array([1, 0.8274, 0.12109, 0.88622])


def correlations(beta):
    return np.correlate(beta, beta, "full")[4:] / beta.sum()


def series(beta, length):
    rng = np.random.default_rng(0)
    births = rng.poisson(1.0, length + 3)
    return sum(rng.binomial(births[3 - j : length + 3 - j], b) for j, b in enumerate(beta))[None]


@pytest.mark.slow
def test_a_second_root_is_given_and_lies_in_the_intervals():
    second = optimize.fsolve(
        lambda b: correlations(np.append(1, b)) - correlations(TRUTH), [0.37, 0.51, 0.87]
    )
    roots = np.array([TRUTH, [1, *second]])
    with pytest.warns(inma.FitWarning, match="another window fits as well") as caught:
        fit = inma.fit(series(TRUTH, 100_000), (0, 3))
    (other,) = fit.alternatives
    assert f"{float(other.beta[0, 1]):.3f}".rstrip("0") in str(caught[0].message)
    found = sorted((np.asarray(m.beta[0]) for m in (fit.model, other)), key=lambda b: -b[1])
    with pytest.warns(inma.FitWarning, match="The intervals allow for that"):
        boot = inma.bootstrap(KEY, fit, 99)
    np.testing.assert_allclose(found, roots, atol=0.06)
    assert (np.asarray(boot.lower.beta) <= roots).all()
    assert (np.asarray(boot.upper.beta) >= roots).all()


def test_a_single_root_has_no_alternative():
    fit = inma.fit(series([1, 0.4, 0.25, 0.1], 100_000), (0, 3))
    assert fit.alternatives == ()
    assert "not determined" not in fit.message


def near(alpha, tilt=0.0):
    return inma.approximate(inma.INAR(alpha + tilt, alpha, alpha, inma.Poisson(1.0)), (1, 1))


def test_on_a_ridge_the_coefficients_are_equal_and_the_message_says_why(precision):
    with pytest.warns(inma.FitWarning, match="ridge.*least sum of squares"):
        fit = near(0.3)
    (_, right), (below, far) = np.asarray(fit.model.beta)
    assert far == 1
    assert right == pytest.approx(below, abs=1e-4)
    assert right + below == pytest.approx(0.983 + 0.804, abs=2e-3)


@pytest.mark.parametrize("tilt", [0.0, 0.02])
@pytest.mark.filterwarnings("ignore::inma_jax.FitWarning")
def test_on_a_ridge_the_gradient_matches_finite_differences(tilt, precision):
    with jax.enable_x64(True):
        above, below = (np.asarray(near(0.3 + h, tilt).model.beta) for h in (1e-5, -1e-5))
    slopes = np.asarray(jax.jacrev(lambda alpha: near(alpha, tilt).model.beta)(0.3))
    np.testing.assert_allclose(slopes, (above - below) / 2e-5, atol=5e-3)


@pytest.mark.slow
def test_isolated_counts_leave_the_coefficients_open():
    x = np.zeros((40, 50), int)
    x[np.arange(10) * 4, np.arange(10) * 5] = 1
    with pytest.warns(inma.FitWarning, match="too sparse.* 10 of its 2,000 cells"):
        fit = inma.fit(x)
    with pytest.warns(inma.FitWarning, match="too sparse"):
        boot = inma.bootstrap(KEY, fit, 99)
    # None of ten counts has a neighbour, which has a chance above 5% up to this share.
    assert (np.ravel(boot.upper.beta)[1:] >= 1 - 0.05**0.1).all()
    assert not np.ravel(boot.lower.beta)[1:].any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::inma_jax.FitWarning")
def test_intervals_cover_on_sparse_grids():
    truth = inma.INMA([[1.0, 0.1], [0.1, 0.1]], inma.Poisson(0.005))
    covered = []
    for i, x in enumerate(np.asarray(inma.simulate(KEY, truth, (40, 50), 100))):
        boot = inma.bootstrap(jax.random.key(i + 1), inma.fit(x), 99)
        covered.append(np.ravel((boot.lower.beta <= 0.1) & (boot.upper.beta >= 0.1))[1:])
    assert np.mean(covered, axis=0).min() >= 0.9


def size_summaries(x):
    boot = inma.bootstrap(KEY, inma.fit(x, (0, 0), innovations=inma.NegativeBinomial), 999)
    return boot.standard_error.innovations, boot.lower.innovations, boot.upper.innovations


def test_size_is_open_above_where_poisson_is_not_excluded():
    x = np.array([3, 2, 5, 1, 4, 6, 0, 6, 4, 4, 4, 9, 1, 6, 5, 9, 8, 7, 9, 0, 4, 4, 2, 3, 8])
    error, lower, upper = size_summaries(x.reshape(5, 5))
    assert (upper.size, error.size, lower.inverse_size) == (np.inf, np.inf, 0)
    mean, size = x.mean(), x.mean() ** 2 / (x.var(ddof=1) - x.mean())
    draws = np.random.default_rng(0).negative_binomial(size, size / (size + mean), (20_000, 25))
    inverses = np.maximum(draws.var(1, ddof=1) - draws.mean(1), 0) / draws.mean(1) ** 2
    assert error.inverse_size == pytest.approx(inverses.std(), rel=0.15)
    assert 0 < lower.size < size


def test_size_is_bounded_where_poisson_is_excluded():
    error, lower, upper = size_summaries(np.random.default_rng(0).geometric(0.05, (5, 5)) - 1)
    assert 0 < lower.size < 1 < upper.size < 10
    assert 0 < error.size < 2
