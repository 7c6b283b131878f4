"""Smooth windows, and the two criteria that fit them, against dense matrices."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense_references import (
    design_matrix,
    draw,
    from_parameters,
    mean_and_covariance,
    poisson_regression,
)

import inma_jax as inma
from inma_jax._numerics.fourier import filtered, kernel_spectrum, lagged_sums, quick_shape
from inma_jax._numerics.linear import invert_definite
from inma_jax.data.grids import as_pooled_grids
from inma_jax.fitting.family.design import make_mean
from inma_jax.fitting.family.family import make_family
from inma_jax.fitting.problem import make_problem

SHAPE, RNG, WINDOW = (10, 14), np.random.default_rng(1), inma.ExponentialWindow((2, 3))
WATER = RNG.normal(size=SHAPE)
KEEP = np.exp(0.1 * (WATER - WATER.max()))
HIDDEN = RNG.random(SHAPE) < 0.15
SEEN = ~HIDDEN.ravel()

pytestmark = pytest.mark.filterwarnings("ignore::inma_jax.FitWarning")


def coefficients(height, scale, reach=WINDOW.reach, power=1):
    i, j = np.ogrid[-reach[0] : reach[0] + 1, -reach[1] : reach[1] + 1]
    distance = np.hypot(i / scale[0], j / scale[1])
    return np.where(distance == 0, 1, height * np.exp(-(distance**power)))


X = np.where(HIDDEN, np.nan, draw(RNG, coefficients(0.5, (0.8, 1.6)), 4.0, KEEP, size=2.0))


@pytest.mark.parametrize(("kind", "power"), [(inma.ExponentialWindow, 1), (inma.GaussianWindow, 2)])
def test_coefficients(kind, power):
    window = kind((2, 3))
    assert (window.order, window.origin) == ((4, 6), (2, 3)) and kind(2).reach == (2, 2)
    assert pickle.loads(pickle.dumps(window)) == window != kind((3, 2))
    found = window.beta(height=0.4, scale=(0.9, 2.5))
    np.testing.assert_allclose(found, coefficients(0.4, (0.9, 2.5), power=power), rtol=1e-5)
    traced = jax.jit(lambda height, scale: window.beta(height=height, scale=scale))
    for height, scale, name in [(1.1, 1.0, "height"), (-0.1, 1.0, "height"), (0.5, 0.0, "scale")]:
        assert np.isnan(traced(height, scale)).all()
        with pytest.raises(ValueError, match=name):
            window.beta(height=height, scale=scale)


@pytest.mark.parametrize("reach", [0, -1, 25, (3, 10**9), 2.5, (1, 2, 3), "8", None])
def test_a_bad_reach_is_refused(reach):
    with pytest.raises(ValueError, match="reach"):
        inma.ExponentialWindow(reach)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": (2, 2)}, "window sets the order"),
        ({"window": "exponential"}, "such as ExponentialWindow"),
        ({"window": inma.ExponentialWindow}, "such as ExponentialWindow"),
        ({"fixed": {"beta01": 0.1}}, "fixed takes height, scale"),
        ({"fixed": {"height": 2.0}}, "height"),
        ({"fixed": {"scale": (1.0, 2.0, 3.0)}}, "scale"),
        ({"thinning": inma.Spread()}, "sums to more than 1"),
        ({"x": X[:1]}, r"give \(0, 3\)"),
        ({"x": np.ones((50, 50)), "method": "gaussian"}, "up to 2,048 observed cells"),
        ({"x": [[1, 5], [2, 9]]}, "too many parameters for 4 observed cells"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        inma.fit(**{"x": X, "window": WINDOW} | options)


@pytest.mark.parametrize("size", [1, 32, 75])
def test_the_inverse_and_the_determinant(size):
    root = np.random.default_rng(size).normal(size=(size, 2 * size))
    matrix, invert = root @ root.T / size, jax.jit(invert_definite)
    inverse, log_determinant = invert(matrix)
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix), atol=2e-5 / matrix.max())
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(matrix)[1], atol=1e-4)
    matrix[-1, -1] = -1
    assert all(np.isnan(part).all() for part in invert(matrix))


def test_sums_by_the_fft_do_not_wrap():
    from scipy.signal import convolve2d, correlate2d

    kernel = correlate2d(WATER[:3, :4], WATER[:3, :4])
    shape = quick_shape(SHAPE, (2, 3))
    found = jax.jit(lambda x: filtered(x, kernel_spectrum(kernel, shape), shape))(WATER)
    np.testing.assert_allclose(found, convolve2d(WATER, kernel, "same"), atol=1e-4)
    lags = np.array([(0, 0), (1, -2), (9, 13), (-4, 1), (10, 0)])
    expected = np.pad(correlate2d(WATER, WATER), 1)[*(lags + SHAPE).T]
    np.testing.assert_allclose(jax.jit(lambda x: lagged_sums(x, lags))(WATER), expected, atol=1e-4)


@jax.jit
def summarised(problem, grids):
    return problem.estimator.criterion(problem.family, problem.sample(grids))


def criterion_of(method):
    grids, law = as_pooled_grids(X, False), inma.NegativeBinomial
    mean = make_mean(grids, {"water": WATER}, None, 0)
    family = make_family((1, 1), (0, 0), law, inma.Independence(), smooth=WINDOW, mean=mean)
    problem = make_problem(family, method, grids)
    return summarised(problem, grids)


MEANS = poisson_regression(X, [WATER])[2]
POINT = np.array([0.4, 0.9, 2.0, 2.5])


def field_at(point):
    """From the height, the scales and the innovations' dispersion, at the fitted level."""
    beta = WINDOW.beta(height=point[0], scale=point[1:3])
    mean = MEANS[~HIDDEN].max() / beta.sum()
    return inma.INMA(beta, inma.NegativeBinomial(mean, mean / (point[3] - 1)), origin=(2, 3))


