"""Each statistic and its null moments, against brute force and PySAL."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import inma_jax as inma
from inma_jax._numerics.philox import philox

KEY = jax.random.key(0)
CONTRASTS = {
    "tau_hat": (1, 0, 0),
    "kappa_hat": (0, 1, -1),
    "tau_tilde": (0, 0, 1),
    "kappa_tilde": (1, -1, 0),
}


def gappy(x, share=0.15):
    return np.where(np.random.default_rng(1).random(x.shape) < share, np.nan, x)


def block_type(a, b, c, d):
    """By the rank of the cell that lies diagonally opposite the largest."""
    cells = [a, b, c, d]
    return sorted(cells).index(cells[3 - int(np.argmax(cells))])


def complete_blocks(x, lag):
    for s, t in np.ndindex(x.shape[0] - lag[0], x.shape[1] - lag[1]):
        corners = [(s + i, t + j) for i in (0, lag[0]) for j in (0, lag[1])]
        if not any(np.isnan(x[corner]) for corner in corners):
            yield corners


@pytest.mark.parametrize("name", CONTRASTS)
def test_ordinal_statistic_matches_a_loop_over_blocks(name):
    x = gappy(np.random.default_rng(0).normal(size=(9, 13)))
    types = [block_type(*(x[c] for c in corners)) for corners in complete_blocks(x, (2, 3))]
    expected = np.dot(CONTRASTS[name], np.bincount(types) / len(types) - 1 / 3)
    for lag in [(2, 3), (-2, 3)]:
        result = inma.dependence_test(KEY, x, name, lag)
        assert result.statistic == pytest.approx(expected, abs=1e-6)
    z = expected / np.sqrt(float(result.null_variance))
    assert result.p_value == pytest.approx(2 * stats.norm.sf(abs(z)), rel=1e-4)


def test_ordinal_variances_match_all_orderings_of_a_grid_with_a_gap():
    x = np.arange(9.0).reshape(3, 3)
    x[0, 2] = np.nan
    cells = {cell: n for n, cell in enumerate(zip(*np.nonzero(~np.isnan(x)), strict=True))}
    blocks = [[cells[c] for c in corners] for corners in complete_blocks(x, (1, 1))]
    orders = np.array(list(itertools.permutations(range(8))))[:, blocks]
    opposite = np.take_along_axis(orders, 3 - orders.argmax(-1, keepdims=True), -1)
    types = (orders < opposite).sum(-1)
    for name, weights in CONTRASTS.items():
        exact = np.array(weights)[types].mean(-1).var()
        assert inma.dependence_test(KEY, x, name).null_variance == pytest.approx(exact, rel=1e-5)


def test_a_complete_grid_has_the_moments_of_one_with_a_missing_margin():
    lag = (4, 2)
    x = np.random.default_rng(0).normal(size=(7, 9))
    padded = np.pad(x, [(0, 1), (2, 0)], constant_values=np.nan)
    for name in ["kappa_hat", "moran"]:
        whole, framed = (inma.dependence_test(KEY, field, name, lag) for field in (x, padded))
        np.testing.assert_allclose(whole, framed, rtol=1e-4)


@pytest.mark.parametrize(
    ("share", "lag", "rook"), [(0, (1, 1), True), (0.1, [(0, 1), (1, 0), (1, 1), (-1, 1)], False)]
)
@pytest.mark.filterwarnings("ignore:::esda", "ignore:::libpysal")
def test_moran_matches_esda(share, lag, rook, precision):
    esda, weights = pytest.importorskip("esda"), pytest.importorskip("libpysal.weights")
    noise = np.random.default_rng(2).negative_binomial(1, 0.3, (9, 14))
    x = gappy(noise[:, 1:] + noise[:, :-1] // 3, share)
    kept = np.flatnonzero(~np.isnan(x)).tolist()
    neighbours = weights.w_subset(weights.lat2W(*x.shape, rook=rook), kept)
    theirs = esda.Moran(x.ravel()[kept], neighbours, transformation="b", permutations=0)
    expected = [theirs.I, theirs.p_rand, theirs.EI, theirs.VI_rand]
    tolerance = 1e-4 if precision == "float32" else 1e-10
    np.testing.assert_allclose(inma.dependence_test(KEY, x, "moran", lag), expected, tolerance)


def test_acf_and_portmanteau_match_a_loop_over_pairs():
    x = gappy(np.random.default_rng(3).poisson(3, (8, 11)))
    z, cells = x - np.nanmean(x), np.sum(~np.isnan(x))
    scores = {}
    for k, l in [(0, 1), (0, 2), *((1, l) for l in range(-2, 3))]:
        inside = [(s, t) for s, t in np.ndindex(x.shape) if s >= k and 0 <= t - l < 11]
        products = np.array([z[s, t] * z[s - k, t - l] for s, t in inside])
        acf, pairs = np.nansum(products) / np.nansum(z**2), np.sum(~np.isnan(products))
        scores[k, l] = acf, (acf + pairs / (cells * (cells - 1))) * cells / np.sqrt(pairs)
    acf, score = scores[1, -2]
    result = inma.dependence_test(KEY, x, "acf", (1, -2))
    np.testing.assert_allclose(result[:2], [acf, 2 * stats.norm.sf(abs(score))], 1e-4)
    total = sum(score**2 for _, score in scores.values())
    for lag in [(1, 2), [*scores, (0, -1)]]:
        result = inma.dependence_test(KEY, x, "portmanteau", lag)
        np.testing.assert_allclose(result[:2], [total, stats.chi2.sf(total, 7)], 1e-4)


@pytest.mark.parametrize("name", ["acf", "tau_hat"])
def test_permutation_p_value_matches_all_arrangements(name):
    x = np.array([[0.1, 0.5, 3.0, np.nan], [0.2, 0.9, 4.0, np.nan]])[:, [0, 1, 3, 2]]
    arranged = np.full((720, 2, 4), np.nan)
    arranged[:, ~np.isnan(x)] = list(itertools.permutations(x[~np.isnan(x)]))
    every = inma.dependence_test(KEY, arranged, name)
    distance = np.abs(np.asarray(every.statistic - every.null_mean))
    exact = np.mean(distance >= distance[0] - 1e-6)
    p_value = inma.dependence_test(KEY, x, name, permutations=3999).p_value
    assert 0.05 < exact < 0.95
    assert abs(p_value - exact) < 4 * np.sqrt(exact * (1 - exact) / 4000)


def test_ties_are_broken_by_the_generators_words_in_order():
    """A key gives the same result in every release."""
    key, x = jax.random.key(7, impl="philox4x32"), np.random.default_rng(4).poisson(0.7, (9, 13))
    words = philox(jax.random.key_data(key), 0, np.arange(30), np.uint32(2**32 - 1), 0)
    broken = x * 2**32 + np.stack(words, axis=1).ravel()[: x.size].reshape(x.shape)
    types = [block_type(*(broken[c] for c in corners)) for corners in complete_blocks(x, (1, 1))]
    for name, weights in CONTRASTS.items():
        expected = np.dot(weights, np.bincount(types) / len(types) - 1 / 3)
        assert inma.dependence_test(key, x, name).statistic == pytest.approx(expected, abs=1e-6)
