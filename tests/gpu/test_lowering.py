"""The hot paths lower for CUDA, and never call back to the host."""

import re

import jax
import numpy as np
import pytest

import inma_jax as inma

KEY = jax.random.key(0)
MODEL = inma.INMA([[1.0, 0.4, 0.1], [0.3, 0.7, 0.2]], inma.NegativeBinomial(2.0, 3.0))
FIELDS = np.ones((4, 9, 11), np.int32)


def fitter(method):
    return lambda x: inma.fit(x, (1, 2), method=method, max_count=7).model


def regression(method):
    window = inma.ExponentialWindow((1, 2))
    return lambda x, z: inma.fit(x, covariates={"z": z}, exposure=z, window=window, method=method)


def prediction(model, keep, x):
    return inma.predict(inma.Thinned(model, keep), x)


CASES = {
    "simulate": (lambda key, model: inma.simulate(key, model, (9, 11), 4), KEY, MODEL),
    "monte_carlo": (
        lambda key: inma.monte_carlo(key, MODEL, (9, 11), lambda _, x: x.max(), 4),
        KEY,
    ),
    "yule_walker": (fitter("yule_walker"), FIELDS),
    "whittle": (fitter("whittle"), FIELDS),
    "pairwise": (fitter("pairwise"), FIELDS),
    "pmf": (lambda model: inma.pmf(model, 20), MODEL),
    "bivariate_pmf": (lambda model: inma.bivariate_pmf(model, (1, -1), 20), MODEL),
}
REGRESSION_CASES = {
    "gaussian_regression": (regression("gaussian"), FIELDS, np.ones(FIELDS.shape)),
    "whittle_regression": (regression("whittle"), FIELDS, np.ones((9, 11))),
    "matrix_prediction": (prediction, MODEL, np.ones((9, 11)), np.ones(FIELDS.shape)),
    "convolution_prediction": (prediction, MODEL, np.ones((60, 80)), np.ones((60, 80))),
}


@pytest.mark.parametrize("name", CASES)
def test_lowers_for_cuda(name):
    function, *arguments = CASES[name]
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    module = exported.mlir_module()
    assert "stablehlo." in module
    targets = re.findall(r"custom_call @([\w.]+)", module)
    assert not [target for target in targets if re.search("callback|lapack|python", target)]
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)\b", module)


@pytest.mark.slow
@pytest.mark.parametrize("name", REGRESSION_CASES)
def test_regression_and_prediction_lower_for_cuda_and_need_no_lapack(name):
    function, *arguments = REGRESSION_CASES[name]
    exported = jax.export.export(jax.jit(function), platforms=["cpu", "cuda"])(*arguments)
    targets = re.findall(r"custom_call @([\w.]+)", exported.mlir_module())
    assert "stablehlo.while" in exported.mlir_module()
    assert not [target for target in targets if re.search("callback|lapack|solver|python", target)]
