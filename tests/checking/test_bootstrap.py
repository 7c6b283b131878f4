import jax
import numpy as np
import pytest
from scipy import stats

import inma_jax as inma
from inma_jax._core.jax_internals import options_for_long_runs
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


@pytest.fixture(scope="module")
def result():
    return inma.fit(inma.simulate(KEY, MODEL, (25, 36)))


@pytest.fixture(scope="module")
def boot(result):
    return inma.bootstrap(KEY, result, 1000)


def with_means(result, boot, means, level=0.95):
    """The summaries, had the refits given these means of the innovations."""
    refits = jax.tree.map(np.array, boot.fits)
    refits.model.innovations.mean[:] = means
    return summarise_refits(result, refits, level)


def test_the_refits_are_of_the_fields_that_the_key_gives(result, boot):
    fields = np.asarray(inma.simulate(KEY, result.model, (25, 36), 1000))
    beta, means = np.asarray(boot.fits.model.beta), np.asarray(boot.fits.model.innovations.mean)
    np.testing.assert_allclose(means * beta.sum(axis=(1, 2)), fields.mean(axis=(1, 2)), rtol=1e-5)
    np.testing.assert_allclose(boot.standard_error.beta, beta.std(axis=0, ddof=1), rtol=1e-4)


@pytest.mark.parametrize(
    ("below", "level", "ranks"),
    [
        (500, 0.95, (25, 976)),  # No bias: 1,001 times 0.025 and 0.975.
        (500, 0.8, (100, 901)),
        (400, 0.95, (7, 976)),  # z₀ = -0.253, and Φ(2 z₀ - 1.96) = 0.0068.
        (600, 0.95, (25, 994)),
        (600, 0.8, (100, 964)),  # Φ(2 z₀ + 1.282) = 0.9631.
        (20, 0.95, (2, 976)),  # z₀ stops at -0.5, and Φ(-2.96) = 0.0015.
    ],
)
def test_limits_span_the_percentile_and_the_bias_corrected_interval(
    result, boot, below, level, ranks
):
    def at(rank):
        return float(result.model.innovations.mean) + (np.asarray(rank) - below - 0.5) / 1000

    found = with_means(result, boot, at(np.random.default_rng(0).permutation(1000) + 1), level)
    limits = found.lower.innovations.mean, found.upper.innovations.mean
    np.testing.assert_allclose(limits, at(ranks), atol=1e-5)


def test_one_wild_refit_does_not_set_a_standard_error(result, boot):
    means = float(result.model.innovations.mean) + (np.arange(1000) - 499.5) / 1000
    tame = with_means(result, boot, means).standard_error.innovations.mean
    assert tame == pytest.approx(means.std(ddof=1), rel=1e-4)
    wild = with_means(result, boot, [*means[:-1], 1e6]).standard_error.innovations.mean
    assert wild == pytest.approx((means[975] - means[24]) / 3.92, rel=1e-4)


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
    # 200,000 refits repay the optimiser, which the tests otherwise skip.
    run = jax.jit(
        lambda key: inma.monte_carlo(key, MODEL, (25, 36), covers, trials),
        compiler_options=options_for_long_runs(),
    )
    hits = np.asarray(run(KEY))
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
    assert limits == tuple(np.sort(draws)[[1, 975]])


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
