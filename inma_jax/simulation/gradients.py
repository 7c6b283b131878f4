"""Fields drawn with what gives an unbiased derivative of ``E f(X)``, for any statistic f.

Each parameter is a chance, or belongs to a law, and has one of two estimators:

- The **score function**: the derivative is the covariance of f with the parameter's score.
- **Finite perturbation**, for an outcome that is seldom or never drawn. One individual is given
  that outcome in place of the likeliest, and the derivative is the change in f times the number
  of individuals. This holds at a chance of 0 or 1 too, as the derivative from inside.

Both need every innovation and thinning, which `simulate` never draws one by one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from inma_jax._core import loops
from inma_jax._numerics.philox import philox, portable
from inma_jax.model.base import Thinnings
from inma_jax.model.couplings import Coupling, Independence, Spread
from inma_jax.model.inma import INMA
from inma_jax.model.innovations.base import Innovations
from inma_jax.samplers.cellwise import added_counts, cell_binomials, is_drawable
from inma_jax.samplers.tables import CountBounds, LargeCounts, as_float64
from inma_jax.samplers.thinning import StagedSampler, compiled_bounds
from inma_jax.samplers.words import WORDS_PER_COUNTER, Tile, cell_words, statistic_keys

INNOVATION_LIMIT = 2**20


class Perturbed(NamedTuple):
    """In each replicate, ``weight · (f(fields) - f(X))`` adds to that parameter's derivative."""

    parameter: Array
    weight: Array
    fields: Array


class Perturbations(NamedTuple):
    many: Array
    at: Callable[[Array], Perturbed]

    def through(self, change: Callable[[Array], Array]) -> "Perturbations":
        """The same perturbations, of fields that a later step makes from these."""

        def at(number: Array) -> Perturbed:
            parameter, weight, fields = self.at(number)
            return Perturbed(parameter, weight, change(fields))

        return Perturbations(self.many, at)


class Chunk(NamedTuple):
    """Replicates, with the estimators for ``"beta"``, ``"law"``, ``"keep"`` and ``"added"``."""

    fields: Array
    keys: Array
    """For the statistic."""
    scores: dict[str, Array]
    """``(parameters, replicates)``, and 0 for a parameter that is perturbed instead."""
    perturbations: dict[str, Perturbations]


class ChunkSampler:
    """Draws `size` fields at a time. Making one builds its tables, so do that outside a loop."""

    def __init__(self, seed: Array, parts: Thinnings, shape: tuple[int, int], size: int) -> None:
        field, self._keep, self._added = parts
        bounds = _innovation_bounds(field.innovations)
        self.is_valid = field.is_valid() & _fits(field, bounds.high)
        if self._keep is not None:
            self.is_valid &= jnp.all((self._keep >= 0) & (self._keep <= 1))
        if self._added is not None:
            self.is_valid &= self._added.is_valid() & is_drawable(self._added)
        bounds = jax.tree.map(lambda bound: jnp.where(self.is_valid, bound, 0), bounds)
        by_position = _is_independent(field.thinning)
        self._thinning = (_ByPosition if by_position else _ByPattern)(field, shape)
        self._tables = _Tables(field.innovations, self._thinning.rates, bounds)
        self._seed, self._sites = seed, (size, shape[0] + field.order[0], shape[1] + field.order[1])

    def law_scores(self, replicates: Array) -> "LawScores":
        """For a run of that many replicates. They are dear, so `draw` takes them where wanted."""
        draws = replicates * float(self._sites[1] * self._sites[2])
        tables = self._tables
        return LawScores.of(tables.law, tables.bounds.low, tables.bounds.high, draws)

    def draw(self, first: Array, law: "LawScores | None") -> Chunk:
        """The chunk that begins at that replicate."""
        latent = _Latent(self._tables, self._seed, first, self._sites)
        scores, perturbations = {}, {}
        fields, scores["beta"] = self._thinning.draw(latent)
        perturbations["beta"] = self._thinning.perturbations(latent, fields)
        if (keep := self._keep) is not None:
            trials, fields = fields, latent.kept(keep, fields)
            kept = _keeping(keep, latent, trials, fields)
            perturbations["beta"] = perturbations["beta"].through(kept)
            found = _of_keep(keep, self._thinning.individuals, latent, trials, fields)
            scores["keep"], perturbations["keep"] = found
        if self._added is not None:
            added = latent.added(self._added, fields.shape)
            fields = fields + added
            perturbations = {n: p.through(lambda x: x + added) for n, p in perturbations.items()}
            scores["added"], perturbations["added"] = _of_added(self._added, latent, added, fields)
        if law is not None:
            scores["law"] = law.total(latent.innovations)
        return Chunk(fields, latent.keys, scores, perturbations)


