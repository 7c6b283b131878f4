"""The law that the sampler with no tables really gives, counted word by word, against SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import inma_jax as inma
from inma_jax.samplers import direct
from inma_jax.samplers.rejection import Hat

BOUND = 1e-6
EDGES = [0, 1e-30, 1e-9, 3e-8, 1e-7, 1e-6, 1e-4, 0.5, 1 - 1e-4, 1 - 1e-6, 1 - 2**-24, 1]
RATES = np.array([*EDGES, *np.random.default_rng(0).random(300)], np.float32).astype(float)


def words_below(is_past, shape):
    """For each entry, how many of the 2**32 words come before the first that `is_past`."""
    low, high = np.zeros(shape, np.int64), np.full(shape, 2**32)
    while np.any(low < high):
        middle = np.minimum((low + high) // 2, 2**32 - 1)
        past, open_ = np.asarray(is_past(middle.astype(np.uint32))), low < high
        low, high = np.where(open_ & ~past, middle + 1, low), np.where(open_ & past, middle, high)
    return low


def distance(law, reference):
    exact = reference.pmf(np.arange(len(law)))
    return (np.abs(law - exact).sum() + 1 - exact.sum()) / 2


@functools.cache
def laws_of_a_round():
    """By rate, trials and count, from the float32 code. The rarer count falls as the word rises."""
    with jax.enable_x64(True):
        weights = direct.binomial_weights(jnp.asarray(RATES))
    trials, counts = np.indices((direct.ROUND + 1,) * 2, np.int32)
    rarer = jax.jit(jax.vmap(lambda words, own: direct.binomial(words, trials, own, False)))
    above = words_below(lambda words: rarer(words, weights) <= counts[None], (len(RATES), 16, 16))
    return -np.diff(above, prepend=2**32) / 2**32


def test_a_thinning_is_within_the_bound_for_any_small_count():
    for rate, laws in zip(RATES, laws_of_a_round(), strict=True):
        whole_rounds = np.ones(1)
        for rounds in range(16):
            for rest in (0, 1, 7, 14) if rounds else range(16):
                reference = stats.binom(direct.ROUND * rounds + rest, min(rate, 1 - rate))
                assert distance(np.convolve(whole_rounds, laws[rest]), reference) < BOUND
            whole_rounds = np.convolve(whole_rounds, laws[-1])


def test_no_word_gives_more_than_the_trials_or_a_count_at_a_rate_of_zero():
    laws = laws_of_a_round()
    assert np.all(laws >= 0)
    assert not np.triu(laws, 1).any()
    assert np.all(laws[np.isin(RATES, [0, 1]), :, 0] == 1)


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        *((inma.Poisson(m), stats.poisson(m)) for m in (2**-7, 0.5, 4.875, 40, 85)),
        (inma.NegativeBinomial(5, 1), stats.nbinom(1, 1 / 6)),
        (inma.NegativeBinomial(17, 1), stats.nbinom(1, 1 / 18)),
        (inma.NegativeBinomial(0.75, 2**-5), stats.nbinom(2**-5, 1 / 25)),
        (inma.Binomial(13, 0.875), stats.binom(13, 0.875)),
        (inma.Binomial(90, 1.0), stats.binom(90, 1.0)),
    ],
)
def test_an_innovation_is_within_the_bound_tail_and_all(law, reference):
    assert direct.has_small_counts(law)
    counts = np.arange(1024)
    at_most = words_below(lambda words: innovations(law, words) > counts, counts.shape)
    assert at_most[-1] == 2**32
    assert distance(np.diff(at_most, prepend=0) / 2**32, reference) < BOUND / 4


@jax.jit
def innovations(law, words):
    return direct.draw_innovations(law, words)[0]


@pytest.mark.parametrize(
    ("trials", "prob"),
    [(20, 0.5), (20_600, 0.383), (20_600, 5e-4), *((2.0**80, m / 2**80) for m in (86, 20_000))],
)
def test_rejection_is_within_the_bound_for_larger_counts(trials, prob, x64):
    """Each count's chance is its acceptance, integrated over the uniforms that propose it."""
    law = stats.binom(trials, prob) if trials < 2**80 else stats.poisson(trials * prob)
    counts = np.arange(law.ppf(1e-10), law.isf(1e-10) + 2)
    hat = Hat.over(jnp.asarray(float(trials)), jnp.asarray(prob))
    propose = jax.jit(hat.propose)
    low, high = np.zeros_like(counts), np.ones_like(counts)
    for _ in range(52):
        is_past = np.asarray(propose(middle := (low + high) / 2)[0] >= counts)
        low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
    nodes, weights = np.polynomial.legendre.leggauss(64)
    u = low[:-1, None] + np.diff(low)[:, None] * (nodes[None] + 1) / 2
    accepted = np.minimum(
        np.asarray(hat.ratio(counts[:-1]))[:, None] / np.asarray(propose(u)[1]), 1
    )
    chances = accepted @ weights * np.diff(low)
    assert np.abs(chances / chances.sum() - law.pmf(counts[:-1])).sum() / 2 < BOUND
