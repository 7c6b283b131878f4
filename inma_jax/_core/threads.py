"""Working in other threads as the caller's own would, and in the caller's where there are none.

A trace and a mesh do not pass to another thread, so work under either must stay with its caller.
"""

import collections
import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")
Start = Callable[..., Future[Any]]

# Every option that `with jax.NAME(value)` sets for one thread. The guard names its own thread.
_OPTIONS = [
    option
    for name, option in vars(jax).items()
    if isinstance(option, type(jax.enable_x64)) and name != "thread_guard"
]


def on_every_core(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`function` of each item. The caller takes items too, so it never waits for a busy pool."""
    waiting = collections.deque(enumerate(items))
    results: list[Any] = [None] * len(items)

    def work() -> None:
        try:
            while (next_item := _take(waiting)) is not None:
                results[next_item[0]] = function(next_item[1])
        finally:
            waiting.clear()  # After an error or an interrupt, the others stop too.

    count = min(_helpers(), len(items) - 1)
    helpers = [_start(_shared_pool(os.getpid()), work) for _ in range(count)]
    try:
        work()
    finally:
        started = [helper for helper in helpers if not helper.cancel()]
    for helper in started:
        helper.result()
    return results


@contextlib.contextmanager
def in_threads(count: int) -> Iterator[Start]:
    """Yield ``start(function, *arguments)``. Calls that have not begun by the end are dropped."""
    pool = _new_pool(count)
    try:
        yield functools.partial(_start, pool)
    finally:
        if pool:
            pool.shutdown(cancel_futures=True)


def _start(pool: Executor | None, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    settings = _settings()

    def call() -> Any:
        with settings():
            return function(*arguments)

    if pool:
        # Python's pools refuse work once the main thread has ended.
        with contextlib.suppress(RuntimeError):
            return pool.submit(contextvars.copy_context().run, call)
    done: Future[Any] = Future()
    done.set_result(function(*arguments))
    return done


def _settings() -> Callable[[], contextlib.AbstractContextManager[None]]:
    """A context that gives any thread the JAX settings that this one has now."""
    values = [option.value for option in _OPTIONS]
    without_jit = jax.config.jax_disable_jit  # type: ignore[attr-defined]

    @contextlib.contextmanager
    def applied() -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for option, value in zip(_OPTIONS, values, strict=True):
                if option.value != value:
                    stack.enter_context(option(value))
            stack.enter_context(jax.disable_jit(without_jit))
            yield

    return applied


def _take(waiting: collections.deque[Item]) -> Item | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def _new_pool(threads: int) -> Executor | None:
    try:
        from concurrent.futures import ThreadPoolExecutor
    except RuntimeError:  # It cannot even be loaded once the main thread has ended.
        return None
    return ThreadPoolExecutor(threads, "inma")


@functools.cache
def _shared_pool(process: int) -> Executor | None:
    """One for each process, since threads do not survive a fork."""
    return _new_pool(_helpers())


def _helpers() -> int:
    """With the caller, one more than the cores: it works while another waits its turn in Python."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
