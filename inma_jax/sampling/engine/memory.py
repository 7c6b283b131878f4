"""Refusing a request that cannot fit, before it takes the machine down."""

import contextlib
import math
import os
from pathlib import Path

import jax

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ALWAYS_FITS = 2**28
STREAM_INSTEAD = (
    "Use monte_carlo to apply a statistic to many fields in chunks, or simulate_to_file to write "
    "fields in tiles to a .npy file"
)


def require_memory(cells: int, request: str, advice: str = STREAM_INSTEAD) -> None:
    """Raise if that many int32 cells, and as much again to work in, cannot be held."""
    needed = 2 * 4 * cells
    if needed > _ALWAYS_FITS and needed > (available := _capacity()):
        raise ValueError(
            f"{request} needs about {needed / 2**30:,.1f} GiB, and there are "
            f"{available / 2**30:,.1f} GiB. {advice}"
        )


def _capacity() -> float:
    limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in jax.local_devices()]
    if all(limits):
        return sum(limits)
    known = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        known.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            known.append(int(Path(path).read_text()))
    return min(known)
