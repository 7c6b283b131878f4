"""What the sampler's optimised programs would do on an A100."""

import importlib.util
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).with_name("compile_for_a100.py")


@pytest.fixture(scope="module")
def programs():
    has_plugin = importlib.util.find_spec("jax_cuda12_plugin")
    if not (has_plugin or os.environ.get("INMA_REQUIRE_CUDA_PLUGIN")):
        pytest.skip("the GPU path was not compiled: the CUDA plugin is missing (see .ci/run)")
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": ""}
    output = subprocess.check_output([sys.executable, SCRIPT], env=environment, text=True)
    return json.loads(output.splitlines()[-1])


@pytest.mark.parametrize("mean", [2, 100])
def test_a_concrete_model_never_makes_the_host_wait(programs, mean):
    assert programs[f"mean {mean}"]["waits"] == 0


def test_the_papers_model_moves_few_bytes(programs):
    assert 4 < programs["mean 2"]["bytes a cell"] <= 32


def test_models_run_side_by_side(programs):
    few, many = programs["20 models"], programs["200 models"]
    assert min(few["cells at once"], many["cells at once"]) >= 4000 * 50 * 50
    # The compiler fuses a little differently for each shape.
    assert many["launches"] < 1.1 * few["launches"]
    assert 0 < many["waits"] <= few["waits"]


def test_a_larger_batch_of_models_takes_no_more_launches_or_waits(programs):
    few, many = programs["batch of 400"], programs["batch of 4000"]
    assert many["launches"] < 1.1 * few["launches"]
    assert 0 < many["waits"] <= few["waits"]
    # A loop over the models would move one model's bytes in the turn that is counted.
    assert many["bytes"] > 8 * few["bytes"]
