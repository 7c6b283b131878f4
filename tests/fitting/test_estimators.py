import sys

import brute_force
import jax
import numpy as np
import pytest
from scipy import optimize
from statistics_of_draws import mean_score

import inma_jax as inma
from inma_jax.fitting import estimators

KEY = jax.random.key(5)
BETA = np.array([[1.0, 0.5], [0.2, 0.35]])
MODEL = inma.INMA(BETA, inma.Poisson(1.0))
METHODS = ["yule_walker", "whittle", "pairwise"]


@pytest.fixture(scope="module")
def small():
    x = np.asarray(inma.simulate(KEY, MODEL, (6, 7)), float)
    x[1, 2] = x[4, 4] = np.nan
    return x


def test_the_whittle_objective_uses_the_exact_expected_periodogram(small, x64):
    cells = np.argwhere(~np.isnan(small))
    model = inma.INMA(BETA, inma.NegativeBinomial(1.0, 2.0))
    covariance = np.asarray(inma.acvf(model, cells[:, None] - cells[None]))
    centred, terms = small[~np.isnan(small)] - np.nanmean(small), []
    for frequency in list(np.ndindex(6, 7))[1:]:
        wave = np.exp(2j * np.pi * cells @ (np.array(frequency) / (6, 7)))
        f = (wave @ covariance @ wave.conj()).real / len(cells)
        terms.append(np.log(f / centred.var(ddof=1)) + abs(wave @ centred) ** 2 / len(cells) / f)
    assert inma.objective(small, method="whittle")(model) == pytest.approx(np.mean(terms))


def test_the_pairwise_objective_is_the_mean_log_probability_of_the_pairs(small, x64):
    model, logs = inma.INMA(BETA, inma.ZeroInflatedPoisson(1.5, 0.3)), []
    for k, l in [(0, 1), (1, -1), (1, 0), (1, 1)]:
        pmf = brute_force.pair_pmf(model, (k, l), 3)
        for s, t in np.ndindex(6, 7):
            if s >= k and 0 <= t - l < 7 and not np.isnan(small[s, t] + small[s - k, t - l]):
                pair = int(small[s, t]), int(small[s - k, t - l])
                logs.append(np.log(pmf[pair] if max(pair) <= 3 else 1 - pmf.sum()))
    loss = inma.objective(small, method="pairwise", max_count=3)
    assert loss(model) == pytest.approx(-np.mean(logs))


