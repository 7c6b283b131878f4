"""Innovations and thinnings one by one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax.model.couplings import Spread
from inma_jax.model.fields import INMA
from inma_jax.model.innovations.base import Innovations
from inma_jax.sampling.engine.philox import philox, portable
from inma_jax.sampling.engine.plan import Plan, as_float64, make_plan
from inma_jax.sampling.engine.tables import LargeCounts
from inma_jax.sampling.engine.thinned_field import added_counts, kept_sampler
from inma_jax.sampling.engine.words import WORDS_PER_COUNTER, Cells, cell_words, statistic_keys

INNOVATION_LIMIT = 2**20

# Each stage has over a megabyte of tables, so with more than these each builds its own in turn.
_MOST_HELD_STAGES = 32
_PROBE_STREAM, _CELL_STREAM = np.uint32(2**32 - 2), np.uint32(2**32 - 3)


class Latent(NamedTuple):
    """The draws of a block of replicates, which lie along each first axis."""

    innovations: Array
    """On the grid grown by the order."""
    thin: Callable[[Array, Array], Array]
    """``(stage, pool)``: binomials at that stage's rate. A call repeats with the same draws."""
    kept: Callable[[Array, Array], Array]
    """``(keep, fields)``: the last thinning of a `Thinned` model."""
    added: Callable[[Innovations, tuple[int, ...]], Array]
    """``(law, shape)``: its added counts."""
    keys: Array
    """For the statistic."""
    words: Callable[[Any], tuple[Array, ...]]
    """Four more random words a replicate, for each number."""
    cell_words: Callable[[tuple[int, ...]], Array]
    """One more random word for each cell of fields of that shape."""


def plan_for(law: Innovations) -> Plan:
    """Its `low` and `high` bound the innovations that are drawn."""
    alone = INMA.unchecked(beta=np.ones((1, 1)), innovations=law, thinning=Spread(), origin=(0, 0))
    return make_plan(alone)


def latent_sampler(
    law: Innovations, rates: Array, plan: Plan, seed: Array, grown: tuple[int, int, int]
) -> Callable[[Array], Latent]:
    """Build the tables, and return the function that draws a block from its first replicate."""

    def source_for(rates: Array) -> Any:
        with jax.enable_x64(True):
            exact_law, exact_rates = as_float64((law, rates))  # type: ignore[type-var]
            return LargeCounts(exact_law, exact_rates, jnp.int32(rates.size), plan)

    held = rates.size <= _MOST_HELD_STAGES
    source = source_for(rates if held else rates[:1])

    def draw(first: Array) -> Latent:
        start = jnp.zeros(3, jnp.int32).at[0].set(first)
        replicates = first + lax.iota(jnp.int32, grown[0])

        def as_row(shape: tuple[int, ...]) -> tuple[Cells, Callable[[Array], Array]]:
            size = shape[1] * shape[2]
            cells = Cells(seed, start, (shape[0], 1, size + -size % WORDS_PER_COUNTER))
            return cells, lambda flat: flat.reshape(shape[0], -1)[:, :size].reshape(shape)

        def binomials(stage: Array, pool: Array) -> Array:
            cells, shaped = as_row(pool.shape)
            rows = pool.reshape(len(pool), -1)
            flat = jnp.pad(rows, [(0, 0), (0, cells.shape[2] - rows.shape[1])]).ravel()
            if held:
                return shaped(source.thin(cells, stage, flat))
            cells = cells._replace(start=start.at[1].set(stage))
            return shaped(source_for(rates[stage][None]).thin(cells, jnp.int32(0), flat))

        def thin(stage: Array, pool: Array) -> Array:
            rate = rates[stage]
            certain = (rate <= 0) | (rate >= 1)
            return lax.cond(certain, lambda _, pool: pool * (rate >= 1), binomials, stage, pool)

        def kept(keep: Array, fields: Array) -> Array:
            return kept_sampler(keep, fields, start)(Cells(seed, start, fields.shape))  # type: ignore[arg-type]

        def spare_words(shape: tuple[int, ...]) -> Array:
            cells, shaped = as_row(shape)
            return shaped(cell_words(cells, _CELL_STREAM))

        cells, shaped = as_row(grown)
        return Latent(
            shaped(source.innovations(cells)),
            thin,
            kept,
            lambda law, shape: added_counts(law, Cells(seed, start, shape)),  # type: ignore[arg-type]
            portable(statistic_keys(seed, replicates)),
            lambda number: philox(seed, number, 0, replicates, _PROBE_STREAM),
            spare_words,
        )

    return draw
