import json
import subprocess
import sys

import jax
import numpy as np
import pytest

import inma_jax as inma
from inma_jax.checking.diagnostics import check_fit
from inma_jax.checking.refits import side_by_side
from inma_jax.cli import main, parser
from inma_jax.dependence.significance import TESTS
from inma_jax.io.grid.options import Options
from inma_jax.model.innovations.registry import BUILT_IN_LAWS

COMMANDS = ["fit", "predict", "simulate", "acf", "approximate", "test", "run"]
YEAST = inma.datasets.yeast()


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        try:
            result = main(line.split())
        except SystemExit as stop:
            result = stop.code
        out, err = capsys.readouterr()
        assert result == status, err
        return json.loads(out) if "--json" in line and out else out + err

    return run


def test_the_main_job(run, tmp_path):
    text = run("fit yeast --plot report.png --save model.json")
    for expected in ("0.020", "0.036", "0.043", "4.257", "origin (1, 0)", "CONVERGED"):
        assert expected in text
    assert "cannot be told from none" in text
    assert (tmp_path / "report.png").read_bytes().startswith(b"\x89PNG")
    run("simulate model.json --shape 4 6 --replicates 3 --seed 5 --out x.npy")
    expected = inma.simulate(jax.random.key(5), inma.load_model("model.json"), (4, 6), 3)
    np.testing.assert_array_equal(np.load("x.npy"), expected)


def test_a_file_gives_the_numbers_of_the_library(run, tmp_path):
    lines = [f"1;{s};{t};{n}" for (s, t), n in np.ndenumerate(YEAST)] + ["2;0;0;99"]
    (tmp_path / "cells.csv").write_text("\n".join(["t;down;along;n", *lines]))
    result = run("fit cells.csv --row down --col along --value n --where t=1 --json")
    fit = inma.fit(YEAST, origin=(1, 0))
    np.testing.assert_allclose(result["model"]["beta"], fit.model.beta, atol=1e-6)
    with side_by_side() as start:  # test_command_waiting.py holds this to diagnose and bootstrap.
        diagnosis, boot = check_fit(start, jax.random.key(0), fit, np.asarray(YEAST), 999)
    assert result["upper"]["beta"] == boot.upper.beta.tolist()
    assert result["checks"]["p_values"] == diagnosis.p_values._asdict()
    assert result["acf"]["sample"] == pytest.approx([0.019, 0.039, 0.034, -0.041], abs=1e-3)


def test_options_reach_the_fit(run):
    result = run("fit yeast --origin 0 0 --innovations nb --fixed size=9 --replicates 0 --json")
    assert result["status"] == "CONSTRAINED"
    assert result["model"]["origin"] == [0, 0]
    assert result["model"]["innovations"]["size"] == 9
    result = run("fit yeast --select --max-order 0,1 --innovations poisson --replicates 0 --json")
    assert [entry["order"] for entry in result["candidates"]] == [[0, 0], [0, 1]]
    assert {(entry["trend"], entry["window"]) for entry in result["candidates"]} == {(0, None)}


def test_acf_approximate_and_test(run):
    assert run("acf yeast --max-lag 1 2 --json")["acf"][2][1] == pytest.approx(0.03944, abs=1e-5)
    assert "0.344" in run("acf --inar 0.3 0.1 0.2")
    assert "0.783" in run("approximate --inar 0.2 0.2 0.2 --save near.json")
    assert run("acf near.json --json")["acf"][4][4] == pytest.approx(0.307, abs=1e-3)
    tests = run("test yeast --lag 1 -1 --statistic acf --json")["tests"]
    assert tests["acf"]["statistic"] == pytest.approx(0.03944, abs=1e-5)


def test_a_single_row_runs_the_tests_that_suit_it(run):
    np.save("row.npy", YEAST.reshape(1, -1) / 3)
    assert "Left out tau_hat" in run("test row.npy --no-counts")


def test_run_resumes_and_takes_a_seed(run, tmp_path):
    (tmp_path / "s.toml").write_text(
        'seed = 1\nreplicates = 50\nshapes = [[5, 6]]\ntests = ["acf"]\n'
        '[[models]]\nbeta = [[1, 0.5]]\ninnovations = { law = "poisson", mean = 2 }\n'
    )
    assert run("run s.toml --seed 7 --no-picture --json")["metadata"]["seed"] == 7
    assert "Nothing was left" in run("run s.toml --seed 7 --no-picture")


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("fit absent.csv", 1, "absent.csv"),
        ("fit flat.csv --save m.json", 1, "BAD_DATA"),
        ("fit flat.csv --save flat.csv", 1, "would replace the input"),
        ("fit yeast --order 20,1", 1, "too small for order"),
        ("fit yeast --order one", 2, "two integers"),
        ("fit yeast --thinning spread", 1, "cannot be identified"),
        ("fit yeast --innovations gamma", 1, "must be one of poisson"),
        ("fit yeast --select --order 1,1", 1, "does not apply"),
        ("fit yeast --plot nowhere/r.png", 1, "folder does not exist"),
        ("simulate --beta 1,2 --mean 1 --shape 3x3 --out x.npy", 1, "beta must be in"),
        ("simulate --beta 1,0.5 --shape 3x3 --out x.npy", 1, "need --mean"),
        ("simulate --shape 3x3 --out x.npy", 1, "give one model"),
        ("acf flat.csv", 1, "do not vary"),
    ],
)
def test_an_error_is_one_message_and_writes_nothing(line, status, message, run, tmp_path):
    np.savetxt("flat.csv", np.full((20, 20), 4), "%d", ",")
    text = run(line, status)
    assert text.count("inma: error:") == 1
    assert message in text
    assert [path.name for path in tmp_path.iterdir()] == ["flat.csv"]


HELP = """
import contextlib, sys
from inma_jax.cli import main
for command in sys.argv[1:]:
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
assert "jax" not in sys.modules
"""


def test_each_help_has_an_example_and_loads_no_jax():
    text = subprocess.check_output([sys.executable, "-c", HELP, *COMMANDS], text=True)
    for command, page in zip(COMMANDS, text.split("usage: ")[1:], strict=True):
        assert f"examples:\n  inma {command} " in page
        assert "--json" in page


def test_the_help_names_what_the_library_has():
    assert parser._TESTS.split(", ") == list(TESTS)
    assert {name.replace("-", "_") for name in parser._LAW_NAMES} == set(BUILT_IN_LAWS)
    assert set(parser._LAW_NAMES) - set(parser._FITTED_LAW_NAMES) == {"tabulated"}
    parameters = {name for law in BUILT_IN_LAWS.values() for name in law.parameter_names()}
    assert set(parser.LAW_PARAMETERS) == parameters
    assert {*parser.READING, "counts"} == set(vars(Options()))
