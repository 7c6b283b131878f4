import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import inma_jax as inma
from inma_jax import Status

KEY = jax.random.key(11)
MODEL = inma.INMA([[1.0, 0.6], [0.3, 0.5]], inma.Poisson(2.0))
QUADRANT = [(0, 1), (1, 0), (1, 1)]


@pytest.fixture(scope="module")
def fields():
    return np.asarray(inma.simulate(KEY, MODEL, (14, 19), 200))


@pytest.fixture(scope="module")
def x():
    return np.asarray(inma.simulate(KEY, MODEL, (70, 90)))


def scipy_fit(acf):
    def mismatch(b):
        b01, b10, b11 = b
        return np.array([b01 + b10 * b11, b10 + b01 * b11, b11]) / (1 + b.sum()) - acf

    options = {"bounds": (0, 1), "xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    runs = [optimize.least_squares(mismatch, np.full(3, b), **options) for b in (0.2, 0.8)]
    return min(runs, key=lambda run: run.cost)


def test_a_batch_matches_scipy_with_and_without_a_root(fields, precision):
    fits = inma.fit(fields.reshape(10, 20, 14, 19))
    assert fits.model.beta.shape == (10, 20, 2, 2)
    acfs = np.asarray(inma.sample_acf(fields, QUADRANT), float)
    reference = [scipy_fit(acf) for acf in acfs]
    expected = [Status.CONVERGED if run.cost < 1e-14 else Status.CONSTRAINED for run in reference]
    np.testing.assert_array_equal(fits.status.ravel(), expected)
    assert 5 < sum(expected) < 195
    mismatch = np.asarray(inma.acf(fits.model, QUADRANT)).reshape(-1, 3) - acfs
    best = [np.linalg.norm(run.fun) for run in reference]
    np.testing.assert_allclose(np.linalg.norm(mismatch, axis=1), best, atol=1e-5)
    np.testing.assert_allclose(fits.residual.ravel(), abs(mismatch).max(axis=1), atol=1e-6)
    np.testing.assert_allclose(inma.mean(fits.model).ravel(), fields.mean((1, 2)), rtol=1e-5)


def test_bad_members_disturb_no_other(fields):
    spoilt = fields[:6].astype(np.float32)
    spoilt[1], spoilt[2], spoilt[3, 0, 0], spoilt[4, 0, 0] = 3, np.nan, -1, 0.5
    fits, clean = jax.jit(inma.fit)(spoilt), inma.fit(fields.reshape(10, 20, 14, 19))
    assert list(fits.status[1:5]) == [Status.BAD_DATA] * 4
    assert np.isnan(fits.model.beta[1:5]).all()
    np.testing.assert_allclose(fits.model.beta[::5], clean.model.beta[0, :6:5], atol=1e-4)


def test_a_negative_correlation_is_held_at_zero_and_explained():
    with pytest.warns(inma.FitWarning, match=r"CONSTRAINED.*beta11.*-0.041.*origin \(1, 0\)"):
        result = inma.fit(inma.datasets.yeast())
    assert result.model.beta[1, 1] == 0


def test_a_coefficient_reaches_one_exactly():
    with pytest.warns(inma.FitWarning, match="Held at the bound 1: beta01"):
        result = inma.fit(np.arange(30)[None], (0, 1))
    assert result.model.beta[0, 1] == 1


def test_a_constant_grid_is_bad_data_and_is_not_saved(tmp_path):
    with pytest.warns(inma.FitWarning, match="BAD_DATA.*constant"):
        result = inma.fit(np.full((20, 20), 4))
    with pytest.raises(ValueError, match="BAD_DATA"):
        inma.save_model(result, tmp_path / "model.json")


@pytest.mark.parametrize("optimizer", [optax.adam(0.02), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_any_optax_optimiser_finds_the_same_model(optimizer, x):
    result = inma.fit(x, optimizer=optimizer)
    np.testing.assert_allclose(result.model.beta, inma.fit(x).model.beta, atol=2e-4)
    with pytest.warns(inma.FitWarning, match="CONSTRAINED"):
        held = inma.fit(np.tile(inma.datasets.yeast(), (4, 5))[:70, :90], optimizer=optimizer)
    assert held.model.beta[1, 1] == 0


@pytest.mark.parametrize(
    ("optimizer", "status"), [(optax.sgd(1e-9), "STEP_LIMIT"), (optax.sgd(np.nan), "NON_FINITE")]
)
def test_an_optimiser_that_fails_says_so(optimizer, status, x):
    with pytest.warns(inma.FitWarning, match=status):
        result = inma.fit(x, optimizer=optimizer, max_steps=30)
    assert result.status == Status[status]


def test_each_corner_sees_the_mirrored_field(x):
    beta = inma.fit(x).model.beta
    np.testing.assert_allclose(inma.fit(x[:, ::-1], origin=(0, 1)).model.beta, beta[:, ::-1], 1e-3)
    np.testing.assert_allclose(inma.fit(x, origin=(1, 1)).model.beta, beta[::-1, ::-1], 1e-3)


def test_parameters_are_held_and_freed_by_name(x):
    held = inma.fit(x, fixed={"beta10": 0.25, "size": 50.0}, innovations=inma.NegativeBinomial)
    assert (held.model.beta[1, 0], held.model.innovations.size) == (0.25, 50.0)
    assert inma.mean(held.model) == pytest.approx(x.mean(), rel=1e-5)
    weak = dataclasses.replace(MODEL, beta=MODEL.beta * 0.7)
    freed = inma.approximate(weak, (1, 1), free="beta00")
    np.testing.assert_allclose(freed.model.beta, weak.beta, atol=1e-3)


def test_a_time_series_and_an_iid_model_have_closed_forms(x):
    row = x.reshape(1, -1)
    rho = float(inma.sample_acf(row, (0, 1)))
    assert inma.fit(row, (0, 1)).model.beta[0, 1] == pytest.approx(rho / (1 - rho), abs=1e-5)
    assert inma.fit(x, (0, 0)).model.innovations.mean == pytest.approx(x.mean())


def test_missing_margins_change_nothing(x):
    padded = np.pad(x.astype(float), ((3, 0), (1, 6)), constant_values=np.nan)
    np.testing.assert_allclose(inma.fit(padded).model.beta, inma.fit(x).model.beta, atol=1e-4)


@pytest.mark.parametrize(
    ("law", "source", "advice"),
    [
        (inma.NegativeBinomial, inma.Binomial(3, 0.8), "underdispersed.*Use Binomial"),
        (inma.Binomial, inma.NegativeBinomial(2.0, 1.0), "overdispersed.*Use NegativeBinomial"),
    ],
)
def test_a_law_that_cannot_fit_says_what_would(law, source, advice):
    data = inma.simulate(KEY, dataclasses.replace(MODEL, innovations=source), (70, 90))
    with pytest.warns(inma.FitWarning, match=advice):
        assert inma.fit(data, innovations=law).status == Status.CONSTRAINED


def test_a_binomial_fit_leaves_the_largest_count_possible():
    x = np.full((10, 12), 9) + np.indices((10, 12)).sum(axis=0) % 2
    x[3, 4] = 12
    assert inma.fit(x, (0, 0), innovations=inma.Binomial).model.innovations.trials == 12


def test_a_nested_fit_uses_both_diagonals_and_names_what_stays_open():
    model = inma.INMA([[1.0, 0.6], [0.15, 0.7]], inma.Poisson(2.0), inma.Nested())
    result = inma.fit(inma.simulate(KEY, model, (300, 400)), thinning=inma.Nested())
    # The standard errors are below 0.015 at this size.
    np.testing.assert_allclose(np.sort(result.model.beta, None), [0.15, 0.6, 0.7, 1], atol=0.06)
    assert "may be swapped" in result.message


def test_the_gradient_in_the_data_matches_finite_differences(x, x64):
    def target(acf):
        table = jnp.zeros((3, 3)).at[1, 1].set(1).at[[1, 2, 2], [2, 1, 2]].set(acf)
        return inma.approximate(table, (1, 1)).model.beta[1, 1]

    def through_moments(data):
        return target(inma.sample_acf(data, QUADRANT))

    data, direction = x.astype(float), np.random.default_rng(0).normal(size=x.shape)
    slope = jnp.vdot(jax.grad(lambda data: inma.fit(data).model.beta[1, 1])(data), direction)
    ahead, behind = (through_moments(data + h * direction) for h in (1e-4, -1e-4))
    assert slope == pytest.approx(float(ahead - behind) / 2e-4, rel=1e-5)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([[1, -2], [3, 4]], {}, "never negative, but is -2"),
        ([[1, 2.5], [3, 4]], {}, "whole counts, but is 2.5"),
        ([[1, 2, 3]], {}, r"too small for order \(1, 1\)"),
        (None, {"method": "mle"}, "method must be one of"),
        (None, {"thinning": inma.Spread()}, "cannot be identified.*NegativeBinomial"),
        (None, {"innovations": inma.Tabulated}, "no parameters to match"),
        (None, {"innovations": "poisson"}, "innovations must be a class"),
        (None, {"fixed": {"beta22": 0.1}}, "not a coefficient"),
        (None, {"fixed": {"beta11": 1.5}}, r"beta11 must be in \[0, 1\]"),
        (None, {"fixed": {"size": -1}, "innovations": inma.NegativeBinomial}, "size must be"),
        (None, {"order": (0, 1), "free": ["beta00"]}, "too few"),
        (None, {"optimizer": optax.adam}, "optimizer must be"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        inma.fit(inma.datasets.yeast() if data is None else data, **options)