def can_draw(field: INMA) -> Any:
    """Whether the innovations fit in the tables, and their sums in int32."""
    return _fits(field, _innovation_bounds(field.innovations).high)


def _fits(field: INMA, high: Any) -> Any:
    return (high < INNOVATION_LIMIT) & (high * (field.beta.sum() + 1) < 2**31 - 2**20)


def _innovation_bounds(law: Innovations) -> CountBounds:
    """Its `low` and `high` bound the innovations that are drawn."""
    alone = INMA.unchecked(beta=np.ones((1, 1)), innovations=law, thinning=Spread(), origin=(0, 0))
    return compiled_bounds(
        StagedSampler.unchecked(model=alone, bounds=None, method=None, tables=None)
    )


# The innovations and thinnings one by one

# Each stage has over a megabyte of tables, so with more than these each builds its own in turn.
_MOST_HELD_STAGES = 32
_REPLICATE_STREAM, _CELL_STREAM = np.uint32(2**32 - 2), np.uint32(2**32 - 3)


class _Tables:
    """For the innovations, and for a binomial at the rate of each stage of the thinning."""

    def __init__(self, law: Innovations, rates: Array, bounds: CountBounds) -> None:
        self.law, self.rates, self.bounds = law, rates, bounds
        self.holds_all = rates.size <= _MOST_HELD_STAGES
        self.held = self.build(rates if self.holds_all else rates[:1])

    def build(self, rates: Array) -> LargeCounts:
        with jax.enable_x64(True):
            law, rates = as_float64((self.law, rates))  # type: ignore[type-var]
            return LargeCounts(law, rates, jnp.int32(rates.size), self.bounds)


class _Latent:
    """The draws of a chunk, with its replicates along each first axis. A call repeats its draws."""

    def __init__(self, tables: _Tables, seed: Array, first: Array, sites: tuple[int, ...]) -> None:
        self._tables, self._seed = tables, seed
        self._start = jnp.zeros(3, jnp.int32).at[0].set(first)
        self._replicates = first + lax.iota(jnp.int32, sites[0])
        self.innovations = _shaped(tables.held.innovations(self._as_rows(sites)), sites)
        self.keys = portable(statistic_keys(seed, self._replicates))

    def thin(self, stage: Array, trials: Array) -> Array:
        """Binomials at that stage's rate."""
        rate = self._tables.rates[stage]
        certain = (rate <= 0) | (rate >= 1)
        return lax.cond(certain, lambda _, n: n * (rate >= 1), self._binomials, stage, trials)

    def kept(self, keep: Array, fields: Array) -> Array:
        return cell_binomials(self._tile(fields.shape), jnp.maximum(fields, 0), keep[None])

    def added(self, law: Innovations, shape: tuple[int, ...]) -> Array:
        return added_counts(law, self._tile(shape))

    def words(self, number: Any) -> tuple[Array, ...]:
        """Four more random words a replicate, for each number."""
        return philox(self._seed, number, 0, self._replicates, _REPLICATE_STREAM)

    def cell_words(self, shape: tuple[int, ...]) -> Array:
        """One more random word for each cell of fields of that shape."""
        return _shaped(cell_words(self._as_rows(shape), _CELL_STREAM), shape)

    def _binomials(self, stage: Array, trials: Array) -> Array:
        tables, tile = self._tables, self._as_rows(trials.shape)
        rows = trials.reshape(len(trials), -1)
        flat = jnp.pad(rows, [(0, 0), (0, tile.shape[2] - rows.shape[1])]).ravel()
        if tables.holds_all:
            return _shaped(tables.held.thin(tile, stage, flat), trials.shape)
        tile = tile._replace(start=self._start.at[1].set(stage))
        own = tables.build(tables.rates[stage][None])
        return _shaped(own.thin(tile, jnp.int32(0), flat), trials.shape)

    def _tile(self, shape: tuple[int, ...]) -> Tile:
        return Tile(self._seed, self._start, (shape[0], shape[1], shape[2]))

    def _as_rows(self, shape: tuple[int, ...]) -> Tile:
        """Each field as one padded row, so that a narrow one wastes no random words."""
        size = shape[1] * shape[2]
        return self._tile((shape[0], 1, size + -size % WORDS_PER_COUNTER))


