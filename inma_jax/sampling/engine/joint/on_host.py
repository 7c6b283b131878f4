"""A concrete model's joint tables, built in NumPy so that nothing is compiled for them.

`traced` builds the same entries in JAX.
"""

import functools

import numpy as np

from inma_jax.model.couplings import Coupling
from inma_jax.sampling.engine.alias import build_rows_on_host
from inma_jax.sampling.engine.joint.chain import FACTORIALS, Chain
from inma_jax.sampling.engine.joint.layout import (
    PACKED_BITS,
    JointTables,
    Pass,
    lay_out,
)

# XLA takes an array that is aligned like this as it is, and copies any other.
_ALIGNMENT = 64


def build_on_host(chain: Chain, coupling: Coupling) -> JointTables:
    stages = (tuple(x.tolist()) for x in (chain.widths, chain.positions))
    layout = _layout(int(chain.top), int(chain.used), *stages).copy()
    passes = [Pass._make([*row[:6], row[6:]]) for row in layout.tolist() if row[2]]
    sizes = [each.rows << each.bits for each in passes]
    bounds = np.cumsum([0, *sizes]).tolist()
    weights, packed = np.zeros(bounds[-1]), np.zeros(bounds[-1], np.uint32)
    chances, counts = _by_pool(chain)
    for each, start, end in zip(passes, bounds, bounds[1:], strict=False):
        outcomes = _outcomes(chain, coupling, each, chances, counts)
        for whole, part in zip((weights, packed), outcomes, strict=True):
            whole[start:end].reshape(each.rows, -1)[:, : part.shape[1]] = part

    bits = np.repeat([each.bits for each in passes], [each.rows for each in passes])
    aliases, others = build_rows_on_host(weights, bits)
    packed |= packed[others] << PACKED_BITS
    # A few sizes serve all models, so that a sweep compiles little or nothing new.
    entries = aligned((max(4 ** (((bounds[-1] - 1).bit_length() + 1) // 2), 2**16), 2), np.uint32)
    entries[: bounds[-1], 0], entries[: bounds[-1], 1] = aliases, packed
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
    size = np.dtype(dtype).itemsize * int(np.prod(shape))
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


@functools.lru_cache(maxsize=256)
def _layout(top: int, used: int, widths: tuple[int, ...], positions: tuple[int, ...]) -> np.ndarray:
    """Neighbouring models of a sweep mostly share it."""
    return lay_out(*map(np.array, (top, used, widths, positions)))


def _by_pool(chain: Chain) -> tuple[np.ndarray, np.ndarray]:
    """By stage, pool and number of rarer outcomes: the chance, and the stage's count."""
    pool, rarer = np.arange(chain.top + 1)[:, None], np.arange(chain.widths.max())
    rest = np.maximum(pool - rarer, 0)
    chances = FACTORIALS[pool] * chain.rarer[: chain.used, None, : len(rarer)]
    chances = chances * chain.commoner[: chain.used, rest] * (rarer <= pool)
    counts = np.where(chain.by_misses[: chain.used, None, None], rest, pool - rest)
    return chances, counts.astype(np.uint16)


def _outcomes(
    chain: Chain, coupling: Coupling, this: Pass, chances: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weights and packed counts of a pass's rows, with no padding."""
    start = pool = np.arange(chain.top + 1, dtype=np.uint16)
    weights = np.ones(len(pool)) if this.first else chain.pmf[: len(pool)]
    packed, listed = np.zeros_like(pool), np.ones(len(pool), bool)
    for slot in range(this.length):
        stage = this.first + slot
        width = chain.widths[stage]
        drawn = counts[stage, :, :width][pool]
        weights = weights[..., None] * chances[stage, :, :width][pool]
        packed = packed[..., None] | drawn << slot * this.digit
        pool = coupling.next_pool(pool[..., None], drawn) if stage else drawn  # type: ignore[arg-type, assignment]
        if not this.first:
            start = start[..., None]
            listed = listed[..., None] & (np.arange(width) <= start)
    if not this.first:
        return weights[listed][None], packed[listed][None]
    return weights.reshape(this.rows, -1), packed.reshape(this.rows, -1)
