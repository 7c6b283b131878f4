"""``inma run --distributed`` in two processes on 127.0.0.1, started as Slurm would start them."""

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


@contextlib.contextmanager
def cluster(*studies):
    """One process for each study file."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    shared = {name: value for name, value in os.environ.items() if not name.startswith("OMPI_")} | {
        "JAX_PLATFORMS": "cpu",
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
            process = subprocess.Popen(
                [
                    sys.executable,
                    "-m",
                    "inma_jax",
                    "run",
                    study,
                    "--distributed",
                    "--no-picture",
                    "--json",
                ],
                env=shared | {"SLURM_PROCID": str(rank), "SLURM_LOCALID": str(rank)},
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
            )
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        yield processes


@pytest.fixture
def study(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(STUDY)
    return path


def test_two_processes_write_the_table_of_one_and_print_only_json(study, tmp_path):
    with cluster(study, study) as processes:
        printed = [json.loads(process.communicate(timeout=120)[0]) for process in processes]
    assert [process.returncode for process in processes] == [0, 0]
    alone = inma.run_study(study, tmp_path / "alone", picture=False)
    assert study.with_suffix(".csv").read_bytes() == alone.paths["table"].read_bytes()
    for report in printed:
        assert report["rows"] == alone.rows
        assert report["metadata"]["processes"] == 2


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
        while not study.with_suffix(".progress").exists():
            assert first.poll() is None and time.monotonic() < deadline
            time.sleep(0.1)
        second.terminate()
        assert second.wait(timeout=10) == -signal.SIGTERM
        assert "another process has stopped" in first.communicate(timeout=60)[1]
        assert first.returncode == 1
