"""A study in real processes: one that is killed, and two on 127.0.0.1 as Slurm would start them."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time

import pytest

import inma_jax as inma
from inma_jax.experiments import runner

pytestmark = pytest.mark.slow

# An odd number of replicates, which the processes cannot share evenly.
STUDY = """
seed = 3
replicates = 1601
shapes = [[8, 11]]
tests = ["moran", "tau_hat"]

[[models]]
beta = [[1, "b"]]
innovations = { law = "poisson", mean = 1 }
sweep = { b = [0.2, 0.6] }
"""

# Stops for good inside its third save, with the new tally written but not yet committed.
STALLING = """
import sqlite3, sys, time
from inma_jax.experiments import runner

runner._chunk_size = lambda job, replicates: 400
connect, commits = sqlite3.connect, []

class Stalling(sqlite3.Connection):
    def __exit__(self, *error):
        commits.append(1)
        if len(commits) == 4:
            print("stalled", flush=True)
            time.sleep(600)
        return super().__exit__(*error)

sqlite3.connect = lambda *args, **options: connect(*args, **options, factory=Stalling)
runner.run_study(*sys.argv[1:])
"""

COMMAND = """
import sys
from inma_jax.cli import main

words = ["run", sys.argv[1], "--out", sys.argv[2], "--no-picture", "--json"]
sys.exit(main([*words, "--distributed"]) or main([*words, "--seed", "4"]))
"""
"""If the study succeeds, another tries to take its files."""


@contextlib.contextmanager
def started(script, *arguments, **environment):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("OMPI_")}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    environment = inherited | {"JAX_PLATFORMS": "cpu", **environment}
    with subprocess.Popen(command, env=environment, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def cluster(*studies, devices=1):
    """One process for each study file, told to write in a folder beside it named by its rank."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    shared = {
        "JAX_NUM_CPU_DEVICES": str(devices),
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "JAX_COORDINATOR_ADDRESS": address,
        "JAX_COORDINATOR_BIND_ADDRESS": address,
        "SLURM_JOB_ID": "1",
        "SLURM_STEP_NODELIST": "127.0.0.1",
        "SLURM_NTASKS": str(len(studies)),
    }
    with contextlib.ExitStack() as stack:
        processes = []
        for rank, study in enumerate(studies):
            own = shared | {"SLURM_PROCID": str(rank), "SLURM_LOCALID": str(rank)}
            process = started(COMMAND, study, study.parent / str(rank), **own)
            processes.append(stack.enter_context(process))
        yield processes


@pytest.fixture
def study(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(STUDY)
    return path


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_killed_study_resumes_inside_a_setting(study, tmp_path, monkeypatch):
    # One test, so that a save holds 400 replicates, and one size of chunk.
    study.write_text(STUDY.replace(', "tau_hat"', "").replace("1601", "1600"))
    with started(STALLING, study, tmp_path / "killed") as process:
        assert process.stdout.readline() == "stalled\n"
        with pytest.raises(ValueError, match="another run"):
            inma.run_study(study, tmp_path / "killed")
        process.send_signal(signal.SIGKILL)
        assert process.wait() == -signal.SIGKILL
    assert not (tmp_path / "killed" / "study.csv").exists()
    (tmp_path / "killed" / ".study.csv.0123abcd.part").write_text("half a table")

    monkeypatch.setattr(runner, "_chunk_size", lambda job, replicates: 400)
    whole = inma.run_study(study, tmp_path / "whole", picture=False)
    resumed = inma.run_study(study, tmp_path / "killed", picture=False)
    assert resumed.computed == whole.computed - 800
    assert resumed.paths["table"].read_bytes() == whole.paths["table"].read_bytes()
    assert sorted(os.listdir(tmp_path / "killed")) == sorted(os.listdir(tmp_path / "whole"))


def test_two_processes_agree_with_one_and_only_the_first_writes(study, tmp_path):
    with cluster(study, study, devices=2) as processes:
        printed = [process.communicate(timeout=180) for process in processes]
    assert sorted(os.listdir(tmp_path)) == ["0", "study.toml"]
    alone = inma.run_study(study, tmp_path / "alone", picture=False)
    assert (tmp_path / "0" / "study.csv").read_bytes() == alone.paths["table"].read_bytes()
    for output, errors in printed:
        report = json.loads(output)  # So nothing else was printed.
        assert report["rows"] == alone.rows
        assert (report["metadata"]["processes"], report["metadata"]["devices"]) == (2, 4)
        assert "its seed is 3" in errors
    assert [process.returncode for process in processes] == [1, 1]


def test_a_study_that_one_process_cannot_read_stops_both(study, tmp_path):
    with cluster(study, tmp_path / "absent.toml") as processes:
        first, second = (process.communicate(timeout=60)[1] for process in processes)
    assert [process.returncode for process in processes] == [1, 1]
    assert "process 1 could not start the study" in first
    assert "absent.toml" in second


def test_a_terminated_process_ends_and_the_other_does_not_wait_for_it(study):
    study.write_text(STUDY.replace("1601", "2000000000"))
    with cluster(study, study) as (first, second):
        deadline = time.monotonic() + 60
        while not (study.parent / "0" / "study.progress").exists():
            assert first.poll() is None and time.monotonic() < deadline
            time.sleep(0.1)
        second.terminate()
        assert second.wait(timeout=10) == -signal.SIGTERM
        assert "another process has stopped" in first.communicate(timeout=60)[1]
        assert first.returncode == 1