def covariance_at(point, means=MEANS):
    beta = coefficients(point[0], point[1:3])
    level = means[~HIDDEN].max()
    mean = level / beta.sum()
    return from_parameters(beta, mean, mean * point[3], means / level)[1][SEEN][:, SEEN]


def restricted_deviance(point, tied=True):
    """Minus twice the log-likelihood of the contrasts, for each of them, up to a constant."""
    from scipy.linalg import null_space

    contrasts = null_space((design_matrix([WATER], X.size) * MEANS.reshape(-1, 1))[SEEN].T)
    gaps = contrasts.T @ (X - MEANS).ravel()[SEEN]
    covariance = contrasts.T @ covariance_at(point) @ contrasts
    scale = gaps @ np.linalg.solve(covariance, gaps) / len(gaps)
    return (scale if tied else np.log(scale)) + np.linalg.slogdet(covariance)[1] / len(gaps)


def differences(function, point):
    steps = 1e-5 * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / 2e-5 for h in steps])


def test_whittle_compares_the_periodogram_with_its_exact_expectation(x64):
    cells = np.indices(SHAPE).reshape(2, -1).T
    waves = np.exp(-2j * np.pi * (cells[1:] / SHAPE) @ cells[SEEN].T) / MEANS.ravel()[SEEN] ** 0.5
    periodogram = abs(waves @ (X - MEANS).ravel()[SEEN]) ** 2
    expected = np.sum(waves @ covariance_at(POINT) * waves.conj(), axis=1).real
    ratios = periodogram / expected
    found = jax.jit(lambda criterion, point: criterion(field_at(point)))
    at_best_scale = 1 + np.log(ratios.mean()) + np.log(expected).mean()
    over_white_noise = at_best_scale - 1 - np.log(periodogram.mean())
    criterion = criterion_of("whittle")
    white = criterion.loss(jnp.ones_like(criterion.periodogram))
    np.testing.assert_allclose(found(criterion, POINT) - white, over_white_noise, atol=1e-8)


@jax.jit
def linearised(criterion, point):
    def terms(point):
        return criterion.terms(field_at(point))

    return criterion.linearise(terms(point), jnp.moveaxis(jax.jacfwd(terms)(point), -1, 0))


