"""Whatever a release stored opens whole. Each folder was written by the release that it names.

A later release may draw other fields, so stored work is compared exactly and new work is not.
"""

import contextlib
import importlib.metadata
import json
import math
import shutil
import sqlite3

import jax
import numpy as np
import pytest
from released.surface import RELEASES

import inma_jax as inma
from inma_jax.cli import main

FOLDERS = {folder.name: folder for folder in RELEASES}
MOMENTS = {
    release: json.loads(path.read_text())
    for release, folder in FOLDERS.items()
    if (path := folder / "moments.json").exists()
}
KEEP = [[1.0, 0.5, 0.1, 0.8], [0.0, 0.25, 0.7, 0.9], [0.6, 0.3, 1.0, 0.45]]
BETA = [[0.2, 0.1, 0.05], [0.3, 0.15, 0.125]]
MODELS = {
    "inma": lambda: inma.INMA(
        [[0.4, 0.25, 0.1], [1.0, 0.3, 0.7]], inma.NegativeBinomial(2.5, 3.0), origin=(1, 0)
    ),
    "inar": lambda: inma.INAR(0.1, 0.3, 0.2, inma.Poisson(1.5)),
    "binomial": lambda: inma.INMA(BETA, inma.Binomial(7, 0.3), inma.Spread()),
    "zero_inflated": lambda: inma.INMA(BETA, inma.ZeroInflatedPoisson(2.0, 0.4), inma.Nested()),
    "compound": lambda: inma.INMA(BETA, inma.CompoundPoisson(1.5, [0.0, 0.7, 0.3])),
    "tabulated": lambda: inma.INMA(BETA, inma.Tabulated([0.5, 0.2, 0.3])),
    "thinned": lambda: inma.Thinned(MODELS["inma"](), KEEP),
}

every_release = pytest.mark.parametrize("release", FOLDERS)


@pytest.fixture
def release():
    """For what is the same whichever release began the work. It has another sampler."""
    return "0.1.0"


@pytest.fixture
def stored(release, tmp_path):
    with jax.enable_x64(False):
        yield shutil.copytree(FOLDERS[release], tmp_path / "stored")


def resume(stored, name, state):
    return inma.run_study(stored / f"{name}.toml", stored / state, picture=False)


def versions(metadata, package="inma_jax"):
    return [each["versions"][package] for each in [*metadata["other_environments"], metadata]]


def table(path):
    return pytest.importorskip("pandas").read_csv(path)


def saved_models(release):
    return {path.stem: path for path in sorted(FOLDERS[release].glob("models/*.json"))}


@pytest.mark.parametrize(
    ("release", "name"), [(r, name) for r in FOLDERS for name in saved_models(r) if name in MODELS]
)
def test_a_model_opens(release, name, precision):
    assert inma.load_model(saved_models(release)[name]) == MODELS[name]()


@pytest.mark.parametrize(("release", "name"), [(r, name) for r in MOMENTS for name in MOMENTS[r]])
def test_a_model_means_what_it_meant(release, name):
    model, then = inma.load_model(saved_models(release)[name]), MOMENTS[release][name]
    np.testing.assert_allclose(inma.mean(model), then["mean"], rtol=1e-5)
    np.testing.assert_allclose(inma.variance(model), then["variance"], rtol=1e-5)
    np.testing.assert_allclose(inma.acvf(model, then["lags"]), then["acvf"], rtol=1e-5, atol=1e-7)


@every_release
@pytest.mark.parametrize("name", ["power", "estimators", "every_key"])
def test_a_finished_study_gives_its_results_with_no_work(stored, release, name):
    result = resume(stored, name, "finished")
    assert result.computed == 0
    before = table(FOLDERS[release] / "finished" / f"{name}.csv")
    after = table(result.paths["table"])[before.columns]
    assert after.drop(columns="truth", errors="ignore").equals(
        before.drop(columns="truth", errors="ignore")
    )
    if "truth" in before:  # Worked out anew, so its last digit may move.
        assert after.truth.tolist() == pytest.approx(before.truth.tolist(), rel=1e-5)
    metadata = json.loads((FOLDERS[release] / "finished" / f"{name}.json").read_text())
    assert metadata.items() <= json.loads(result.paths["metadata"].read_text()).items()


