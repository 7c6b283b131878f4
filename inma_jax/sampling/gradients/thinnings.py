"""The slope of ``E f(X)`` in the chance of each outcome of a thinning.

A common outcome has a score: the slope is the covariance of f with it. A rare one would seldom
be drawn, and one of chance 0 never. It has a probe: one individual is given that outcome in
place of the likeliest, and the slope is the change in f times the number of individuals. Both
are unbiased, and a probe holds at a chance of 0 or 1 too, as the derivative from inside.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from inma_jax._core import loops
from inma_jax.model.couplings import Coupling, Independence
from inma_jax.model.fields import INMA
from inma_jax.model.innovations.base import Innovations
from inma_jax.sampling.gradients.latent import Latent

_MOST_KEEP_PROBES = 4


class Probe(NamedTuple):
    """For each replicate, ``weight · (f(fields) - f(X))`` counts towards the slope in `slot`."""

    slot: Array
    weight: Array
    fields: Array


class Probes(NamedTuple):
    many: Array
    at: Callable[[Array], Probe]


class _Thinning:
    """The thinnings of an INMA field on a grid. A slot is a chance that follows from β."""

    rates: Array
    """Those of the stages that `Latent.thin` draws."""
    rare: Array

    def __init__(self, model: INMA, shape: tuple[int, int]) -> None:
        self.order, self.shape = model.order, shape
        self.individuals = model.innovations.mean * float(shape[0] * shape[1])

    def draw(self, latent: Latent) -> tuple[Array, Array]:
        """The fields, and their scores ``(slots, replicates)``, which are 0 where rare."""
        raise NotImplementedError

    def probe(self, latent: Latent, fields: Array, slot: Array) -> Probe:
        raise NotImplementedError

    def probes(self, latent: Latent, fields: Array) -> Probes:
        """One for each rare slot."""
        slots = jnp.flatnonzero(self.rare, size=self.rare.size).astype(jnp.int32)
        count = jnp.sum(self.rare, dtype=jnp.int32)
        return Probes(count, lambda number: self.probe(latent, fields, slots[number]))

    def _seen_from(self, position: Array, counts: Array) -> Array:
        q1, q2 = self.order
        corner = jnp.int32(0), q1 - position // (q2 + 1), q2 - position % (q2 + 1)
        return lax.dynamic_slice(counts, corner, (len(counts), *self.shape))

    def _empty(self, latent: Latent) -> tuple[Array, Array]:
        count = len(latent.innovations)
        return jnp.zeros((count, *self.shape), jnp.int32), jnp.zeros((self.rates.size, count))


class _ByPosition(_Thinning):
    """Independence: each position is a trial of its own, and its slot is its coefficient."""

    def __init__(self, model: INMA, shape: tuple[int, int]) -> None:
        super().__init__(model, shape)
        self.rates = model.beta.ravel()
        self.rare = _is_rare(jnp.minimum(self.rates, 1 - self.rates), self.individuals)

    def draw(self, latent: Latent) -> tuple[Array, Array]:
        def add(position: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            trials = self._seen_from(position, latent.innovations)
            hits, rate = latent.thin(position, trials), self.rates[position]
            score = _total(hits - rate * trials) * _precision(rate, self.rare[position])
            return state[0] + hits, state[1].at[position].set(score)

        return loops.fori_loop(jnp.int32(0), jnp.int32(self.rates.size), add, self._empty(latent))

    def probe(self, latent: Latent, fields: Array, slot: Array) -> Probe:
        trials, rate = self._seen_from(slot, latent.innovations), self.rates[slot]
        usual, step, weight = _usual(trials, latent.thin(slot, trials), rate)
        row, column, total = _pick(usual, latent.words(slot))
        moved = fields.at[jnp.arange(len(fields)), row, column].add(step * (total > 0))
        return Probe(jnp.full(len(fields), slot), weight * total, moved)


class _ByPattern(_Thinning):
    """Any coupling: a multinomial over its patterns. Slopes are relative to the likeliest's."""

    def __init__(self, model: INMA, shape: tuple[int, int]) -> None:
        super().__init__(model, shape)
        beta = model.beta.ravel()
        stages = Coupling.stages(model.thinning, beta)
        self.rates, self.targets = stages.rates, stages.targets
        self.used, self.chances = stages.used.astype(jnp.int32), chances(model.thinning, beta)
        self.scarce = _is_rare(self.chances, self.individuals).at[0].set(False)
        varies = jnp.any(jax.jacfwd(chances, 1)(model.thinning, beta) != 0, axis=1)
        self.rare = self.scarce & varies

    def draw(self, latent: Latent) -> tuple[Array, Array]:
        positions = -jnp.sort(-self.targets, axis=1)

        def add(stage: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            fields, totals, pool = state
            drawn = latent.thin(stage, pool)
            fields = loops.fori_loop(
                jnp.int32(0),
                jnp.sum(positions[stage] >= 0, dtype=jnp.int32),
                lambda i, fields: fields + self._seen_from(positions[stage, i], drawn),
                fields,
            )
            return fields, totals.at[stage].set(_total(drawn)), pool - drawn

        start = *self._empty(latent), latent.innovations
        fields, totals, _ = loops.fori_loop(jnp.int32(0), self.used, add, start)
        scaled = totals / jnp.where(self.scarce, 1, self.chances)[:, None]
        return fields, jnp.where(self.scarce[:, None], 0, scaled - scaled[:1])

    def probe(self, latent: Latent, fields: Array, slot: Array) -> Probe:
        usual = latent.thin(jnp.int32(0), latent.innovations)
        row, column, total = _pick(usual, latent.words(slot))
        change = (self.targets[slot] >= 0).astype(jnp.int32) - (self.targets[0] >= 0)
        q1, q2 = self.order
        down, across = jnp.divmod(jnp.arange(change.size)[None], q2 + 1)
        cells = jnp.arange(len(fields))[:, None], row[:, None] + down - q1
        moved = fields.at[*cells, column[:, None] + across - q2].add(
            change[None] * (total > 0)[:, None], mode="drop", wrap_negative_indices=False
        )
        return Probe(jnp.full(len(fields), slot), total / self.chances[0], moved)


def thinning_of(model: INMA, shape: tuple[int, int]) -> _Thinning:
    return (_ByPosition if _is_independent(model.thinning) else _ByPattern)(model, shape)


def chances(coupling: Coupling, beta: Array) -> Array:
    """What each slot holds, as a function of flat `beta`."""
    if _is_independent(coupling):
        return beta
    weights = jnp.asarray(coupling.patterns(beta)[1], beta.dtype)
    return weights[jnp.argsort(-weights)]


def keep_slopes(
    keep: Array, individuals: Array, latent: Latent, trials: Array, fields: Array
) -> tuple[Array, Probes]:
    """The scores and probes of a last thinning, from `trials` to `fields`. A slot is a cell."""
    keep, (trials, hits) = keep.ravel(), (x.reshape(len(x), -1) for x in (trials, fields))
    rare = _is_rare(jnp.minimum(keep, 1 - keep), individuals)
    scores = (hits - keep[None] * trials) * _precision(keep, rare)[None]
    slots, total = jnp.flatnonzero(rare, size=keep.size), jnp.sum(rare, dtype=jnp.int32)
    # Every cell may be rare, so each replicate probes a few in a row from a random one on.
    count, each = jnp.minimum(total, _MOST_KEEP_PROBES), jnp.arange(len(fields))
    first = (latent.words(-1)[0] % jnp.maximum(total, 1).astype(jnp.uint32)).astype(jnp.int32)

    def probe(number: Array) -> Probe:
        slot = slots[(first + number) % total]
        usual, step, weight = _usual(trials[each, slot], hits[each, slot], keep[slot])
        moved = hits.at[each, slot].add(step * (usual > 0)).reshape(fields.shape)
        return Probe(slot, weight * usual * total / count, moved)

    return scores.T, Probes(count, probe)


def through_keep(
    probes: Probes, keep: Array, latent: Latent, trials: Array, fields: Array
) -> Probes:
    """Probes of `trials`, as probes of the `fields` that were thinned from them."""
    u = _uniform(latent.cell_words(fields.shape))
    # An individual that is added may be kept, and one that is taken away may have been.
    gained, lost = u < keep[None], u * trials < fields

    def probe(number: Array) -> Probe:
        slot, weight, moved = probes.at(number)
        change = (moved - trials) * jnp.where(moved > trials, gained, lost)
        return Probe(slot, weight, fields + change)

    return Probes(probes.many, probe)


def shifted(probes: Probes, added: Array) -> Probes:
    """The same probes, of fields with these counts added."""

    def probe(number: Array) -> Probe:
        slot, weight, moved = probes.at(number)
        return Probe(slot, weight, moved + added)

    return Probes(probes.many, probe)


def added_slopes(
    law: Innovations, latent: Latent, added: Array, fields: Array
) -> tuple[Array, Probes]:
    """The scores of the law's leaves, flattened, and a probe for the means that are 0."""
    empty = law.mean == 0
    inside = law._replace(mean=jnp.where(empty, 1, law.mean))
    score = jax.vmap(jax.grad(lambda law, count: law.log_probabilities(count, 1)[0]))
    with jax.enable_x64(True):
        flat = jax.tree.map(lambda x: x.astype(float).ravel(), inside)
        leaves = jax.tree.leaves(jax.vmap(score, (None, 0))(flat, added.reshape(len(added), -1)))
        scores = [jnp.where(empty.reshape(1, -1), 0, x).astype(law.mean.dtype) for x in leaves]

    def probe(number: Array) -> Probe:
        s, t, cells = _pick(jnp.broadcast_to(empty[None], fields.shape), latent.words(number))
        slot = (s * empty.shape[1] + t).astype(jnp.int32)
        return Probe(slot, cells, fields.at[jnp.arange(len(fields)), s, t].add(1))

    return jnp.concatenate(scores, axis=1).T, Probes(empty.any().astype(jnp.int32), probe)


def _is_independent(coupling: Coupling) -> bool:
    return type(coupling).patterns is Independence.patterns


def _is_rare(chance: Array, individuals: Array) -> Array:
    """For a test's rejection, a score and a probe have about the same variance at this chance."""
    return chance * jnp.sqrt(individuals) < 0.5


def _precision(rate: Array, rare: Array) -> Array:
    return jnp.where(rare, 0, 1 / (rate * (1 - rate)))


def _usual(trials: Array, hits: Array, rate: Array) -> tuple[Array, Array, Array]:
    """Those with the likelier outcome, the hits gained if one changes, and the weight of each."""
    step = jnp.where(rate > 0.5, -1, 1).astype(jnp.int32)
    return jnp.where(rate > 0.5, hits, trials - hits), step, step / jnp.maximum(rate, 1 - rate)


def _total(counts: Array) -> Array:
    return jnp.sum(counts.reshape(len(counts), -1), axis=1, dtype=float)


def _uniform(words: Array) -> Array:
    return ((words >> 9).astype(float) + 0.5) * 2.0**-23


def _pick(counts: Array, words: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    """In each replicate, the row and column of one individual at random, and how many there are."""

    def among(weights: Array, word: Array) -> tuple[Array, Array]:
        running = jnp.cumsum(weights, axis=1)
        point = _uniform(word) * running[:, -1]
        return jnp.argmax((running >= point[:, None]) & (weights > 0), axis=1), running[:, -1]

    row, total = among(jnp.sum(counts, axis=2, dtype=float), words[0])
    column, _ = among(counts[jnp.arange(len(counts)), row].astype(float), words[1])
    return row, column, total