@pytest.mark.parametrize("tied", [True, False])
def test_the_gaussian_criterion_is_the_restricted_likelihood(x64, tied):
    criterion = criterion_of("gaussian")._replace(tied=jnp.asarray(float(tied)))
    value, gradient, curvature = linearised(criterion, POINT)
    other = POINT * [0.5, 2, 0.7, 1.3]
    rise = restricted_deviance(other, tied) - restricted_deviance(POINT, tied)
    np.testing.assert_allclose(linearised(criterion, other)[0] - value, rise, atol=1e-8)
    slopes = differences(lambda point: restricted_deviance(point, tied), POINT)
    np.testing.assert_allclose(gradient, slopes, atol=1e-7)

    inverse = np.linalg.inv(covariance_at(POINT))
    design = (design_matrix([WATER], X.size) * MEANS.reshape(-1, 1))[SEEN]
    projection = inverse - inverse @ design @ np.linalg.solve(
        design.T @ inverse @ design, design.T @ inverse
    )
    gaps = (X - MEANS).ravel()[SEEN]
    moved = np.vstack([differences(covariance_at, POINT) @ projection @ gaps, gaps])
    average = moved @ projection @ moved.T
    if tied:
        expected = average[:4, :4] / (SEEN.sum() - 2)
    else:  # The scale is a fifth parameter, and is profiled out.
        expected = np.linalg.inv(np.linalg.inv(average)[:4, :4]) / average[4, 4]
    np.testing.assert_allclose(curvature, expected, rtol=1e-5, atol=1e-8)


def test_the_gaussian_objective_of_pooled_grids(x64):
    from scipy.linalg import block_diag, null_space

    grids = [X, X[:4, 2:9]]
    counts = np.concatenate([x[~np.isnan(x)] for x in grids])
    contrasts = null_space(np.ones((1, len(counts))))

    def deviance(model):
        blocks = [
            mean_and_covariance(model, x.shape)[1][np.ix_(*[~np.isnan(x).ravel()] * 2)]
            for x in grids
        ]
        covariance, gaps = contrasts.T @ block_diag(*blocks) @ contrasts, counts @ contrasts
        squares = gaps @ np.linalg.solve(covariance, gaps)
        return squares / len(gaps), np.linalg.slogdet(covariance)[1] / len(gaps)

    models = [
        inma.INMA([[1, a], [0.2, 0.6]], inma.NegativeBinomial(5.0, size))
        for a, size in ((0.1, 2.0), (0.7, 9.0))
    ]
    squares, logs = np.transpose([deviance(model) for model in models])
    for rescale, expected in ((False, squares + logs), (True, np.log(squares) + logs)):
        loss = inma.objective(grids, method="gaussian", rescale=rescale)
        np.testing.assert_allclose(np.diff([loss(m) for m in models]), np.diff(expected), atol=1e-8)


def smooth_fit(x=X, water=WATER, **options):
    options = {"window": WINDOW, "innovations": inma.NegativeBinomial} | options
    return inma.fit(x, covariates={"water": water}, **options)


@pytest.mark.slow
def test_the_gaussian_fit_is_scipys_minimum(precision):
    from scipy.optimize import minimize

    result = smooth_fit()
    law = result.model.field.innovations
    point = np.array([result.window["height"], *result.window["scale"], law.variance / law.mean])
    bounds = [(0, 1), (0.2, 3), (0.2, 4.5), (1, 50)]
    best = minimize(restricted_deviance, POINT, bounds=bounds, tol=1e-12)
    assert restricted_deviance(point.astype(float)) < best.fun + 1e-5
    np.testing.assert_allclose(result.model.field.beta, coefficients(point[0], point[1:3]), 1e-5)
    np.testing.assert_allclose(result.mean, MEANS, rtol=1e-4)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "kind", "power", "shape"),
    [
        ("whittle", inma.ExponentialWindow, 1, (70, 100)),
        ("whittle", inma.GaussianWindow, 2, (70, 100)),
        ("gaussian", inma.ExponentialWindow, 1, (14, 22)),
    ],
)
def test_the_height_and_each_scale_are_recovered(method, kind, power, shape):
    rng, truth = np.random.default_rng(2), np.array([0.4, 1.0, 2.2])
    keep = np.broadcast_to(np.exp(np.linspace(-0.4, 0, shape[1])), shape)
    beta = coefficients(truth[0], truth[1:], (2, 4), power)
    grids = np.array([draw(rng, beta, 2.0, keep, size=0.7) for _ in range(40)])
    grids[rng.random(grids.shape) < 0.1] = np.nan
    fits = inma.fit(
        grids, window=kind((2, 4)), method=method, innovations=inma.NegativeBinomial, trend=1
    )
    assert (fits.status <= inma.Status.CONSTRAINED).all()
    logs = np.log(np.column_stack([fits.window["height"], fits.window["scale"]]) / truth)
    errors = logs.std(axis=0, ddof=1) / np.sqrt(len(logs))
    assert (abs(logs.mean(axis=0)) < 4 * errors).all() and errors.max() < 0.1
    slopes = np.asarray(fits.effects["trend(col)"])
    assert abs(slopes.mean() - 0.2) < 4 * slopes.std() / np.sqrt(len(slopes))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gaussian", "whittle"])
