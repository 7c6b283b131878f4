"""The mean of any statistic of a field, with an unbiased gradient in the model.

One loop over chunks of replicates sums the statistic, and with it the estimators of `gradients.py`
for the parameters that are being differentiated. That gives a Jacobian, which a custom rule hands
to JAX.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from inma_jax._core import loops
from inma_jax._core.checks import is_traced
from inma_jax._core.compilation import jit
from inma_jax._core.contexts import any_sharding, standard_promotion
from inma_jax._core.jax_internals import as_function, closed_over, concretely
from inma_jax._core.loops import block_cells
from inma_jax._numerics.derivatives import not_differentiable, times_tangent
from inma_jax._numerics.philox import portable
from inma_jax.model.base import Model, Thinnings, check_model
from inma_jax.model.couplings import Nested
from inma_jax.model.inma import INMA
from inma_jax.samplers.words import seed_from, statistic_keys
from inma_jax.simulation.devices import require_memory
from inma_jax.simulation.gradients import (
    INNOVATION_LIMIT,
    Chunk,
    ChunkSampler,
    Perturbations,
    can_draw,
    chances,
)
from inma_jax.simulation.in_memory import as_replicates, shape_for
from inma_jax.simulation.streaming import hashable, require_statistic

# A chunk is held as innovations, draws, fields and perturbed fields at once.
_COPIES = 4

_FlatStatistic = Callable[[list[Array], Array, Array], Array]
"""Of the traced values that a statistic closes over, a key and a field: one array of floats."""


class Expectation(NamedTuple):
    """Both parts have the structure of the statistic's result, in floats."""

    value: Any
    """The mean over the replicates."""
    standard_error: Any
    """Its Monte Carlo error. NaN for one replicate, and so is its derivative for any number."""