@pytest.mark.parametrize("method", METHODS)
def test_missing_cells_and_a_ragged_outline_leave_no_bias(method):
    fields = np.asarray(inma.simulate(KEY, MODEL, (110, 130), 40), np.float32)
    s, t = np.indices((110, 130))
    fields[(np.random.default_rng(0).random(fields.shape) < 0.3) | (s + t < 50)] = np.nan
    fits = inma.fit(fields, method=method)
    assert np.all(fits.status == inma.Status.CONVERGED)
    assert mean_score(fits.model.beta, BETA).max() < 4
    assert mean_score(fits.model.innovations.mean, 1.0) < 4
    if method != "pairwise":  # The others match the mean, which shows the batch's order.
        beta, rate = jax.device_get((fits.model.beta, fits.model.innovations.mean))
        means = np.nanmean(fields, axis=(1, 2), dtype=float)
        np.testing.assert_allclose(rate * beta.sum(axis=(1, 2)), means, rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_many_small_grids_pool_into_the_true_model(method):
    fields = np.asarray(inma.simulate(KEY, MODEL, (4, 5), 20_000)).reshape(10, 2000, 4, 5)
    fits = jax.vmap(lambda x: inma.fit(x, method=method, pool=True, max_count=15))(fields)
    assert mean_score(fits.model.beta, BETA).max() < 4.5


def test_grids_of_different_shapes_pool_like_padded_ones():
    x = np.asarray(inma.simulate(KEY, MODEL, (110, 130), 40), float)[:2]
    listed = inma.fit([x[0, :, :80], x[1, :60]], pool=True)
    x[0, :, 80:] = x[1, 60:] = np.nan
    np.testing.assert_allclose(listed.model.beta, inma.fit(x, pool=True).model.beta, atol=1e-5)


@pytest.mark.slow
def test_whittle_has_well_under_the_error_of_yule_walker():
    model = inma.INMA([[1.0, 0.383], [0.383, 0.783]], inma.Poisson(2.0))
    fields = inma.simulate(KEY, model, (50, 50), 2000)
    whittle, yule_walker = (
        np.mean(
            (np.asarray(inma.fit(fields, method=method).model.beta) - np.asarray(model.beta)) ** 2
        )
        for method in ("whittle", "yule_walker")
    )
    assert np.sqrt(whittle / yule_walker) < 0.70


@pytest.mark.parametrize(
    ("method", "law", "thinning"),
    [
        ("whittle", inma.NegativeBinomial(1.0, 0.5), inma.Spread()),
        ("whittle", inma.Binomial(2, 0.6), inma.Nested()),
        ("pairwise", inma.ZeroInflatedPoisson(2.0, 0.5), inma.Independence()),
    ],
    ids=str,
)
@pytest.mark.slow
def test_other_laws_and_couplings_are_estimated_without_bias(method, law, thinning):
    beta = BETA / BETA.sum() if thinning == inma.Spread() else BETA
    model = inma.INMA(beta, law, thinning)
    fields = inma.simulate(KEY, model, (110, 130), 16)
    fits = inma.fit(fields, method=method, innovations=type(law), thinning=thinning, max_count=15)
    assert np.all(fits.status == inma.Status.CONVERGED)
    for found, true in zip(jax.tree.leaves(fits.model), jax.tree.leaves(model), strict=True):
        assert mean_score(found, true).max() < 4.5


@pytest.mark.slow
def test_the_public_objective_is_flat_where_fit_stops():
    x = inma.simulate(KEY, MODEL, (110, 130), 40)[0]
    loss = inma.objective(x, method="pairwise")
    at_fit = jax.grad(loss)(inma.fit(x, method="pairwise").model)
    np.testing.assert_allclose([*at_fit.beta.ravel()[1:], at_fit.innovations.mean], 0, atol=1e-4)
    assert abs(jax.grad(loss)(inma.INMA(BETA / 2, inma.Poisson(1.0))).beta).min() > 0.01


VARIOGRAM = '''
"""Cressie's weighted least squares on the semivariogram."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax.fitting.estimators.base import Estimator
from inma_jax.fitting.family.family import Family
from inma_jax.fitting.sample import Moments, Sample
from inma_jax.fitting.solver import Criterion
from inma_jax.model.inma import INMA


class Variogram(Estimator):
    name = "variogram"

    def criterion(self, family: Family, sample: Sample) -> Criterion:
        return _RelativeSquares.unchecked(data=sample.moments)

    def lags_seen(self, family: Family, moments: Moments) -> np.ndarray:
        return moments.lag_array


class _RelativeSquares(Criterion):
    """``½ Σ ((1 - sample ρ) / (1 - ρ) - 1)²`` over the lags."""

    data: Moments

    def terms(self, model: INMA) -> Array:
        seen = jnp.isfinite(self.data.acf)  # A lag with no observed pair is NaN.
        sample, own = jnp.where(seen, self.data.acf, 0), model.autocorrelation(self.data.lag_array)
        return jnp.where(seen, (1 - sample) / (1 - own), 1)

    def loss(self, terms: Array) -> Array:
        return jnp.sum((terms - 1) ** 2) / 2

    def weights(self, terms: Array) -> Array:
        return jnp.ones_like(terms)
'''


def test_a_file_in_the_folder_is_a_method(tmp_path, monkeypatch):
    assert [*estimators.METHODS][:5] == [
        "yule_walker",
        "whittle",
        "gaussian",
        "pairwise",
        "likelihood",
    ]
    (tmp_path / "variogram.py").write_text(VARIOGRAM, "utf-8")
    monkeypatch.setattr(estimators, "__path__", [str(tmp_path)])
    (kind,) = estimators._estimators()
    del sys.modules[kind.__module__]
    monkeypatch.setitem(estimators.METHODS, kind.name, kind)

    rng = np.random.default_rng(0)
    births = rng.poisson(1.0, (20, 33))
    x = births[:, 2:] + rng.binomial(births[:, 1:-1], 0.6) + rng.binomial(births[:, :-2], 0.2)
    z = x - x.mean()
    acf = np.array([np.sum(z[:, l:] * z[:, :-l]) for l in (1, 2)]) / np.sum(z**2)

    # With one coefficient for two lags there is no root, so the weights of the lags matter.
    def loss(b):
        return np.sum(((1 - acf) / (1 - np.array([b + 0.5 * b, 0.5]) / (1.5 + b)) - 1) ** 2)

    best = optimize.minimize_scalar(loss, bounds=(0, 1), options={"xatol": 1e-8}).x
    fit = inma.fit(x, (0, 2), method="variogram", fixed={"beta02": 0.5})
    assert fit.model.beta[0, 1] == pytest.approx(best, abs=1e-4)
