import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from statistics_of_draws import quantile_bins_score

import inma_jax as inma
from inma_jax.samplers import rejection
from inma_jax.samplers.rejection import CellDraws
from inma_jax.samplers.words import Tile

CELLS = Tile(jnp.array([1, 2], jnp.uint32), jnp.zeros(3, jnp.int32), (1, 1, 20_000))
BINOMIALS = [(0, 0.3), (1, 0.5), (7, 0.02), (40, 0.97), (19, 0.5), (21, 0.5), (9, 0.0), (9, 1.0)]
BINOMIALS += [(2_000_000, 0.383), (2_000_000_000, 1e-9)]


def test_neighbours_may_need_any_way_of_drawing(x64, monkeypatch):
    trials, prob = np.tile(np.array(BINOMIALS, float).T, 2000)
    counts = np.asarray(jax.jit(lambda: CellDraws(CELLS, 0).binomial(trials, prob))())
    for (n, p), drawn in zip(BINOMIALS, counts.reshape(2000, -1).T, strict=True):
        if n * p * (1 - p) == 0:
            assert np.all(drawn == n * p)
        else:
            assert quantile_bins_score(drawn, stats.binom(n, p)) < 4.5
    monkeypatch.setattr(rejection, "_LEAST_LANES", 3001)
    again = jax.jit(lambda: CellDraws(CELLS, 0).binomial(trials, prob))()
    np.testing.assert_array_equal(again, counts)
    lean = jax.jit(lambda: CellDraws(CELLS, 0, lean=True).binomial(trials, prob))()
    np.testing.assert_array_equal(lean, counts)


@jax.jit
def draw(law):
    return law.draw(CellDraws(CELLS, 0))


@pytest.mark.parametrize(
    ("build", "reference"),
    [
        (lambda: inma.Poisson(0.7), stats.poisson(0.7)),
        (lambda: inma.Poisson(9.9), stats.poisson(9.9)),
        (lambda: inma.Poisson(10.0), stats.poisson(10)),
        (lambda: inma.Poisson(3e8), stats.poisson(3e8)),
        (lambda: inma.NegativeBinomial(1e6, 0.2), stats.nbinom(0.2, 0.2 / (1e6 + 0.2))),
        (lambda: inma.NegativeBinomial(1e6, 7.0), stats.nbinom(7, 7 / (1e6 + 7))),
        (lambda: inma.Binomial(2e9, 0.3), stats.binom(2_000_000_000, 0.3)),
        (lambda: inma.Tabulated([0.25, 0.5, 0.25]), stats.binom(2, 0.5)),
    ],
)
def test_draws_have_the_law(build, reference, x64):
    assert quantile_bins_score(draw(build()), reference) < 4.5


def test_mixtures_have_their_moments(x64):
    for law in (inma.ZeroInflatedPoisson(2e6, 0.3), inma.CompoundPoisson(2e6, [0.5, 0.0, 0.5])):
        z = (np.asarray(draw(law)) - float(law.mean)) / float(law.variance) ** 0.5
        assert abs(z.mean()) < 4 / np.sqrt(z.size)
        assert abs(np.mean(z**2) - 1) < 4 * np.std(z**2) / np.sqrt(z.size)
