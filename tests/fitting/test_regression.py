"""Covariates, exposure and trends, against a Poisson regression and dense matrices."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense_references import design_matrix, draw, mean_and_covariance, poisson_regression

import inma_jax as inma

SHAPE, RNG = (10, 14), np.random.default_rng(0)
ROW, COL = np.indices(SHAPE)
WATER, SPRAY, AREA = RNG.normal(size=SHAPE), (COL // 2 % 2) * 1.0, RNG.uniform(0.7, 1.4, SHAPE)
COVARIATES = {"water": WATER, "spray": SPRAY}
RATES = AREA * np.exp(0.1 * WATER - 0.4 * SPRAY)
HIDDEN = RNG.random(SHAPE) < 0.15
BETA = np.array([[1.0, 0.5], [0.3, 0.4]])
BATCH = np.where(HIDDEN, np.nan, [draw(RNG, BETA, 5.0, RATES / RATES.max()) for _ in range(3)])
X, SEEN, GAP = BATCH[0], (2, 3), tuple(np.argwhere(HIDDEN)[0])

pytestmark = pytest.mark.filterwarnings("ignore::inma_jax.FitWarning")


def glm(x=X, covariates=COVARIATES, exposure=AREA, **options):
    options = {"innovations": inma.Poisson} | options
    return inma.fit(x, (0, 0), covariates=covariates, exposure=exposure, **options)


def values(named):
    return np.stack(list(named.values()), axis=-1)


def changed(grid, at, value):
    grid = np.array(grid, float)
    grid[at] = value
    return grid


def test_effects_errors_and_means_are_those_of_a_glm(precision):
    effects, errors, means = poisson_regression(X, [WATER, SPRAY], AREA)
    result, tolerance = glm(), {"float32": 2e-5, "float64": 1e-10}[precision]
    table = result.effect_table(0.9)
    assert list(result.effects) == list(table.estimate) == ["intercept", "water", "spray"]
    assert result.status == inma.Status.CONVERGED and result.mean.dtype == precision
    for found, expected in [
        (values(result.effects), effects),
        (values(table.standard_error), errors),
        (values(table.lower), effects - 1.6448536269514722 * errors),
        (values(table.upper), effects + 1.6448536269514722 * errors),
        (values(table.rate_ratio), np.exp(effects)),
        (result.mean, means),
        (inma.mean(result.model), means),
    ]:
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def test_the_table_prints_a_line_an_effect_with_its_p_value():
    from scipy.stats import norm

    effects, errors, _ = poisson_regression(X, [WATER, SPRAY], AREA)
    table = glm().effect_table()
    np.testing.assert_allclose(values(table.p_value), 2 * norm.sf(abs(effects / errors)), atol=1e-4)
    assert repr(table).split("\n")[3].split()[:3] == [
        "spray",
        f"{effects[2]:.4f}",
        f"{errors[2]:.4f}",
    ]
    with pytest.raises(ValueError, match="level"):
        glm().effect_table(95)


@pytest.mark.parametrize("pooled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_errors_are_the_sandwich_of_the_fitted_covariance(pooled):
    grids = [X, changed(BATCH[1], np.s_[:3], np.nan)] if pooled else [X]
    result = inma.fit(
        grids, covariates=COVARIATES, exposure=AREA, innovations=inma.NegativeBinomial, pool=True
    )
    means, covariance = mean_and_covariance(result.model, SHAPE)
    designs = [design_matrix([WATER, SPRAY], X.size) * ~np.isnan(x).reshape(-1, 1) for x in grids]
    bread = np.linalg.inv(sum(z.T * means @ z for z in designs))
    errors = np.sqrt(np.diag(bread @ sum(z.T @ covariance @ z for z in designs) @ bread))
    assert errors[0] > 1.1 * np.sqrt(bread[0, 0])
    np.testing.assert_allclose(values(result.effect_table().standard_error), errors, rtol=1e-4)
    tiled = [np.tile(z, (len(grids), 1)) for z in (WATER, SPRAY, AREA)]
    effects = poisson_regression(np.concatenate(grids), tiled[:2], tiled[2])[0]
    np.testing.assert_allclose(values(result.effects), effects, atol=2e-5)


def test_a_trend_names_its_terms():
    s, t = ROW / 4.5 - 1, COL / 6.5 - 1
    result = glm(covariates=None, trend=2)
    names = ["row", "col", "row^2", "row*col", "col^2"]
    assert list(result.effects) == ["intercept", *(f"trend({name})" for name in names)]
    expected = poisson_regression(X, [s, t, s * s, s * t, t * t], AREA)[0]
    np.testing.assert_allclose(values(result.effects), expected, atol=2e-5)


@pytest.mark.parametrize(("first", "step"), [(512_345.0, 30.0), (5_712_345.25, 0.5)])
def test_an_easting_in_metres_fits_as_a_scaled_one(first, step):
    easting = first + step * COL
    effects, errors, means = poisson_regression(X, [COL, COL**2], AREA)
    result = glm(covariates={"water": easting, "spray": easting**2})
    np.testing.assert_allclose(result.mean, means, rtol=2e-4)
    np.testing.assert_allclose(result.effects["spray"] * step**2, effects[2], rtol=2e-3)
    error = result.effect_table().standard_error["spray"]
    np.testing.assert_allclose(error * step**2, errors[2], rtol=2e-3)


def test_a_very_strong_effect(precision):
    x = np.round(X * np.where(SPRAY, 0.1, {"float32": 100, "float64": 1e6}[precision]))
    effects, errors, _ = poisson_regression(x, [WATER, SPRAY], AREA)
    result = glm(x)
    np.testing.assert_allclose(values(result.effects), effects, atol=2e-3)
    np.testing.assert_allclose(values(result.effect_table().standard_error), errors, rtol=0.02)


def test_the_model_is_thinned_only_where_the_mean_varies():
    level = np.nanmean(X)
    for exposure in (None, 2.0, np.full(SHAPE, 2.0)):
        result = glm(covariates={}, exposure=exposure)
        assert isinstance(result.model, inma.INMA) and list(result.effects) == ["intercept"]
        np.testing.assert_allclose(result.mean, np.full(SHAPE, level), rtol=1e-5)
        rate = level / (1 if exposure is None else 2)
        np.testing.assert_allclose(result.effects["intercept"], np.log(rate), rtol=1e-5)
    error = result.effect_table().standard_error["intercept"]
    np.testing.assert_allclose(error, np.nansum(X) ** -0.5, rtol=1e-5)
    result = glm(covariates=None)
    assert isinstance(result.model, inma.Thinned) and result.model.keep.max() == 1
    np.testing.assert_allclose(result.mean, AREA * np.nansum(X) / AREA[~HIDDEN].sum(), rtol=1e-5)


def test_a_hidden_cell_may_lack_a_covariate_or_an_exposure():
    whole = glm()
    for result, mean in [
        (glm(covariates=COVARIATES | {"water": changed(WATER, GAP, np.nan)}), np.nan),
        (glm(exposure=changed(AREA, GAP, np.nan)), np.nan),
        (glm(exposure=changed(AREA, GAP, 0)), 0),
    ]:
        np.testing.assert_allclose(result.mean, changed(whole.mean, GAP, mean), rtol=1e-5)
        errors = [values(fit.effect_table().standard_error) for fit in (result, whole)]
        np.testing.assert_allclose(*errors, rtol=1e-4)


def test_a_hidden_cell_with_a_far_higher_mean_is_named():
    place = f"row {GAP[0] + 1}, column {GAP[1] + 1}"
    with pytest.warns(inma.FitWarning, match=f"missing cell in {place} is over 10 times"):
        result = glm(exposure=changed(AREA, GAP, 50))
    assert place in repr(result) and "missing cell" not in glm().message
    with pytest.warns(inma.FitWarning, match=f"missing cell in {place} is too large for a count"):
        result = glm(covariates=COVARIATES | {"water": changed(WATER, GAP, 9999)})
    np.testing.assert_allclose(result.mean, changed(glm().mean, GAP, np.nan), rtol=1e-5)


def test_a_fit_survives_pickling():
    result = pickle.loads(pickle.dumps(glm()))
    assert repr(result.effect_table()) == repr(glm().effect_table())
    assert "effects=" in repr(result) and repr(result) == repr(glm())


def test_a_batch_shares_its_covariates_and_a_bad_grid_disturbs_no_other():
    result = glm(changed(BATCH, 1, BATCH[1] * SPRAY))
    assert result.status.tolist() == [0, inma.Status.BAD_DATA, 0]
    assert np.isnan(values(result.effects)[1]).all() and np.isnan(result.mean[1]).all()
    for n in (0, 2):
        effects, _, means = poisson_regression(BATCH[n], [WATER, SPRAY], AREA)
        np.testing.assert_allclose(values(result.effects)[n], effects, atol=2e-5)
        np.testing.assert_allclose(result.mean[n], means, rtol=2e-5)


def test_each_grid_may_have_its_own_covariates_in_its_own_units():
    water = np.stack([WATER, np.full(SHAPE, 3.0), 6e6 + 20 * WATER[::-1]])
    result = glm(BATCH, {"water": water, "spray": SPRAY}, np.stack([AREA, AREA, AREA[::-1]]))
    assert result.status.tolist() == [0, inma.Status.BAD_DATA, 0]
    for n, turn in ((0, 1), (2, -1)):
        _, errors, means = poisson_regression(BATCH[n], [WATER[::turn], SPRAY], AREA[::turn])
        np.testing.assert_allclose(result.mean[n], means, rtol=2e-5)
    last = jax.tree.map(lambda leaf: leaf[2], result).effect_table()
    np.testing.assert_allclose(last.standard_error["water"], errors[1] / 20, rtol=1e-4)


@jax.jit
def traced(x, water, exposure):
    return glm(x, {"water": water, "spray": SPRAY}, exposure)


def test_traced_input_gives_the_same_fit_under_strict_promotion():
    with jax.numpy_dtype_promotion("strict"):
        result = traced(X, changed(WATER, GAP, np.nan), AREA)
    np.testing.assert_allclose(values(result.effects), values(glm().effects), atol=2e-5)
    np.testing.assert_allclose(result.mean, changed(glm().mean, GAP, np.nan), rtol=2e-5)


def test_a_traced_exposure_costs_a_concrete_covariate_no_digits():
    easting = 5_712_345.25 + 0.5 * COL
    found = jax.jit(lambda area: glm(X, {"e": easting, "e2": easting**2}, area).mean)(AREA)
    np.testing.assert_allclose(found, poisson_regression(X, [COL, COL**2], AREA)[2], rtol=2e-4)


TRACED_FAULTS = {
    "missing covariate": (X, changed(WATER, SEEN, np.nan), AREA),
    "infinite covariate": (X, changed(WATER, SEEN, np.inf), AREA),
    "constant": (X, np.full(SHAPE, 0.1), AREA),
    "all 0": (X, np.zeros(SHAPE), AREA),
    "collinear": (X, 3 - 0.7 * SPRAY, AREA),
    **{f"exposure {e}": (X, WATER, changed(AREA, SEEN, e)) for e in (0, -1, np.nan, np.inf)},
    "group of zeros": (X * SPRAY, WATER, AREA),
    "only zeros": (X * 0, WATER, AREA),
    "no cells": (X * np.nan, WATER, AREA),
    "few cells": (np.where((ROW == 2) & (COL < 3), 1 + COL, np.nan), WATER, AREA),
    "no counts": (X + 0.5, WATER, AREA),
}


@pytest.mark.parametrize("fault", TRACED_FAULTS)
def test_bad_traced_input_gives_no_numbers(fault):
    assert not HIDDEN[SEEN]
    with jax.numpy_dtype_promotion("strict"):
        result = traced(*TRACED_FAULTS[fault])
    assert result.status == inma.Status.BAD_DATA
    assert np.isnan(values(result.effects)).all() and np.isnan(result.mean).all()


@pytest.mark.slow
def test_gradients_match_differences_of_a_glm(x64):
    def spray(x, water, exposure):
        return traced(x, water, exposure).effects["spray"]

    point = (X, changed(WATER, GAP, np.nan), AREA)
    for n, gradient in enumerate(jax.jit(jax.grad(spray, (0, 1, 2)))(*point)):
        direction = np.random.default_rng(n).normal(size=SHAPE)

        def moved(step, n=n, direction=direction):
            x, water, exposure = (p + step * direction * (k == n) for k, p in enumerate(point))
            return poisson_regression(x, [water, SPRAY], exposure)[0][2]

        expected = (moved(1e-5) - moved(-1e-5)) / 2e-5
        np.testing.assert_allclose(np.sum(gradient * direction), expected, rtol=1e-5)


@pytest.mark.slow
def test_under_vmap_a_bad_grid_spoils_no_shared_gradient():
    def total(water, exposure, grids):
        fits = jax.vmap(lambda x: inma.fit(x, covariates={"w": water}, exposure=exposure))(grids)
        return fits.effects["w"][0] + fits.model.field.beta[0].sum(), fits.status

    gradient = jax.jit(jax.grad(total, (0, 1), has_aux=True))
    clean = gradient(WATER, AREA, BATCH)[0]
    assert np.isfinite(clean).all() and np.abs(clean).max() > 1e-3
    for bad in (X * 0, X * np.nan, X - 50, X * 0 + (WATER[~HIDDEN].max() == WATER)):
        found, status = gradient(WATER, AREA, changed(BATCH, 1, bad))
        assert status[1] == inma.Status.BAD_DATA
        np.testing.assert_allclose(found, clean, atol=1e-6)


AT = r"index \[2, 3\] \(row 3, column 4\)"
SUM32 = WATER.astype(np.float32) + AREA.astype(np.float32)
FAULTS = [
    (
        {"covariates": {"a": WATER, "b": SPRAY, "c": 1 - 2 * WATER}},
        "'c' is collinear with 'a' over",
    ),
    ({"covariates": {"a": WATER, "b": AREA, "c": SUM32}}, "'c' is collinear with 'a', 'b'"),
    ({"covariates": {"e": 5e6 + 0.3 * COL}, "trend": 1}, r"'trend\(col\)' is collinear with 'e'"),
    ({"covariates": {"a": WATER, "b": np.full(SHAPE, 0.1)}}, "'b' is constant"),
    ({"covariates": {"a": HIDDEN}}, "'a' is constant over the observed cells"),
    ({"x": BATCH, "covariates": {"a": np.ones(BATCH.shape)}}, "'a' is constant"),
    ({"x": X * SPRAY}, "every count is 0 in a group of cells that 'spray' sets"),
    ({"x": X * (1 - SPRAY)}, "every count is 0 in a group of cells that 'spray' sets"),
    ({"covariates": {"a": changed(WATER, SEEN, np.nan)}}, f"'a' must not be missing.*{AT}"),
    ({"covariates": {"a": changed(WATER, SEEN, np.inf)}}, f"'a' must be finite.*{AT}"),
    *(({"exposure": changed(AREA, SEEN, e)}, f"exposure must .*{AT}") for e in (0, -1, np.nan)),
    ({"covariates": None, "exposure": 0}, "exposure must be above 0"),
    ({"covariates": {"a": WATER.T}}, r"'a' must have the grid's shape, \(10, 14\), .*\(14, 10\)"),
    ({"covariates": {"a": WATER[0]}}, "'a' must have the grid's shape"),
    ({"exposure": AREA[1:]}, "exposure must have the grid's shape"),
    ({"x": BATCH, "pool": True, "covariates": {"a": BATCH}}, "'a' must have the grid's shape"),
    ({"covariates": {"a": np.full(SHAPE, "N")}}, "'a' must be a grid of numbers; fit_table"),
    ({"covariates": [WATER]}, "must map names"),
    ({"covariates": {"intercept": WATER}}, "'intercept' is taken"),
    ({"x": np.where(ROW + COL < 4, X, np.nan), "trend": 3}, "12 effects are too many parameters"),
    ({"trend": 7}, "trend must be a degree of at most 6"),
    ({"trend": -1}, "trend"),
]


@pytest.mark.parametrize(("options", "message"), FAULTS, ids=range(len(FAULTS)))
def test_bad_input_names_the_column_or_cell(options, message):
    with pytest.raises(ValueError, match=message):
        glm(**options)


def test_covariates_may_be_booleans_integers_or_jax_arrays():
    expected = values(glm().effects)
    for spray in (SPRAY > 0, SPRAY.astype(np.uint8), jnp.asarray(SPRAY > 0), SPRAY.tolist()):
        found = glm(covariates={"water": WATER, "spray": spray})
        np.testing.assert_allclose(values(found.effects), expected, atol=1e-6)
