"""Alias tables for small counts, each of which draws several stages with one random word.

An innovation is stage 0, and its thinnings are the stages after it. A *pass* draws up to four
consecutive stages from their joint law, given the pool that the passes before it left. A table's
column lists the stages' rarer outcomes as digits, the last stage's running fastest. The first pass
lists the outcomes of each innovation in turn, in one row. Any other has a row for each pool.

There are two builders of the same entries. `build_on_host` is in NumPy, since compiling the other
takes longer than all the rest of a first call. `build_into` is in JAX, for traced models.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core import loops
from inma_jax._core.compilation import own_kernel
from inma_jax.samplers.alias import (
    borrow_on_host,
    build_rows,
    excess_on_host,
    fetch,
    first_above,
    take,
    take_often,
)
from inma_jax.samplers.base import aligned
from inma_jax.samplers.tables import (
    COUNT_BITS,
    COUNTS,
)

if TYPE_CHECKING:
    from inma_jax.model.couplings import Coupling
    from inma_jax.model.inma import INMA


TAIL = 5e-8
"""The most probability that the tables leave out of any one stage."""
FACTORIALS = np.cumprod(np.append(1, np.arange(1, COUNTS) / 64))
"""Divided by 64^k, which cancels in a binomial coefficient and keeps them within float64."""
_WIDTHS = np.array([*range(1, 25), 28, 32, 40, 48, 64, 128], np.int32)
_CHOOSE = np.array([[float(math.comb(n, w)) for n in range(COUNTS)] for w in _WIDTHS.tolist()])
# Hoeffding's bound on a count outside a range about its mean. The centre is off by under 0.05.
_OFF_CENTRE = 2 * np.exp(-2 * (_WIDTHS[:, None] // 2 - 0.05) ** 2 / np.arange(COUNTS).clip(1))
_SLOPE_BITS = 12

SLOTS, PACKED_BITS = 4, 16
ROOM = 2**13
"""The entries that a pass of several stages may take. More would save passes, but an entry takes
as long to build as some fifteen draws, which a model that is used once must pay."""
_POWERS_OF_TWO = 2 ** np.arange(ROOM.bit_length(), dtype=np.int32)
"""A row beyond the last of these does not fit, so its width need not be exact."""

LEAST_CHUNK = ROOM
# A table takes whole lines of this many entries, and only a first pass has a row that is longer.
_LINE = COUNTS
_SLOT = np.arange(SLOTS, dtype=np.int32)[:, None, None]


class StageLaws(NamedTuple):
    """The laws of the stages.

    A stage is described by its rarer outcome: hits, or misses if its rate is above 1/2.
    Of a pool of n, k have that outcome with chance ``FACTORIALS[n] · rarer[k] · commoner[n - k]``.
    Stage 0 is a thinning with rate 1, weighted by the chance that the innovation is n.
    """

    top: Any
    """The largest innovation that is kept."""
    used: Any
    rarer: Any
    commoner: Any
    by_misses: Any
    widths: Any
    """How many values of k are kept."""
    slopes: Any
    """For `least_kept`: the rate of the rarer outcome, or 0 where the kept values begin at 0."""
    positions: Any
    """Where each stage counts, or -1."""
    certain: Any
    """The further positions at which the whole innovation counts, padded with -1."""

    @classmethod
    def of(cls, model: INMA) -> StageLaws:
        """From a float64 model whose innovations stay below `COUNTS`. Needs x64."""
        stages = model.thinning.stages(model.beta.ravel())
        pmf = jnp.exp(model.innovations.log_probabilities(0, COUNTS))
        top = jnp.sum(lax.cumsum(pmf, reverse=True) > TAIL, dtype=jnp.int32) - 1

        rates = jnp.append(1, stages.rates)
        rarer = jnp.minimum(rates, 1 - rates)
        passed_on = model.thinning.next_pool(jnp.ones_like(rates), rates).at[0].set(1)
        earlier = np.tri(len(rates), k=-1, dtype=bool)
        in_pool = jnp.prod(jnp.where(earlier, passed_on[None], 1), axis=1)
        # If each individual has an outcome with chance p, then P(w or more do) ≤ E C(ε, w) p^w.
        bounds = jnp.sum(_CHOOSE * pmf[None], axis=1)[None] * _powers(in_pool * rarer, _WIDTHS)
        from_zero = _narrowest(bounds)
        centred = _narrowest(jnp.sum(_OFF_CENTRE * pmf[None], axis=1)[None])
        slopes = jnp.where(centred < jnp.minimum(from_zero, top + 1), rarer * 2**_SLOPE_BITS, 0)

        certain = -lax.sort(jnp.where(stages.certain, -lax.iota(jnp.int32, model.beta.size), 1))
        return cls(
            top,
            stages.used.astype(jnp.int32) + 1,
            _over_factorials(rarer),
            jnp.vstack([pmf * (1 / FACTORIALS), _over_factorials(1 - rarer[1:])]),
            rates > 0.5,
            jnp.minimum(jnp.minimum(from_zero, centred), top + 1),
            jnp.rint(slopes).astype(jnp.int32),
            jnp.append(certain[0], stages.targets),
            jnp.append(certain[1:], jnp.int32(-1)),
        )


def least_kept(pool: Any, slope: Any, width: Any) -> Any:
    """The least number of rarer outcomes that a stage keeps, in NumPy or JAX."""
    below = (pool * slope >> _SLOPE_BITS) - (width - 1 >> 1)
    return below * (below > 0)


def _narrowest(bounds: Array) -> Array:
    return jnp.min(jnp.where(bounds <= TAIL, _WIDTHS[None], COUNTS), axis=1)


def _over_factorials(bases: Array) -> Array:
    return _powers(bases, np.arange(COUNTS)) * (1 / FACTORIALS)[None]


def _powers(bases: Array, exponents: np.ndarray) -> Array:
    logs = exponents[None] * jnp.log(bases)[:, None]
    return jnp.exp(jnp.where(exponents[None] > 0, logs, 0))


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
    def read(cls, layout: Any) -> Pass:
        return cls._make([*(layout[..., i] for i in range(6)), layout[..., 6:]])


class JointTables(NamedTuple):
    entries: Any
    """``(2**n, 2)``: the least word that takes the alias; the column's and the alias's counts."""
    layout: Any
    """The numbers of each `Pass`, side by side."""
    certain: Any
    """As in `StageLaws`."""


def lay_out(top: Any, used: Any, stage_widths: Any, stage_positions: Any) -> Any:
    """The numbers of each `Pass` from those of a `StageLaws`: in NumPy, or in JAX under x64."""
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


def build_on_host(laws: StageLaws, coupling: Coupling) -> JointTables:
    stages = (tuple(x.tolist()) for x in (laws.widths, laws.positions))
    layout = _layout(int(laws.top), int(laws.used), *stages).copy()
    passes = [Pass._make([*row[:6], row[6:]]) for row in layout.tolist() if row[2]]
    edges = [0, *itertools.accumulate(each.rows << each.bits for each in passes)]
    # A few sizes serve all models, so that a sweep compiles little or nothing new.
    entries = aligned((max(4 ** (((edges[-1] - 1).bit_length() + 1) // 2), 2**16), 2), np.uint32)
    for each, start, end in zip(passes, edges, edges[1:], strict=False):
        weights, packed = _outcomes_on_host(laws, coupling, each)
        borrowed, others = borrow_on_host(excess_on_host(weights), packed)
        entries[start:end, 0] = (borrowed * -(1 << each.bits)).astype(np.int64)
        entries[start:end, 1] = packed | others << PACKED_BITS
    layout[: len(passes), 0] = edges[:-1]
    return JointTables(entries, layout, laws.certain)


def trimmed(tables: JointTables) -> JointTables:
    """With no more spare entries than need be, and those at 0, to be a constant of a program."""
    passes = Pass.read(tables.layout)
    used = int(np.sum(passes.rows << passes.bits))
    spare = (1 << (used - 1).bit_length()) - used
    return tables._replace(entries=np.pad(tables.entries[:used], ((0, spare), (0, 0))))


@functools.lru_cache(maxsize=256)
def _layout(top: int, used: int, widths: tuple[int, ...], positions: tuple[int, ...]) -> np.ndarray:
    """Neighbouring models of a sweep mostly share it."""
    return lay_out(*map(np.array, (top, used, widths, positions)))


def _outcomes_on_host(
    laws: StageLaws, coupling: Coupling, this: Pass
) -> tuple[np.ndarray, np.ndarray]:
    """The weights of a pass's rows, and flat, their packed counts. Both are 0 for padding."""
    pool: Any = np.arange(laws.top + 1, dtype=np.uint32)
    weights = np.ones(len(pool)) if this.first else (FACTORIALS * laws.commoner[0])[: len(pool)]
    packed = 0 * pool if this.first else pool
    for slot in range(0 if this.first else 1, this.length):
        chances, counts = _by_pool(laws, this.first + slot)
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


