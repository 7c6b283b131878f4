"""Progress bars for long runs."""

import contextlib
from collections.abc import Callable, Iterator

import jax


@contextlib.contextmanager
def progress_bar(
    total: int, description: str, show: bool | None = None
) -> Iterator[Callable[[int], object]]:
    """Yield ``advance(n)``. By default the bar shows on a terminal, once a run takes a second."""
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