def _shaped(rows: Array, shape: tuple[int, ...]) -> Array:
    return rows.reshape(shape[0], -1)[:, : shape[1] * shape[2]].reshape(shape)


# The window's coefficients


class _Thinning:
    """The thinnings of an INMA field on a grid. Its parameters are the `chances`."""

    rates: Array
    """Those of the stages that `_Latent.thin` draws."""
    rare: Array
    """The parameters that are perturbed."""

    def __init__(self, model: INMA, shape: tuple[int, int]) -> None:
        self.order, self.shape = model.order, shape
        self.individuals = model.innovations.mean * float(shape[0] * shape[1])

    def draw(self, latent: _Latent) -> tuple[Array, Array]:
        """The fields, and their scores ``(parameters, replicates)``, which are 0 where rare."""
        raise NotImplementedError

    def perturb(self, latent: _Latent, fields: Array, parameter: Array) -> Perturbed:
        raise NotImplementedError

    def perturbations(self, latent: _Latent, fields: Array) -> Perturbations:
        """One for each rare parameter."""
        parameters = jnp.flatnonzero(self.rare, size=self.rare.size).astype(jnp.int32)
        count = jnp.sum(self.rare, dtype=jnp.int32)
        return Perturbations(count, lambda number: self.perturb(latent, fields, parameters[number]))

    def _seen_from(self, position: Array, counts: Array) -> Array:
        q1, q2 = self.order
        corner = jnp.int32(0), q1 - position // (q2 + 1), q2 - position % (q2 + 1)
        return lax.dynamic_slice(counts, corner, (len(counts), *self.shape))

    def _empty(self, latent: _Latent) -> tuple[Array, Array]:
        count = len(latent.innovations)
        return jnp.zeros((count, *self.shape), jnp.int32), jnp.zeros((self.rates.size, count))