@standard_promotion
def expectation(
    key: Array,
    model: Model,
    shape: tuple[int, int],
    statistic: Callable[[Array, Array], Any],
    replicates: int,
) -> Expectation:
    """The mean of ``statistic(key, field)`` over `replicates` fields, which can be differentiated.

    The gradient of `.value` is unbiased in every parameter of the model, whether or not the
    statistic is differentiable. At a coefficient of 0 or 1 it is the derivative from inside.
    It is NaN in `trials`, in `Nested` coefficients that tie, and in a parameter of the law that
    would bring in counts that are never drawn. Second derivatives are refused.

    Memory does not grow with `replicates`. The fields are not those of `simulate` for this key.
    Innovations must stay below 2**20. A traced model that is out of range gives NaN.

    Args:
        statistic: a JAX function of a key of its own and one field, returning any pytree of real
            or boolean arrays. Values that it closes over are differentiated as JAX would. It is
            compiled once for each function object, so define it outside a loop.

    >>> def chance_of_zero(b):
    ...     model = inma.INMA([[1.0, b]], inma.Poisson(1.0))
    ...     empty = lambda _, x: (x == 0).mean()
    ...     return inma.expectation(jax.random.key(0), model, (4, 5), empty, 10_000).value
    >>> print(*jax.value_and_grad(chance_of_zero)(0.6))  # exp(-1.6), and minus that
    0.2 -0.2
    """
    require_statistic(statistic)
    parts = _checked_thinnings(model)
    seed, shape, replicates = seed_from(key), shape_for(model, shape), as_replicates(replicates)
    cells = (shape[0] + parts.field.order[0]) * (shape[1] + parts.field.order[1])
    request = f"a field of {shape[0]:,} × {shape[1]:,} cells with its latent draws"
    require_memory(_COPIES * cells, request, "Use a smaller grid")
    flat, values, shapes = _flatten(hashable(statistic), shape)
    outputs = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(shapes))
    # Powers of two, so that other numbers of replicates seldom compile anew.
    most = max(block_cells() // _COPIES // max(cells, outputs), 1)
    static = _Static(flat, outputs, shape, min(most, 1 << (replicates - 1).bit_length()))
    results = _estimate(static, seed, parts, values, np.int32(replicates))
    return Expectation(*(_unflatten(shapes, result) for result in results))


def _checked_thinnings(model: Any) -> Thinnings:
    check_model(model)
    model = model.simplified()
    try:
        parts = model.thinnings("expectation")
    except ValueError:
        name = type(model).__name__
        other = ", or approximate(model, order).model for a gradient" * (model.reach is None)
        raise ValueError(
            f"expectation takes an INMA or a Thinned model, not a{'n' * (name[0] in 'AEIOU')} "
            f"{name} one; use monte_carlo for the mean alone{other}"
        ) from None
    if model.batch_shape:
        raise ValueError(f"model is a batch of shape {model.batch_shape}; use jax.vmap over it")
    if not is_traced(field := parts.field):
        with concretely():
            drawable = bool(can_draw(field))
        if not drawable:
            raise ValueError(
                f"expectation needs innovations below {INNOVATION_LIMIT:,} and cells within "
                f"int32, which {field!r} may exceed; monte_carlo gives the mean alone"
            )
    return parts


# The statistic


def _flatten(
    statistic: Callable[[Array, Array], Any], shape: tuple[int, int]
) -> tuple[_FlatStatistic, list[Array], Any]:
    """Its flat form, the traced values that it closes over, and its result as shapes."""
    seed, field = jax.ShapeDtypeStruct((2,), jnp.uint32), jax.ShapeDtypeStruct(shape, jnp.int32)
    key = jax.eval_shape(lambda seed: portable(statistic_keys(seed, jnp.int32(0))), seed)
    code, shapes = jax.make_jaxpr(statistic, return_shape=True)(key, field)
    leaves = jax.tree.leaves(shapes)
    if not leaves:
        raise ValueError(f"statistic must return at least one array, but returns {shapes!r}")
    for leaf in leaves:
        if not any(jnp.issubdtype(leaf.dtype, kind) for kind in (bool, jnp.integer, jnp.floating)):
            raise ValueError(f"statistic must return real numbers or booleans, not {leaf.dtype}")
    if not is_traced(values := closed_over(code)):
        return _Untraced(statistic), [], shapes
    function = as_function(code)

    def of_values(values: list[Array], key: Array, field: Array) -> Array:
        return _as_floats(function(values, key, field))

    return of_values, [jnp.asarray(value) for value in values], shapes


@dataclasses.dataclass(frozen=True)
class _Untraced:
    """Unlike a closure it is equal for the same statistic, which is therefore compiled once."""

    statistic: Callable[[Array, Array], Any]

    def __call__(self, _: list[Array], key: Array, field: Array) -> Array:
        return _as_floats(self.statistic(key, field))


def _as_floats(tree: Any) -> Array:
    return jnp.concatenate([jnp.asarray(x, float).ravel() for x in jax.tree.leaves(tree)])


def _unflatten(shapes: Any, flat: Array) -> Any:
    leaves, structure = jax.tree.flatten(shapes)
    parts = jnp.split(flat, np.cumsum([math.prod(leaf.shape) for leaf in leaves])[:-1])
    shaped = (part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True))
    return jax.tree.unflatten(structure, shaped)


# The derivative


@dataclasses.dataclass(frozen=True)
class _Static:
    """What is settled before compiling."""

    statistic: _FlatStatistic
    outputs: int
    shape: tuple[int, int]
    chunk: int
    """Its number of replicates."""
    moving: frozenset[str] = frozenset()
    """Which of ``"beta"``, ``"law"``, ``"keep"`` and ``"added"`` need a Jacobian."""
    moving_values: tuple[int, ...] = ()
    """Which of the values that the statistic closes over do, under the name ``"values"``."""


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _estimate(static: _Static, *arguments: Any) -> tuple[Array, Array]:
    return _averages(static, *arguments)[:2]


