"""Spreading replicates over the local devices and over processes."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from inma_jax._core.checks import is_traced
from inma_jax._numerics.philox import is_key
from inma_jax.sampling.engine.blocks import Shape


def device_count(replicates: int, *arguments: Any) -> int:
    """How many local devices to use. A trace, a mesh or a default device settles placement."""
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
