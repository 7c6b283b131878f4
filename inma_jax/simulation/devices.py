"""Spreading replicates over devices and processes, and refusing what their memory cannot hold."""

import contextlib
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from inma_jax._core.checks import is_traced
from inma_jax._numerics.philox import is_key
from inma_jax.samplers.words import (
    Shape,
)

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ALWAYS_FITS = 2**28
STREAM_INSTEAD = (
    "Use monte_carlo to apply a statistic to many fields in chunks, or simulate_to_file to write "
    "fields in tiles to a .npy file"
)


def device_count(replicates: int, *arguments: Any) -> int:
    """How many local devices to use. A trace, a mesh or a default device settles placement."""
    if jax.local_device_count() == 1:
        return 1
    chosen = jax.default_device.value is not None or not jax.sharding.get_abstract_mesh().empty
    spread = not (chosen or is_traced(arguments)) and replicates >= jax.local_device_count()
    return jax.local_device_count() if spread else 1


def split_among_devices(shape: Shape, by_rows: bool, *arguments: Any) -> tuple[int, int]:
    """Into how many parts the replicates and the rows are cut, so that each device holds one.

    JAX shards an array only in equal parts. Where there are none, one device holds it all.
    """
    devices = device_count(shape[0], *arguments)
    by_replicate = math.gcd(shape[0], devices)
    rest = devices // by_replicate
    return (by_replicate, rest) if rest == 1 or (by_rows and shape[1] % rest == 0) else (1, 1)


def on_devices(
    function: Callable[..., Any],
    static: tuple[Any, ...],
    parts: tuple[int, int],
    steps: tuple[int, int],
    *arguments: Any,
) -> Any:
    """``function(*static, *arguments)`` on each device, joined along the first two axes.

    The last argument is a start (replicate, row, column). The devices stand in a grid of shape
    `parts`, and from one to the next the start's replicate or row moves on by its step.
    """
    if parts == (1, 1):
        return function(*static, *arguments)
    # Each device gets a call of its own, and all run at once. Under `shard_map`, the loops
    # of a user's statistic would have to be written for it.
    *shared, start = arguments
    local = jax.local_devices()
    offsets = [np.array([i * steps[0], j * steps[1], 0], np.int32) for i, j in np.ndindex(parts)]
    results = [
        function(*static, *jax.device_put((*shared, start + offset), device))
        for offset, device in zip(offsets, local, strict=True)
    ]
    axes = ("replicates", "rows")[: 1 if parts[1] == 1 else 2]
    mesh = Mesh(np.array(local).reshape(parts[: len(axes)]), axes)

    def join(*shards: Array) -> Array:
        shape = tuple(n * k for n, k in zip(shards[0].shape, parts[: len(axes)], strict=False))
        return jax.make_array_from_single_device_arrays(
            (*shape, *shards[0].shape[len(axes) :]),
            NamedSharding(mesh, PartitionSpec(*axes)),
            jax.device_put(list(shards), local),
        )

    return jax.tree.map(join, *results)


def gather_processes(results: Any) -> Any:
    """Every process's results, joined along the first axis in process order."""
    from jax.experimental import multihost_utils

    def gather(x: Any) -> Any:
        if not is_key(x):
            return multihost_utils.process_allgather(x, tiled=True)
        words = gather(np.asarray(jax.random.key_data(x)))
        return jax.random.wrap_key_data(words, dtype=x.dtype)

    return jax.tree.map(gather, results)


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