@standard_promotion
def _estimate_jvp(static: _Static, primals: Any, tangents: Any) -> tuple[Any, Any]:
    field, (_, change, value_changes, _) = primals[1].field, tangents
    parts = {
        "beta": [change.field.beta],
        "law": jax.tree.leaves(change.field.innovations),
        "keep": jax.tree.leaves(change.keep),
        "added": jax.tree.leaves(change.added),
        "values": [t for t in value_changes if _moves(t)],
    }
    moved = {part: _joined(leaves) for part, leaves in parts.items() if any(map(_moves, leaves))}
    inputs, outputs = sum(tangent.size for tangent in moved.values()), static.outputs
    request = f"the Jacobian of {outputs:,} outputs in {inputs:,} parameters"
    require_memory(_COPIES * outputs * inputs, request, "Return fewer numbers from the statistic")
    if "law" in moved:  # Its scores are found for all its parameters at once.
        size = moved["law"].size
        require_memory(_COPIES * size**2, f"a law of {size:,} parameters", "Use a shorter table")
    places = tuple(i for i, t in enumerate(value_changes) if _moves(t))
    static = dataclasses.replace(static, moving=frozenset(moved) - {"values"}, moving_values=places)
    mean, error, jacobians = _averages(static, *primals)
    tangent = _jacobian_times(jacobians, moved, field) if moved else jnp.zeros_like(mean)
    return (mean, error), (tangent, times_tangent(jnp.nan, tangent))


_estimate.defjvp(_estimate_jvp, symbolic_zeros=True)


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _joined(tangents: list[Any]) -> Array:
    flat = [t.ravel() if _moves(t) else jnp.zeros(math.prod(t.shape), t.dtype) for t in tangents]
    return jnp.concatenate(flat).astype(float)


@jit
@standard_promotion
def _jacobian_times(jacobians: dict[str, Array], moved: dict[str, Array], field: INMA) -> Array:
    if "beta" in moved:
        beta, change = field.beta.ravel().astype(float), moved["beta"]
        moved = moved | {
            "beta": jax.jvp(functools.partial(chances, field.thinning), [beta], [change])[1]
        }
        if isinstance(field.thinning, Nested):
            tied, moved["ties"] = _parting_of_ties(beta, change)
            kinks = jnp.where(tied, jnp.nan, 0)[:, None] * jnp.ones_like(jacobians["beta"][:1])
            jacobians = jacobians | {"ties": kinks}
    terms = (
        times_tangent(jacobians[part], tangent[:, None]).sum(axis=0)
        for part, tangent in moved.items()
    )
    return functools.reduce(jnp.add, terms)


def _parting_of_ties(beta: Array, change: Array) -> tuple[Array, Array]:
    """Which coefficients tie, and how fast each leaves its tie: there, Nested has a kink."""
    same = beta[:, None] == beta[None]
    inside = (beta > 0) & (beta < 1)
    first = jnp.argmax(same, axis=1)
    return same.sum(axis=1) > 1, change - jnp.where(inside, change[first], 0)


# The sums over replicates


class _Averages(NamedTuple):
    mean: Array
    standard_error: Array
    jacobians: dict[str, Array]
    """``(parameters, outputs)`` for each moving part: the transpose."""


class _Sums(NamedTuple):
    """Over replicates, with d the statistic less a centre, and s a part's scores."""

    d: Array
    dd: Array
    s: dict[str, Array]
    sd: dict[str, Array]
    direct: dict[str, Array]
    """From the perturbations, and from differentiating the statistic itself."""


@jit(static_argnums=0)
@standard_promotion
@any_sharding
def _averages(
    static: _Static, seed: Array, parts: Thinnings, values: list[Array], replicates: Array
) -> _Averages:
    """All NaN for a model that is out of range, or cannot be drawn."""
    # The barrier stops XLA from building a constant model's tables in its slow interpreter.
    parts, values = not_differentiable((lax.optimization_barrier(parts), values))
    # Under `vmap`, members take turns: each fills the device alone, and needs its own loops.
    one = jax.custom_batching.sequential_vmap(
        standard_promotion(functools.partial(_sum_chunks, static))
    )
    return one(seed, parts, values, replicates)