def _by_pool(laws: StageLaws, stage: int) -> tuple[np.ndarray, np.ndarray]:
    """By pool and kept number of rarer outcomes: the chance, and the stage's count."""
    pool, width = np.arange(laws.top + 1)[:, None], int(laws.widths[stage])
    rarer = np.arange(width)
    if slope := int(laws.slopes[stage]):
        rarer = rarer + least_kept(pool, slope, width)
    rest = np.maximum(pool - rarer, 0)
    chances = FACTORIALS[: len(pool), None] * laws.rarer[stage].take(rarer)
    chances *= laws.commoner[stage].take(rest)
    chances *= rarer <= pool
    return chances, (rest if laws.by_misses[stage] else pool - rest).astype(np.uint32)


@functools.lru_cache(maxsize=256)
def _listed(shape: tuple[int, ...]) -> np.ndarray:
    """Which outcomes of a first pass its innovation allows."""
    innovation, *rarer = np.indices(shape, sparse=True)
    return functools.reduce(np.logical_and, (k <= innovation for k in rarer), innovation >= 0)


def room_for(layouts: Array) -> Array:
    """The entries that each pass takes."""
    passes = Pass.read(layouts)
    return ((passes.rows << passes.bits) + (_LINE - 1)) & -_LINE


def build_into(
    entries: Array, laws: StageLaws, layouts: Array, coupling: Coupling, chunk: int
) -> tuple[Array, Array]:
    """`entries` with the models' tables written over it, and their layouts with the offsets.

    It is filled a chunk at a time, and only as far as they reach. Needs x64.
    `chunk` is a multiple of `LEAST_CHUNK` that divides the length of `entries`.
    """
    # With the widest rows first, each starts at a multiple of its width, as `build_rows` needs.
    room, bits = room_for(layouts).ravel(), Pass.read(layouts).bits.ravel()
    order = jnp.argsort(-bits).astype(jnp.int32)
    ends = jnp.cumsum(room[order], dtype=jnp.int32)
    offsets = jnp.zeros_like(room).at[order].set(ends - room[order], unique_indices=True)
    layouts = layouts.at[..., 0].set(offsets.reshape(layouts.shape[:2]))
    starts = jax.vmap(_innovation_starts)(laws, layouts[:, 0])

    def write(step: Array, entries: Array) -> Array:
        index = step * chunk + lax.iota(jnp.int32, chunk).reshape(-1, _LINE)
        rank = jnp.sum(ends[None] <= jnp.minimum(index[:, :1], ends[-1] - 1), 1, dtype=jnp.int32)
        table = take(order, rank)[:, None]
        this = Pass.read(take(layouts.reshape(len(room), -1), table))
        model = table // layouts.shape[1]
        weights, packed = _outcomes(laws, starts, coupling, model, this, index - this.offset)
        widths = jnp.broadcast_to(this.bits, index.shape).ravel()
        aliases, packed = build_rows(weights.ravel(), widths, this.bits.max()), packed.ravel()
        last = (1 << widths) - 1
        others = lax.iota(jnp.int32, chunk) & ~last | aliases.astype(jnp.int32) & last
        pairs = packed | fetch(packed, others) << PACKED_BITS
        part = own_kernel(lambda *x: jnp.stack(x, 1), aliases & ~last.astype(jnp.uint32), pairs)
        return lax.dynamic_update_slice_in_dim(entries, part, step * chunk, 0)

    return loops.fori_loop(jnp.int32(0), -(-ends[-1] // chunk), write, entries), layouts


def _innovation_starts(laws: StageLaws, first: Array) -> Array:
    """Where the outcomes of each innovation begin in the first pass."""
    counts, length = lax.iota(jnp.int32, COUNTS), Pass.read(first).length
    widths = [jnp.where(k < length, width, 1) for k, width in enumerate(laws.widths[:SLOTS])]
    outcomes: Any = math.prod(jnp.minimum(width, counts + 1) for width in widths)
    return jnp.cumsum(outcomes, dtype=jnp.int32) - outcomes


def _outcomes(
    laws: StageLaws, starts: Array, coupling: Coupling, model: Array, this: Pass, index: Array
) -> tuple[Array, Array]:
    """The weight and the packed counts of each entry, both 0 for padding.

    `index` counts from each table's start, and `model` and `this` have a value for each line.
    """
    leads, top, each = this.first == 0, take(laws.top, model), laws.widths.shape[1]
    stages = model[None] * each + jnp.minimum(this.first[None] + _SLOT, each - 1)
    by_misses, slopes = (take(x.ravel(), stages) for x in (laws.by_misses, laws.slopes))
    in_use = this.length[None] > _SLOT
    widths = jnp.where(in_use, take(laws.widths.ravel(), stages), 1)

    steps = jnp.where(leads, 32 - lax.clz(top + 1), 0).max().clip(max=COUNT_BITS)
    line = jnp.broadcast_to(model * COUNTS, index.shape)
    following = first_above(starts.ravel()[1:], index, line, steps) - line
    start = jnp.minimum(jnp.where(leads, following, index >> this.bits), top)
    column = index - jnp.where(leads, fetch(starts.ravel(), line + start), start << this.bits)
    digits = own_kernel(_digits, column, widths, jnp.where(leads, start + 1, COUNTS))

    def each_stage(digits: Array, pool: Array) -> Iterator[tuple[int, Array, Array, Array]]:
        """Its slot, pool, number of rarer outcomes and count."""
        for slot in range(SLOTS):
            rarer = digits >> COUNT_BITS * slot & COUNTS - 1
            rarer += least_kept(pool, slopes[slot], widths[slot])
            possible = jnp.minimum(rarer, pool)
            drawn = jnp.where(by_misses[slot], pool - possible, possible)
            yield slot, pool, rarer, drawn
            if not coupling.keeps_pool:
                pool = jnp.where(leads & (slot == 0), pool, coupling.next_pool(pool, drawn))

    def weigh(digits: Array, start: Array) -> Array:
        weights: Any = 1.0
        for slot, pool, rarer, _ in each_stage(digits, start):
            at = stages[slot] * COUNTS
            chance = take_often(factorials, pool) * take_often(laws.rarer.ravel(), at + rarer)
            chance *= take_often(laws.commoner.ravel(), at + (pool - rarer & COUNTS - 1))
            weights *= jnp.where(in_use[slot], jnp.where(rarer <= pool, chance, 0), 1)
        return jnp.where(digits & COUNTS - 1 < widths[0], weights, 0)

    factorials = jnp.asarray(FACTORIALS)
    packed = sum(
        jnp.where(in_use[slot], drawn << slot * this.digit, 0)
        for slot, _, _, drawn in each_stage(digits, start)
    )
    packed = jnp.where(digits & COUNTS - 1 < widths[0], packed, 0).astype(jnp.uint32)
    return own_kernel(weigh, digits, start), packed


def _digits(column: Array, widths: Array, most: Array) -> Array:
    """Each stage's number of rarer outcomes, a byte each. In padding the first is out of range."""
    digits: Any = 0
    for slot in range(SLOTS - 1, 0, -1):
        radix = jnp.minimum(widths[slot], most)
        # A CPU divides several floats at a time, but integers one by one.
        rest = ((column.astype(jnp.float32) + 0.5) / radix.astype(jnp.float32)).astype(jnp.int32)
        column, digits = rest, digits | column - rest * radix << COUNT_BITS * slot
    return digits | jnp.minimum(column, COUNTS - 1)
