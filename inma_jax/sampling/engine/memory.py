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


def require_memory(
    cells: int, request: str, advice: str = STREAM_INSTEAD, devices: int = 1
) -> None:
    """Raise unless each of `devices` can hold that many int32 cells, and as much to work in."""
    needed = 2 * 4 * cells
    if needed * devices > _ALWAYS_FITS and needed > (available := _capacity(devices)):
        each = f" on each of {devices} devices" if devices > 1 else ""
        raise ValueError(
            f"{request} needs about {needed / 2**30:,.1f} GiB{each}, and there are "
            f"{available / 2**30:,.1f} GiB. {advice}"
        )


def _capacity(devices: int) -> float:
    """The memory of the smallest device in use. A CPU's devices share the host's."""
    chosen = jax.default_device.value
    if devices > 1 or chosen is None:
        in_use = jax.local_devices()[:devices]
    else:
        in_use = jax.local_devices(backend=chosen)[:1] if isinstance(chosen, str) else [chosen]
    least = min((device.memory_stats() or {}).get("bytes_limit", 0) for device in in_use)
    return least or _host_memory() / devices


def _host_memory() -> float:
    known = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        known.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            known.append(int(Path(path).read_text()))
    return min(known)
