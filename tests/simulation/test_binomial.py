"""The parts of the binomial draw that needs no table, against SciPy."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from inma_jax._numerics.logarithms import log_factorial, log_growth
from inma_jax.samplers.rejection import Hat, invert

QUANTILES = (np.arange(400_000) + 0.5) / 400_000


def test_logarithms_keep_their_digits(x64):
    gain = np.concatenate([np.geomspace(1e-30, 1e12, 999), -np.geomspace(1e-30, 6.9, 999), [0]])
    np.testing.assert_allclose(jax.jit(log_growth)(7.0, gain), np.log1p(gain / 7), rtol=1e-14)
    k = np.concatenate([np.arange(200), np.arange(200, 2**20, 997)])
    expected = special.gammaln(k + 1)
    np.testing.assert_allclose(jax.jit(log_factorial)(k), expected, rtol=1e-15, atol=1e-9)


@pytest.mark.parametrize(
    ("trials", "prob"), [(0, 0.3), (5, 0.0), (1, 0.5), (63, 0.5), (900, 0.003), (2**31, 1.4e-8)]
)
def test_inversion_gives_the_quantiles(trials, prob, x64):
    u = np.concatenate([[1e-10], QUANTILES[::100], [1 - 1e-10]])
    counts = jax.jit(invert)(u, np.full_like(u, trials), np.full_like(u, prob))
    cdf = stats.binom.cdf(np.arange(120), trials, prob)
    np.testing.assert_array_equal(counts, np.searchsorted(cdf, u))


@jax.jit
def proposals(trials, prob, u):
    hat = Hat.over(trials, prob)
    counts, heights = hat.propose(u)
    return counts, hat.ratio(counts) / heights


@pytest.mark.parametrize(
    ("trials", "prob"),
    [
        *((20, 0.5), (64, 0.5), (171, 0.19), (5000, 0.383)),
        *((2**31 - 1, 1.5e-8), (2**31 - 1, 0.5), (2**33, 0.1)),
        *((2.0**80, mean / 2**80) for mean in (10, 77.7, 1e9)),
    ],
)
def test_what_rejection_accepts_has_the_law(trials, prob, x64):
    counts, chances = map(np.asarray, proposals(float(trials), prob, QUANTILES))
    possible = (counts >= 0) & (counts <= trials)
    counts, chances = counts[possible], chances[possible]
    assert chances.max() <= 1
    assert chances.sum() > 2 / 3 * QUANTILES.size
    last = np.flatnonzero(np.diff(counts))
    accepted = np.cumsum(chances)[last] / chances.sum()
    law = stats.binom(trials, prob) if trials < 2**80 else stats.poisson(trials * prob)
    exact = law.cdf(counts[last])
    np.testing.assert_allclose(accepted, exact, atol=1 / QUANTILES.size)


@pytest.mark.parametrize("prob", [1e-9, 0.01, 0.2, 0.37, 0.5])
def test_the_squeeze_is_sure_only_of_what_rejection_accepts(prob, x64):
    u, v = QUANTILES[::20], QUANTILES[::400]
    for mean in [*np.arange(10, 40, 0.7), *np.geomspace(40, 1e9, 30)]:
        trials = np.ceil(mean / prob)
        counts, chances = map(np.asarray, proposals(trials, prob, u))
        hat = Hat.over(trials, prob)
        is_sure, highest = np.asarray(hat.is_sure(u, 0.0)), v[np.asarray(hat.is_sure(0.5, v))].max()
        assert 0 <= counts[is_sure].min() <= counts[is_sure].max() <= trials
        assert chances[is_sure].min() >= highest
    assert highest * is_sure.mean() > 0.78
