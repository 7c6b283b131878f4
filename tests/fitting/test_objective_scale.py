"""The manual's factors from `objective` to a log-likelihood, against NumPy and SciPy."""

import itertools

import numpy as np
import pytest
from scipy import linalg, optimize, signal, stats

import inma_jax as inma

ROWS, COLUMNS = 6, 9
CELLS = ROWS * COLUMNS
MODELS = [(np.array([[1, 0.6], [0.2, 0.4]]), 1.5), (np.array([[1, 0.1], [0.7, 0.3]]), 2.5)]
LAGS = [(0, 1), (1, -1), (1, 0), (1, 1)]
POOLED = np.random.default_rng(0).poisson(3.5, (2, ROWS, COLUMNS)).astype(float)
COMPLETE, GAPPY = POOLED[:1], POOLED.copy()
GAPPY[0, 1, 2:6] = GAPPY[1, 4, 0] = np.nan
DATA = pytest.mark.parametrize("x", [COMPLETE, GAPPY], ids=["complete", "pooled with gaps"])


def objectives(x, **options):
    loss = inma.objective(x, **options)
    return np.array([loss(inma.INMA(beta, inma.Poisson(mean))) for beta, mean in MODELS], float)


def autocovariance(beta, mean, k, l):
    if k == l == 0:
        return mean * beta.sum()
    return mean * signal.correlate2d(beta, beta)[1 + k, 1 + l] if max(abs(k), abs(l)) < 2 else 0.0


def covariance(beta, mean):
    cells = list(np.ndindex(ROWS, COLUMNS))
    return np.array(
        [[autocovariance(beta, mean, s - u, t - v) for u, v in cells] for s, t in cells]
    )


def pairs(x, k, l):
    for grid, (s, t) in itertools.product(x, np.ndindex(ROWS, COLUMNS)):
        if s + k < ROWS and 0 <= t + l < COLUMNS and not np.isnan(grid[s, t] + grid[s + k, t + l]):
            yield grid[s, t], grid[s + k, t + l]


def assert_same_difference(converted, log_likelihood, rescale):
    """`log_likelihood` is of a covariance matrix, which `rescale` takes at its best scale."""

    def of(matrix):
        if not rescale:
            return log_likelihood(matrix)
        return -optimize.minimize_scalar(lambda t: -log_likelihood(np.exp(t) * matrix)).fun

    first, second = (of(covariance(*model)) for model in MODELS)
    assert abs(first - second) > 0.1
    assert converted[0] - converted[1] == pytest.approx(first - second, rel=1e-3)


@pytest.mark.parametrize("rescale", [False, True])
@pytest.mark.parametrize("x", [COMPLETE, POOLED], ids=["complete", "pooled"])
def test_whittle(x, rescale):
    waves = np.kron(linalg.dft(ROWS, "sqrtn"), linalg.dft(COLUMNS, "sqrtn"))[1:]
    periodogram = abs(x.reshape(-1, CELLS) @ waves.T) ** 2

    def log_likelihood(matrix):
        expected = np.diag(waves @ matrix @ waves.conj().T).real
        # Each ordinate is there twice, at ω and at -ω.
        return stats.expon.logpdf(periodogram, scale=expected).sum() / 2

    converted = -len(x) * (CELLS - 1) / 2 * objectives(x, method="whittle", rescale=rescale)
    assert_same_difference(converted, log_likelihood, rescale)


@pytest.mark.parametrize("rescale", [False, True])
@DATA
def test_gaussian(x, rescale):
    seen = ~np.isnan(x.ravel())
    contrasts = linalg.null_space(np.ones((1, seen.sum()))).T

    def log_likelihood(matrix):
        whole = linalg.block_diag(*[matrix] * len(x))[np.ix_(seen, seen)]
        law = stats.multivariate_normal(cov=contrasts @ whole @ contrasts.T)
        return law.logpdf(contrasts @ x.ravel()[seen])

    converted = -(seen.sum() - 1) / 2 * objectives(x, method="gaussian", rescale=rescale)
    assert_same_difference(converted, log_likelihood, rescale)


@DATA
def test_pairwise(x):
    def log_likelihood(beta, mean):
        """Two cells are a shared Poisson count, and one of its own each."""
        total, both = 0, np.arange(30)[:, None]
        for lag in LAGS:
            shared, (a, b) = autocovariance(beta, mean, *lag), np.transpose([*pairs(x, *lag)])
            own = stats.poisson(mean * beta.sum() - shared)
            terms = stats.poisson.pmf(both, shared) * own.pmf(a - both) * own.pmf(b - both)
            total += np.log(terms.sum(axis=0)).sum()
        return total

    count = sum(len([*pairs(x, *lag)]) for lag in LAGS)
    if x is COMPLETE:
        assert count == ((3 * ROWS - 2) * (3 * COLUMNS - 2) - CELLS) / 2
    expected = [log_likelihood(*model) for model in MODELS]
    assert -count * objectives(x, method="pairwise") == pytest.approx(expected, rel=1e-5)


def test_yule_walker():
    centred, quadrant = COMPLETE - COMPLETE.mean(), [(0, 1), (1, 0), (1, 1)]
    sample = [sum(a * b for a, b in pairs(centred, *lag)) / np.sum(centred**2) for lag in quadrant]
    gaps = [
        [autocovariance(*model, *lag) / autocovariance(*model, 0, 0) for lag in quadrant]
        for model in MODELS
    ] - np.array(sample)
    assert objectives(COMPLETE) == pytest.approx(np.sum(gaps**2, axis=1) / 2, rel=1e-5)


def test_the_full_likelihood_has_no_objective():
    with pytest.raises(ValueError, match="no objective"):
        inma.objective(COMPLETE, method="likelihood")
