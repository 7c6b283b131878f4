"""Progress on a terminal: bars for long runs, and the one status line of a command.

JAX loads on use, since the status line is shown while it loads.
"""

import contextlib
import dataclasses
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TextIO

QUIET_SECONDS = 2.0
"""How long a command runs before it says what it is doing."""

_REDRAW_SECONDS = 0.2


@dataclasses.dataclass(eq=False)
class _Stage:
    description: str
    total: int = 0
    done: int = 0
    counting_since: tuple[float, int] | None = None
    """The time and the count at the first step, which leaves compiling out of the rate."""

    def advance(self, count: int) -> None:
        self.done += count
        self.counting_since = self.counting_since or (time.monotonic(), self.done)

    def __str__(self) -> str:
        if not self.total:
            return self.description
        text = f"{min(self.done, self.total):,} of {self.total:,} {self.description}"
        if self.counting_since and self.counting_since[1] < self.done < self.total:
            then, before = self.counting_since
            each = (time.monotonic() - then) / (self.done - before)
            text += f", about {_clock(each * (self.total - self.done))} left"
        return text


class _Line:
    """Drawn by a thread of its own, so that it goes on while the compiler holds the others."""

    def __init__(self, name: str, stream: TextIO) -> None:
        self.name, self.stream, self.started = name, stream, time.monotonic()
        self.stages: list[_Stage] = []
        self.compiling: list[str] = []
        self.lock, self.ended, self.width = threading.RLock(), threading.Event(), 0

    def keep_drawn(self) -> None:
        pause = QUIET_SECONDS
        with contextlib.suppress(OSError, ValueError):  # The terminal has gone.
            while not self.ended.wait(pause):
                stages = ": ".join(map(str, [self.name, *self.stages]))
                elapsed = _clock(time.monotonic() - self.started)
                self.draw(f"[{elapsed}] {stages}{' (compiling)' * bool(self.compiling)}")
                pause = _REDRAW_SECONDS
            self.draw("")

    def draw(self, text: str) -> None:
        # A line that wraps cannot be drawn over.
        text = text[: (os.get_terminal_size(self.stream.fileno()).columns or 80) - 1]
        with self.lock:
            if text or self.width:
                self.stream.write(f"\r{text:{self.width}}\r")
                self.stream.flush()
            self.width = len(text)


_lines: list[_Line] = []


@contextlib.contextmanager
def status_line(name: str) -> Iterator[None]:
    """On a terminal, show the time, the stage and any bar on one line of standard error."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield
        return
    line = _Line(name, sys.stderr)
    drawer = threading.Thread(target=line.keep_drawn, daemon=True)
    _lines.append(line)
    with contextlib.suppress(RuntimeError):  # Python may start no thread as it shuts down.
        drawer.start()
    try:
        yield
    finally:
        _lines.remove(line)
        line.ended.set()
        if drawer.is_alive():
            drawer.join()


@contextlib.contextmanager
def showing_compilation() -> Iterator[None]:
    """Let the status line say when JAX is compiling. This loads JAX."""
    from inma_jax._core.jax_internals import tracking_compilation

    with contextlib.ExitStack() as stack:
        for line in _lines:
            stack.enter_context(tracking_compilation(line.compiling))
        yield


@contextlib.contextmanager
def line_cleared() -> Iterator[None]:
    """Keep the status line out of the way of a message."""
    with contextlib.ExitStack() as stack:
        for line in _lines:
            stack.enter_context(line.lock)
            line.draw("")
        yield


@contextlib.contextmanager
def stage(description: str, total: int = 0) -> Iterator[Callable[[int], object]]:
    """Name a part of the work on the status line, if there is one, and yield ``advance(n)``."""
    current = _Stage(description, total)
    with contextlib.ExitStack() as stack:
        for line in _lines:
            line.stages.append(current)
            stack.callback(line.stages.remove, current)
        yield current.advance


@contextlib.contextmanager
def progress_bar(
    total: int, description: str, show: bool | None = None
) -> Iterator[Callable[[int], object]]:
    """Yield ``advance(n)``. By default the bar shows on a terminal, once a run takes a second."""
    import jax

    if _lines and show is not False:
        with stage(description, total) as advance:
            yield advance
        return
    try:
        from tqdm import tqdm
    except ImportError:
        show = False
    if show is False or jax.process_index() > 0:
        yield lambda _: None
        return
    hidden, delay = (False, 0) if show else (None, 1)
    with tqdm(
        total=total, desc=description, disable=hidden, delay=delay, leave=False, unit_scale=True
    ) as bar:
        yield bar.update


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return (
        f"{minutes}:{rest:02}" if minutes < 60 else f"{minutes // 60}:{minutes % 60:02}:{rest:02}"
    )
