import dataclasses
import pickle

import jax
import numpy as np
import pytest

import inma_jax as inma

LAW = inma.Poisson(2.0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: inma.INMA([[1.0, 1.2]], LAW), r"beta must be in \[0, 1\], but is 1.2 at .*0, 1"),
        (lambda: inma.INMA([[1.0, np.nan]], LAW), "beta must be in"),
        (lambda: inma.INMA([1.0, 0.5], LAW), "beta must be a matrix"),
        (lambda: inma.INMA([[1.0], [0.5, 0.2]], LAW), "beta must be real numbers"),
        (lambda: inma.INMA([[0.7, 0.5]], LAW, inma.Spread()), "sum of beta must be at most 1"),
        (lambda: inma.INMA([[1.0, 0.5]], LAW, inma.Spread), "thinning must be a coupling"),
        (lambda: inma.INMA([[1.0, 0.5]], LAW, origin=(1, 0)), "origin must lie in the window"),
        (lambda: inma.INMA([[1.0, 0.5]], 2.0), "innovations must be a law"),
        (lambda: inma.INMA(np.ones((3, 2, 2)), inma.Poisson([1, 2])), "the two must agree"),
        (lambda: inma.INAR(0.5, 0.3, 0.2, LAW), "below 1 for a stationary field"),
        (lambda: inma.INAR(-0.1, 0.3, 0.2, LAW), "alpha10 must be in"),
        (lambda: inma.Poisson(-1.0), "mean must be finite and at least 0, but is -1.0"),
        (lambda: inma.Poisson(np.inf), "mean must be finite"),
        (lambda: inma.NegativeBinomial(1.0, 0.0), "size must be finite and above 0"),
        (lambda: inma.Binomial(2.5, 0.5), "trials must be a whole number"),
        (lambda: inma.ZeroInflatedPoisson(1.0, 1.5), "zero_prob must be in"),
        (lambda: inma.CompoundPoisson(1.0, [0.5, 0.4]), "sum of jump_pmf must be 1"),
        (lambda: inma.Tabulated([]), "pmf must be a list of probabilities"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_concrete_values_are_checked_inside_a_trace():
    with pytest.raises(ValueError, match="beta must be in"):
        jax.jit(lambda mean: inma.INMA([[1.0, 2.0]], inma.Poisson(mean)))(1.0)


def test_models_are_immutable_pytrees():
    model = inma.INMA([[0.5, 0.25]], LAW, inma.Spread(), origin=(0, 1))
    assert jax.jit(lambda model: model)(model) == model
    assert pickle.loads(pickle.dumps(model)) == model
    assert dataclasses.replace(model, origin=(0, 0)) != model
    with pytest.raises(AttributeError, match="immutable"):
        model.beta = 0


def test_a_law_may_assign_an_array_of_a_type_that_jax_does_not_hold():
    class Own(inma.Innovations):
        weights: np.ndarray

        def __init__(self, weights):
            self.assign(weights=weights)

    weights = np.array([0.25, 0.75])
    assert Own(weights).weights is weights
