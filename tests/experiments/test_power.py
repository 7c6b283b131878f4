import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import inma_jax as inma
from inma_jax.experiments import rejection_rates

KEY, SHAPE = jax.random.key(0), (6, 9)
MODEL = inma.INMA([[1.0, 0.5], [0.2, 0.7]], inma.Poisson(2.0))
NAMES = ["acf", "portmanteau", "moran", "tau_hat", "kappa_hat", "tau_tilde", "kappa_tilde"]


def empty_corner(key, field):
    return field[0, 0] <= 3


def own_tau(key, field):
    return inma.dependence_test(key, field, "tau_hat")


def test_every_test_holds_its_level():
    shape = (14, 14)
    rates = inma.power(KEY, inma.INMA([[1.0]], inma.Poisson(0.5)), shape, NAMES, 20_000).power
    assert np.all((rates > 0.035) & (rates < 0.065))


def test_a_function_with_a_known_rate(monkeypatch):
    result = inma.power(KEY, MODEL, SHAPE, empty_corner, 2000)
    exact = stats.poisson.cdf(3, 4.8)
    assert result.standard_error == pytest.approx(np.sqrt(exact * (1 - exact) / 2000), rel=0.05)
    assert abs(result.power - exact) < 4 * result.standard_error
    monkeypatch.setattr(rejection_rates, "_MOST_HELD_REPLICATES", 1000)
    assert inma.power(KEY, MODEL, SHAPE, empty_corner, 2000).rejections == result.rejections


def test_a_test_gives_the_same_alone_in_company_and_as_a_function():
    alone = inma.power(KEY, MODEL, SHAPE, "tau_hat", 2000).rejections
    together = inma.power(KEY, MODEL, SHAPE, ["acf", own_tau, "tau_hat"], 2000, [0.05, 0.2])
    np.testing.assert_array_equal(together.rejections[0, 1:], alone)
    fields = inma.simulate(KEY, MODEL, SHAPE, 2000)
    p_values = np.asarray(inma.dependence_test(KEY, fields, "acf").p_value)
    assert together.rejections[:, 0].tolist() == [np.sum(p_values <= a) for a in (0.05, 0.2)]


def test_a_bad_traced_model_gives_nan(monkeypatch):
    # What `simulate` makes of such a model is tested there, and is slow to compile.
    def streaming(key, model, shape, statistic, replicates, **options):
        fields = jnp.where(model.is_valid(), jnp.ones((replicates, *shape), int), -1)
        return jax.vmap(statistic)(jax.random.split(key, replicates), fields)

    monkeypatch.setattr(rejection_rates, "monte_carlo", streaming)

    @jax.jit
    def rate(beta):
        model = inma.INMA(jnp.array([[beta]]), inma.Poisson(2.0))
        return inma.power(KEY, model, (1, 4), empty_corner, 50).power

    assert rate(1.0) == 1
    assert np.isnan(rate(1.5))


def test_undefined_p_values_are_reported():
    with pytest.warns(RuntimeWarning, match="NaN for"):
        result = inma.power(
            KEY, MODEL, SHAPE, lambda k, x: jnp.where(empty_corner(k, x), jnp.nan, 0), 2000
        )
    assert result.undefined + result.rejections == 2000
    assert result.undefined == inma.power(KEY, MODEL, SHAPE, empty_corner, 2000).rejections


@pytest.mark.parametrize(
    ("statistic", "level", "message"),
    [
        ("acf", 5, "level must be above 0 and below 1"),
        ("morran", 0.05, "one of acf"),
        ([], 0.05, "at least one test"),
        (lambda key, x: x.sum(), 0.05, "not a test statistic"),
        (lambda key, x: None, 0.05, "must return a p-value"),
    ],
)
def test_bad_input_is_named(statistic, level, message):
    with pytest.raises(ValueError, match=message):
        inma.power(KEY, MODEL, SHAPE, statistic, 2000, level)
