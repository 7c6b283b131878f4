"""Joining the processes of a cluster, and leaving them without a wait when one fails."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator

import jax
import numpy as np

from inma_jax.sampling.engine.devices import gather_processes

_SECONDS_TO_LEAVE_TOGETHER = 5


@contextlib.contextmanager
def in_cluster() -> Iterator[None]:
    """Join the cluster that JAX detects, for as long as this process lives."""
    _join()
    if jax.process_count() == 1:
        yield
        return
    try:
        # Gloo greets on standard output at the first exchange, which would spoil ``--json``.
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
