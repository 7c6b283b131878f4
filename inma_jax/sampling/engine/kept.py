"""Keeping what follows from a concrete model between calls, in a cache of bounded size."""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

Result = TypeVar("Result")

MOST_BYTES = 2**28
# Counting this much for each entry bounds their number too.
_LEAST_BYTES = 2**18


def _size(value: Any) -> int:
    return max(sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(value)), _LEAST_BYTES)


_LOCK = threading.Lock()


@functools.cache
def cache() -> Any:
    import cachetools

    return cachetools.LRUCache(MOST_BYTES, _size)


def kept(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function` of a model and of hashable values, which runs once while its result is in use."""

    @functools.wraps(function)
    def remembering(*arguments: Any) -> Result:
        key = _key(function, *arguments)
        with _LOCK:
            result = cache().get(key)
        if result is None:
            result = function(*arguments)
            if _size(result) <= MOST_BYTES:
                with _LOCK:
                    cache()[key] = result
        return result

    return remembering


def _key(function: Callable[..., Any], model: Any, *rest: Hashable) -> Hashable:
    leaves, structure = jax.tree.flatten(model)
    arrays = map(np.asarray, leaves)
    return function, structure, *((x.dtype, x.shape, x.tobytes()) for x in arrays), *rest
