"""A statistic of each of many fields, in bounded memory."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core.checks import is_traced
from inma_jax._core.compilation import jit
from inma_jax._core.contexts import any_sharding, standard_promotion
from inma_jax._core.loops import block_cells, even_share
from inma_jax._core.progress import progress_bar
from inma_jax._numerics.philox import is_key, native, portable
from inma_jax.model.base import Model
from inma_jax.samplers.base import Sampler
from inma_jax.samplers.words import Shape, key_or_seed, seed_from, statistic_keys
from inma_jax.simulation.choice import Numbering
from inma_jax.simulation.devices import (
    device_count,
    gather_processes,
    on_devices,
)
from inma_jax.simulation.in_memory import (
    Request,
    require_room,
)

Statistic = Callable[[Array, Array], Any]

_BLOCKS_A_CHUNK = 4
_LARGEST_CHUNK = _LARGEST_WORKSPACE = 2**26


@standard_promotion
def monte_carlo(
    key: Array,
    model: Model,
    shape: tuple[int, int],
    statistic: Statistic,
    replicates: int,
    *,
    first: int = 0,
    progress: bool | None = None,
    burn_in: int | None = None,
    sampler: str = "auto",
) -> Any:
    """``statistic(key, field)`` for each of the fields that `simulate` would give, stacked.

    Only a chunk of fields is held at a time. The work spreads over the local devices, and over
    the processes of `jax.distributed`, which must all make the same call and all get the whole
    result. A batch of models gives the axes ``(*batch, replicates)``.

    Args:
        statistic: a JAX function of a key of its own and one field, returning any pytree of
            arrays. It is compiled once for each function object, so define it outside a loop.
        first: the number of the first replicate, to continue an earlier run.
        progress: whether to show a bar; by default, on a terminal.
        burn_in, sampler: as for `simulate`.

    >>> model = inma.INMA([[1.0, 0.5]], inma.Poisson(2.0))
    >>> means = inma.monte_carlo(jax.random.key(0), model, (30, 40), lambda _, x: x.mean(), 500)
    >>> means.shape, round(float(means.mean()), 1)
    ((500,), 3.0)
    """
    require_statistic(statistic)
    request = Request.of(key, model, shape, replicates, sampler, burn_in, first)
    results, batch = stream(request, hashable(statistic), (), progress), request.batch
    if not batch:
        return results
    return jax.tree.map(lambda x: x.reshape(*batch, replicates, *x.shape[1:]), results)


def require_statistic(statistic: Any) -> None:
    complaint = "statistic must be a function of (key, field), not"
    if not callable(statistic):
        raise ValueError(f"{complaint} {statistic!r}")
    try:
        signature = inspect.signature(statistic, follow_wrapped=False)
    except (TypeError, ValueError):  # Compiled functions may have none.
        return
    try:
        signature.bind("key", "field")
    except TypeError:
        raise ValueError(f"{complaint} {statistic!r}, which takes {signature}") from None


def hashable(function: Any) -> Statistic:
    """The function in a form that can be a static argument."""
    try:
        hash(function)
    except TypeError:
        return functools.partial(function)
    return function


@standard_promotion
def stream(
    request: Request,
    statistic: Callable[..., Any],
    extras: tuple[Any, ...],
    progress: bool | None = None,
    workspace: int = 1,
) -> Any:
    """`monte_carlo` of ``statistic(key, field, *extras)``, with no compiling for new `extras`.

    `workspace` is about how many numbers the statistic holds for one field.
    """
    key, sampler, shape, _, first, replicates = request
    seed = key_or_seed(key)
    require_room(sampler, 1, shape)
    sampler = sampler.with_tables(seed)

    traced = is_traced((seed, sampler, extras))
    processes = 1 if traced else jax.process_count()
    share = math.ceil(replicates / processes)
    devices = device_count(share, seed, sampler, extras)
    batch, each = _chunk_sizes(math.ceil(share / devices), math.prod(shape), workspace)
    firsts = np.arange(0, share, each * devices) + first
    if processes > 1:
        firsts += share * jax.process_index()
    starts = np.outer(firsts, [1, 0, 0]).astype(np.int32)

    def chunk(start: Any) -> Any:
        static = (each, *shape), statistic, batch
        arguments = sampler, extras, seed, start
        return on_devices(_chunk, static, (devices, 1), (each, 0), *arguments)

    if traced:
        return jax.tree.map(lambda x: _merge_leading(x)[:replicates], lax.map(chunk, starts))
    parts = []
    with progress_bar(len(starts) * each * devices * processes, "fields", progress) as advance:
        for start in starts:
            parts.append(chunk(start))
            # Fetching the one before lets this chunk's statistic run while the next is drawn.
            parts[-2:-1] = jax.tree.map(_to_host, parts[-2:-1])
            advance(each * devices * processes)
    parts[-1] = jax.tree.map(_to_host, parts[-1])
    results = jax.tree.map(lambda *xs: _join(xs)[:share], *parts)
    parts.clear()
    if processes > 1:
        results = gather_processes(results)
    return jax.tree.map(lambda x: jax.device_put(x[:replicates]), results)


def _chunk_sizes(replicates: int, cells: int, workspace: int = 1) -> tuple[int, int]:
    """The fields that the statistic takes at once, and the multiple of that drawn at once."""
    most = min(_BLOCKS_A_CHUNK * block_cells(), _LARGEST_CHUNK)
    each = even_share(replicates, most // cells)
    batch = even_share(each, min(block_cells() // cells, _LARGEST_WORKSPACE // workspace))
    return batch, batch * math.ceil(each / batch)


def _chunk(
    shape: Shape,
    statistic: Callable[..., Any],
    batch: int,
    sampler: Sampler,
    extras: tuple[Any, ...],
    seed: Array,
    start: Array,
) -> Any:
    # Compiled apart, so that a new statistic does not compile the sampler again.
    fields = sampler.counts(shape, seed, start)
    return _apply(
        statistic, batch, extras, getattr(sampler, "numbering", None), seed, start, fields
    )


@jit(static_argnums=(0, 1))
@any_sharding
def _apply(
    statistic: Callable[..., Any],
    batch: int,
    extras: tuple[Any, ...],
    numbering: Numbering | None,
    seed: Array,
    start: Array,
    fields: Array,
) -> Any:
    seed = seed_from(seed) if is_key(seed) else seed
    rows = start[0] + lax.iota(jnp.int32, len(fields))
    if numbering is None:
        keys = portable(statistic_keys(seed, rows))
    else:
        keys = portable(jax.vmap(lambda row: statistic_keys(*numbering.place(seed, row)[1:]))(rows))
    batches = jax.tree.map(lambda x: x.reshape(-1, batch, *x.shape[1:]), (keys, fields))
    results = lax.map(jax.vmap(lambda member: statistic(*member, *extras)), batches)
    return jax.tree.map(lambda x: native(_merge_leading(x)), results)


def _merge_leading(x: Array) -> Array:
    return x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])


def _to_host(x: Any) -> Any:
    if is_traced(x):
        return x
    if is_key(x):  # By way of the host, so that it is no longer bound to its devices.
        return jax.random.wrap_key_data(_to_host(jax.random.key_data(x)), dtype=x.dtype)
    return np.asarray(x)


def _join(parts: tuple[Any, ...]) -> Any:
    return np.concatenate(parts) if isinstance(parts[0], np.ndarray) else jnp.concatenate(parts)
