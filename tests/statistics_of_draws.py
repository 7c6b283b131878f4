"""Comparing random draws with a law, in standard errors."""

import numpy as np


def chi_square_score(outcomes, probabilities):
    """Pearson's statistic in its own standard errors. Rare and unlisted outcomes are lumped."""
    probabilities = np.asarray(probabilities, float).ravel()
    outcomes = np.asarray(outcomes).ravel()
    observed = np.bincount(np.minimum(outcomes, probabilities.size), minlength=probabilities.size)
    expected = probabilities * outcomes.size
    common = expected >= 10
    assert common.sum() > 1
    observed, expected = observed[: probabilities.size][common], expected[common]
    rest = outcomes.size - observed.sum(), max(outcomes.size - expected.sum(), 1.0)
    statistic = np.sum((observed - expected) ** 2 / expected) + (rest[0] - rest[1]) ** 2 / rest[1]
    return (statistic - common.sum()) / np.sqrt(2 * common.sum())


def quantile_bins_score(draws, law, bins=50):
    """The same for a SciPy law, with bins of about equal probability."""
    edges = np.unique(law.ppf(np.linspace(0, 1, bins + 1)[1:-1]))
    probabilities = np.diff(law.cdf(edges), prepend=0, append=1)
    return chi_square_score(np.searchsorted(edges, np.ravel(draws)), probabilities)


def mean_score(values, expected):
    """How many standard errors the mean along the first axis lies from `expected`."""
    values = np.asarray(values, float)
    error = values.std(axis=0, ddof=1) / np.sqrt(len(values))
    return np.abs(values.mean(axis=0) - np.asarray(expected)) / np.maximum(error, 1e-12)
