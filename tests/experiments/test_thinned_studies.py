"""Studies of `Thinned` models, and of windows given by family."""

import json

import numpy as np
import pytest

import inma_jax as inma
from inma_jax.experiments import results
from inma_jax.experiments.study_file import read_study

LAW = {"law": "poisson", "mean": 6}
KEEP = np.outer(np.linspace(0.6, 1, 8), np.linspace(0.1, 1, 11))
THINNED = {"beta": [[1, 0.0]], "innovations": LAW, "keep": KEEP}
WINDOW = {"kind": "exponential", "reach": [1, 2], "height": 0.5, "scale": [1, 3]}
STUDY = {"seed": 7, "replicates": 400, "tests": ["moran"], "models": [THINNED]}


def settings(*models, **changes):
    return [job.setting for job in read_study(STUDY | {"models": list(models)} | changes).jobs]


def windowed(**changes):
    return {"window": WINDOW | changes, "innovations": LAW}


def test_a_trend_in_independent_counts_is_taken_for_dependence(tmp_path):
    flat = THINNED | {"keep": np.full((8, 11), 0.5)}
    study = STUDY | {"models": [THINNED, flat]}
    trend, none = inma.run_study(study, tmp_path, picture=False).rows
    assert (trend["rows"], trend["columns"]) == (8, 11)
    assert json.loads(trend["definition"])["keep"] == KEEP.tolist()
    assert trend["power"] > 0.8
    assert abs(none["power"] - 0.05) < 4 * np.sqrt(0.05 * 0.95 / 400)
    model = inma.Thinned(inma.INMA([[1, 0.0]], inma.Poisson(6)), np.full((8, 11), 0.5))
    direct = inma.power(settings(flat)[0].key(7), model, None, ["moran"], 400)
    assert none["rejections"] == direct.rejections[0]
    assert inma.run_study(study, tmp_path, picture=False).computed == 0


@pytest.mark.slow
def test_estimates_are_compared_with_the_stationary_field():
    half = {"beta": [[1, 0.5]], "innovations": LAW, "keep": np.full((8, 11), 0.5)}
    study = {"seed": 7, "replicates": 400, "estimators": ["yule_walker"], "models": [half]}
    rows = {row["parameter"]: row for row in inma.run_study(study).rows}
    assert [rows[name]["truth"] for name in ("beta[0,1]", "innovations.mean")] == [0.5, 6]
    fits = inma.fit(
        inma.simulate(settings(half)[0].key(7), settings(half)[0].model, None, 400), (0, 1)
    )
    bias = float(fits.model.innovations.mean.mean()) - 6
    assert rows["innovations.mean"]["bias"] == pytest.approx(bias, abs=1e-3)


def test_shapes_serve_the_models_with_no_grid_of_their_own():
    plain = {"beta": [[1, 0.5]], "innovations": LAW}
    found = settings(THINNED, plain, shapes=[[4, 5], [6, 7]])
    assert [setting.shape for setting in found] == [(8, 11), (4, 5), (6, 7)]


def test_a_window_and_a_keep_can_be_swept():
    model = windowed(kind="family", scale=[1, "across"]) | {"keep": [[1, "k"], [0.5, 1]]}
    sweep = {"family": ["exponential", "gaussian"], "across": [3], "k": [0.25]}
    i, j = np.mgrid[-1:2, -2:3]
    d = np.hypot(i, j / 3)
    for setting, power in zip(settings(model, sweep=sweep), (1, 2), strict=True):
        beta = np.where(d == 0, 1, 0.5 * np.exp(-(d**power)))
        np.testing.assert_allclose(setting.model.field.beta, beta, rtol=1e-5)
        assert setting.model.field.origin == (1, 2)
        assert setting.model.keep.tolist() == [[1, 0.25], [0.5, 1]]


def test_one_number_and_a_pair_of_it_are_one_window():
    models = windowed(reach=1, scale=2), windowed(reach=[1, 1], scale=[2.0, 2.0])
    first, second = settings(*models, shapes=[[8, 11]])
    assert first.spelling == second.spelling


def estimator_job(entry):
    study = {"seed": 7, "replicates": 9, "shapes": [[8, 11]], "models": [windowed()]}
    return read_study(study | {"estimators": [entry]}).jobs[0]


