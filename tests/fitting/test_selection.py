import jax
import numpy as np
import pytest
from scipy import stats

import inma_jax as inma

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
