"""Sharing calls of a compiled program among a CPU's cores."""

import collections
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")


def on_every_core(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`function` of each item. The caller takes items too, so it never waits for a busy pool."""
    waiting = collections.deque(enumerate(items))
    results: list[Any] = [None] * len(items)
    x64, device = jax.enable_x64.value, jax.default_device.value

    def work() -> None:
        try:
            with jax.enable_x64(x64), jax.default_device(device):  # Each thread has its own.
                while (next_item := _take(waiting)) is not None:
                    results[next_item[0]] = function(next_item[1])
        finally:
            waiting.clear()  # After an error or an interrupt, the others stop too.

    helpers = [_pool(os.getpid()).submit(work) for _ in range(min(_helpers(), len(items) - 1))]
    try:
        work()
    finally:
        started = [helper for helper in helpers if not helper.cancel()]
    for helper in started:
        helper.result()
    return results


def _take(waiting: collections.deque[Item]) -> Item | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(_helpers(), "inma")


def _helpers() -> int:
    """With the caller, one more than the cores: it works while another waits its turn in Python."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