def test_an_estimator_with_an_order_is_centred_and_has_no_newer_options():
    options = estimator_job({"method": "yule_walker", "order": [0, 2], "trend": 0}).options
    assert options["origin"] == (0, 1)
    assert not options.keys() & {"window", "trend"}


def test_an_estimator_defaults_to_the_family_of_the_true_window():
    family = {"kind": "exponential", "reach": (1, 2)}
    named = estimator_job({"method": "whittle", "window": family | {"reach": [1, 2]}})
    assert estimator_job("whittle").options == named.options
    assert (named.options["window"], named.label) == (family, "whittle, window exponential [1, 2]")


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"method": "pairwise"}, "needs an order"),
        ({"origin": [0, 0]}, "needs an order"),
        ({"window": WINDOW}, "window: unknown key 'height'"),
        ({"window": {"kind": "gaussian", "reach": 99}}, "window: reach must be from 1"),
        ({"window": {"kind": "gaussian", "reach": 2}, "order": [1, 1]}, "leave out order"),
        ({"trend": 9}, "trend must be a degree of at most"),
    ],
)
def test_a_fault_of_an_estimator_is_named(entry, message):
    with pytest.raises(ValueError, match=message):
        estimator_job({"method": "whittle"} | entry)


@pytest.mark.slow
def test_a_smooth_window_is_compared_by_its_height_and_scales():
    model = windowed() | {"keep": np.outer(np.ones(8), np.exp(-np.linspace(0, 1, 11)))}
    other = {"method": "whittle", "window": {"kind": "gaussian", "reach": 1}}
    study = {"seed": 7, "replicates": 20, "models": [model]}
    rows = inma.run_study(study | {"estimators": [{"method": "gaussian", "trend": 1}, other]}).rows
    own = {row["parameter"]: row for row in rows if row["method"] == "gaussian"}
    truths = {"height": 0.5, "scale[0]": 1, "scale[1]": 3, "innovations.mean": 6}
    assert {name: row["truth"] for name, row in own.items()} == truths
    assert "acf[0,1]" in [row["parameter"] for row in rows if row["method"] == "whittle"]

    (setting,) = settings(model)
    fields = inma.simulate(setting.key(7), setting.model, None, 20)
    fits = inma.fit(fields, window=inma.ExponentialWindow((1, 2)), trend=1, method="gaussian")
    estimates = [fits.window["height"], *fits.window["scale"].T]
    for name, values in zip(truths, estimates, strict=False):
        assert own[name]["bias"] == pytest.approx(float(values.mean()) - truths[name], abs=0.02)


def test_a_large_keep_leaves_the_table_readable(tmp_path):
    keeps = np.random.default_rng(0).random((2, 100, 100)).tolist()
    rows = [{"definition": results.as_cell({"beta": [[1.0]], "keep": keep})} for keep in keeps]
    (tmp_path / "t.csv").write_bytes(results.table_bytes(["definition"], rows))
    first, second = (
        json.loads(row["definition"]) for row in results._read_table(tmp_path / "t.csv")
    )
    assert first["beta"] == [[1]]
    assert first["keep"]["sha256"] != second["keep"]["sha256"]


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        (THINNED, {"shapes": [[11, 8]]}, r"shapes has \[11, 8\], but each model has the grid"),
        (THINNED | {"keep": [[1, 2]]}, {}, r"keep must be in \[0, 1\]"),
        (THINNED | {"keep": "exp(x)"}, {}, "not a name in sweep"),
        ({"alpha10": 0.1, "innovations": LAW, "keep": KEEP}, {}, "keep thins an INMA field"),
        ({"innovations": LAW, "keep": KEEP}, {}, "'beta' is missing"),
        (windowed(), {}, "needs shapes"),
        (windowed() | {"beta": [[1]]}, {}, "leave out beta"),
        (windowed() | {"origin": [0, 0]}, {}, "leave out origin"),
        (windowed(kind="exponental"), {}, "did you mean 'exponential'"),
        (windowed(range=3), {}, "unknown key 'range'"),
        (windowed(reach=500), {}, "window: reach must be from 1 to the limit"),
        (windowed(reach=1.5), {}, "reach.* must be an integer"),
        (windowed(height=2), {}, r"height must be in \[0, 1\]"),
        (windowed(scale=[1, 2, 3]), {}, "scale one or a pair"),
    ],
)
def test_a_fault_is_named(model, changes, message):
    with pytest.raises(ValueError, match=message):
        settings(model, **changes)
