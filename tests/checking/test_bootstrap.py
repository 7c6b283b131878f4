import jax
import numpy as np
import pytest
from scipy import stats

import inma_jax as inma
from inma_jax.checking.intervals import summarise_refits

KEY = jax.random.key(2)
MODEL = inma.INMA([[1.0, 0.4], [0.2, 0.3]], inma.Poisson(2.0))


@pytest.mark.slow
def test_standard_errors_match_the_spread_of_refits_with_the_same_missing_cells():
    missing = np.random.default_rng(0).random((40, 50)) < 0.4
    result = inma.fit(np.where(missing, np.nan, inma.simulate(KEY, MODEL, (40, 50))))
    boot = inma.bootstrap(KEY, result, 1000)
    fresh = inma.simulate(jax.random.key(3), result.model, (40, 50), 1000)
    spread = np.asarray(inma.fit(np.where(missing, np.nan, fresh)).model.beta).std(axis=0)
    # The ratio of two such standard deviations has a standard error of about 1/√1000.
    np.testing.assert_allclose(boot.standard_error.beta, spread, rtol=4 / np.sqrt(1000))
    assert boot.lower.beta[0, 0] == boot.upper.beta[0, 0] == 1
    assert boot.fits.status.shape == (1000,)
    assert boot.failed == 0


def spanning_interval(estimate, draws, level):
    """The union of the percentile and the bias-corrected interval, from order statistics."""
    share = np.clip(0.5, np.mean(draws < estimate), np.mean(draws <= estimate))
    bias, z = np.clip(stats.norm.ppf(share), -0.5, 0.5), stats.norm.ppf((1 + level) / 2)
    ranks = np.round(stats.norm.cdf([-z, z, 2 * bias - z, 2 * bias + z]) * (len(draws) + 1))
    limits = np.sort(draws)[np.clip(ranks.astype(int) - 1, 0, len(draws) - 1)]
    return limits.min(), limits.max()


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_limits_are_the_order_statistics_of_the_refits(level):
    result = inma.fit(inma.simulate(KEY, MODEL, (25, 36)))
    boot = inma.bootstrap(KEY, result, 1000, level=level)
    for pick in (
        lambda m: m.beta[..., 0, 1],
        lambda m: m.beta[..., 1, 1],
        lambda m: m.innovations.mean,
    ):
        expected = spanning_interval(
            float(pick(result.model)), np.asarray(pick(boot.fits.model)), level
        )
        assert (pick(boot.lower), pick(boot.upper)) == expected


@pytest.mark.filterwarnings("ignore::inma_jax.FitWarning")
def test_a_sparse_grid_gets_at_least_the_score_interval():
    x = np.zeros((25, 36), int)
    x[2::5, [4, 20]] = 1
    upper = inma.bootstrap(KEY, inma.fit(x), 1000).upper.beta
    wilson = stats.binomtest(0, 10).proportion_ci(method="wilson").high
    np.testing.assert_allclose(upper.ravel()[1:], wilson, rtol=0.02)


@pytest.mark.slow
def test_intervals_cover_at_their_level():
    def covers(key, x):
        boot = inma.bootstrap(key, inma.fit(x), 200)
        return (boot.lower.beta <= MODEL.beta) & (boot.upper.beta >= MODEL.beta)

    trials = 1000
    hits = np.asarray(inma.monte_carlo(KEY, MODEL, (25, 36), covers, trials))
    error = np.sqrt(0.95 * 0.05 / trials)
    # The span of two intervals covers a little more than either.
    gaps = hits.mean(axis=0).ravel()[1:] - 0.95
    assert np.all((gaps > -3 * error) & (gaps < 0.015 + 3 * error))


@pytest.mark.filterwarnings("ignore:CONSTRAINED")
def test_an_interval_keeps_its_width_where_all_coefficients_sit_on_a_bound():
    result = inma.fit(np.add.outer(np.arange(9), np.arange(7)) * 10 + 100)
    boot = inma.bootstrap(KEY, result, 1000)
    assert np.all(result.model.beta == 1)
    estimate, draws = result.model.innovations.mean, np.asarray(boot.fits.model.innovations.mean)
    assert np.mean(draws > estimate) > 0.9
    limits = boot.lower.innovations.mean, boot.upper.innovations.mean
    assert limits == spanning_interval(float(estimate), draws, 0.95)


def test_failed_refits_are_counted_and_warned_of():
    x = np.zeros((4, 5), int)
    x[0, 0] = 1
    with pytest.warns(inma.FitWarning, match=r"refits failed.*in \d+ all counts were alike"):
        boot = inma.bootstrap(KEY, inma.fit(x, (0, 0)), 1000)
    assert boot.failed == np.sum(boot.fits.status == inma.Status.BAD_DATA)
    assert boot.failures == {"all counts were alike": boot.failed}
    assert abs(boot.failed / 1000 - np.exp(-1)) < 4 * np.sqrt(0.25 / 1000)
    assert np.isfinite(boot.standard_error.innovations.mean)


@pytest.mark.slow
def test_pooled_grids_and_derived_parameters_get_their_own_errors():
    model = inma.INMA([[1.0], [0.5]], inma.ZeroInflatedPoisson(3.0, 0.4))
    x = inma.simulate(KEY, model, (3, 40), 25)
    result = inma.fit(x, (1, 0), innovations=inma.ZeroInflatedPoisson, pool=True)
    boot = inma.bootstrap(KEY, result, 1000)
    means = np.asarray(boot.fits.model.innovations.mean)
    assert boot.standard_error.innovations.mean == pytest.approx(means.std(ddof=1), rel=1e-3)
    gamma = np.asarray(inma.acvf(result.model, [(0, 0), (1, 0)]))
    expected = np.sqrt((3 * gamma[0] + 4 * gamma[1]) / 3 / x.size)
    assert np.std(inma.mean(boot.fits.model)) == pytest.approx(expected, rel=4 / np.sqrt(2000))


def test_only_one_successful_fit_of_data_is_accepted():
    with pytest.warns(inma.FitWarning):
        failed = inma.fit(np.zeros((4, 5), int), (0, 0))
    batch = inma.fit(np.arange(40).reshape(2, 4, 5), (0, 0))
    cases = {"BAD_DATA": failed, "takes one fit": batch, r"result of fit\(x\)": MODEL}
    for message, argument in cases.items():
        with pytest.raises(ValueError, match=message):
            inma.bootstrap(KEY, argument, 100)


def test_one_wild_refit_does_not_set_a_standard_error():
    result = inma.fit(inma.simulate(KEY, MODEL, (25, 36)))
    boot = inma.bootstrap(KEY, result, 1000)
    refits = jax.tree.map(np.array, boot.fits)
    refits.model.innovations.mean[0] = 1e6
    error = summarise_refits(result, refits).standard_error.innovations.mean
    np.testing.assert_allclose(error, boot.standard_error.innovations.mean, rtol=0.2)
