"""Models that the library has never seen go through its functions."""

import ast
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from statistics_of_draws import mean_score
from toy_models import WithCoins

import inma_jax as inma
from inma_jax.model.base import Stationary
from inma_jax.samplers.base import Sampler

KEY, SHAPE = jax.random.key(4), (9, 14)
FIELD = inma.INMA([[1.0, 0.7, 0.0], [0.2, 0.0, 0.5]], inma.Poisson(1.5))
MEAN, LAGS = 1.5 * 2.4, inma.lag_grid(2, 3)


class Doubled(Stationary):
    """Twice an INMA field, so that no count is odd."""

    half: inma.INMA

    def __init__(self, half):
        self.assign(half=half)

    batch_shape = property(lambda self: self.half.batch_shape)

    def cell_mean(self):
        return 2 * self.half.cell_mean()

    def cell_variance(self):
        return 4 * self.half.cell_variance()

    def autocovariance(self, lags):
        return 4 * self.half.autocovariance(lags)

    def cell_pmf(self, max_count):
        return jnp.zeros(max_count + 1).at[::2].set(self.half.cell_pmf(max_count // 2))

    def sampler(self, burn_in=None, direct=False):
        return Doubling.unchecked(half=self.half.sampler(burn_in, direct))


class Doubling(Sampler):
    half: Sampler

    def draw(self, tile, wanted=None):
        return 2 * self.half.draw(tile, wanted)


BIAS = np.linspace(0.05, 0.9, np.prod(SHAPE), dtype=np.float32).reshape(SHAPE)
# Each model, with its mean, the factor on the field's covariances and each cell's own variance.
CASES = {
    "stationary": (Doubled(FIELD), 2 * MEAN, 4, 0),
    "cellwise": (WithCoins(FIELD, 0.25), MEAN + 1, 1, 0.75),
    "varying": (WithCoins(FIELD, BIAS), MEAN + 4 * BIAS, 1, 4 * BIAS * (1 - BIAS)),
}


def covariance_matrix(factor, own):
    """From the definition: the innovations that two cells share, and their chances."""
    beta, (rows, columns) = np.asarray(FIELD.beta, float), SHAPE
    loadings = np.zeros((rows, columns, rows + 1, columns + 2))
    for s, t in np.ndindex(SHAPE):
        loadings[s, t, s : s + 2, t : t + 3] = beta[::-1, ::-1]
    loadings = loadings.reshape(rows * columns, -1)
    matrix = 1.5 * loadings @ loadings.T
    np.fill_diagonal(matrix, MEAN)
    return factor * matrix + np.diag(np.broadcast_to(own, SHAPE).ravel())


@pytest.fixture(params=CASES)
def case(request):
    model, mean, factor, own = CASES[request.param]
    return model, np.broadcast_to(mean, SHAPE), covariance_matrix(factor, own)


def test_its_draws_have_its_moments(case):
    model, mean, covariance = case
    fields = np.asarray(inma.simulate(KEY, model, SHAPE, 4000), float)
    assert mean_score(fields, mean).max() < 4.5
    gaps = fields - mean
    with_one_cell = covariance.reshape(*SHAPE, *SHAPE)[4, 6]
    assert mean_score(gaps[:, 4:5, 6:7] * gaps, with_one_cell).max() < 4.5


def test_its_acf_is_that_of_the_definition(case):
    model, _, covariance = case
    deviations = np.sqrt(np.diag(covariance))
    correlation = (covariance / np.outer(deviations, deviations)).reshape(*SHAPE, *SHAPE)
    found = inma.acf(model, LAGS)
    expected = correlation[4, 6][4 - LAGS[..., 0], 6 - LAGS[..., 1]]
    np.testing.assert_allclose(found if model.is_stationary else found[4, 6], expected, atol=1e-6)


def test_its_predictions_are_the_best_linear_ones(case):
    model, mean, covariance = case
    x = np.asarray(inma.simulate(KEY, model, SHAPE, 4000)[0], float)
    hidden = np.random.default_rng(0).random(SHAPE) < 0.2
    h, seen = hidden.ravel(), ~hidden.ravel()
    shift = covariance[h][:, seen] @ np.linalg.solve(covariance[seen][:, seen], (x - mean)[~hidden])
    found = inma.predict(model, np.where(hidden, np.nan, x)).mean
    np.testing.assert_allclose(found[hidden], np.maximum(mean[hidden] + shift, 0), atol=1e-3)


def test_its_distributions_follow_from_its_pmf():
    model = CASES["stationary"][0]
    levels, half = [0.05, 0.5, 0.9], stats.poisson(MEAN)
    np.testing.assert_allclose(inma.cdf(model, 9), half.cdf(np.arange(10) // 2), atol=1e-6)
    np.testing.assert_array_equal(inma.quantile(model, levels, 30), 2 * half.ppf(levels))


def test_what_holds_for_inma_fields_alone_is_refused():
    model = CASES["stationary"][0]
    with pytest.raises(ValueError, match="bivariate_pmf needs an INMA model, not a Doubled one"):
        inma.bivariate_pmf(model, (0, 1), 3)
    with pytest.raises(ValueError, match="cannot save the user-defined model Doubled"):
        inma.save_model(model, "never.json")


def test_no_module_asks_whether_it_holds_a_thinned_model():
    for path in Path(inma.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
                assert "Thinned" not in ast.unparse(node.args[1]), path


def test_a_model_that_an_earlier_release_pickled_opens():
    model = inma.Thinned(FIELD, BIAS)
    data = pickle.dumps(model, 0)
    for module in (b"inma", b"thinned"):
        data = data.replace(b"inma_jax.model." + module, b"inma_jax.model.fields")
    assert data.count(b"model.fields") == 2
    assert pickle.loads(data) == model
