"""Fields written straight to a ``.npy`` file, a tile at a time."""

import itertools
import math
import os
import shutil
from typing import BinaryIO

import numpy as np
from jax import Array

from inma_jax._core.atomic import atomic_path
from inma_jax._core.contexts import standard_promotion
from inma_jax._core.loops import even_share
from inma_jax._core.progress import progress_bar
from inma_jax.model.base import Model
from inma_jax.samplers.words import WORDS_PER_COUNTER, Shape, key_or_seed
from inma_jax.simulation.in_memory import (
    Request,
    require_room,
)

_TILE_CELLS = 2**23
_DTYPE = np.dtype("<i4")


@standard_promotion
def simulate_to_file(
    key: Array,
    model: Model,
    shape: tuple[int, int],
    path: str | os.PathLike[str],
    replicates: int | None = None,
    *,
    burn_in: int | None = None,
    progress: bool | None = None,
    sampler: str = "auto",
) -> None:
    """Write what `simulate` would return to a ``.npy`` file, however large it is.

    The file appears whole or not at all. Read it with ``np.load(path, mmap_mode="r")``. An INAR
    field cannot be tiled, so each one must fit in memory.
    """
    each = 1 if replicates is None else replicates
    key, chosen, shape, batch, _, fields = Request.of(key, model, shape, each, sampler, burn_in)
    seed, whole = key_or_seed(key), (fields, *shape)
    if chosen.margin is None:
        require_room(chosen, 1, shape, "An INAR field cannot be tiled, so choose a smaller shape")
        tile = (even_share(whole[0], _TILE_CELLS // math.prod(shape)), *shape)
    else:
        tile = _tile_shape(whole)
    chosen = chosen.with_tables(seed)
    size = math.prod(whole) * _DTYPE.itemsize
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        if size > (free := shutil.disk_usage(scratch).free):
            raise ValueError(
                f"{path} would take {size / 2**30:,.1f} GiB, and its disk has {free / 2**30:,.1f} "
                "GiB free; write fewer or smaller fields, or to another disk"
            )
        stored = *batch, *[int(each)] * (replicates is not None), *shape
        header = {"descr": _DTYPE.str, "fortran_order": False, "shape": stored}
        np.lib.format.write_array_header_1_0(file, header)
        data_start = file.tell()
        with progress_bar(math.prod(whole), "cells", progress) as advance:
            for start in itertools.product(*map(range, (0, 0, 0), whole, tile)):
                corner = np.array(start, np.int32)
                counts = np.asarray(chosen.counts(tile, seed, corner))
                counts = counts[tuple(slice(n - at) for n, at in zip(whole, start, strict=True))]
                _write_tile(file, data_start, whole, start, counts)
                advance(counts.size)


def _tile_shape(whole: Shape) -> Shape:
    replicates, rows, columns = whole
    width = even_share(columns, _TILE_CELLS // min(rows, 64))
    if width < columns:
        width += -width % WORDS_PER_COUNTER
    height = even_share(rows, _TILE_CELLS // width)
    return even_share(replicates, _TILE_CELLS // (rows * columns)), height, width


def _write_tile(
    file: BinaryIO, data_start: int, whole: Shape, start: tuple[int, ...], counts: np.ndarray
) -> None:
    # Plain writes, because the pages of a memory map would count as the process's memory.
    runs = counts.reshape(1, -1) if counts.shape[2] == whole[2] else counts[0]
    first = (start[0] * whole[1] + start[1]) * whole[2] + start[2]
    for row, run in enumerate(runs):
        file.seek(data_start + (first + row * whole[2]) * _DTYPE.itemsize)
        file.write(np.ascontiguousarray(run, _DTYPE).data)
