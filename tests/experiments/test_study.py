"""Study files, their results, and the care of what is already on disk."""

import contextlib
import csv
import importlib.util
import json
import sqlite3
from pathlib import Path

import jax
import numpy as np
import pytest

import inma_jax as inma
from inma_jax.experiments import results
from inma_jax.experiments.record import Database
from inma_jax.experiments.study_file import read_study

LAW = {"law": "poisson", "mean": 2}
MODEL = {"label": "row", "beta": [[1, "b"]], "innovations": LAW}
STUDY = {
    "seed": 7,
    "replicates": 400,
    "shapes": [[8, 11]],
    "tests": ["moran"],
    "models": [MODEL],
    "sweep": {"b": [0.0, 0.5]},
}
TOML = """
seed = 7
replicates = 400
shapes = [[8, 11]]
tests = ["moran"]
[[models]]
innovations = { mean = 2.0, law = "poisson" }
beta = [[1.0, "b"]]
origin = [0, 0]
label = "row"
sweep = { b = [0.0, 0.5] }
"""


def run(out=None, *, prune=False, **changes):
    return inma.run_study(STUDY | changes, out, picture=False, prune=prune)


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def with_model(**changes):
    return {"models": [MODEL | changes]}


def test_a_file_gives_a_table_its_metadata_and_a_picture(tmp_path):
    pandas = pytest.importorskip("pandas")
    (tmp_path / "s.toml").write_text(TOML, "utf-8-sig")
    result = inma.run_study(tmp_path / "s.toml")
    assert result.rows == run().rows
    assert set(files(tmp_path)) == {"s.toml", "s.csv", "s.json", "s.png", "s.progress"}
    frame = pandas.read_csv(result.paths["table"])
    assert frame.power.tolist() == [row["rejections"] / 400 for row in result.rows]
    assert frame.permutations.isna().all()
    assert json.loads(frame.definition[1])["beta"] == [[1, 0.5]]
    metadata = json.loads(result.paths["metadata"].read_text())
    assert (metadata["seed"], metadata["format_version"]) == (7, 1)
    assert metadata["versions"]["jax"] == jax.__version__
    assert metadata["device"] == jax.devices()[0].device_kind

    for source in (result, result.rows, frame, result.paths["table"]):
        line = results.power_curves(source).containers[0].lines[0]
        assert line.get_xydata().tolist() == frame[["b", "power"]].values.tolist()
    with pytest.raises(ValueError, match="column 'rmse'"):
        results.error_curves(result)
    with pytest.raises(ValueError, match="none has b = 3"):
        results.power_curves(result, where={"b": 3})


def test_rows_are_what_power_gives():
    tests = [{"statistic": "acf", "lag": [0, 1], "permutations": 9}]
    study = STUDY | {"tests": tests, "level": 0.1}
    setting = read_study(study).jobs[1].setting
    model = inma.INMA([[1, 0.5]], inma.Poisson(2.0))
    direct = inma.power(
        setting.key(7),
        model,
        (8, 11),
        ["acf"],
        400,
        0.1,
        lag=(0, 1),
        permutations=9,
    )
    row = inma.run_study(study).rows[1]
    assert row["rejections"] == direct.rejections[0] > 200
    assert row["standard_error"] == pytest.approx(float(direct.standard_error[0]), rel=1e-5)


def test_a_study_grows_without_changing_or_repeating_anything(tmp_path):
    before = run(tmp_path)
    assert run(tmp_path).computed == 0
    assert run(seed=8).rows != before.rows
    larger = {"sweep": {"b": [0.3, 0.5, 0.0]}, "tests": ["tau_hat", "moran"]}
    after = run(tmp_path, **larger)
    assert after.computed == 4 * 400
    assert all(row in after.rows for row in before.rows)
    assert after.rows == run(**larger).rows

    longer = run(tmp_path, **larger, replicates=800)
    assert longer.computed == 6 * 400
    assert longer.rows == run(**larger, replicates=800).rows
    assert len(run(tmp_path, prune=True, replicates=800).rows) == 2
    assert run(tmp_path, **larger, replicates=800).computed == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 8}, "its seed is 7"),
        ({"replicates": 200}, "it has 400 replicates"),
        ({"level": 0.1}, "lacks 2 of its results"),
        ({"sweep": {"b": [0.5]}}, "b = 0.0.*prune"),
        (with_model(innovations=LAW | {"mean": 3}) | {"prune": True}, "lacks 2 of its results"),
    ],
)
def test_a_different_study_is_refused(tmp_path, changes, message):
    run(tmp_path)
    before = files(tmp_path)
    with pytest.raises(ValueError, match=f"different study.*{message}"):
        run(tmp_path, **changes)
    assert files(tmp_path) == before


def test_precisions_are_not_mixed(tmp_path):
    with jax.enable_x64(False):
        run(tmp_path)
    with jax.enable_x64(True), pytest.raises(ValueError, match="its precision is float32"):
        run(tmp_path)


@pytest.mark.parametrize("name", ["r.csv", "r.json", "r.png", "r.progress"])
def test_unrelated_and_edited_files_are_left_alone(tmp_path, name):
    for _ in ("in a new folder", "after a run"):
        (tmp_path / name).write_text("precious " * 50)
        before = files(tmp_path)
        with pytest.raises(ValueError, match=name):
            run(tmp_path / "r.csv")
        assert files(tmp_path) == before
        (tmp_path / name).unlink()
        if name != "r.progress" or len(before) == 1:
            run(tmp_path / "r.csv")


