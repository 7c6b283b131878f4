"""A `Thinned` model in a saved file, and in the commands that take one."""

import json
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import inma_jax as inma
from inma_jax.cli import main
from inma_jax.io import model_files

# Users have files like this one. It must open for ever, so never edit it.
FIXTURE = Path(__file__).parent / "fixtures" / "thinned_version_2.json"
KEEP = [[1.0, 0.5, 0.1], [0.0, 0.25, 0.7]]


def thinned(keep=KEEP):
    return inma.Thinned(inma.INMA([[0.4, 1.0]], inma.Poisson(2.0), origin=(0, 1)), keep)


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_version_2_opens_and_is_written_a_row_a_line(precision):
    assert inma.load_model(FIXTURE) == thinned()
    inma.save_model(SimpleNamespace(model=thinned(), status=inma.Status.CONVERGED), "m.json")
    assert Path("m.json").read_text() == FIXTURE.read_text()


@pytest.mark.parametrize("shape", [(30, 41), pytest.param((1000, 1000), marks=pytest.mark.slow)])
def test_keep_comes_back_exactly(precision, shape):
    model = thinned(np.random.default_rng(0).random(shape) ** 8)
    inma.save_model(model, "m.json")
    loaded = inma.load_model("m.json")
    assert loaded == model
    assert loaded.keep.dtype == precision


def test_a_grid_that_could_not_be_loaded_is_not_saved(monkeypatch):
    monkeypatch.setattr(model_files, "_MAX_CELLS", 5)
    with pytest.raises(ValueError, match="keep has 6 cells, and a file holds up to 5"):
        inma.save_model(thinned(), "m.json")
    assert not Path("m.json").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"keep": [[1, 0.5], [1.5, 0]]}, r"keep must be in \[0, 1\], but is 1.5 at index \[1, 0\]"),
        ({"keep": [[0.5] * 9000, [1]]}, "keep must be real numbers in a regular array.{,250}$"),
        ({"keep": [1, 0.5]}, r"keep must have shape \(rows, columns\)"),
        ({"keep": "y ~ x"}, "keep must hold numbers"),
        ({"formula": "y ~ x"}, "unknown key 'formula'"),
        ({"model": "INMA"}, "unknown key 'keep'"),
    ],
)
def test_a_wrong_entry_is_named(change, message):
    Path("m.json").write_text(json.dumps(json.loads(FIXTURE.read_text()) | change))
    with pytest.raises(ValueError, match=message):
        inma.load_model("m.json")


def test_simulate_takes_the_shape_from_the_model(capsys):
    line = ["simulate", str(FIXTURE), "--replicates", "4", "--seed", "3", "--out", "x.npy"]
    assert main(line) == 0
    expected = inma.simulate(jax.random.key(3), thinned(), (2, 3), 4)
    np.testing.assert_array_equal(np.load("x.npy"), expected)
    assert main([*line, "--shape", "3,2"]) == 1
    assert "--shape must be (2, 3)" in capsys.readouterr().err
    assert main(["simulate", "--beta", "1,0.5", "--mean", "2", "--out", "y.npy"]) == 1
    assert "--shape 50,50" in capsys.readouterr().err


def test_acf_is_that_of_the_stationary_field_and_says_so(capsys):
    assert main(["acf", str(FIXTURE)]) == 0
    assert "stationary field" in " ".join(capsys.readouterr().out.split())
    assert main(["acf", str(FIXTURE), "--max-lag", "0,1", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["of_stationary_field"]
    np.testing.assert_allclose(printed["acf"], [[0.4 / 1.4, 1, 0.4 / 1.4]], rtol=1e-6)


@pytest.mark.slow
def test_approximate_takes_the_stationary_field(capsys):
    assert main(["approximate", str(FIXTURE), "--order", "0,1", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["of_stationary_field"]
    np.testing.assert_allclose(printed["model"]["beta"], [[1, 0.4]], atol=1e-4)
    assert printed["model"]["innovations"]["mean"] == pytest.approx(2, abs=1e-3)