class _ByPosition(_Thinning):
    """Independence: each position is a trial of its own, whose chance is its coefficient."""

    def __init__(self, model: INMA, shape: tuple[int, int]) -> None:
        super().__init__(model, shape)
        self.rates = model.beta.ravel()
        self.rare = _is_rare(jnp.minimum(self.rates, 1 - self.rates), self.individuals)

    def draw(self, latent: _Latent) -> tuple[Array, Array]:
        def add(position: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            trials = self._seen_from(position, latent.innovations)
            successes, rate = latent.thin(position, trials), self.rates[position]
            score = _total(successes - rate * trials) * _precision(rate, self.rare[position])
            return state[0] + successes, state[1].at[position].set(score)

        return loops.fori_loop(jnp.int32(0), jnp.int32(self.rates.size), add, self._empty(latent))

    def perturb(self, latent: _Latent, fields: Array, parameter: Array) -> Perturbed:
        trials, rate = self._seen_from(parameter, latent.innovations), self.rates[parameter]
        usual, step, weight = _usual(trials, latent.thin(parameter, trials), rate)
        row, column, total = _pick(usual, latent.words(parameter))
        moved = fields.at[jnp.arange(len(fields)), row, column].add(step * (total > 0))
        return Perturbed(jnp.full(len(fields), parameter), weight * total, moved)


class _ByPattern(_Thinning):
    """Any coupling: a multinomial over patterns, with derivatives relative to the likeliest's."""

    def __init__(self, model: INMA, shape: tuple[int, int]) -> None:
        super().__init__(model, shape)
        beta = model.beta.ravel()
        stages = Coupling.stages(model.thinning, beta)
        self.rates, self.targets = stages.rates, stages.targets
        self.used, self.chances = stages.used.astype(jnp.int32), chances(model.thinning, beta)
        self.scarce = _is_rare(self.chances, self.individuals).at[0].set(False)
        varies = jnp.any(jax.jacfwd(chances, 1)(model.thinning, beta) != 0, axis=1)
        self.rare = self.scarce & varies

    def draw(self, latent: _Latent) -> tuple[Array, Array]:
        positions = -jnp.sort(-self.targets, axis=1)

        def add(stage: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            fields, totals, left = state
            drawn = latent.thin(stage, left)
            fields = loops.fori_loop(
                jnp.int32(0),
                jnp.sum(positions[stage] >= 0, dtype=jnp.int32),
                lambda i, fields: fields + self._seen_from(positions[stage, i], drawn),
                fields,
            )
            return fields, totals.at[stage].set(_total(drawn)), left - drawn

        start = *self._empty(latent), latent.innovations
        fields, totals, _ = loops.fori_loop(jnp.int32(0), self.used, add, start)
        scaled = totals / jnp.where(self.scarce, 1, self.chances)[:, None]
        return fields, jnp.where(self.scarce[:, None], 0, scaled - scaled[:1])

    def perturb(self, latent: _Latent, fields: Array, parameter: Array) -> Perturbed:
        usual = latent.thin(jnp.int32(0), latent.innovations)
        row, column, total = _pick(usual, latent.words(parameter))
        change = (self.targets[parameter] >= 0).astype(jnp.int32) - (self.targets[0] >= 0)
        q1, q2 = self.order
        down, across = jnp.divmod(jnp.arange(change.size)[None], q2 + 1)
        cells = jnp.arange(len(fields))[:, None], row[:, None] + down - q1
        moved = fields.at[*cells, column[:, None] + across - q2].add(
            change[None] * (total > 0)[:, None], mode="drop", wrap_negative_indices=False
        )
        return Perturbed(jnp.full(len(fields), parameter), total / self.chances[0], moved)


def chances(coupling: Coupling, beta: Array) -> Array:
    """The parameters that the derivatives of ``"beta"`` are in, as a function of flat `beta`."""
    if _is_independent(coupling):
        return beta
    weights = jnp.asarray(coupling.patterns(beta)[1], beta.dtype)
    return weights[jnp.argsort(-weights)]


def _is_independent(coupling: Coupling) -> bool:
    return type(coupling).patterns is Independence.patterns


# The last thinning, and the added counts

_MOST_KEEP_PERTURBATIONS = 4


def _of_keep(
    keep: Array, individuals: Array, latent: _Latent, trials: Array, fields: Array
) -> tuple[Array, Perturbations]:
    """For the last thinning, from `trials` to `fields`, with a parameter for each cell."""
    keep, (trials, successes) = keep.ravel(), (x.reshape(len(x), -1) for x in (trials, fields))
    rare = _is_rare(jnp.minimum(keep, 1 - keep), individuals)
    scores = (successes - keep[None] * trials) * _precision(keep, rare)[None]
    parameters, total = jnp.flatnonzero(rare, size=keep.size), jnp.sum(rare, dtype=jnp.int32)
    # Every cell may be rare, so each replicate perturbs a few in a row from a random one on.
    count, each = jnp.minimum(total, _MOST_KEEP_PERTURBATIONS), jnp.arange(len(fields))
    first = (latent.words(-1)[0] % jnp.maximum(total, 1).astype(jnp.uint32)).astype(jnp.int32)

    def perturb(number: Array) -> Perturbed:
        parameter = parameters[(first + number) % total]
        usual, step, weight = _usual(
            trials[each, parameter], successes[each, parameter], keep[parameter]
        )
        moved = successes.at[each, parameter].add(step * (usual > 0)).reshape(fields.shape)
        return Perturbed(parameter, weight * usual * total / count, moved)

    return scores.T, Perturbations(count, perturb)


def _keeping(
    keep: Array, latent: _Latent, trials: Array, fields: Array
) -> Callable[[Array], Array]:
    """What the last thinning makes of perturbed `trials`, having made `fields` of them."""
    u = _uniform(latent.cell_words(fields.shape))
    # An individual that is added may be kept, and one that is taken away may have been.
    gained, lost = u < keep[None], u * trials < fields
    return lambda moved: fields + (moved - trials) * jnp.where(moved > trials, gained, lost)


def _of_added(
    law: Innovations, latent: _Latent, added: Array, fields: Array
) -> tuple[Array, Perturbations]:
    """The scores of the law's leaves, flattened, and a perturbation for the means that are 0."""
    empty = law.mean == 0
    inside = law._replace(mean=jnp.where(empty, 1, law.mean))
    score = jax.vmap(jax.grad(lambda law, count: law.log_probabilities(count, 1)[0]))
    with jax.enable_x64(True):
        flat = jax.tree.map(lambda x: x.astype(float).ravel(), inside)
        leaves = jax.tree.leaves(jax.vmap(score, (None, 0))(flat, added.reshape(len(added), -1)))
        scores = [jnp.where(empty.reshape(1, -1), 0, x).astype(law.mean.dtype) for x in leaves]

    def perturb(number: Array) -> Perturbed:
        s, t, cells = _pick(jnp.broadcast_to(empty[None], fields.shape), latent.words(number))
        parameter = (s * empty.shape[1] + t).astype(jnp.int32)
        return Perturbed(parameter, cells, fields.at[jnp.arange(len(fields)), s, t].add(1))

    return jnp.concatenate(scores, axis=1).T, Perturbations(empty.any().astype(jnp.int32), perturb)


def _is_rare(chance: Array, individuals: Array) -> Array:
    """For a test's rejection, the two estimators have about equal variance at this chance."""
    return chance * jnp.sqrt(individuals) < 0.5


def _precision(rate: Array, rare: Array) -> Array:
    return jnp.where(rare, 0, 1 / (rate * (1 - rate)))


def _usual(trials: Array, successes: Array, rate: Array) -> tuple[Array, Array, Array]:
    """Those with the likelier outcome, the change in successes if one switches, and its weight."""
    step = jnp.where(rate > 0.5, -1, 1).astype(jnp.int32)
    return (
        jnp.where(rate > 0.5, successes, trials - successes),
        step,
        step / jnp.maximum(rate, 1 - rate),
    )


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


# The innovations' law

_COUNTS_A_STEP, _MOST_ENTRIES = 2**10, 2**22
# In place of a parameter of 0, whose logarithm would turn the others' scores into NaN.
_ALMOST_ZERO = 1e-30
_MOST_LEAK, _NO_EFFECT = 1e-3, 1e-12


class LawScores(NamedTuple):
    """A table over the counts that are drawn. The parameters are the law's leaves, flattened."""

    low: Array
    table: Array
    """``(parameters, counts)``: ``∂ log P(ε = low + k)``."""
    undefined: Array
    """The parameters in which the scores do not give the derivative."""

    @classmethod
    def of(cls, law: Innovations, low: Array, high: Array, draws: Array) -> "LawScores":
        """For a run that draws that many innovations, from `low` to `high`."""
        whole = {n: jnp.full(jnp.shape(x), n in law.whole_parameters) for n, x in vars(law).items()}
        discrete, dtype = ravel_pytree(law._replace(**whole))[0], jnp.result_type(float)
        steps = max(min(INNOVATION_LIMIT, _MOST_ENTRIES // discrete.size) // _COUNTS_A_STEP, 1)
        with jax.enable_x64(True):
            point, rebuild = ravel_pytree(jax.tree.map(lambda x: x.astype(float), law))
            point = jnp.where((point == 0) & ~discrete, _ALMOST_ZERO, point)

            def write(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
                first = low + step * _COUNTS_A_STEP
                scores, logs = jax.jacfwd(
                    lambda x: (rebuild(x).log_probabilities(first, _COUNTS_A_STEP),) * 2,
                    has_aux=True,
                )(point)
                drawn = (first + lax.iota(jnp.int32, _COUNTS_A_STEP) <= high) & (logs > -jnp.inf)
                scores = jnp.where(drawn[None], scores.T, 0)
                powers = jnp.stack([scores, jnp.abs(scores), scores**2])
                moments = jnp.sum(powers * jnp.exp(logs)[None, None], axis=-1)
                part = jnp.nan_to_num(scores.astype(dtype), posinf=0, neginf=0)
                corner = jnp.int32(0), step * _COUNTS_A_STEP
                return lax.dynamic_update_slice(state[0], part, corner), state[1] + moments

            empty = (
                jnp.zeros((point.size, steps * _COUNTS_A_STEP), dtype),
                jnp.zeros((3, point.size)),
            )
            needed = (high - low) // _COUNTS_A_STEP + 1
            table, moments = loops.fori_loop(jnp.int32(0), needed.clip(0, steps), write, empty)
            mean, size, square = moments
            # A score has mean 0 unless probability flows to counts that are never drawn. And it
            # must not rest on counts so rare that the whole run is unlikely to meet one.
            sound = (jnp.abs(mean) <= _MOST_LEAK * size) & (size**2 * draws >= 4 * square)
            return cls(low, table, discrete | ~(sound | (size < _NO_EFFECT)) | (needed > steps))

    def total(self, innovations: Array) -> Array:
        """``(parameters, replicates)``"""
        index = innovations.reshape(len(innovations), -1) - self.low
        return lax.map(lambda scores: scores.at[index].get(mode="clip").sum(axis=1), self.table)
