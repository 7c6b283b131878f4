"""Spreading replicates over the local devices and over processes."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from inma_jax._core.checks import is_traced
from inma_jax.sampling.engine.philox import is_key


def device_count(replicates: int, *arguments: Any) -> int:
    """How many local devices to use. A trace, a mesh or a default device settles placement."""
    chosen = jax.default_device.value is not None or not jax.sharding.get_abstract_mesh().empty
    spread = not (chosen or is_traced(arguments)) and replicates >= jax.local_device_count()
    return jax.local_device_count() if spread else 1


def on_devices(
    function: Callable[..., Any], static: tuple[Any, ...], devices: int, each: int, *arguments: Any
) -> Any:
    """``function(*static, *arguments)`` on each device, joined along the first axis.

    The last argument is a start (replicate, row, column), which moves on by `each` replicates
    from one device to the next.
    """
    if devices == 1:
        return function(*static, *arguments)
    # Each device gets a call of its own, and all run at once. Under `shard_map`, the loops
    # of a user's statistic would have to be written for it.
    *shared, start = arguments
    local = jax.local_devices()
    parts = [
        function(
            *static,
            *jax.device_put((*shared, start + np.array([i * each, 0, 0], np.int32)), device),
        )
        for i, device in enumerate(local)
    ]
    sharding = NamedSharding(Mesh(np.array(local), ("replicates",)), PartitionSpec("replicates"))

    def join(*shards: Array) -> Array:
        shape = (each * devices, *shards[0].shape[1:])
        placed = jax.device_put(list(shards), local)
        return jax.make_array_from_single_device_arrays(shape, sharding, placed)

    return jax.tree.map(join, *parts)


def gather_processes(results: Any) -> Any:
    """Every process's results, joined along the first axis in process order."""
    from jax.experimental import multihost_utils

    def gather(x: Any) -> Any:
        if not is_key(x):
            return multihost_utils.process_allgather(x, tiled=True)
        words = gather(np.asarray(jax.random.key_data(x)))
        return jax.random.wrap_key_data(words, dtype=x.dtype)

    return jax.tree.map(gather, results)
