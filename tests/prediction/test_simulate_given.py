"""`simulate_given` against a forward recursion and against enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact_likelihood import Row, drawn, enumerated
from scipy import stats

import inma_jax as inma
from inma_jax.model.base import Stationary

KEY, REPLICATES, NAN = jax.random.key(3), 4000, np.nan
HIDDEN = [0, 3, 4, 9]
slow = pytest.mark.slow


def from_pmf(pmf):
    return lambda random, shape: random.choice(len(pmf), shape, p=np.divide(pmf, np.sum(pmf)))


def row(beta, pmf, keep=1.0):
    x = drawn(1, [beta], from_pmf(pmf), (1, 14), keep)
    x[0, HIDDEN] = NAN
    return x


def assert_follows(draws, x, sites, cells):
    """Each distribution function is within 5 standard errors, at every count."""
    fields, seen = np.asarray(draws.fields), ~np.isnan(x)
    assert (fields[:, seen] == x[seen]).all()
    assert float(draws.effective_size) > 0.5 * len(fields)
    assert len(cells) == np.sum(~seen)
    innovations = np.asarray(draws.innovations).reshape(len(fields), -1)
    pairs = [*zip(innovations.T, sites, strict=True)]
    pairs += [(fields.reshape(len(fields), -1)[:, at], law) for at, law in cells.items()]
    for values, law in pairs:
        assert (law[values] > 0).all()
        exact = np.cumsum(law).clip(0, 1)
        found = np.cumsum(np.bincount(values, minlength=len(law))) / len(values)
        variance = (exact * (1 - exact) + 3 / len(values)) / float(draws.effective_size)
        assert (np.abs(found - exact) < 5 * np.sqrt(variance)).all()


@pytest.mark.parametrize(
    ("beta", "mean"),
    [
        ([1, 0.6], 2.0),
        ([0.3, 0.8], 0.05),
        ([0, 0.7], 2.0),
        pytest.param([0.4, 1], 40.0, marks=slow),
        pytest.param([1, 1], 2.0, marks=slow),
    ],
)
def test_a_row_follows_the_forward_recursion(beta, mean):
    pmf = stats.poisson.pmf(np.arange(int(mean + 7 * mean**0.5 + 8)), mean)
    x = row(beta, pmf)
    draws = inma.simulate_given(KEY, inma.INMA([beta], inma.Poisson(mean)), x, REPLICATES)
    assert draws.innovations.shape == (REPLICATES, 1, 15)
    assert_follows(draws, x, *Row(beta, pmf, x, top=2 * len(pmf)).conditional_laws())


@slow
def test_a_thinned_row_of_a_law_with_a_valley():
    pmf = 0.6 * (np.arange(32) == 0) + 0.4 * stats.poisson.pmf(np.arange(32), 8)
    keep = np.array([[1, 0.5, 0.2, 0.9, 1, 0, 0.5] * 2])
    field = inma.INMA([[0.6, 1]], inma.ZeroInflatedPoisson(8, 0.6), origin=(0, 1))
    x = row([0.6, 1], pmf, keep)
    draws = inma.simulate_given(KEY, inma.Thinned(field, keep), x, REPLICATES)
    assert_follows(draws, x, *Row([0.6, 1], pmf, x, keep, top=64).conditional_laws())


@slow
@pytest.mark.parametrize(
    ("beta", "pmf"),
    [
        ([[1, 0.3], [0.6, 0.8]], [0.3, 0.4, 0.3, 0]),
        ([[0.9, 0], [1, 0.4]], [0.5, 0, 0.3, 0.2]),
        ([[1, 0.3], [0, 1]], [0, 0.4, 0.3, 0.3]),
        ([[1, 1], [1, 1]], [0.3, 0.4, 0.3, 0]),
    ],
)
def test_a_tiny_grid_follows_enumeration(beta, pmf):
    x = drawn(1, beta, from_pmf(pmf), (2, 3))
    x[0, 1] = NAN
    draws = inma.simulate_given(KEY, inma.INMA(beta, inma.Tabulated(pmf)), x, REPLICATES)
    assert_follows(draws, x, *enumerated(beta, pmf, x)[1:])
    if np.all(np.equal(beta, 1)):
        e = np.asarray(draws.innovations)
        sums = e[:, 1:, 1:] + e[:, 1:, :-1] + e[:, :-1, 1:] + e[:, :-1, :-1]
        assert (sums == draws.fields).all()


@slow
def test_means_in_the_hundreds_mix():
    """Here the law is close to normal, so the linear prediction has the right two moments."""
    model = inma.INMA([[1, 0.6]], inma.Poisson(300.0))
    x = row([1, 0.6], stats.poisson.pmf(np.arange(500), 300))
    hidden = np.asarray(inma.simulate_given(KEY, model, x, REPLICATES).fields)[:, 0, HIDDEN]
    best = jax.tree.map(lambda grid: np.asarray(grid)[0, HIDDEN], inma.predict(model, x))
    assert (np.abs(hidden.mean(0) - best.mean) < 0.3 + 5 * np.sqrt(best.variance / 4000)).all()
    np.testing.assert_allclose(hidden.var(0), best.variance, rtol=0.15)


def test_poor_mixing_warns_and_says_so_in_figures():
    model = inma.INMA([[1, 0.9999]], inma.Poisson(20.0))
    x = row([1, 0.9999], stats.poisson.pmf(np.arange(60), 20))
    with pytest.warns(inma.FitWarning, match="mixed poorly.*spacing=32"):
        draws = inma.simulate_given(KEY, model, x, REPLICATES, spacing=4)
    assert draws.r_hat > 1.1
    assert draws.effective_size < REPLICATES / 5


def test_the_key_alone_sets_the_draws():
    model, x = inma.INMA([[1, 0.6]], inma.Poisson(2.0)), row([1, 0.6], [0.2, 0.5, 0.3])
    one, same, other = (
        inma.simulate_given(jax.random.key(n), model, x, REPLICATES).fields for n in (0, 0, 1)
    )
    assert (one == same).all()
    # Under another key the missing cells agree as often as independent draws do.
    one, other = (np.asarray(fields)[:, 0, HIDDEN] for fields in (one, other))
    pmf = stats.poisson.pmf(np.arange(20), 2.0)
    laws = Row([1, 0.6], pmf, x, top=40).conditional_laws()[1]
    chance = np.array([np.sum(laws[t] ** 2) for t in HIDDEN])
    error = np.sqrt(chance * (1 - chance) / REPLICATES)
    assert (np.abs(np.mean(one == other, axis=0) - chance) < 5 * error).all()


@pytest.mark.parametrize(
    ("beta", "mean", "start"),
    [([1, 0.5], 0.0, [0, 1]), ([0, 0], 2.0, [0, 1]), ([1, 1], 2.0, [1, 3, 1])],
)
def test_data_that_the_model_cannot_give(beta, mean, start):
    x = np.full((1, 14), NAN)
    x[0, 1 : 1 + len(start)] = start
    model = inma.INMA([beta], inma.Poisson(mean))
    with pytest.raises(ValueError, match="cannot give these counts"):
        inma.simulate_given(KEY, model, x, REPLICATES)


def test_a_count_in_a_cell_that_keeps_nothing_is_named():
    model = inma.Thinned(inma.INMA([[1, 0.5]], inma.Poisson(2.0)), [[0, 1, 0, 0]])
    with pytest.raises(ValueError, match=r"index \[0, 3\] has 2, but keep is 0 there"):
        inma.simulate_given(KEY, model, [[NAN, 1, 0, 2]], 10)


@slow
def test_a_ceiling_can_rule_out_a_pair_of_possible_counts():
    model = inma.INMA([[1, 0.5]], inma.Binomial(2, 0.5))
    with pytest.raises(ValueError, match=r"count 4 at index \[0, 1\]"):
        inma.simulate_given(KEY, model, [[1, 4, 2]], 10)


@slow
def test_bad_traced_input_gives_minus_one():
    x = jnp.asarray(row([1, 0.6], [0.2, 0.5, 0.3]))

    @jax.jit
    def draw(beta, mean, x):
        model = inma.INMA(jnp.array([[1, beta]]), inma.Poisson(mean))
        return inma.simulate_given(KEY, model, x, 20)

    good, seen = np.asarray(draw(0.6, 2.0, x).fields), np.isfinite(x)
    assert (good >= 0).all()
    assert (good[:, seen] == np.asarray(x)[None, seen]).all()
    bad_data = [(0.6, 2.0, x.at[0, 1].set(count)) for count in (-1, 0.5, 5000, np.inf)]
    for arguments in [(1.5, 2.0, x), (NAN, 2.0, x), (0.6, 0.0, x), (0.6, 1e6, x), *bad_data]:
        draws = draw(*arguments)
        assert (draws.fields == -1).all()
        assert (draws.innovations == -1).all()
        assert np.isnan([draws.r_hat, draws.effective_size]).all()


PLAIN = inma.INMA([[1, 0.5]], inma.Poisson(2.0))


class Opaque(Stationary):
    """A model that tells nothing of its thinnings."""


@pytest.mark.parametrize(
    ("model", "x", "replicates", "words"),
    [
        (inma.INMA([[1, 0.5]], inma.Poisson(2.0), inma.Nested()), [[1, 2]], 5, "Independence"),
        (inma.INAR(0.1, 0.1, 0.1, inma.Poisson(2.0)), [[1, 2]], 5, "approximate"),
        (Opaque.unchecked(), [[1, 2]], 5, "needs an INMA field"),
        (inma.INMA(np.full((8, 8), 0.1), inma.Poisson(2.0)), [[1, 2]], 5, "49 coef.*predict"),
        (inma.Thinned(PLAIN, [[1, 0.5, 0.2]]), [[1, 2]], 5, "model's shape"),
        (PLAIN, [[1, 2001]], 5, "up to 2,000.*predict"),
        (PLAIN, [[1, -2]], 5, "never negative"),
        (PLAIN, np.ones((2, 1, 3)), 5, "one grid"),
        (PLAIN, np.ones((600, 600)), 5, "at most 262,144 cells"),
        (PLAIN, [[1, 2]], 2**28, "replicates must be at most"),
        (PLAIN, [[1, 2]], 0, "replicates must be"),
    ],
)
def test_refusals_name_the_cause(model, x, replicates, words):
    with pytest.raises(ValueError, match=words):
        inma.simulate_given(KEY, model, x, replicates)
