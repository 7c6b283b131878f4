import jax
import numpy as np
import pytest
from scipy import stats

import inma_jax as inma
from inma_jax.fitting.candidates import Candidate, _whittle_losses

KEY = jax.random.key(6)

pytestmark = pytest.mark.filterwarnings("ignore:CONSTRAINED")


@pytest.mark.parametrize(
    "model",
    [
        inma.INMA([[1.0]], inma.Poisson(2.0)),
        inma.INMA([[1.0, 0.5, 0.4]], inma.Poisson(1.0)),
        inma.INMA([[0.3, 0.6], [1.0, 0.4]], inma.NegativeBinomial(2.0, 2.0), origin=(1, 0)),
    ],
    ids=["iid", "row", "turned"],
)
@pytest.mark.slow
def test_the_true_model_is_found(model):
    fields = np.asarray(inma.simulate(KEY, model, (45, 55), 10))
    found = [inma.select(KEY, x).model for x in fields]
    truth = model.order, model.origin, type(model.innovations)
    assert sum((m.order, m.origin, type(m.innovations)) == truth for m in found) >= 8


def test_iid_models_are_ranked_by_their_bic():
    x = np.random.default_rng(0).negative_binomial(9, 0.8, (45, 55))
    selection = inma.select(KEY, x)
    assert len(selection.candidates) == 26
    iid = {c.innovations: c for c in selection.candidates if c.order == (0, 0)}
    size = float(iid[inma.NegativeBinomial].model.innovations.size)
    gain = stats.nbinom.logpmf(x, size, size / (size + x.mean())) - stats.poisson.logpmf(
        x, x.mean()
    )
    gap = iid[inma.Poisson].criterion - iid[inma.NegativeBinomial].criterion
    assert gap == pytest.approx(2 * gain.sum() - np.log(x.size), rel=0.02)


SHAPE, WINDOW = (26, 30), inma.ExponentialWindow(3)
STRIPS = np.indices(SHAPE)[1] // 5 % 2


def staged(x):
    options = {"covariates": {"strip": STRIPS}, "trends": (0, 1, 2), "windows": [WINDOW]}
    return inma.select(KEY, x, (1, 1), innovations="auto", **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::inma_jax.FitWarning")
@pytest.mark.parametrize(
    ("field", "slope", "expected"),
    [
        (inma.INMA([[1.0]], inma.Poisson(8.0)), 1.0, (1, None, (0, 0), inma.Poisson)),
        (
            inma.INMA([[0.1, 0.8], [1.0, 0.1]], inma.NegativeBinomial(4.0, 1.0), origin=(1, 0)),
            0.0,
            (0, None, (1, 0), inma.NegativeBinomial),
        ),
        (
            inma.INMA(
                WINDOW.beta(height=0.3, scale=(1.0, 3.0)),
                inma.NegativeBinomial(4.0, 1.0),
                origin=WINDOW.origin,
            ),
            0.0,
            (0, WINDOW, (3, 3), inma.NegativeBinomial),
        ),
    ],
    ids=["trend", "turned", "smooth"],
)
def test_trends_windows_and_laws_are_chosen_together(field, slope, expected):
    keep = np.exp(-0.4 * STRIPS - slope * np.indices(SHAPE)[0] / SHAPE[0])
    fields = np.asarray(inma.simulate(KEY, inma.Thinned(field, keep), SHAPE, 10))
    selections = [staged(x) for x in fields]
    firsts = [selection.candidates[0] for selection in selections]
    assert sum((c.trend, c.window, c.origin, c.innovations) == expected for c in firsts) >= 7
    for selection, first in zip(selections, firsts, strict=True):
        np.testing.assert_allclose(first.model.keep, selection.model.keep, rtol=1e-3)
        assert "strip" in selection.best.effects


@pytest.mark.slow
def test_orders_with_a_lag_that_has_no_pairs_are_left_out():
    model = inma.INMA([[1.0], [0.7]], inma.Poisson(2.0))
    x = np.asarray(inma.simulate(KEY, model, (45, 55)), float)
    x[:, np.arange(55) % 5 > 1] = np.nan
    selection = inma.select(KEY, x, innovations=inma.Poisson)
    assert {c.order for c in selection.candidates} == set(np.ndindex(3, 2))
    assert selection.model.order == (1, 0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::inma_jax.FitWarning")
def test_three_laws_share_one_search_and_each_gets_its_own_fit():
    rng = np.random.default_rng(1)
    births = rng.negative_binomial(2, 0.5, (14, 20))
    x = births[:, 1:] + rng.binomial(births[:, :-1], 0.5)
    laws, before = (
        (inma.Poisson, inma.NegativeBinomial, inma.ZeroInflatedPoisson),
        _whittle_losses._cache_size(),
    )
    selection = inma.select(KEY, x, (0, 1), innovations=laws)
    assert _whittle_losses._cache_size() == before + 1
    ranked = {c.innovations: c for c in selection.candidates if c.order == (0, 1)}
    for law in laws:
        own = inma.fit(x, (0, 1), method="whittle", innovations=law)
        assert ranked[law].status == own.status
        assert type(ranked[law].model.innovations) is law
        for found, expected in zip(
            *map(jax.tree.leaves, (ranked[law].model, own.model)), strict=True
        ):
            np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_a_changed_candidate_keeps_its_trend_and_window():
    window = inma.ExponentialWindow(2)
    candidate = Candidate((4, 4), (2, 2), inma.Poisson, 1.0, inma.Status.CONVERGED, None)
    changed = candidate.about(2, window)._replace(criterion=3.0)
    assert (changed.criterion, changed.trend, changed.window) == (3.0, 2, window)
