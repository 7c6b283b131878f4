"""The designs of field trials, against a Poisson regression on full-rank columns."""

import numpy as np
import pandas
import pytest
from dense_references import poisson_regression
from scipy import optimize

import inma_jax as inma

RNG, (ROW, COL) = np.random.default_rng(0), np.indices((5, 5)).reshape(2, -1)
PLOTS = pandas.DataFrame({"row": ROW + 1, "col": COL + 1, "w": RNG.uniform(0, 5, 25)})
PLOTS = PLOTS.assign(
    y=RNG.poisson(np.exp(2 - 0.2 * PLOTS.w)) + 1,
    trt=np.array([*"abcde"])[(ROW + 2 * COL) % 5],
    site=np.where(ROW < 2, "east", "west"),
    block=[f"b{n}" for n in ROW],
)

pytestmark = pytest.mark.filterwarnings("ignore::inma_jax.FitWarning")


def dummies(*names):
    return list(pandas.get_dummies(PLOTS[[*names]].astype(str), drop_first=True).to_numpy(float).T)


def test_a_latin_square_fits():
    table = inma.fit_table("y ~ trt + C(row) + C(col)", PLOTS).effect_table()
    effects = poisson_regression(PLOTS.y, dummies("trt", "row", "col"))[0]
    np.testing.assert_allclose([*table.estimate.values()], effects, atol=1e-4)
    assert all(1 <= df <= 12 for df in table.df.values())
    assert "Baselines: trt = a" in repr(table)


def test_one_residual_degree_of_freedom_is_enough():
    x, covariates = [[3, 8], [5, 4]], {"a": [[0, 1], [0, 1]], "b": [[0, 0], [1, 1]]}
    table = inma.fit(x, (0, 0), covariates=covariates).effect_table()
    assert table.df["a"] == 1 and table.estimate["a"] == pytest.approx(np.log(12 / 8), abs=1e-5)
    with pytest.raises(ValueError, match="no residual would be left"):
        inma.fit(x, (0, 0), covariates=covariates | {"c": [[0, 0], [0, 1]]})


@pytest.mark.parametrize("terms", ["site/block", "site + block"])
def test_aliased_columns_are_dropped_and_named(terms):
    table = inma.fit_table(f"y ~ w + {terms}", PLOTS, innovations=inma.Poisson).effect_table()
    effects = poisson_regression(PLOTS.y, [PLOTS.w, *dummies("block")])[0]
    assert table.estimate["w"] == pytest.approx(effects[1], abs=1e-5)
    assert len(table.estimate) == len(effects)
    assert table.aliased and all(name in repr(table) for name in table.aliased)


def test_without_an_intercept_each_level_has_its_mean():
    result = inma.fit_table("y ~ 0 + trt", PLOTS, order=(0, 0), innovations=inma.Poisson)
    table, totals = result.effect_table(), PLOTS.groupby("trt").y.sum().to_numpy()
    assert list(table.estimate) == [f"trt[{level}]" for level in "abcde"]
    np.testing.assert_allclose([*table.estimate.values()], np.log(totals / 5), atol=1e-5)
    np.testing.assert_allclose([*table.standard_error.values()], totals**-0.5, rtol=1e-4)


def test_a_line_through_zero():
    w, y = PLOTS.w.to_numpy(), PLOTS.y.to_numpy()
    slope = optimize.brentq(lambda slope: w @ (y - np.exp(slope * w)), -1, 1)
    result = inma.fit_table("y ~ 0 + w", PLOTS, order=(0, 0), innovations=inma.Poisson)
    assert result.effect_table().estimate == pytest.approx({"w": slope}, abs=1e-5)
    error = np.sum(w**2 * np.exp(slope * w)) ** -0.5
    assert result.effect_table().standard_error["w"] == pytest.approx(error, rel=1e-4)
    with pytest.raises(ValueError, match="no intercept"):
        inma.fit_table("y ~ 0 + w", PLOTS, innovations=inma.Poisson(2.0))


@pytest.mark.parametrize("far", [1e3, 99_999])
@pytest.mark.parametrize("count", [0, np.nan])
def test_a_far_covariate_in_an_empty_plot_leaves_the_slope(far, count):
    x, w = (PLOTS[name].to_numpy(float, copy=True).reshape(5, 5) for name in "yw")
    x[2, 3] = np.nan
    slope = poisson_regression(x, [w])[0][1]
    x[2, 3], w[2, 3] = count, far
    assert slope < -0.1
    assert inma.fit(x, covariates={"w": w}).effects["w"] == pytest.approx(slope, abs=1e-4)
