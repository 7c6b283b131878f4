"""A concrete model's joint tables, built in NumPy so that nothing is compiled for them.

`traced` builds the same entries in JAX.
"""

import functools
import itertools
import math
from typing import Any

import numpy as np

from inma_jax.model.couplings import Coupling
from inma_jax.sampling.engine.alias import borrow_on_host, excess_on_host
from inma_jax.sampling.engine.joint.chain import FACTORIALS, Chain, least_kept
from inma_jax.sampling.engine.joint.layout import PACKED_BITS, JointTables, Pass, lay_out

# XLA takes an array that is aligned like this as it is, and copies any other.
_ALIGNMENT = 64


def build_on_host(chain: Chain, coupling: Coupling) -> JointTables:
    stages = (tuple(x.tolist()) for x in (chain.widths, chain.positions))
    layout = _layout(int(chain.top), int(chain.used), *stages).copy()
    passes = [Pass._make([*row[:6], row[6:]]) for row in layout.tolist() if row[2]]
    bounds = [0, *itertools.accumulate(each.rows << each.bits for each in passes)]
    # A few sizes serve all models, so that a sweep compiles little or nothing new.
    entries = aligned((max(4 ** (((bounds[-1] - 1).bit_length() + 1) // 2), 2**16), 2), np.uint32)
    for each, start, end in zip(passes, bounds, bounds[1:], strict=False):
        weights, packed = _outcomes(chain, coupling, each)
        borrowed, others = borrow_on_host(excess_on_host(weights), packed)
        entries[start:end, 0] = (borrowed * -(1 << each.bits)).astype(np.int64)
        entries[start:end, 1] = packed | others << PACKED_BITS
    layout[: len(passes), 0] = bounds[:-1]
    return JointTables(entries, layout, chain.certain)


def trimmed(tables: JointTables) -> JointTables:
    """With no more spare entries than need be, and those at 0, to be a constant of a program."""
    passes = Pass.read(tables.layout)
    used = int(np.sum(passes.rows << passes.bits))
    spare = (1 << (used - 1).bit_length()) - used
    return tables._replace(entries=np.pad(tables.entries[:used], ((0, spare), (0, 0))))


def aligned(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """An array with any contents, which `jax.device_put` need not copy to a CPU."""
    size = np.dtype(dtype).itemsize * math.prod(shape)
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.__array_interface__["data"][0] % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


@functools.lru_cache(maxsize=256)
def _layout(top: int, used: int, widths: tuple[int, ...], positions: tuple[int, ...]) -> np.ndarray:
    """Neighbouring models of a sweep mostly share it."""
    return lay_out(*map(np.array, (top, used, widths, positions)))


def _outcomes(chain: Chain, coupling: Coupling, this: Pass) -> tuple[np.ndarray, np.ndarray]:
    """The weights of a pass's rows, and flat, their packed counts. Both are 0 for padding."""
    pool: Any = np.arange(chain.top + 1, dtype=np.uint32)
    weights = np.ones(len(pool)) if this.first else (FACTORIALS * chain.commoner[0])[: len(pool)]
    packed = 0 * pool if this.first else pool
    for slot in range(0 if this.first else 1, this.length):
        chances, counts = _by_pool(chain, this.first + slot)
        drawn = counts[pool]
        weights = weights[..., None] * chances[pool]
        packed = packed[..., None] | drawn << slot * this.digit
        pool = coupling.next_pool(pool[..., None], drawn)
    if not this.first:
        listed = _listed(weights.shape)
        weights, packed = weights[listed], packed[listed]
    rows = np.zeros((this.rows, 1 << this.bits)), np.zeros((this.rows, 1 << this.bits), np.uint32)
    for whole, part in zip(rows, (weights, packed), strict=True):
        whole[:, : part.size // this.rows] = part.reshape(this.rows, -1)
    return rows[0], rows[1].ravel()


def _by_pool(chain: Chain, stage: int) -> tuple[np.ndarray, np.ndarray]:
    """By pool and kept number of rarer outcomes: the chance, and the stage's count."""
    pool, width = np.arange(chain.top + 1)[:, None], int(chain.widths[stage])
    rarer = np.arange(width)
    if slope := int(chain.slopes[stage]):
        rarer = rarer + least_kept(pool, slope, width)
    rest = np.maximum(pool - rarer, 0)
    chances = FACTORIALS[: len(pool), None] * chain.rarer[stage].take(rarer)
    chances *= chain.commoner[stage].take(rest)
    chances *= rarer <= pool
    return chances, (rest if chain.by_misses[stage] else pool - rest).astype(np.uint32)


@functools.lru_cache(maxsize=256)
def _listed(shape: tuple[int, ...]) -> np.ndarray:
    """Which outcomes of a first pass its innovation allows."""
    innovation, *rarer = np.indices(shape, sparse=True)
    return functools.reduce(np.logical_and, (k <= innovation for k in rarer), innovation >= 0)
