"""Which of a site's stages are drawn together.

A *pass* draws up to four consecutive stages with one random word, from their joint law given the
pool that the passes before it left. A table's column lists the stages' rarer outcomes as digits,
the last stage's running fastest. The first pass lists the outcomes of each innovation in turn, in
one row. Any other has a row for each pool.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from inma_jax._core import loops
from inma_jax.sampling.engine.joint.chain import COUNT_BITS, COUNTS

SLOTS, PACKED_BITS = 4, 16
ROOM = 2**13
"""The entries that a pass of several stages may take. More would save passes, but an entry takes
as long to build as some fifteen draws, which a model that is used once must pay."""

_POWERS_OF_TWO = 2 ** np.arange(ROOM.bit_length(), dtype=np.int32)
"""A row beyond the last of these does not fit, so its width need not be exact."""


class Pass(NamedTuple):
    """One pass, or all along an axis. There is room for one a stage, and those in use lead."""

    offset: Any
    """Where its entries begin. `lay_out` leaves this at 0."""
    first: Any
    """Its first stage."""
    length: Any
    rows: Any
    bits: Any
    """A row has ``2**bits`` entries."""
    digit: Any
    """The bits that a count takes where several are packed."""
    positions: Any
    """Where each of its stages counts, padded with -1."""

    @classmethod
    def read(cls, layout: Any) -> "Pass":
        return cls._make([*(layout[..., i] for i in range(6)), layout[..., 6:]])


class JointTables(NamedTuple):
    entries: Any
    """``(2**n, 2)``: the least word that takes the alias; the column's and the alias's counts."""
    layout: Any
    """The numbers of each `Pass`, side by side."""
    certain: Any
    """As in `Chain`."""


def lay_out(top: Any, used: Any, stage_widths: Any, stage_positions: Any) -> Any:
    """The numbers of each `Pass` from those of a `Chain`: in NumPy, or in JAX under x64."""
    xp: Any = np if isinstance(stage_widths, np.ndarray) else jnp
    stages = len(stage_widths)
    digit = xp.where(top < 16, 4, xp.where(top < 32, 5, COUNT_BITS))
    counts, slot = np.arange(COUNTS)[None], np.arange(SLOTS)[None]

    # The size of a pass that begins at each stage, and takes 1, 2, 3 or 4 of them.
    taken = np.arange(stages + 1)[:, None] + slot
    widths = stage_widths[np.minimum(taken, stages - 1)].astype(xp.int64)
    by_innovation = xp.minimum(widths[0][:, None], counts + 1).cumprod(axis=0)
    joint = xp.where(counts <= top, by_innovation, 0).sum(axis=1)
    leads = taken == slot
    sizes = xp.where(leads, joint[None], widths.cumprod(axis=1))
    bits = (sizes[..., None] > _POWERS_OF_TWO[None, None]).sum(axis=-1)
    rows = xp.where(leads, 1, top + 1).astype(xp.int64)
    fits = ((rows << bits <= ROOM) | (slot == 0)) & (taken < used)
    fits &= slot < PACKED_BITS // digit

    lengths = fits.sum(axis=1)
    first = _each_after_the_last(lengths)
    length, in_use = lengths[first], fits[first]
    bits = xp.where(in_use, bits[first], 0).max(axis=1)
    numbers = 0 * first, first, length, rows[first, 0] * in_use[:, 0], bits, digit + 0 * first
    positions = xp.where(in_use, stage_positions[xp.minimum(first[:, None] + slot, stages - 1)], -1)
    return xp.column_stack([*numbers, positions]).astype(xp.int32)


def most_entries(positions: int) -> int:
    """A power of two that the tables of no window with that many positions exceed."""
    return 1 << (ROOM + positions * COUNTS**2 - 1).bit_length()


def _each_after_the_last(lengths: Any) -> Any:
    if not isinstance(lengths, np.ndarray):
        return loops.scan(lambda at, _: (at + lengths[at], at), 0 * lengths[0], lengths[1:])[1]
    first = [0]
    for _ in lengths[2:]:
        first.append(first[-1] + lengths[first[-1]])
    return np.array(first)