def _sum_chunks(
    static: _Static, seed: Array, parts: Thinnings, values: list[Array], replicates: Array
) -> _Averages:
    sampler, n = ChunkSampler(seed, parts, static.shape, static.chunk), replicates.astype(float)
    law = sampler.law_scores(n) if "law" in static.moving else None

    def chunk_sums(index: Array, centre: Array | None) -> tuple[Array, _Sums]:
        chunk = sampler.draw(index * static.chunk, law)
        counted = (lax.iota(jnp.int32, static.chunk) < replicates - index * static.chunk)[:, None]
        return _sums(static, values, chunk, counted, index == 0, centre)

    def add_chunk(index: Array, state: tuple[Array, _Sums, _Sums]) -> tuple[Array, _Sums, _Sums]:
        # Kahan's summation, since a float32 sum stalls after some millions of terms.
        centre, before, lost = state
        centre, sums = chunk_sums(index, centre)
        more = jax.tree.map(jnp.add, sums, lost)
        after = jax.tree.map(jnp.add, before, more)
        lost = jax.tree.map(lambda a, b, m: _finite(m - (a - b)), after, before, more)
        return centre, after, lost

    shapes = jax.eval_shape(chunk_sums, jnp.int32(0), None)
    centre, zero = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    chunks = jnp.where(sampler.is_valid, (replicates - 1) // static.chunk + 1, 0)
    centre, sums, _ = loops.fori_loop(jnp.int32(0), chunks, add_chunk, (centre, zero, zero))
    result = _conclude(centre, sums, n)
    if law is not None:
        result.jacobians["law"] = jnp.where(
            law.undefined[:, None], jnp.nan, result.jacobians["law"]
        )
    return jax.tree.map(lambda x: jnp.where(sampler.is_valid, x, jnp.nan), result)


def _sums(
    static: _Static,
    values: list[Array],
    chunk: Chunk,
    counted: Array,
    is_first: Array,
    centre: Array | None,
) -> tuple[Array, _Sums]:
    """One chunk's sums, about a centre that the first chunk sets so that they do not cancel."""
    fields, perturbations = chunk.fields, chunk.perturbations
    scores = {part: jnp.where(counted.T, chunk.scores[part], 0) for part in sorted(static.moving)}

    def statistic(values: list[Array], fields: Array) -> Array:
        each = jax.vmap(static.statistic, (None, 0, 0))(values, chunk.keys, fields)
        return jnp.where(counted, each, 0)

    f = statistic(values, fields)
    mean = _finite(f.sum(axis=0) / counted.sum())
    centre = mean if centre is None else jnp.where(is_first, mean, centre)
    d = jnp.where(counted, f - centre[None], 0)

    def differences(perturbations: Perturbations, size: int) -> Array:
        def add(number: Array, sums: Array) -> Array:
            parameter, weight, moved = perturbations.at(number)
            return sums.at[parameter].add(weight[:, None] * (statistic(values, moved) - f))

        return loops.fori_loop(jnp.int32(0), perturbations.many, add, jnp.zeros((size, f.shape[1])))

    direct = {
        p: differences(perturbations[p], len(scores[p])) for p in scores if p in perturbations
    }
    if static.moving_values:
        point, rebuild = ravel_pytree({i: values[i] for i in static.moving_values})

        def total(point: Array) -> Array:
            moved = rebuild(point)
            return statistic([moved.get(i, x) for i, x in enumerate(values)], fields).sum(axis=0)

        jacobian = jax.jacrev if f.shape[1] < point.size else jax.jacfwd
        direct["values"] = jacobian(total)(point).T
    s = {part: score.sum(axis=1) for part, score in scores.items()}
    sd = {part: jnp.matmul(score, d, precision="highest") for part, score in scores.items()}
    return centre, _Sums(d.sum(axis=0), jnp.sum(d**2, axis=0), s, sd, direct)


def _conclude(centre: Array, sums: _Sums, n: Array) -> _Averages:
    offset = sums.d / n
    mean, variance = centre + offset, jnp.maximum(sums.dd - sums.d * offset, 0) / (n - 1)
    jacobians = {part: direct / n for part, direct in sums.direct.items()}
    for part, s in sums.s.items():
        # The sample covariance: each replicate's baseline is the mean of all the others.
        covariance = (sums.sd[part] - jnp.outer(s, offset)) / (n - 1)
        jacobians[part] = jacobians.get(part, 0) + jnp.where(n > 1, covariance, jnp.outer(s, mean))
    jacobians = {
        part: jnp.where(jnp.isfinite(mean)[None], x, jnp.nan) for part, x in jacobians.items()
    }
    return _Averages(mean, jnp.sqrt(variance / n), jacobians)


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)
