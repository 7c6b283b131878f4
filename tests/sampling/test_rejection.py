import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from statistics_of_draws import quantile_bins_score

import inma_jax as inma
from inma_jax._numerics.saddle_point import log_binomial
from inma_jax.sampling.engine.rejection import CellDraws, Envelope
from inma_jax.sampling.engine.words import Cells

CELLS = Cells(jnp.array([1, 2], jnp.uint32), jnp.zeros(3, jnp.int32), (1, 1, 20_000))
BINOMIALS = [(1, 0.5), (7, 0.02), (40, 0.97), (2_000_000, 0.383), (2_000_000_000, 1e-9)]


@jax.jit
def proposals(trials, prob):
    mode, variance = jnp.floor((trials + 1) * prob), trials * prob * (1 - prob)
    envelope = Envelope.over(lambda k: log_binomial(k, trials, prob), mode[None], variance[None])
    return envelope.propose((jnp.arange(400_000) + 0.5) / 400_000)


@pytest.mark.parametrize(("trials", "prob"), BINOMIALS)
def test_proposals_follow_an_envelope_that_covers_the_law(trials, prob, x64):
    """With both, what is accepted has the law exactly."""
    counts, bounds = map(np.asarray, proposals(float(trials), prob))
    assert np.all(bounds >= stats.binom.logpmf(counts, trials, prob) - 1e-5)
    _, index, times = np.unique(counts, return_index=True, return_counts=True)
    heights = np.exp(bounds[index])
    np.testing.assert_allclose(times, heights / heights.sum() * counts.size, atol=1.5, rtol=1e-4)
    assert heights.sum() < 2


@jax.jit
def draw(law):
    return law.draw(CellDraws(CELLS, 0))


@pytest.mark.parametrize(
    ("build", "reference"),
    [
        (lambda: inma.Poisson(0.7), stats.poisson(0.7)),
        (lambda: inma.Poisson(3e8), stats.poisson(3e8)),
        (lambda: inma.NegativeBinomial(1e6, 0.2), stats.nbinom(0.2, 0.2 / (1e6 + 0.2))),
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
