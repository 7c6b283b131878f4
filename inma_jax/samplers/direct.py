"""An INMA field with no tables, for a model that is used too briefly to repay them.

Small counts are drawn by inversion. An innovation is the number of values of its cdf that one
random word reaches. The cdf is extended until it passes the largest word of the block, so no tail
is cut. Individuals are independent, so they are thinned in rounds of up to 15, whose binomial law
has 16 terms in all. Larger counts are drawn by rejection, in float64.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core import loops
from inma_jax._core.checks import is_traced
from inma_jax._core.compilation import own_kernel
from inma_jax._core.contexts import standard_promotion, vary_alike
from inma_jax._core.jax_internals import concretely
from inma_jax._core.loops import block_cells, broadcast_batch, even_share
from inma_jax.samplers.base import Sampler, block_shape, in_blocks
from inma_jax.samplers.tables import as_float64
from inma_jax.samplers.thinning import StagedSampler
from inma_jax.samplers.words import WORDS_PER_COUNTER, Shape, Tile, cell_words, four_words

if TYPE_CHECKING:
    from inma_jax.model.inma import INMA
    from inma_jax.model.innovations.base import Innovations

FEW_CELLS = 2**11
"""Up to so many, a model's cells are drawn sooner than its tables are built."""
ROUND = 15
"""The most individuals of one innovation that are thinned at once."""
CDF_BITS, CDF_TERMS = 30, 16

# Up to these, inversion is quicker than rejection.
_LARGEST_SMALL, _DEVIATIONS, _LARGEST_DISPERSION = 160, 8, 32
# By Chebyshev's inequality, a law with small counts has under 1e-9 of its mass beyond this.
_LAST_COUNT = 2**20
_COUNT_BITS, _VECTOR = 4, 32
_THREAD_TILE, _CPU_BLOCK, _GROUPS_OF_LARGE = 2**17, 2**12, 16
_LOWER = np.tri(CDF_TERMS, dtype=bool)
_TERMS = np.arange(1.0, ROUND + 1)
_POWERS_OF_P = np.append(_TERMS, np.zeros(6))
_POWERS_OF_Q = np.append(ROUND - _TERMS, [1, 2, 3, 4, 8, 12])
_FACTORS = np.append(2**31 / np.cumprod(_TERMS), np.ones(6))


class DirectSampler(Sampler):
    """Under `vmap` a CPU draws the models in turn, and an accelerator the small ones at once."""

    model: INMA
    small: bool | None
    """Whether the counts are small, or None if that is found at run time."""

    _static = ("small",)

    @classmethod
    def of(cls, model: INMA) -> Self:
        """For one model or a batch. Only the methods that a concrete one needs are compiled."""
        law = model._on_host().innovations
        if is_traced(law):
            return cls.unchecked(model=model, small=None)
        with concretely():
            small = has_small_counts(law)
        if small is np.True_ or (small := np.asarray(small)).all():
            return cls.unchecked(model=model, small=True)
        StagedSampler.without_tables(model)
        return cls.unchecked(model=model, small=None if small.any() else False)

    @property
    def margin(self) -> tuple[int, int]:
        return self.model.order

    def thread_tile(self, shape: Shape) -> Shape:
        return self._tile_of(shape, _THREAD_TILE) if self.small else super().thread_tile(shape)

    def draw(self, tile: Tile, wanted: Array | None = None) -> Array:
        @jax.custom_batching.custom_vmap
        @standard_promotion
        def one(*arguments: Any) -> Array:
            sampler, seed, start, wanted = vary_alike(arguments)
            return sampler._draw_one(Tile(seed, start, tile.shape), wanted)

        @one.def_vmap
        @standard_promotion
        def rule(size: int, batched: Any, *arguments: Any) -> tuple[Array, bool]:
            members = vary_alike(broadcast_batch(arguments[:3], tuple(batched[:3]), size))
            if jax.default_backend() == "cpu":
                return lax.map(lambda member: one(*member, None), members), True
            return _side_by_side(tile.shape, *members), True

        return one(self, tile.seed, tile.start, wanted)

    def _draw_one(self, tile: Tile, wanted: Array | None) -> Array:
        ways = [functools.partial(way, tile, wanted) for way in (self._reject, self._invert)]
        if self.small is not None:
            return ways[self.small]()
        return lax.cond(has_small_counts(self.model.innovations), *reversed(ways))

    def _reject(self, tile: Tile, wanted: Array | None = None) -> Array:
        return StagedSampler.without_tables(self.model).draw(tile, wanted)

    def _invert(self, tile: Tile, wanted: Array | None = None) -> Array:
        """-1 for a bad model, and for one with large counts, at no cost in time."""
        model = self.model
        valid = model.is_valid() & (self.small or has_small_counts(model.innovations))
        cells = _CPU_BLOCK if jax.default_backend() == "cpu" else block_cells()
        draw = functools.partial(_draw_block, model, _Stages.of(model), valid)
        return in_blocks(draw, tile, block_shape(tile.shape, model.order, cells), wanted)