def test_gradients_in_a_held_height_and_a_covariate(x64, method):
    direction = np.random.default_rng(3).normal(size=SHAPE)

    def outputs(point):
        result = smooth_fit(
            water=WATER + point[1] * direction, fixed={"height": point[0]}, method=method
        )
        law = result.model.field.innovations
        return jnp.array([result.window["height"], *result.window["scale"], law.variance])

    point = np.array([0.5, 0.0])
    with jax.numpy_dtype_promotion("strict"):
        both = jax.jit(lambda point: jax.jacrev(lambda p: (outputs(p),) * 2, has_aux=True)(point))
        jacobian, found = both(point)
        expected = differences(lambda point: both(point)[1], point).T
    assert found[0] == 0.5 and np.abs(jacobian[1:]).min() > 1e-3
    np.testing.assert_allclose(jacobian, expected, rtol=1e-3, atol=1e-5)


@pytest.mark.slow
def test_held_scales_stay_and_a_bad_grid_disturbs_no_other():
    fits = smooth_fit(np.stack([X, X * 0, X]), fixed={"scale": (0.8, 1.6)})
    assert fits.status.tolist() == [0, inma.Status.BAD_DATA, 0]
    np.testing.assert_allclose(fits.window["scale"][0], (0.8, 1.6), rtol=1e-6)
    assert np.isnan(fits.window["height"][1]) and np.isnan(fits.window["scale"][1]).all()
    law = jax.tree.map(lambda leaf: leaf[2], fits.model.field.innovations)
    point = np.array([fits.window["height"][2], 0.8, 1.6, law.variance / law.mean], float)
    np.testing.assert_allclose(differences(restricted_deviance, point)[[0, 3]], 0, atol=2e-3)


@pytest.mark.slow
def test_a_series_and_a_reach_that_cuts_its_window_short():
    rng, shape, window = np.random.default_rng(4), (1, 20_000), inma.ExponentialWindow((0, 4))

    def fitted(scale, reach):
        x = draw(rng, coefficients(0.5, (1, scale), (0, reach)), 2.0, np.ones(shape))
        return inma.fit(x, window=window)

    short = fitted(1.5, 4)
    assert isinstance(short.model, inma.INMA) and short.model.origin == (0, 4)
    np.testing.assert_allclose([short.window["height"], short.window["scale"][1]], [0.5, 1.5], 0.2)
    assert "cuts" not in short.message + repr(short)
    long = fitted(8.0, 20)
    assert "reach cuts the window short" in repr(long)
    assert re.search(r"cuts the window short.*\(0, 8\)", long.message)


def test_the_penalty_on_the_variance_enters_the_value_and_the_gradient(x64):
    plain = criterion_of("gaussian")
    penalised = plain._replace(penalty=jnp.asarray(4.0))

    def penalty(point):
        ratio = inma.variance(field_at(point)) / plain.variance
        return 4 * float(np.log(ratio)) ** 2 / (SEEN.sum() - 2)

    before, after = (linearised(criterion, POINT) for criterion in (plain, penalised))
    np.testing.assert_allclose(after[0] - before[0], penalty(POINT), rtol=1e-6)
    np.testing.assert_allclose(after[1] - before[1], differences(penalty, POINT), atol=1e-7)
