"""The bootstrap and the diagnostics of fits with covariates or a smooth window."""

import functools

import jax
import numpy as np
import pytest
from dense_references import draw, mean_and_covariance
from scipy.stats import poisson

import inma_jax as inma

KEY, SHAPE, RNG = jax.random.key(0), (12, 18), np.random.default_rng(8)
SPRAY, AREA = np.indices(SHAPE)[1] // 3 % 2, RNG.uniform(0.7, 1, SHAPE)
X = draw(RNG, np.array([[1.0, 0.5], [0.3, 0.4]]), 3.0, AREA * np.exp(-0.4 * SPRAY))
X[RNG.random(SHAPE) < 0.1] = np.nan
SEEN = ~np.isnan(X)
# A hidden cell with no exposure must spoil no check.
AREA[*np.argwhere(~SEEN)[0]] = np.nan

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::inma_jax.FitWarning")]


def fitted(x=X, **options):
    return inma.fit(x, covariates={"spray": SPRAY}, exposure=AREA, **options)


@functools.cache
def diagnosis():
    return inma.diagnose(KEY, fitted(), X, 199)


@pytest.mark.parametrize("pooled", [1, 2])
def test_the_bootstrap_of_the_effects_agrees_with_the_sandwich(pooled):
    result, replicates = fitted([X] * pooled, pool=True), 800
    table, found = result.effect_table(), inma.bootstrap(KEY, result, replicates)
    assert found.failed == 0 and list(found.lower.effects) == ["intercept", "spray"]
    for name, error in table.standard_error.items():
        assert abs(found.standard_error.effects[name] / error - 1) < 4 / np.sqrt(2 * replicates)
        # A 2.5% quantile has a standard error of 2.7 / √replicates deviations.
        for side in ("lower", "upper"):
            gap = getattr(found, side).effects[name] - getattr(table, side)[name]
            assert abs(gap) < 5 * 2.7 / np.sqrt(replicates) * error
    assert found.upper.window["beta01"] == found.upper.beta[0, 1]
    with pytest.raises(ValueError, match="refit keeps no covariates"):
        jax.tree.map(lambda leaf: leaf[0], found.fits).effect_table()


def test_the_bootstrap_of_a_smooth_window():
    result = fitted(window=inma.ExponentialWindow(2), method="whittle", fixed={"height": 0.5})
    found = inma.bootstrap(KEY, result, 199)
    assert found.standard_error.window["height"] == 0
    assert found.lower.window["height"] == found.upper.window["height"] == 0.5
    scales = np.asarray(found.fits.window["scale"])
    np.testing.assert_allclose(found.standard_error.window["scale"], scales.std(0, ddof=1), 1e-4)
    assert np.all(found.lower.window["scale"] <= np.sort(scales, axis=0)[4])
    assert np.all(found.upper.window["scale"] >= np.sort(scales, axis=0)[-5])
    assert "window=" in repr(found)


def test_residuals_are_from_the_best_linear_prediction_by_the_neighbour():
    means, covariance = mean_and_covariance(fitted().model, SHAPE)
    gaps, variances, shared = X.ravel() - means, np.diag(covariance), np.diag(covariance, 1)
    with np.errstate(invalid="ignore"):
        slopes = shared / variances[:-1]
        residuals = (gaps[1:] - slopes * gaps[:-1]) / np.sqrt(variances[1:] - slopes * shared)
    expected = np.append(0, residuals).reshape(SHAPE)
    expected[:, 0] = np.nan
    np.testing.assert_allclose(diagnosis().residuals, expected, atol=1e-4)


def test_frequencies_and_the_pit_use_each_cells_own_law():
    found, counts, means = diagnosis(), X[SEEN].astype(int), np.asarray(fitted().mean)[SEEN]
    np.testing.assert_array_equal(found.observed, np.bincount(counts))
    expected = poisson.pmf(np.arange(counts.max() + 1)[:, None], means).sum(axis=1)
    np.testing.assert_allclose(found.expected, expected, rtol=0.01)
    edges = np.linspace(0, 1, 11)[:, None]
    reached = np.clip((edges - poisson.cdf(counts - 1, means)) / poisson.pmf(counts, means), 0, 1)
    np.testing.assert_allclose(found.pit, np.diff(reached.mean(axis=1)), atol=0.005)
    assert found.failed == 0 and all(0.01 < p <= 1 for p in found.p_values)


def test_other_data_are_refused():
    for other in (X + np.eye(*SHAPE), X[::-1], X + SPRAY, np.nan_to_num(X), X * 2):
        with pytest.raises(ValueError, match="must be the data of this fit"):
            inma.diagnose(KEY, fitted(), other, 199)