def has_small_counts(law: Innovations) -> Any:
    """In operators alone, so that NumPy and JAX both run it."""
    mean, variance = law.mean, law.variance
    near = _DEVIATIONS**2 * variance <= (_LARGEST_SMALL - mean) ** 2
    return (mean <= _LARGEST_SMALL) & near & (variance <= _LARGEST_DISPERSION * mean)


def _side_by_side(shape: Any, samplers: DirectSampler, seeds: Array, starts: Array) -> Array:
    """Models with large counts go in a few groups, so that they slow no others."""

    def each(way: Any, *members: Any) -> Array:
        return jax.vmap(lambda one, seed, start: way(one, Tile(seed, start, shape)))(*members)

    members = samplers, seeds, starts
    if samplers.small is False:
        return each(DirectSampler._reject, *members)
    fields = each(DirectSampler._invert, *members)
    if samplers.small:
        return fields
    is_large = ~has_small_counts(samplers.model.innovations)
    size = math.ceil(len(seeds) / _GROUPS_OF_LARGE)
    order = jnp.flatnonzero(is_large, size=size * _GROUPS_OF_LARGE, fill_value=len(seeds))

    def add_group(number: Array, fields: Array) -> Array:
        group = lax.dynamic_slice_in_dim(order, number * size, size)
        chosen = jax.tree.map(lambda x: x.at[group].get(mode="clip"), members)
        return fields.at[group].set(each(DirectSampler._reject, *chosen), mode="drop")

    return loops.fori_loop(0, -(-is_large.sum() // size), add_group, fields)


class _Stages(NamedTuple):
    """A coupling's stages, in groups that are drawn at once."""

    weights: Array
    """As from `binomial_weights`."""
    by_misses: Array
    """Whether a stage's rarer outcome is a miss."""
    targets: Array
    """As in `Stages`."""
    certain: Array | None
    """The positions at which the whole innovation counts with no stage, padded with -1."""

    @classmethod
    def of(cls, model: INMA) -> Self:
        with jax.enable_x64(True):
            rates, certain = as_float64(model).beta.ravel(), None
            targets: Any = np.arange(rates.size, dtype=np.int32)[:, None]
            if not model.thinning._is_independence:
                own = model.thinning.stages(rates)
                rates, targets = own.rates, own.targets
                targets = jnp.where(jnp.arange(len(rates))[:, None] < own.used, targets, -1)
                positions = lax.iota(jnp.int32, model.beta.size)
                certain = -lax.sort(jnp.where(own.certain, -positions, 1))
            size = even_share(len(rates), WORDS_PER_COUNTER)

            def grouped(x: Any, padding: int = 0) -> Array:
                widths = [(0, -len(x) % size)] + [(0, 0)] * (x.ndim - 1)
                return jnp.pad(x, widths, constant_values=padding).reshape(-1, size, *x.shape[1:])

            weights = grouped(binomial_weights(rates))
            return cls(weights, grouped(rates > 0.5), grouped(targets, -1), certain)


def _draw_block(model: INMA, stages: _Stages, valid: Array, block: Tile) -> Array:
    # Held flat, a shift is one offset, and every loop is long.
    grown, (q1, q2), coupling = block.grown(model.order), model.order, model.thinning
    size, width = math.prod(grown.shape), grown.shape[2]
    margin, groups = q1 * width + q2, len(stages.weights)

    def seen_from(position: Array, values: Array) -> Array:
        row, column = (f(position, jnp.int32(q2 + 1)) for f in (lax.div, lax.rem))
        offset = margin - row * width - column
        seen = lax.dynamic_slice(values, (offset,), (size,), allow_negative_indices=False)
        return jnp.where(position >= 0, seen, 0)

    def thin(seed: Array, start: Array, stream: Array, pool: Array, *of_each: Array) -> Array:
        """The stages' counts, packed in one integer."""
        words, packed = four_words(Tile(seed, start, grown.shape), stream, len(pool)), 0 * pool
        for stage, (weights, by_misses) in enumerate(zip(*of_each, strict=True)):
            drawn = binomial(words[stage], pool, weights, by_misses)
            packed, pool = packed | drawn << _COUNT_BITS * stage, coupling.next_pool(pool, drawn)
        return packed

    def add_round(number: Array, field: Array) -> Array:
        def add_group(group: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
            (field, pool), stream = state, 1 + number * groups + group
            own = stages.weights[group], stages.by_misses[group]
            packed = own_kernel(thin, block.seed, block.start, stream, pool, *own)
            for stage, targets in enumerate(stages.targets[group]):
                for position in targets:
                    field += seen_from(position, packed) >> _COUNT_BITS * stage & ROUND
                pool = coupling.next_pool(pool, packed >> _COUNT_BITS * stage & ROUND)
            return field, pool

        start = field, jnp.clip(innovations - number * ROUND, 0, ROUND)
        if groups == 1:
            return add_group(0, start)[0]
        return loops.fori_loop(jnp.int32(0), jnp.int32(groups), add_group, start)[0]

    # A whole number of vectors leaves no slow remainder.
    words = cell_words(grown, 0, margin + -(size + margin) % _VECTOR)
    innovations, largest = draw_innovations(model.innovations, words, valid)
    field = jnp.full(size, jnp.where(valid, 0, -1), jnp.int32)
    if (certain := stages.certain) is not None:
        field = loops.fori_loop(
            jnp.int32(0),
            jnp.sum(certain >= 0, dtype=jnp.int32),
            lambda i, field: field + seen_from(certain[i], innovations),
            field,
        )
    rounds = lax.div(largest + (ROUND - 1), jnp.int32(ROUND))
    field = loops.fori_loop(jnp.int32(0), rounds, add_round, field)
    return field.reshape(grown.shape)[:, : block.shape[1], : block.shape[2]]


def draw_innovations(law: Innovations, words: Array, valid: Any = True) -> tuple[Array, Array]:
    """One for each word, and the largest of them. All are 0 unless the law is `valid`."""

    def levels(words: Array) -> Array:
        return (words >> 32 - CDF_BITS).astype(jnp.int32)

    def add_reached(counts: Array, words: Array, edges: Array) -> Array:
        return sum(((levels(words) >= edge).astype(jnp.int32) for edge in edges), counts)

    def extend(state: Any) -> Any:
        first, last, cdf, largest, counts = state
        with jax.enable_x64(True):
            pmf = _probabilities(as_float64(law), first, last)
            cdfs = cdf + jnp.sum(jnp.where(_LOWER, pmf[None], 0), axis=1)
            edges = jnp.rint(cdfs * 2**CDF_BITS).astype(jnp.int32)
            last, cdf = pmf[-1], cdfs[-1]
        largest += jnp.sum(highest >= edges, dtype=jnp.int32)
        return first + CDF_TERMS, last, cdf, largest, add_reached(counts, words, edges)

    def is_unfinished(state: Any) -> Array:
        return valid & (state[3] == state[0]) & (state[0] < _LAST_COUNT)

    highest, none = levels(words.max()), jnp.int32(0)
    with jax.enable_x64(True):
        start = none, jnp.float64(0), jnp.float64(0), none, jnp.zeros(words.shape, jnp.int32)
        *_, largest, counts = loops.while_loop(is_unfinished, extend, start)
    return counts, largest


def _probabilities(law: Innovations, first: Array, last: Array) -> Array:
    """Those of the next counts from `first`, where the one before has the chance `last`."""
    if (recursion := law.panjer(jnp.ones(()))) is None:
        return jnp.exp(law.log_probabilities(first, CDF_TERMS))
    counts = first + jnp.arange(float(CDF_TERMS))
    ratios = (recursion.slope + recursion.ratio * (counts - 1)) / jnp.maximum(counts, 1)
    products = jnp.prod(jnp.where(_LOWER, jnp.where(counts > 0, ratios, 1)[None], 1), axis=1)
    return jnp.where(first > 0, last, jnp.exp(recursion.log_start)) * products


def binomial_weights(rates: Array) -> Array:
    """For each float64 rate, whose rarer outcome has the chance p = 1 - q. Needs x64.

    They are ``2**31 p^k q^(ROUND - k) / k!`` for k from 1 to `ROUND`, and then q to the powers 1,
    2, 3, 4, 8 and 12.
    """
    p = jnp.minimum(rates, 1 - rates)[:, None]
    of_p = jnp.where(_POWERS_OF_P[None] > 0, _POWERS_OF_P[None] * jnp.log(p), 0)
    return (jnp.exp(of_p + _POWERS_OF_Q[None] * jnp.log1p(-p)) * _FACTORS[None]).astype(jnp.float32)


def binomial(words: Array, trials: Array, weights: Array, by_misses: Array) -> Array:
    """``Binomial(trials, rate)`` for up to `ROUND` trials, by inversion in float32.

    The terms are summed from the far tail inwards, so each tail's chance has a small relative
    error, and no count can pass the trials. They hold the powers of q for a whole round, and a
    smaller one scales the uniform to match. So whole rounds, whose errors add up, round the least.
    """
    n, terms, powers = trials.astype(jnp.float32), weights[:ROUND], weights[ROUND:]
    level = (words >> 1).astype(jnp.int32).astype(jnp.float32) + np.float32(0.5)
    lacking = ROUND - trials
    for digit, (one, two, three) in (lacking, powers[:3]), (lacking >> 2, powers[3:]):
        is_odd = digit & 1 > 0
        low = jnp.where(is_odd, one, np.float32(1))
        level *= jnp.where(digit & 2 > 0, jnp.where(is_odd, three, two), low)
    falling = list(itertools.accumulate((n - np.float32(k) for k in range(ROUND)), jnp.multiply))
    tails = itertools.accumulate((falling[k] * terms[k] for k in reversed(range(ROUND))), jnp.add)
    rarer = sum(((level < tail).astype(jnp.int32) for tail in tails), jnp.zeros_like(trials))
    return jnp.where(by_misses, trials - rarer, rarer)
