import jax
import numpy as np
import pytest
from scipy import stats

import inma_jax as inma
from inma_jax.fitting.candidates import Candidate, _whittle_losses
from inma_jax.model.lags import half_plane

KEY = jax.random.key(6)
DECISIVE = 10
"""A gap in the BIC that chance all but never gives against the true model."""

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
    truth = model.order, model.origin, type(model.innovations)
    selections = [inma.select(KEY, x) for x in fields]
    assert sum(selection.candidates[0][:3] == truth for selection in selections) >= 8
    for selection in selections:
        first, best = selection.candidates[0], selection.model
        assert first.criterion == min(c.criterion for c in selection.candidates)
        true = next(c for c in selection.candidates if c[:3] == truth)
        assert true.criterion < first.criterion + DECISIVE
        assert (best.order, best.origin, type(best.innovations)) == first[:3]
        np.testing.assert_allclose(best.beta, first.model.beta, atol=2e-3)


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
    lags = half_plane(2, 2)
    noise = np.prod(1 - abs(lags) / np.array([x.shape]), axis=1) / x.size
    inflation = 1 + 2 * max(np.sum(np.asarray(inma.sample_acf(x, lags)) ** 2 - noise), 0)
    assert gap == pytest.approx(2 * gain.sum() / inflation - np.log(x.size), abs=0.01)


def test_orders_are_ranked_by_whittles_likelihood():
    x = np.asarray(inma.simulate(KEY, inma.INMA([[1.0, 0.3, 0.1]], inma.Poisson(2.0)), (45, 55)))
    periodogram = abs(np.fft.fft2(x - x.mean())).ravel()[1:] ** 2
    ranked = [c for c in inma.select(KEY, x).candidates if c.innovations is inma.Poisson]
    iid = next(c for c in ranked if c.order == (0, 0))
    taper = np.outer(*(1 - abs(np.fft.fftfreq(n)) for n in x.shape))
    assert len(ranked) == 13
    for c in ranked:
        beta = np.asarray(c.model.beta, float)
        acvf = np.fft.ifft2(abs(np.fft.fft2(beta, x.shape)) ** 2 + np.sum(beta - beta**2)).real
        f = np.fft.fft2(acvf * taper).real.ravel()[1:]
        loss = np.log(np.mean(periodogram / f) / periodogram.mean()) + np.log(f).mean()
        expected = x.size * loss + (beta.size - 1) * np.log(x.size)
        assert c.criterion - iid.criterion == pytest.approx(expected, abs=0.01)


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
        true = [c for c in selection.candidates if (c.trend, c.window, c.origin) == expected[:3]]
        assert true[0].criterion < first.criterion + DECISIVE
        best = selection.model.field
        assert (best.order, best.origin, type(best.innovations)) == first[:3]
        assert len(selection.best.effects) == (2, 4, 7)[first.trend]
        np.testing.assert_allclose(first.model.keep, selection.model.keep, rtol=1e-3)
    effects = [float(selection.best.effects["strip"]) for selection in selections]
    assert abs(np.mean(effects) + 0.4) < 4 * stats.sem(effects)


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


@pytest.mark.slow
def test_a_long_window_does_not_stand_in_for_underdispersion():
    x = np.random.default_rng(0).binomial(10, 0.9, (20, 12))
    best = inma.select(KEY, x, max_order=(1, 1), windows="auto", innovations="auto").candidates[0]
    assert (best.order, best.window, best.innovations) == ((0, 0), None, inma.Binomial)
