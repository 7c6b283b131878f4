"""A diagnosis is of the fit's own data, and its words agree with its figures."""

import dataclasses

import jax
import numpy as np
import pytest

import inma_jax as inma
from inma_jax.checking.diagnostics import _share

KEY, YEAST = jax.random.key(0), np.asarray(inma.datasets.yeast())


@pytest.fixture(scope="module")
def fit():
    return inma.fit(YEAST, origin=(1, 0))


@pytest.fixture(scope="module")
def diagnosis(fit):
    return inma.diagnose(KEY, fit, YEAST)


@pytest.mark.parametrize(
    "other",
    [YEAST + 1, YEAST[::-1], YEAST.T, YEAST + (np.arange(400) == 47).reshape(20, 20)],
    ids=["shifted", "mirrored", "transposed", "one cell"],
)
def test_other_data_of_the_same_shape_are_refused(fit, other):
    with pytest.raises(ValueError, match="must be the data of this fit"):
        inma.diagnose(KEY, fit, other)


def test_other_missing_cells_are_refused(fit):
    with pytest.raises(ValueError, match="missing cells differ"):
        inma.diagnose(KEY, fit, np.ma.masked_equal(YEAST, 12))


@pytest.mark.slow
def test_other_traced_data_give_no_p_value(fit):
    check = jax.jit(lambda x: inma.diagnose(KEY, fit, x, 199, max_count=15).p_values)
    assert np.isfinite(check(YEAST)).all()
    assert np.isnan(check(YEAST[::-1])).all()


@pytest.mark.parametrize(
    ("p", "verdict"),
    [
        (0.01, "does not fit: the check of trend rejects it at the 1% level"),
        (0.019, "is in doubt: the check of trend rejects it at the 5% level"),
        (0.05, "is in doubt"),
        (0.051, "fits: no check rejects it at the 5% level"),
    ],
)
@pytest.mark.parametrize("rounding", [0, 1])
def test_the_verdict_agrees_with_the_p_values(diagnosis, p, verdict, rounding):
    stored = np.nextafter(np.float32(p), np.float32(rounding))
    changed = dataclasses.replace(
        diagnosis, p_values=diagnosis.p_values._make([0.5] * 3 + [stored])
    )
    assert verdict in changed.verdict
    assert [f"(p = {p:.3f})" in finding for finding in changed.findings] == [True] * (p <= 0.05)


def test_a_p_value_is_on_the_side_of_a_level_that_whole_numbers_give():
    totals = np.array([200, 220, 980, 1000, 1001, 2_000_000], np.int32)
    for percent in (1, 5, 10):
        counts = (totals * percent // 100)[:, None] + np.arange(-1, 2, dtype=np.int32)
        # With a constant divisor the compiler multiplies by its reciprocal, as a GPU does.
        shares = jax.jit(lambda c: [_share(c[i], total) for i, total in enumerate(totals)])(counts)
        expected = counts * 100 <= totals[:, None] * percent
        np.testing.assert_array_equal(np.stack(shares) <= np.float32(percent / 100), expected)


@pytest.mark.parametrize("size", [None, (6, 8)])
def test_a_long_verdict_stays_in_the_picture(fit, diagnosis, size):
    from matplotlib import pyplot

    rejected = diagnosis.p_values._make([np.float32(0.001)] * 4)
    rejected = dataclasses.replace(diagnosis, p_values=rejected)
    figure = size and pyplot.figure(figsize=size, layout="constrained")
    figure = inma.plot.report(YEAST, fit, rejected, figure)
    figure.canvas.draw()
    top, *panels = figure.axes
    pyplot.close(figure)
    assert " ".join(top.texts[0].get_text().split()) == rejected.verdict
    for box in (text.get_window_extent() for text in top.texts):
        assert 0 <= box.x0 < box.x1 <= figure.bbox.x1
        assert max(panel.get_tightbbox().y1 for panel in panels) <= box.y0 < box.y1 < figure.bbox.y1
