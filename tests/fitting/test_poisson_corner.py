"""Yule–Walker's direct solution at order (1, 1), beside brute force and the general solver."""

import jax
import numpy as np
import pytest
from scipy import spatial

import inma_jax as inma
from inma_jax.fitting.estimators.yule_walker import nearest_window

pytestmark = pytest.mark.filterwarnings("ignore::inma_jax.FitWarning")


def correlations(a, b, c):
    return np.stack([a + b * c, b + a * c, c], axis=-1) / (1 + a + b + c)[..., None]


def solved(targets):
    return np.array(jax.jit(nearest_window)(*targets.T), float)


def test_every_root_is_found(precision):
    rng = np.random.default_rng(0)
    windows = rng.uniform(size=(3, 4000))
    windows = np.where(rng.random(windows.shape) < 0.2, windows.round(), windows)
    found, eps = solved(correlations(*windows)), np.finfo(precision).eps
    np.testing.assert_allclose(correlations(*found), correlations(*windows), atol=8 * eps)
    apart, on_ridge = windows[2] < 0.9, windows[2] == 1
    np.testing.assert_allclose(found[:, apart], windows[:, apart], atol=500 * eps)
    np.testing.assert_array_equal(found[0, on_ridge], found[1, on_ridge])


def test_no_window_on_a_fine_grid_is_nearer_to_any_correlations():
    targets = np.random.default_rng(1).uniform(-1, 1, (4000, 3))
    grid = correlations(*np.meshgrid(*[np.linspace(0, 1, 31)] * 3)).reshape(-1, 3)
    found = solved(targets)
    assert ((found >= 0) & (found <= 1)).all()
    distances = np.linalg.norm(correlations(*found) - targets, axis=1)
    least = spatial.KDTree(grid).query(targets)[0]
    # Far beyond the model's reach, two minima can all but tie.
    assert (distances <= least + np.where(least < 0.3, 1e-6, 2e-3)).all()


def fields():
    rng = np.random.default_rng(2)
    births = rng.poisson(2.0, (40, 13, 16))
    parts = births[:, 1:, 1:], births[:, 1:, :-1], births[:, :-1, 1:], births[:, :-1, :-1]
    return sum(map(rng.binomial, parts, (1.0, 0.8, 0.1, 0.3))).astype(float)


@pytest.mark.slow
@pytest.mark.parametrize("origin", [(1, 0), (1, 1)])
def test_fits_and_gradients_are_those_of_the_general_solver(origin):
    x = fields()[:, :: 1 if origin[0] == origin[1] else -1]
    x[0], x[1, 2:5, 3] = 4, np.nan

    def results(**options):
        def total(x):
            fits = inma.fit(x, origin=origin, **options)
            return jax.numpy.sum(fits.model.beta[1:] * np.array([[[1.0, 2], [3, 5]]])), fits

        return jax.jit(jax.grad(total, has_aux=True))(x)

    (slopes, direct), (expected, general) = results(), results(max_steps=199)
    assert general.steps.max() > direct.steps.max() == 1
    np.testing.assert_array_equal(direct.status, general.status)
    assert {*direct.status.tolist()} == {0, 1, inma.Status.BAD_DATA}
    np.testing.assert_allclose(direct.model.beta, general.model.beta, atol=2e-4)
    np.testing.assert_allclose(slopes[1:], expected[1:], atol=2e-4)
    assert np.abs(slopes[1:]).max() > 0.02
