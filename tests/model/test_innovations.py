import brute_force
import jax
import mpmath
import numpy as np
import pytest
from scipy import special, stats

import inma_jax as inma
from inma_jax._numerics.saddle_point import log_binomial, log_negative_binomial, log_poisson

COUNTS = np.arange(200)


@pytest.mark.parametrize("name", brute_force.LAWS)
def test_every_method_describes_the_same_law_as_scipy(name, x64):
    law = brute_force.LAWS[name]()
    pmf = brute_force.innovation_pmf(law, COUNTS.size)
    u, t, n = np.array([-1, 0, 0.4, 1, 0.6 + 0.8j]), np.array([-2, 0, 0.3]), np.arange(8)[:, None]

    @jax.jit
    def described(law, first):
        return (
            (law.mean, law.variance),
            (law.pgf(u), law.pgf(u[:4].real), law.cgf(t)),
            (jax.numpy.exp(law.log_probabilities(first, 30)), law.taylor(0.3, 8).value()),
        )

    pgf = u[:, None] ** COUNTS @ pmf
    expected = (
        (COUNTS @ pmf, (COUNTS - COUNTS @ pmf) ** 2 @ pmf),
        (pgf, pgf[:4].real, np.log(np.exp(t[:, None] * COUNTS) @ pmf)),
        (pmf[2:32], special.comb(COUNTS, n) * 0.7 ** (COUNTS - n) @ pmf),
    )
    for result, value in zip(*map(jax.tree.leaves, (described(law, 2), expected)), strict=True):
        np.testing.assert_allclose(result, value, rtol=1e-11, atol=1e-14)


def _log_choose(n, k):
    return mpmath.loggamma(n + 1) - mpmath.loggamma(k + 1) - mpmath.loggamma(n - k + 1)


@pytest.mark.parametrize(
    ("function", "exact", "cases"),
    [
        (
            log_poisson,
            lambda k, m: k * mpmath.log(m) - m - mpmath.loggamma(k + 1),
            [(0, 3), (1, 2**-20), (9, 7), (10, 7), (500, 2), (1e6, 1e6), (1.001e6, 1e6), (3, 1e6)],
        ),
        (
            log_binomial,
            lambda k, n, p: _log_choose(n, k) + k * mpmath.log(p) + (n - k) * mpmath.log(1 - p),
            [(0, 9, 0.25), (9, 9, 0.25), (4, 9, 0.75), (250_100, 1e6, 0.25), (2, 1e6, 2**-20)],
        ),
        (
            log_negative_binomial,
            lambda k, m, r: (
                _log_choose(k + r - 1, k)
                + k * mpmath.log(m / (m + r))
                + r * mpmath.log(r / (m + r))
            ),
            [(0, 2, 0.5), (7, 2, 2**-10), (3, 2, 1e6), (1e6, 1e6, 1e4), (900, 2, 3)],
        ),
    ],
)
def test_log_probabilities_keep_their_digits_at_any_count(function, exact, cases, precision):
    with mpmath.workdps(50):
        expected = [float(exact(*map(mpmath.mpf, case))) for case in cases]
    result = jax.jit(function)(*np.array(cases, precision).T)
    np.testing.assert_allclose(result, expected, rtol=40 * np.finfo(precision).eps)


def test_log_probabilities_at_the_edges():
    k, p = np.arange(5.0)[:, None], np.array([[0.0, 1.0]])
    for trials in (0.0, 3.0):
        result = jax.jit(log_binomial)(k, trials, p)
        np.testing.assert_array_equal(result, stats.binom.logpmf(k, trials, p))
    np.testing.assert_array_equal(jax.jit(log_poisson)(k, 0.0), stats.poisson.logpmf(k, 0))
    result = jax.jit(log_negative_binomial)(k, 0.0, 2.0)
    np.testing.assert_array_equal(result, stats.poisson.logpmf(k, 0))


def test_the_binomial_pgf_has_derivatives_at_and_left_of_its_root():
    trials, u = np.repeat([0.0, 1.0, 2.0, 3.0], 2), np.tile([0.0, -0.5], 4)
    slope = jax.grad(lambda law, u: law.pgf(u), argnums=(0, 1))
    in_law, in_u = jax.jit(jax.vmap(slope))(inma.Binomial(trials, np.ones(8)), u)
    np.testing.assert_allclose(in_u, [0, 0, 1, 1, 0, -1, 0, 0.75], atol=1e-6)
    assert np.isfinite(in_law.trials).all()


def test_the_negative_binomial_cgf_is_infinite_where_the_sum_diverges():
    assert inma.NegativeBinomial(1.0, 1.0).cgf(np.float32(0.7)) == np.inf


@pytest.mark.parametrize(
    ("family", "excess"),
    [
        (inma.Poisson, 0.0),
        (inma.NegativeBinomial, 2.5),
        (inma.Binomial, -0.25),
        (inma.ZeroInflatedPoisson, 1.5),
        (inma.CompoundPoisson, 0.4),
    ],
)
def test_matching_gives_the_moments_asked_for(family, excess):
    law = jax.jit(family.matching)(3.0, excess)
    law.check()
    np.testing.assert_allclose([law.mean, law.variance], [3, 3 * (1 + excess)], rtol=1e-6)
