"""The mean of a statistic and its Jacobian, summed over one block of fields at a time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from inma_jax._core import loops
from inma_jax._core.compilation import jit
from inma_jax._core.contexts import any_sharding, standard_promotion
from inma_jax._numerics.slopes import not_differentiable
from inma_jax.model.fields import INMA, Thinned, stationary_part
from inma_jax.sampling.engine.thinned_field import is_drawable
from inma_jax.sampling.gradients.latent import INNOVATION_LIMIT, Latent, latent_sampler, plan_for
from inma_jax.sampling.gradients.laws import LawScores
from inma_jax.sampling.gradients.thinnings import (
    Probes,
    added_slopes,
    keep_slopes,
    shifted,
    thinning_of,
    through_keep,
)


@dataclasses.dataclass(frozen=True)
class Task:
    """What is settled before compiling."""

    statistic: Callable[[list[Array], Array, Array], Array]
    """Of the values that it closes over, a key and a field: one flat array of floats."""
    shape: tuple[int, int]
    block: int
    moving: frozenset[str] = frozenset()
    """Which of ``"beta"``, ``"law"``, ``"keep"`` and ``"added"`` need slopes."""
    moving_values: tuple[int, ...] = ()
    """Which of the values that the statistic closes over do, under the name ``"values"``."""


class Averages(NamedTuple):
    mean: Array
    standard_error: Array
    slopes: dict[str, Array]
    """``(slots, outputs)`` for each moving part."""


class _Sums(NamedTuple):
    """Over replicates, with d the statistic less a centre, and s a part's scores."""

    d: Array
    dd: Array
    s: dict[str, Array]
    sd: dict[str, Array]
    direct: dict[str, Array]
    """From the probes, and from differentiating the statistic itself."""


def can_draw(field: INMA, high: Any) -> Any:
    """Whether innovations of up to `high` fit in the tables, and their sums in int32."""
    return (high < INNOVATION_LIMIT) & (high * (field.beta.sum() + 1) < 2**31 - 2**20)


@jit(static_argnums=0)
@standard_promotion
@any_sharding
def averages(
    task: Task, seed: Array, model: INMA | Thinned, values: list[Array], replicates: Array
) -> Averages:
    """All NaN for a model that is out of range, or cannot be drawn."""
    # The barrier stops XLA from building a constant model's tables in its slow interpreter.
    model, values = not_differentiable((lax.optimization_barrier(model), values))
    # Under `vmap`, members take turns: each fills the device alone, and needs its own loops.
    one = jax.custom_batching.sequential_vmap(standard_promotion(functools.partial(_run, task)))
    return one(seed, model, values, replicates)


