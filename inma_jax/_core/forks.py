"""JAX's threads do not survive a fork, and a child that needs them waits for ever."""

import os

_starter: int | None = None


def note_start() -> None:
    """Call this where JAX is sure to have started its threads, or is about to."""
    global _starter
    _starter = _starter or os.getpid()


def refuse_after_fork() -> None:
    if _starter not in (None, os.getpid()):
        raise RuntimeError(
            "this process was forked after JAX had started, and would hang. Start processes with "
            "multiprocessing.get_context('spawn'), or use threads"
        )
