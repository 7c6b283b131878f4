"""Each kind of advice from `inma run`, `simulate`, `acf` and `test` is followed, and helps."""

import collections
import contextlib
import importlib.util
import json
import re
import shlex
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import inma_jax as inma
from inma_jax.cli import main
from inma_jax.experiments.record import Database

STUDY = """seed = 7
replicates = 400
shapes = [[8, 11]]
tests = ["moran"]
sweep = { b = [0.0, 0.5] }
[[models]]
beta = [[1, "b"]]
innovations = { law = "poisson", mean = 2 }
"""
RUN = "run s.toml --no-picture"
FIELD = "--beta 1,0.5 --mean 2 --shape 4,6"
TREND = np.arange(30) // 3


@pytest.fixture
def shell(capsys, tmp_path, monkeypatch):
    """Runs a line. With `advice`, it must fail and say that; the result is then the match."""
    monkeypatch.chdir(tmp_path)
    Path("s.toml").write_text(STUDY)

    def shell(line, advice=None):
        status = main(shlex.split(line))
        out, err = capsys.readouterr()
        assert status == bool(advice), err
        if advice:
            found = re.search(advice, err)
            assert found, err
            return found
        return json.loads(out) if "--json" in line else " ".join((err + out).split())

    return shell


def edit(old, new):
    text = Path("s.toml").read_text()
    assert old in text
    Path("s.toml").write_text(text.replace(old, new))


def test_prune(shell):
    before = shell(f"{RUN} --json")["rows"]
    edit("[0.0, 0.5]", "[0.5]")
    flag = shell(RUN, r"\((--prune)\) to leave them out")[1]
    after = shell(f"{RUN} {flag} --json")
    assert (after["rows"], after["computed"]) == (before[1:], 0)


@pytest.mark.parametrize("change", [("seed = 7", "seed = 8"), ("400", "200"), ("0.0, 0.5", "0.3")])
def test_another_output_where_pruning_would_not_help(shell, change):
    shell(RUN)
    table = Path("s.csv").read_bytes()
    edit(*change)
    said = shell(RUN, r"another output with .*\((--out)\)")
    assert "--prune" not in said.string
    assert shell(f"{RUN} {said[1]} other --json")["computed"] > 0
    assert Path("s.csv").read_bytes() == table


@pytest.mark.parametrize("name", ["s.csv", "s.json", "s.png"])
def test_moving_a_file_away(shell, name):
    shell(RUN)
    Path(name).write_text("mine")
    Path(shell(RUN, r"error: (.*) was not written.*move that file away")[1]).rename("kept")
    assert "Nothing was left" in shell(RUN)
    assert Path("kept").read_text() == "mine"


def test_moving_a_damaged_record_and_its_results_away(shell):
    shell(RUN)
    Path("s.progress").write_text("damaged " * 100)
    shell(RUN, "move it and its results away")
    for ending in ("progress", "csv", "json"):
        Path(f"s.{ending}").rename(f"old.{ending}")
    shell(RUN)
    assert Path("s.csv").read_bytes() == Path("old.csv").read_bytes()


def test_waiting_for_another_run(shell):
    with contextlib.closing(Database(Path("s.progress"))):
        flag = shell(RUN, r"wait for it, or choose .*\((--out)\)")[1]
        assert "Ran 800" in shell(f"{RUN} {flag} other")
    assert "Ran 800" in shell(RUN)


@pytest.mark.filterwarnings("always:.*need matplotlib")
def test_installing_matplotlib(shell, monkeypatch):
    find = importlib.util.find_spec
    with monkeypatch.context() as patch:
        patch.setattr(
            importlib.util, "find_spec", lambda n, *a: None if n == "matplotlib" else find(n, *a)
        )
        assert "pip install matplotlib`, then the study again" in shell("run s.toml")
    assert "Nothing was left" in shell("run s.toml")
    assert Path("s.png").read_bytes().startswith(b"\x89PNG")


def test_leaving_out_distributed(shell, monkeypatch):
    def no_cluster():
        raise ValueError("coordinator_address should be defined.")

    monkeypatch.setattr(jax.distributed, "initialize", no_cluster)
    shell(f"{RUN} --distributed", "leave out --distributed")
    assert "Ran 800" in shell(RUN)


@pytest.mark.parametrize(("right", "wrong"), [("replicates", "replicate"), ("moran", "Morans")])
def test_the_spelling_that_is_suggested(shell, right, wrong):
    edit(right, wrong)
    edit(wrong, shell(RUN, r"did you mean '(\w+)'")[1])
    assert "Ran 800" in shell(RUN)


@pytest.mark.parametrize(
    ("right", "wrong", "advice", "mended"),
    [
        (
            '"moran"',
            '"moran", "moran"',
            "give each its own label",
            '"moran", { statistic = "moran", label = "again" }',
        ),
        ("[[8, 11]]", "[[1000000, 1000000]]", "GiB. A study.*use smaller shapes$", "[[8, 11]]"),
        ("seed =", "seed\xa0=", "retype it as a plain space", "seed ="),
    ],
)
def test_mending_the_study(shell, right, wrong, advice, mended):
    Path("s.toml").write_text(STUDY.replace(right, wrong), "utf-8")
    shell(RUN, advice)
    Path("s.toml").write_text(STUDY.replace(right, mended))
    assert "Ran 800" in shell(RUN)