def _run(
    task: Task, seed: Array, model: INMA | Thinned, values: list[Array], replicates: Array
) -> Averages:
    field, n = stationary_part(model), replicates.astype(float)
    plan = plan_for(field.innovations)
    sound = model.is_valid() & can_draw(field, plan.high)
    if isinstance(model, Thinned) and model.added is not None:
        sound &= is_drawable(model.added)
    plan = jax.tree.map(lambda bound: jnp.where(sound, bound, 0), plan)
    thinning = thinning_of(field, task.shape)
    grown = task.block, task.shape[0] + field.order[0], task.shape[1] + field.order[1]
    draw = latent_sampler(field.innovations, thinning.rates, plan, seed, grown)
    if "law" in task.moving:
        law = LawScores.of(field.innovations, plan.low, plan.high, n * float(grown[1] * grown[2]))

    def block_sums(index: Array, centre: Array | None) -> tuple[Array, _Sums]:
        latent = draw(index * task.block)
        counted = (lax.iota(jnp.int32, task.block) < replicates - index * task.block)[:, None]
        scores, probes = {}, {}
        fields, scores["beta"] = thinning.draw(latent)
        probes["beta"] = thinning.probes(latent, fields)
        if isinstance(model, Thinned):
            trials, fields = fields, latent.kept(model.keep, fields)
            probes["beta"] = through_keep(probes["beta"], model.keep, latent, trials, fields)
            slopes = keep_slopes(model.keep, thinning.individuals, latent, trials, fields)
            scores["keep"], probes["keep"] = slopes
        if isinstance(model, Thinned) and model.added is not None:
            added = latent.added(model.added, fields.shape)
            fields, probes = fields + added, {n: shifted(p, added) for n, p in probes.items()}
            scores["added"], probes["added"] = added_slopes(model.added, latent, added, fields)
        if "law" in task.moving:
            scores["law"] = law.total(latent.innovations)
        scores = {part: jnp.where(counted.T, scores[part], 0) for part in sorted(task.moving)}
        return _sums(task, values, latent, fields, counted, scores, probes, index == 0, centre)

    def add_block(index: Array, state: tuple[Array, _Sums, _Sums]) -> tuple[Array, _Sums, _Sums]:
        # Kahan's summation, since a float32 sum stalls after some millions of terms.
        centre, before, lost = state
        centre, sums = block_sums(index, centre)
        more = jax.tree.map(jnp.add, sums, lost)
        after = jax.tree.map(jnp.add, before, more)
        lost = jax.tree.map(lambda a, b, m: _finite(m - (a - b)), after, before, more)
        return centre, after, lost

    shapes = jax.eval_shape(block_sums, jnp.int32(0), None)
    centre, zero = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    blocks = jnp.where(sound, (replicates - 1) // task.block + 1, 0)
    centre, sums, _ = loops.fori_loop(jnp.int32(0), blocks, add_block, (centre, zero, zero))
    result = _conclude(centre, sums, n)
    if "law" in task.moving:
        result.slopes["law"] = jnp.where(law.undefined[:, None], jnp.nan, result.slopes["law"])
    return jax.tree.map(lambda x: jnp.where(sound, x, jnp.nan), result)


def _sums(
    task: Task,
    values: list[Array],
    latent: Latent,
    fields: Array,
    counted: Array,
    scores: dict[str, Array],
    probes: dict[str, Probes],
    is_first: Array,
    centre: Array | None,
) -> tuple[Array, _Sums]:
    """One block's sums, about a centre that the first block sets so that they do not cancel."""

    def statistic(values: list[Array], fields: Array) -> Array:
        each = jax.vmap(task.statistic, (None, 0, 0))(values, latent.keys, fields)
        return jnp.where(counted, each, 0)

    f = statistic(values, fields)
    mean = _finite(f.sum(axis=0) / counted.sum())
    centre = mean if centre is None else jnp.where(is_first, mean, centre)
    d = jnp.where(counted, f - centre[None], 0)

    def probed(probes: Probes, slots: int) -> Array:
        def add(number: Array, slopes: Array) -> Array:
            slot, weight, moved = probes.at(number)
            return slopes.at[slot].add(weight[:, None] * (statistic(values, moved) - f))

        return loops.fori_loop(jnp.int32(0), probes.many, add, jnp.zeros((slots, f.shape[1])))

    direct = {part: probed(probes[part], len(scores[part])) for part in scores if part in probes}
    if task.moving_values:
        point, rebuild = ravel_pytree({i: values[i] for i in task.moving_values})

        def total(point: Array) -> Array:
            moved = rebuild(point)
            return statistic([moved.get(i, x) for i, x in enumerate(values)], fields).sum(axis=0)

        jacobian = jax.jacrev if f.shape[1] < point.size else jax.jacfwd
        direct["values"] = jacobian(total)(point).T
    s = {part: score.sum(axis=1) for part, score in scores.items()}
    sd = {part: jnp.matmul(score, d, precision="highest") for part, score in scores.items()}
    return centre, _Sums(d.sum(axis=0), jnp.sum(d**2, axis=0), s, sd, direct)


def _conclude(centre: Array, sums: _Sums, n: Array) -> Averages:
    offset = sums.d / n
    mean, variance = centre + offset, jnp.maximum(sums.dd - sums.d * offset, 0) / (n - 1)
    slopes = {part: direct / n for part, direct in sums.direct.items()}
    for part, s in sums.s.items():
        # The sample covariance: each replicate's baseline is the mean of all the others.
        covariance = (sums.sd[part] - jnp.outer(s, offset)) / (n - 1)
        slopes[part] = slopes.get(part, 0) + jnp.where(n > 1, covariance, jnp.outer(s, mean))
    slopes = {part: jnp.where(jnp.isfinite(mean)[None], x, jnp.nan) for part, x in slopes.items()}
    return Averages(mean, jnp.sqrt(variance / n), slopes)


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)
