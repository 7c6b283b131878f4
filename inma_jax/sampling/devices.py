"""Spreading replicates over the local devices and over processes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from inma_jax.model.checks import is_traced

_AXIS = "replicates"


def device_count(replicates: int, *arguments: Any) -> int:
    """How many local devices to use. Inside a trace, placement is the caller's to choose."""
    spread = not is_traced(arguments) and replicates >= jax.local_device_count()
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
    mesh = Mesh(np.array(jax.local_devices()), (_AXIS,))
    arguments = jax.device_put(arguments, NamedSharding(mesh, PartitionSpec()))
    return _sharded(function, static, mesh, each, *arguments)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _sharded(
    function: Callable[..., Any], static: tuple[Any, ...], mesh: Mesh, each: int, *arguments: Any
) -> Any:
    def local(*arguments: Any) -> Any:
        start: Array = arguments[-1].at[0].add(each * jax.lax.axis_index(_AXIS).astype(jnp.int32))
        return function(*static, *arguments[:-1], start)

    return jax.shard_map(
        local, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec(_AXIS), check_vma=False
    )(*arguments)


def gather_processes(results: Any) -> Any:
    """Every process's results, joined along the first axis in process order."""
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(results, tiled=True)
