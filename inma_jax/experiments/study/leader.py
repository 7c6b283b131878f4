"""Letting process 0 alone touch the files, while all processes keep in step."""

import contextlib
import json
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from inma_jax.sampling.engine.devices import gather_processes


def from_leader(action: Callable[[], Any]) -> Any:
    """Run `action` in process 0, and give every process its JSON result or its error."""
    if jax.process_count() == 1:
        return action()
    if jax.process_index() > 0:
        outcome = json.loads(_broadcast(b""))
        if "error" in outcome:
            raise ValueError(f"process 0 stopped: {outcome['error']}")
        return outcome["result"]
    try:
        result = action()
    except Exception as error:
        _broadcast(json.dumps({"error": str(error)}).encode())
        raise
    _broadcast(json.dumps({"result": result}).encode())
    return result


@contextlib.contextmanager
def failing_together() -> Iterator[None]:
    """If the block raises in any process, raise in all, so that none is left waiting."""
    try:
        yield
    except Exception:
        _failed_processes(True)
        raise
    if failed := _failed_processes(False):
        raise ValueError(f"process {failed[0]} could not start the study; its own error says why")


def _failed_processes(this_one: bool) -> list[int]:
    if jax.process_count() == 1:
        return []
    return np.flatnonzero(gather_processes(np.array([this_one], np.int32))).tolist()


def require_agreement(digest: bytes) -> None:
    """Raise in every process unless all were given the same study."""
    if jax.process_count() > 1:
        digests = gather_processes(np.frombuffer(digest, np.uint8)[None])
        if np.any(digests != digests[:1]):
            raise ValueError("the processes differ in their study, version or precision")


def _broadcast(message: bytes) -> bytes:
    # Gathered, as `broadcast_one_to_all` can hang where a process has several CPU devices.
    length = int(gather_processes(np.array([len(message)], np.int32))[0])
    # Each new size compiles anew, so there are few of them.
    size = max(1024, 1 << length.bit_length())
    return gather_processes(np.frombuffer(message.ljust(size), np.uint8)).tobytes()[:length]