def test_another_database_is_left_alone(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "results.progress")) as database:
        database.execute("CREATE TABLE mine (x)")
    with pytest.raises(ValueError, match="not a record of progress"):
        run(tmp_path)


def test_two_runs_cannot_share_an_output(tmp_path):
    held = contextlib.closing(Database(tmp_path / "results.progress"))
    with held, pytest.raises(ValueError, match="another run is using"):
        run(tmp_path)
    assert run(tmp_path).computed == 800


def test_without_matplotlib_the_table_is_still_written(tmp_path, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util,
        "find_spec",
        lambda name, *a: None if name == "matplotlib" else find(name, *a),
    )
    with pytest.warns(UserWarning, match="pip install matplotlib"):
        result = inma.run_study(STUDY, tmp_path)
    assert result.paths["table"].exists()
    assert "picture" not in result.paths


def test_progress_is_shown(capsys):
    inma.run_study(STUDY, progress=True)
    assert "/800" in capsys.readouterr().err


def test_labels_stay_text(tmp_path):
    risky = ["=1+1", "+A1", "-2", "@SUM(A1)", " =1", "＝1", "007", "1e5", "1/2", "NA", "TRUE"]
    risky += ["MAR1", "'quoted", "50%", "12:30"]
    safe = ["a;=1", 'say "x", y', "11x11 grid", "β $^$", "_first", "marginal"]
    models = [MODEL | {"label": label} for label in risky + safe]
    result = run(tmp_path, models=models, sweep={"b": [0.5]})
    with result.paths["table"].open(encoding="utf-8") as file:
        cells = [row["model"] for row in csv.DictReader(file)]
    assert cells == [f"'{label}" for label in risky] + safe
    assert results._read_table(result.paths["table"]) == result.rows
    ax = results.power_curves(result.rows[-3:])
    ax.figure.savefig(tmp_path / "labels.png")
    assert [text.get_text() for text in ax.get_legend().texts] == [f"moran, {s}" for s in safe[-3:]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"replicate": 3}, "unknown key 'replicate'; did you mean 'replicates'"),
        ({"replicates": 0}, "replicates must be"),
        ({"seed": 1.5}, "seed must be"),
        ({"level": 5}, "level must be"),
        ({"format_version": 2}, "format_version is 2"),
        ({"shapes": [8, 11]}, "shapes: shape must be a pair"),
        ({"shapes": [[8, 11], [1, 9]], "tests": ["tau_hat"]}, r"tests\[0\].*1×9"),
        ({"tests": ["acf", "morran"]}, r"tests\[1\].*did you mean 'moran'"),
        ({"tests": [{"statistic": "acf", "lags": [0, 1]}]}, "did you mean 'lag'"),
        ({"tests": ["acf", "acf"]}, "'acf' twice"),
        ({"estimators": ["whittle"]}, "either tests or estimators"),
        ({"sweep": {"b": [0.5, 1.5]}}, r"models\[0\].*b = 1.5: beta must be in \[0, 1\]"),
        ({"sweep": {"b": [0, 0.0]}}, "twice"),
        ({"sweep": {"b": [0.5], "c": [1]}}, "no model uses the sweep name 'c'"),
        ({"sweep": {"b": ["__import__('os').getpid()"]}}, "must hold numbers"),
        ({"sweep": {"power": [0.5]}} | with_model(beta=[["power"]]), "another name"),
        (with_model(beta=[[1, "b/2"]]), "'b/2', which is not a name in sweep"),
        (with_model(beta=[[1, "b"], [1]]), "regular array"),
        (with_model(thining="spread"), "did you mean 'thinning'"),
        (with_model(thinning="spread"), "at most 1 with Spread"),
        (with_model(burn_in=3), "unknown key 'burn_in'"),
        (with_model(label="a\nb"), "one line"),
        (with_model(innovations={"law": "poison"}), "did you mean 'poisson'"),
        (with_model(innovations={"law": "poisson"}), "'mean' is missing"),
        (with_model(innovations=LAW | {"mean": 1e12}), "overflow"),
    ],
)
def test_a_fault_is_named_before_any_work(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        run(tmp_path / "out", **changes)
    assert not files(tmp_path)


def test_any_part_of_a_model_can_be_swept():
    inar = {"alpha10": 0.1, "alpha01": "a", "alpha11": 0.3, "innovations": LAW, "burn_in": 5}
    models = [{"beta": "window", "thinning": "how", "innovations": LAW}, inar]
    sweep = {"window": np.array([[[0.2, 0.3]]]), "how": ("nested", "spread"), "a": [0.2]}
    settings = [job.setting for job in read_study(STUDY | {"models": models, "sweep": sweep}).jobs]
    law = inma.Poisson(2.0)
    expected = [inma.INMA([[0.2, 0.3]], law, how) for how in (inma.Nested(), inma.Spread())]
    assert [setting.model for setting in settings] == [*expected, inma.INAR(0.1, 0.2, 0.3, law)]
    assert settings[2].burn_in == 5


def test_the_example_power_study_is_valid():
    study = read_study(Path(__file__).parents[2] / "examples" / "power_study.toml")
    assert study.job_type.kind == "power"
