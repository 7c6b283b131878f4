import brute_force
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import inma_jax as inma


@pytest.mark.parametrize(("law", "coupling"), [("binomial", "nested"), ("own_law", "own_coupling")])
def test_jumps_agree_with_enumeration(law, coupling, x64):
    model, jumps = brute_force.example(law, coupling), np.array([-3, 0, 3, 1000])
    for lag in [(0, 1), (1, -2), (0, 0), (4, 4)]:
        table = brute_force.pair_pmf(model, lag, 50)
        rise, tie, fall = np.tril(table, -1).sum(), table.trace(), np.triu(table, 1).sum()
        chance = np.sum(table.sum(axis=0) ** 2)
        expected = [*map(table.trace, -jumps), rise, tie, fall, (tie - chance) / (1 - chance)]
        result = [
            *inma.jump_pmf(model, lag, jumps),
            *inma.order_probabilities(model, lag),
            inma.cohens_kappa(model, lag),
        ]
        np.testing.assert_allclose(result, expected, atol=1e-13, rtol=0)
        if lag == (0, 1):
            assert abs(rise - fall) > 1e-6


def test_traced_poisson_models_have_the_closed_forms():
    jumps, means = np.array([-40, -1, 0, 2]), np.array([0.01, 2.0, 1e4, 1e16, -1.0])

    def results(mean):
        model = inma.INMA([[1.0, 0.5]], inma.Poisson(mean))
        order = jnp.stack(inma.order_probabilities(model, (0, 1)))
        return jnp.append(inma.jump_pmf(model, (0, 1), jumps), order)

    result = jax.vmap(results)(jnp.asarray(means))
    # 2 μ_X (1 - ρ) is twice the innovations' mean.
    tie = special.ive(0, 2 * means[:3, None])
    expected = np.hstack(
        [special.ive(jumps, 2 * means[:3, None]), (1 - tie) / 2, tie, (1 - tie) / 2]
    )
    np.testing.assert_allclose(result[:3], expected, atol=1e-7)
    assert result[:3].min() >= 0 and np.isnan(result[3:]).all()


def test_gradient_of_kappa():
    def closed_form(beta):
        own = 2 * (1 + beta)
        tie, chance = stats.skellam.pmf(0, 2, 2), stats.skellam.pmf(0, own, own)
        return (tie - chance) / (1 - chance)

    slopes = jax.grad(inma.cohens_kappa)(inma.INMA([[1.0, 0.0]], inma.Poisson(2.0)), (0, 1))
    expected = (closed_form(1e-6) - closed_form(-1e-6)) / 2e-6
    assert slopes.beta[0, 1] == pytest.approx(expected, rel=1e-5)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="jumps must be a whole number"):
        inma.jump_pmf(brute_force.example("poisson"), (0, 1), [0.5])
    with pytest.raises(ValueError, match="variance is too large"):
        inma.jump_pmf(inma.INMA([[1.0, 0.5]], inma.Poisson(1e16)), (0, 1), 0)
