"""Saved files, study files and flags describe a model in one way, and a law takes one class."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import inma_jax as inma
from inma_jax.cli import inputs, parser
from inma_jax.experiments.study_file import read_study
from inma_jax.model.fields import describe, read_model

NEW_LAW = """
from jax import Array

from inma_jax.model.innovations.base import Innovations


class TwoPoint(Innovations):
    high: float
    odds: Array

    vector_parameters = ("odds",)

    def __init__(self, high, odds):
        self.set_parameters(high=high, odds=odds)
"""
USE_IT = """
import sys
from inma_jax.cli.parser import parse
flags = parse("acf --beta 1,0.5 --innovations two-point --high 7 --odds 1,3".split())
assert "jax" not in sys.modules
from inma_jax.cli.inputs import model_of
from inma_jax.io import load_model, save_model
save_model(model_of(flags, None), "model.json")
assert load_model("model.json") == model_of(flags, None)
parse(["acf", "--help"])
"""


def test_flags_a_study_and_a_saved_file_give_one_model(tmp_path):
    model = inma.INMA(
        [[0.1, 0.4, 0.2]], inma.CompoundPoisson(1.5, [0.75, 0.25]), inma.Spread(), (0, 2)
    )
    line = "acf --beta 0.1,0.4,0.2 --thinning Spread --origin 0 2 --innovations compound-poisson"
    flags = parser.parse([*line.split(), "--rate", "1.5", "--jump-pmf", "0.75,0.25"])
    assert inputs.model_of(flags, None) == model

    inma.save_model(model, tmp_path / "model.json")
    saved = json.loads((tmp_path / "model.json").read_text())
    entry = {key: saved[key] for key in saved.keys() - {"format", "version", "model"}}
    study = {"seed": 1, "replicates": 9, "shapes": [[4, 5]], "tests": ["acf"], "models": [entry]}
    assert read_study(study).jobs[0].setting.model == model


def test_the_largest_double_is_described(x64):
    model = inma.INMA([[1, 0.5]], inma.NegativeBinomial(2.0, sys.float_info.max))
    assert read_model(describe(model))[0] == model


def test_a_decimal_comma_in_a_flag_is_refused():
    with pytest.raises(ValueError, match="--mean takes one number"):
        inputs.model_of(parser.parse(["acf", "--beta", "1,0.5", "--mean", "2,5"]), None)


@pytest.mark.parametrize("sides", ["5 10", "0.5 0.25", ".5 2", "1e-3 2.5E2"])
def test_two_sides_of_a_bin_are_one_value(sides):
    flags = parser.parse(["acf", "--bin", *sides.split(), "points.csv"])
    assert (flags.bin, flags.file) == (sides.replace(" ", ","), "points.csv")


@pytest.mark.slow
def test_a_new_law_takes_one_file(tmp_path):
    package = shutil.copytree(Path(inma.__file__).parent, tmp_path / "inma_jax")
    (package / "model" / "innovations" / "two_point.py").write_text(NEW_LAW)
    done = subprocess.run(
        [sys.executable, "-c", USE_IT], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "--odds" in done.stdout
    law = json.loads((tmp_path / "model.json").read_text())["innovations"]
    assert law == {"law": "two_point", "high": 7, "odds": [1, 3]}
