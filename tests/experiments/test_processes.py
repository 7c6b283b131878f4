"""A real kill, and two real processes."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys

import pytest

import inma_jax as inma
from inma_jax.experiments import runner

STUDY = {
    "seed": 3,
    "replicates": 1600,
    "shapes": [[8, 11]],
    "tests": ["moran"],
    "models": [{"beta": [[1, "b"]], "innovations": {"law": "poisson", "mean": 1}}],
    "sweep": {"b": [0.2, 0.6]},
}

# Stops for good inside its third save, with the new tally written but not yet committed.
STALLING = """
import json, sys, time
from inma_jax.experiments import record
from inma_jax.experiments import runner

runner._chunk_size = lambda job, replicates: 400
connect, commits = record.sqlite3.connect, []

class Stalling(record.sqlite3.Connection):
    def __exit__(self, *error):
        commits.append(1)
        if len(commits) == 4:
            print("stalled", flush=True)
            time.sleep(600)
        return super().__exit__(*error)

record.sqlite3.connect = lambda *args, **options: connect(*args, **options, factory=Stalling)
runner.run_study(json.loads(sys.argv[1]), sys.argv[2])
"""

DISTRIBUTED = """
import json, sys, jax
study, out, address, rank = json.loads(sys.argv[1]), *sys.argv[2:]
jax.config.update("jax_num_cpu_devices", 2)
jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
import inma_jax as inma

report = {"rows": inma.run_study(study, out, picture=False).rows}
try:
    inma.run_study(study | {"seed": 4}, out)
except ValueError as error:
    report["refusal"] = str(error)
print(json.dumps(report))
"""


@contextlib.contextmanager
def started(script, *arguments):
    command = [sys.executable, "-c", script, json.dumps(STUDY), *map(str, arguments)]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_killed_study_resumes_inside_a_setting(tmp_path, monkeypatch):
    with started(STALLING, tmp_path / "killed") as process:
        assert process.stdout.readline() == "stalled\n"
        with pytest.raises(ValueError, match="another run"):
            inma.run_study(STUDY, tmp_path / "killed")
        process.send_signal(signal.SIGKILL)
        assert process.wait() == -signal.SIGKILL
    assert not (tmp_path / "killed" / "results.csv").exists()
    (tmp_path / "killed" / ".results.csv.0123abcd.part").write_text("half a table")

    monkeypatch.setattr(runner, "_chunk_size", lambda job, replicates: 400)
    whole = inma.run_study(STUDY, tmp_path / "whole", picture=False)
    resumed = inma.run_study(STUDY, tmp_path / "killed", picture=False)
    assert resumed.computed == whole.computed - 800
    assert resumed.paths["table"].read_bytes() == whole.paths["table"].read_bytes()
    assert sorted(os.listdir(tmp_path / "killed")) == sorted(os.listdir(tmp_path / "whole"))


@pytest.mark.slow
def test_two_processes_agree_with_one_and_only_the_first_writes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with (
        started(DISTRIBUTED, tmp_path / "first", address, 0) as first,
        started(DISTRIBUTED, tmp_path / "second", address, 1) as second,
    ):
        outputs = [process.communicate(timeout=120)[0] for process in (first, second)]
    for output in outputs:
        report = json.loads(output.splitlines()[-1])
        assert report["rows"] == inma.run_study(STUDY).rows
        assert "its seed is 3" in report["refusal"]
    assert os.listdir(tmp_path) == ["first"]
    metadata = json.loads((tmp_path / "first" / "results.json").read_text())
    assert (metadata["processes"], metadata["devices"]) == (2, 4)
