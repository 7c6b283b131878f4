"""Level, power and awkward input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import inma_jax as inma

KEY = jax.random.key(0)
ORDINAL = ["tau_hat", "kappa_hat", "tau_tilde", "kappa_tilde"]
NAMES = ["acf", "portmanteau", "moran", *ORDINAL]
PUBLISHED = {
    ((2, 2, 2), 11): [0.142, 0.160, 0.249, 0.061],
    ((2, 2, 2), 21): [0.357, 0.581, 0.769, 0.064],
    ((2, 1, 1), 11): [0.156, 0.131, 0.215, 0.069],
    ((2, 1, 1), 21): [0.392, 0.457, 0.688, 0.085],
}


def rate(x, name, **options):
    return np.mean(np.asarray(inma.dependence_test(KEY, x, name, **options).p_value) <= 0.05)


@pytest.mark.parametrize("name", NAMES)
def test_level_holds_with_missing_cells_and_blank_fields_are_not_significant(name):
    rng = np.random.default_rng(0)
    x = rng.poisson(0.5, (10_004, 14, 16)).astype(np.float32)
    x[rng.random(x.shape) < 0.2] = np.nan
    x[0], x[1], x[2], x[3] = 0, np.nan, np.where(np.isnan(x[2]), np.nan, 0.1), np.nan
    x[3, 4, 4] = 7
    result = inma.dependence_test(KEY, jnp.asarray(x), name)
    np.testing.assert_array_equal(result.p_value[:4], 1)
    assert np.isnan(result.statistic[:4]).all()
    assert 0.035 < np.mean(result.p_value[4:] <= 0.05) < 0.065


@pytest.mark.parametrize("name", ["moran", "kappa_hat"])
def test_permutation_level(name):
    x = np.random.default_rng(0).poisson(0.5, (2000, 8, 9))
    x[0] = 3
    p_values = np.asarray(inma.dependence_test(KEY, x, name, permutations=19).p_value)
    assert p_values[0] == 1
    assert p_values.min() == np.float32(0.05)
    assert abs(np.mean(p_values <= 0.05) - 0.05) < 4 * np.sqrt(0.05 * 0.95 / 2000)


@pytest.mark.parametrize(("powers", "side"), PUBLISHED)
def test_published_powers(powers, side):
    replicates, (i, j, k) = 4000, powers
    e = np.random.default_rng(0).standard_normal((replicates, side + 1, side + 1), np.float32)
    x = e[:, 1:, 1:] + 0.8 * (e[:, :-1, 1:] ** i + e[:, 1:, :-1] ** j + e[:, :-1, :-1] ** k)
    for name, published in zip(ORDINAL, PUBLISHED[powers, side], strict=True):
        error = np.sqrt(published * (1 - published) / replicates)
        assert abs(rate(jnp.asarray(x), name) - published) < 4 * error


@pytest.mark.parametrize("name", ["acf", "tau_tilde"])
def test_neither_size_nor_type_of_the_values_matters(name):
    x = np.random.default_rng(0).poisson(1, (9, 12))
    expected = inma.dependence_test(KEY, x, name)
    same = [x + 2**30, x + 2**60, x + 1e12, x * 1e-60, x * 1e30, x.astype(np.uint8), x.tolist()]
    same += [jnp.asarray(x + 2**31, jnp.uint32), jnp.asarray(x * 1e30), jnp.asarray(x * 1e-30)]
    for field in same:
        np.testing.assert_allclose(inma.dependence_test(KEY, field, name), expected, 1e-4)

    hidden = np.eye(9, 12, dtype=bool)
    expected = inma.dependence_test(KEY, np.where(hidden, np.nan, x), name)
    masked = np.ma.array(x + 2**40, mask=hidden)
    np.testing.assert_allclose(inma.dependence_test(KEY, masked, name), expected, 1e-4)


def test_ties_are_broken_afresh_for_each_key_and_field():
    x = np.tile(np.random.default_rng(0).poisson(0.5, (12, 15)), (2, 3, 1, 1))
    first, second = (inma.dependence_test(jax.random.key(n), x, "kappa_hat") for n in (0, 1))
    assert first.p_value.shape == (2, 3)
    assert len(np.unique(first.statistic)) > 2
    assert np.any(first.statistic != second.statistic)
    np.testing.assert_array_equal(
        inma.dependence_test(KEY, x[0], "kappa_hat").statistic, first.statistic[0]
    )


def test_traced_fields(x64):
    x = np.random.default_rng(0).normal(size=(2, 6, 7))
    expected = inma.dependence_test(KEY, x[0], "tau_hat", permutations=9).p_value
    x[1, 2, 2] = np.inf
    test = jax.jit(jax.vmap(lambda x: inma.dependence_test(KEY, x, "tau_hat", permutations=9)))
    np.testing.assert_allclose(test(x).p_value, [expected, np.nan])


def test_a_single_row_is_a_time_series():
    x = np.random.default_rng(0).poisson(2, (1, 50))
    acf = inma.dependence_test(KEY, x, "acf", (0, 1))
    assert inma.dependence_test(KEY, x, "portmanteau").p_value == pytest.approx(
        float(acf.p_value), 1e-4
    )
    assert inma.dependence_test(KEY, x, "moran").statistic == pytest.approx(
        float(acf.statistic) * 50 / 49, 1e-4
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": "tau"}, "one of acf, "),
        ({"lag": (0, 0)}, "different cells"),
        ({"lag": (4, 1)}, "no pair of cells in a 4×5 grid"),
        ({"lag": [(1, 1), (0, 1)]}, "one pair"),
        ({"lag": (1.5, 1)}, "integers"),
        ({"statistic": "tau_hat", "lag": (0, 1)}, "two rows and two columns"),
        ({"permutations": 0}, "permutations"),
        ({"key": 3}, "key must be"),
        ({"x": [[1.0, np.inf], [0, 1]]}, "finite"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        inma.dependence_test(**{"key": KEY, "x": np.eye(4, 5), "statistic": "acf", **options})


@pytest.mark.parametrize("statistic", ["acf", "portmanteau"])
def test_a_p_value_too_small_for_float32_keeps_its_value(statistic):
    x = np.add.outer(np.arange(12), np.arange(25)) + np.random.default_rng(0).poisson(3, (12, 25))
    value, p, mean, variance = map(float, inma.dependence_test(jax.random.key(0), x, statistic))
    normal = 2 * stats.norm.sf(value, mean, variance**0.5)
    expected = normal if statistic == "acf" else stats.chi2.sf(value, mean)
    assert 1e-300 < expected < 1e-40
    assert p == pytest.approx(expected, rel=1e-6, abs=0)