def test_renaming_a_sweep(shell):
    Path("s.toml").write_text(re.sub(r"\bb\b", "power", STUDY))
    shell(RUN, "give that sweep another name")
    edit("power", "strength")
    assert [row["strength"] for row in shell(f"{RUN} --json")["rows"]] == [0, 0.5]


@pytest.mark.slow
def test_passing_a_burn_in(shell):
    line = "simulate --inar 0.333 0.333 0.3339 --mean 0.001 --shape 4,6 --out x.npy"
    flag = shell(line, r"pass (--burn-in) yourself")[1]
    shell(f"{line} {flag} 8")
    assert np.load("x.npy").min() >= 0

    edit('beta = [[1, "b"]]', "alpha10 = 0.333\nalpha01 = 0.333\nalpha11 = 0.3339")
    edit("sweep = { b = [0.0, 0.5] }", "")
    key = shell(RUN, r"pass (\w+) yourself")[1]
    edit("alpha10", f"{key} = 8\nalpha10")
    assert "Ran 400" in shell(RUN)


@pytest.mark.parametrize(
    ("wrong", "advice"),
    [
        ("--beta 1,0.5 --shape 4,6 --out x.npy", "need --mean"),
        ("--shape 4,6 --out x.npy", "give one model: .*--beta"),
        (f"{FIELD} --out x.csv", "must end in .npy"),
        (f"{FIELD} --out x.npy --burn-in 3", "--burn-in is for INAR models"),
        (f"{FIELD} --out x.npy --size 3", "--size does not apply"),
        (f"{FIELD} --out x.npy --replicates 9999999999", "files, each with its own --seed$"),
    ],
)
def test_mending_a_simulation(shell, wrong, advice):
    shell(f"simulate {wrong}", advice)
    shell(f"simulate {FIELD} --out x.npy")
    shell(f"simulate {FIELD} --out y.npy --seed 1")
    assert np.load("x.npy").shape == (4, 6)
    assert (np.load("x.npy") != np.load("y.npy")).any()


def test_writing_fewer_fields(shell, monkeypatch):
    usage = collections.namedtuple("usage", "free")
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: usage(500))
    shell(f"simulate {FIELD} --replicates 9 --out x.npy", "write fewer or smaller fields")
    shell(f"simulate {FIELD} --out x.npy")
    assert Path("x.npy").stat().st_size <= 500


@pytest.mark.slow
def test_a_smaller_inar_field(shell):
    line = "simulate --inar 0.1 0.3 0.2 --mean 2 --out x.npy --shape"
    shell(f"{line} 1000000,1000000", r"GiB\. An INAR field cannot be tiled, so choose a smaller")
    shell(f"{line} 4,6")
    assert np.load("x.npy").shape == (4, 6)


def test_the_longest_lag_of_a_model(shell):
    most = shell("acf --beta 1,0.5 --max-lag 0,5000", r"--max-lag must be at most (\d+)")[1]
    values = shell(f"acf --beta 1,0.5 --max-lag 0,{most} --json")["acf"][0]
    assert values[int(most) + 1] == pytest.approx(0.5 / 1.5)


@pytest.mark.parametrize("command", ["acf", "test --statistic acf"])
def test_admitting_real_values(shell, command):
    np.savetxt("real.csv", inma.datasets.yeast() / 8, "%.3f", ",")
    flag = shell(f"{command} real.csv", "--no-counts")[0]
    real, counts = (shell(f"{command} {grid} --json") for grid in (f"real.csv {flag}", "yeast"))
    if command == "acf":
        np.testing.assert_allclose(real["acf"], counts["acf"], atol=1e-5)
    else:
        assert real["tests"]["acf"] == pytest.approx(counts["tests"]["acf"], abs=1e-4)


@pytest.mark.parametrize("shape", [(1, 30), (30, 1)])
def test_a_lag_along_a_series(shell, shape):
    np.save("line.npy", TREND.reshape(shape))
    flags = shell("test line.npy --statistic acf --lag 1,1", r"Give (--lag \S+)$")[1]
    said = shell(f"test line.npy --statistic acf {flags}")
    assert said.startswith("Dependence is found at the 5% level by acf.")


def test_leaving_out_a_test_that_no_lag_would_suit(shell):
    np.save("line.npy", TREND[None])
    line = "test line.npy --statistic acf --statistic tau_hat"
    flags = shell(line, r"Leave out (--statistic \S+)$")[1]
    assert list(shell(line.replace(flags, "--json"))["tests"]) == ["acf"]


def test_more_permutations(shell):
    np.save("line.npy", TREND[None])
    line = "test line.npy --statistic acf"
    flags = re.search(r"no test can reject.*Give (--\S+ \d+)", shell(f"{line} --permutations 18"))
    assert shell(f"{line} {flags[1]}").startswith("Dependence is found")


def test_the_verdict_leads_and_agrees_with_the_table(shell):
    assert shell("test yeast --statistic acf --json")["tests"]["acf"]["p_value"] > 0.05
    assert shell("test yeast --statistic acf").startswith("No test finds dependence at the 5%")
    np.save("flat.npy", np.full((20, 20), 4))
    assert shell("test flat.npy --statistic acf").startswith("Nothing can be tested")
