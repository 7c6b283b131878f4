import jax
import numpy as np
import pytest

import inma_jax as inma

BETA = np.array([[1.0, 0.45, 0.1], [0.25, 0.35, 0.2]])
TARGET = inma.INAR(0.2, 0.2, 0.2, inma.Poisson(1.0))


@pytest.mark.parametrize(
    ("law", "thinning"),
    [
        (inma.Poisson(2.0), inma.Nested()),
        (inma.NegativeBinomial(2.0, 1.5), inma.Independence()),
        (inma.NegativeBinomial(4.0, 0.5), inma.Spread()),
        (inma.Binomial(5, 0.7), inma.Spread()),
        (inma.ZeroInflatedPoisson(3.0, 0.3), inma.Nested()),
        (inma.CompoundPoisson(1.5, [0.6, 0.4]), inma.Independence()),
    ],
    ids=repr,
)
def test_a_model_of_the_family_is_recovered(law, thinning):
    model = inma.INMA(BETA / BETA.sum() if thinning == inma.Spread() else BETA, law, thinning)
    near = inma.approximate(model, (1, 2), innovations=type(law), thinning=thinning).model
    for found, true in zip(jax.tree.leaves(near), jax.tree.leaves(model), strict=True):
        np.testing.assert_allclose(found, true, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:CONSTRAINED")
def test_a_model_a_function_and_an_array_are_the_same_target():
    target = inma.INAR(0.15, 0.25, 0.2, inma.Poisson(3.0))
    near = inma.approximate(target, (1, 2)).model
    assert inma.mean(near) == pytest.approx(7.5)
    for same in (lambda lags: inma.acf(target, lags), inma.acf(target, inma.lag_grid(3, 2))):
        np.testing.assert_allclose(inma.approximate(same, (1, 2)).model.beta, near.beta, atol=1e-5)
        assert inma.mean(inma.approximate(same, (1, 2), mean=4.0).model) == pytest.approx(4.0)


def test_matching_all_lags_beats_the_paper():
    lags, near = inma.lag_grid(2, 2), inma.approximate(TARGET, (2, 2), match="all")
    error = abs(inma.acf(near.model, lags) - inma.acf(TARGET, lags)).max()
    assert error < 0.005
    assert near.residual == pytest.approx(float(error), abs=1e-6)


def test_of_two_twins_the_one_with_the_heavier_first_half_is_given():
    beta = np.array([[0.05, 0.1, 0.15], [0.1, 1.0, 0.4], [0.3, 0.2, 0.45]])
    near = inma.approximate(
        inma.INMA(beta, inma.Poisson(1.0), origin=(1, 1)), (2, 2), origin=(1, 1)
    )
    np.testing.assert_allclose(near.model.beta, beta[::-1, ::-1], atol=1e-3)


@pytest.mark.parametrize("alphas", [(0.3, 0.1, 0.2), (0.12, 0.25, 0.2)], ids=["root", "no root"])
@pytest.mark.filterwarnings("ignore::inma_jax.FitWarning")
def test_gradients_through_the_solver_match_finite_differences(alphas, x64):
    def parameters(values):
        near = inma.approximate(inma.INAR(*values[:3], inma.Poisson(values[3])), (2, 2)).model
        return jax.numpy.append(near.beta, near.innovations.mean)

    values = np.array([*alphas, 1.5])
    steps = 1e-5 * np.eye(4)
    differences = [(parameters(values + h) - parameters(values - h)) / 2e-5 for h in steps]
    np.testing.assert_allclose(jax.jacrev(parameters)(values).T, differences, atol=1e-4, rtol=1e-4)


def test_a_target_without_a_root_is_constrained():
    with pytest.warns(inma.FitWarning, match="CONSTRAINED"):
        near = inma.approximate(inma.INAR(0.12, 0.25, 0.2, inma.Poisson(1.0)), (2, 2))
    assert near.model.beta.min() == 0
    assert 0 < near.residual < 0.01


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        (TARGET, {"match": "half"}, "match must be"),
        (np.ones((2, 2)), {}, "laid out like lag_grid"),
        (np.zeros((3, 3)), {}, "centre"),
        (lambda lags: 0.3, {}, "must map lags"),
        (lambda lags: np.full(len(lags), np.nan), {}, "correlations must be in"),
        (np.eye(3), {"innovations": inma.NegativeBinomial}, "mean and variance"),
    ],
)
def test_bad_targets_are_named(target, options, message):
    with pytest.raises(ValueError, match=message):
        inma.approximate(target, (1, 1), **options)
