"""Working in other threads as the caller's own would, and in the caller's where there are none.

A trace and a mesh do not pass to another thread, so work under either must stay with its caller.
No thread survives a fork, so a child that needs JAX's would wait for ever, and is refused.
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

from inma_jax._core.jax_internals import THREAD_OPTIONS, is_jit_disabled, is_tracer, is_tracing

Item = TypeVar("Item")
Result = TypeVar("Result")
Start = Callable[..., Future[Any]]

_process_of_jax: int | None = None


def on_every_core(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`function` of each item. The caller takes items too, so it never waits for a busy pool."""
    if len(items) == 1:
        return [function(items[0])]
    waiting = collections.deque(enumerate(items))
    results: list[Any] = [None] * len(items)

    def work() -> None:
        try:
            while (next_item := _take(waiting)) is not None:
                results[next_item[0]] = function(next_item[1])
        finally:
            waiting.clear()  # After an error or an interrupt, the others stop too.

    count = min(core_count(), len(items) - 1)
    helpers = [_start(_shared_pool(os.getpid()), work) for _ in range(count)]
    try:
        work()
    finally:
        started = [helper for helper in helpers if not helper.cancel()]
    for helper in started:
        helper.result()
    return results


def is_loose_on_a_cpu(tree: Any) -> bool:
    """Whether work on these arrays may go to other threads: no trace, mesh or device binds it."""
    if is_tracing() or not jax.sharding.get_abstract_mesh().empty:
        return False
    device = jax.default_device.value or jax.default_backend()
    leaves = jax.tree_util.tree_leaves(tree)
    is_bound = any(is_tracer(x) or getattr(x, "committed", False) for x in leaves)
    return getattr(device, "platform", device) == "cpu" and not is_bound


@contextlib.contextmanager
def in_threads(count: int) -> Iterator[Start]:
    """Yield ``start(function, *arguments)``. Calls that have not begun by the end are dropped."""
    pool = _new_pool(count)
    try:
        yield functools.partial(_start, pool)
    finally:
        if pool:
            pool.shutdown(cancel_futures=True)


def note_jax_started() -> None:
    """Call this where JAX is sure to have started its threads, or is about to."""
    global _process_of_jax
    _process_of_jax = _process_of_jax or os.getpid()


def refuse_after_fork() -> None:
    if _process_of_jax not in (None, os.getpid()):
        raise RuntimeError(
            "this process was forked after JAX had started, and would hang. Start processes with "
            "multiprocessing.get_context('spawn'), or use threads"
        )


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
    values = [option.value for option in THREAD_OPTIONS]
    without_jit = is_jit_disabled()

    @contextlib.contextmanager
    def applied() -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for option, value in zip(THREAD_OPTIONS, values, strict=True):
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
    """One for each process, since threads do not survive a fork.

    With the caller it has one more than the cores: one works while another waits for Python.
    """
    return _new_pool(core_count())


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