@every_release
def test_a_stored_table_is_drawn(release):
    path = FOLDERS[release] / "finished" / "power.csv"
    line = inma.plot.power_curves(path, where={"test": "moran"}).containers[0].lines[0]
    assert line.get_ydata().tolist() == table(path).query("test == 'moran'").power.tolist()


@every_release
@pytest.mark.parametrize(
    ("name", "left", "whole_rows", "figure", "error"),
    [
        ("power", 200 + 400, 2, "power", "standard_error"),
        pytest.param("estimators", 20, 2, "bias", "bias_se", marks=pytest.mark.slow),
    ],
)
def test_a_half_finished_study_goes_on(stored, release, name, left, whole_rows, figure, error):
    result = resume(stored, name, "half_finished")
    assert result.computed == left
    before, after = (
        table(FOLDERS[release] / "finished" / f"{name}.csv"),
        table(result.paths["table"]),
    )
    assert after.replicates.equals(before.replicates)
    assert list(after[figure][:whole_rows]) == pytest.approx(
        list(before[figure][:whole_rows]), abs=1e-6
    )
    for row in range(whole_rows, len(before)):
        spread = math.hypot(before[error][row], after[error][row])
        assert abs(after[figure][row] - before[figure][row]) <= 4 * spread
    assert versions(json.loads(result.paths["metadata"].read_text())) == [release, inma.__version__]
    again = resume(stored, name, "half_finished")
    assert (again.computed, again.rows, again.metadata) == (0, result.rows, result.metadata)


@every_release
def test_stored_work_is_added_to_and_not_redone(stored):
    with contextlib.closing(sqlite3.connect(stored / "half_finished/power.progress")) as record:
        tally = "json_object('replicates', 200, 'rejections', 0)"
        record.execute(f"UPDATE entries SET value = {tally} WHERE value LIKE '%: 200, %'")
        record.commit()
    # The power is about 2/3, so the other 200 fields give about 133, and all 400 twice that.
    assert 100 < resume(stored, "power", "half_finished").rows[2]["rejections"] <= 200


def test_another_jax_goes_on_and_is_listed(stored, monkeypatch):
    monkeypatch.setattr(importlib.metadata, "version", lambda package: "99.0")
    result = resume(stored, "power", "half_finished")
    assert result.computed == 600
    assert versions(result.metadata, "jax") == ["0.10.2", "99.0"]


def test_a_stored_study_shrinks_and_grows(stored):
    study = stored / "power.toml"
    text = study.read_text("utf-8")
    study.write_text(text.replace("[0.0, 0.5]", "[0.5]"), "utf-8")
    assert inma.run_study(study, stored / "finished", picture=False, prune=True).computed == 0
    study.write_text(text.replace("[0.0, 0.5]", "[0.0, 0.25, 0.5]"), "utf-8")
    assert resume(stored, "power", "finished").computed == 2 * 400


def test_the_command_names_the_versions_and_how_to_have_one(stored, capsys):
    def run(out):
        assert main(["run", str(stored / "power.toml"), "--no-picture", "--out", str(out)]) == 0
        return " ".join(capsys.readouterr().out.split())

    said = run(stored / "half_finished")
    assert f"done by inma 0.1.0 and {inma.__version__}" in said
    assert "another output with --out" in said
    assert "--out" not in run(stored / "new")
    assert versions(json.loads((stored / "new/power.json").read_text())) == [inma.__version__]


def test_the_command_says_when_one_version_had_two_samplers(stored, capsys):
    with contextlib.closing(sqlite3.connect(stored / "half_finished/power.progress")) as record:
        renamed = (
            "UPDATE entries SET value = replace(value, '0.1.0', ?) WHERE name = 'environments'"
        )
        record.execute(renamed, [inma.__version__])
        record.commit()
    arguments = ["run", str(stored / "power.toml"), "--no-picture", "--out"]
    assert main([*arguments, str(stored / "half_finished")]) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert "Some of the fields came from another sampler" in said
    assert "done by" not in said
    assert main([*arguments, str(stored / "finished")]) == 0
    assert "All of the fields came from another sampler" in " ".join(
        capsys.readouterr().out.split()
    )


def test_a_record_from_a_later_format_asks_for_an_upgrade(stored):
    with contextlib.closing(sqlite3.connect(stored / "finished/power.progress")) as record:
        record.execute("PRAGMA user_version = 99")
    with pytest.raises(ValueError, match=r"format version 99.*upgrade"):
        resume(stored, "power", "finished")
