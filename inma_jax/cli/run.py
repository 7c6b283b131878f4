"""``inma run``: a study from a TOML file, in one process or in those of a cluster."""

import contextlib
import os
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from inma_jax import __version__
from inma_jax.cli.output import Output, prose
from inma_jax.experiments.runner import SAMPLER, run_study
from inma_jax.simulation.devices import gather_processes

_SECONDS_TO_LEAVE_TOGETHER = 5


def run_study_file(arguments: Namespace) -> Output:
    with _in_cluster() if arguments.distributed else contextlib.nullcontext():
        result = run_study(
            arguments.study,
            arguments.out,
            seed=arguments.seed,
            picture=not arguments.no_picture,
            prune=arguments.prune,
        )
    paths = {name: str(path) for name, path in result.paths.items()}
    work = f"Ran {result.computed:,} replicates" if result.computed else "Nothing was left to run"
    output = Output()
    output.add(
        f"{work}. The table has {len(result.rows):,} rows.",
        *(f"  {name:10}{path}" for name, path in paths.items()),
        *_note_on_versions(result.metadata),
        paths=paths,
        computed=result.computed,
        metadata=result.metadata,
        rows=result.rows,
    )
    return output


def _note_on_versions(metadata: dict[str, Any]) -> list[str]:
    environments = [*metadata["other_environments"], metadata]
    versions = dict.fromkeys(each["versions"]["inma_jax"] for each in environments)
    samplers = {each.get("sampler", 1) for each in environments}
    notes = []
    if list(versions) != [__version__]:
        notes.append(f"The work was done by inma {' and '.join(versions)}.")
    if samplers != {SAMPLER}:
        notes.append(
            f"{'Some' if SAMPLER in samplers else 'All'} of the fields came from another sampler, "
            "which draws from the same law. So the figures hold, but a new run with this seed "
            "would agree with them only within their Monte Carlo error."
        )
    advice = f"To redo it all with {__version__}, choose another output with --out."
    return [prose(" ".join([*notes, advice]))] if notes else []


@contextlib.contextmanager
def _in_cluster() -> Iterator[None]:
    """Join the cluster that JAX detects, for as long as this process lives."""
    _join()
    if jax.process_count() == 1:
        yield
        return
    try:
        # Gloo greets on standard output as each device connects, which would spoil ``--json``.
        with _output_dropped():
            gather_processes(np.zeros(1, np.int32))
            yield
    except BaseException as error:
        # JAX waits five minutes at exit for the others, which may be waiting for this one.
        status = 130 if isinstance(error, KeyboardInterrupt) else 1
        timer = threading.Timer(_SECONDS_TO_LEAVE_TOGETHER, os._exit, [status])
        timer.daemon = True
        timer.start()
        if isinstance(error, RuntimeError | ValueError) and "Gloo" in str(error):
            raise OSError(
                "another process has stopped, or cannot be reached. The finished work is saved: "
                "run the same command again"
            ) from None
        raise


def _join() -> None:
    on_termination = signal.getsignal(signal.SIGTERM)
    try:
        jax.distributed.initialize()
    except (ValueError, RuntimeError) as error:
        raise ValueError(
            f"JAX could not join a cluster ({error}). Start each process with srun or mpirun, or "
            "leave out --distributed"
        ) from None
    # JAX takes SIGTERM as a notice and runs on. A study saves as it goes, so it can just stop.
    if on_termination is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, on_termination)


@contextlib.contextmanager
def _output_dropped() -> Iterator[None]:
    """For what compiled code writes, too."""
    sys.stdout.flush()
    saved = os.dup(1)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
