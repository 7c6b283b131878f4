"""The mean of any statistic of a field, with an unbiased gradient in the model."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from inma_jax._core.batches import block_cells
from inma_jax._core.checks import is_traced
from inma_jax._core.compilation import jit
from inma_jax._core.contexts import concretely, standard_promotion
from inma_jax._numerics.slopes import times
from inma_jax.model.couplings import Nested
from inma_jax.model.fields import INAR, INMA, Thinned, check_model, simplified, stationary_part
from inma_jax.sampling.engine.memory import require_memory
from inma_jax.sampling.engine.philox import portable
from inma_jax.sampling.engine.words import seed_from, statistic_keys
from inma_jax.sampling.gradients.averages import Task, averages, can_draw
from inma_jax.sampling.gradients.latent import INNOVATION_LIMIT, plan_for
from inma_jax.sampling.gradients.statistic import flatten
from inma_jax.sampling.gradients.thinnings import chances
from inma_jax.sampling.simulation import as_replicates, shape_for
from inma_jax.sampling.streaming import hashable, require_statistic

# A block is held as innovations, draws, fields and probed fields at once.
_COPIES = 4


class Expectation(NamedTuple):
    """Both parts have the structure of the statistic's result, in floats."""

    value: Any
    """The mean over the replicates."""
    standard_error: Any
    """Its Monte Carlo error. NaN for one replicate, and so is its derivative for any number."""


@standard_promotion
def expectation(
    key: Array,
    model: INMA | Thinned,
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
    _check(model)
    seed, shape, replicates = seed_from(key), shape_for(model, shape), as_replicates(replicates)
    model, field = simplified(model), stationary_part(model)
    cells = (shape[0] + field.order[0]) * (shape[1] + field.order[1])
    request = f"a field of {shape[0]:,} × {shape[1]:,} cells with its latent draws"
    require_memory(_COPIES * cells, request, "Use a smaller grid")
    flat = flatten(hashable(statistic), _statistic_key(), shape)
    # Powers of two, so that other numbers of replicates seldom compile anew.
    most = max(block_cells() // _COPIES // max(cells, flat.size), 1)
    task = Task(flat.function, shape, min(most, 1 << (replicates - 1).bit_length()))
    results = _estimate(task, flat.size, seed, model, flat.values, np.int32(replicates))
    return Expectation(*map(flat.rebuild, results))


def _check(model: Any) -> None:
    check_model(model)
    if isinstance(model, INAR):
        raise ValueError(
            "expectation takes an INMA or a Thinned model, not an INAR one; use monte_carlo for "
            "the mean alone, or approximate(model, order).model for a gradient"
        )
    if model.batch_shape:
        raise ValueError(f"model is a batch of shape {model.batch_shape}; use jax.vmap over it")
    field = stationary_part(model)
    if not is_traced(field):
        with concretely():
            drawable = bool(can_draw(field, plan_for(field.innovations).high))
        if not drawable:
            raise ValueError(
                f"expectation needs innovations below {INNOVATION_LIMIT:,} and cells within "
                f"int32, which {field!r} may exceed; monte_carlo gives the mean alone"
            )


def _statistic_key() -> Any:
    seed = jax.ShapeDtypeStruct((2,), jnp.uint32)
    return jax.eval_shape(lambda seed: portable(statistic_keys(seed, jnp.int32(0))), seed)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _estimate(task: Task, outputs: int, *arguments: Any) -> tuple[Array, Array]:
    return averages(task, *arguments)[:2]


@standard_promotion
def _estimate_jvp(task: Task, outputs: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    model, (_, change, value_changes, _) = primals[1], tangents
    parts = {
        "beta": [stationary_part(change).beta],
        "law": jax.tree.leaves(stationary_part(change).innovations),
        "keep": [change.keep] if isinstance(change, Thinned) else [],
        "added": jax.tree.leaves(change.added) if isinstance(change, Thinned) else [],
        "values": [t for t in value_changes if _moves(t)],
    }
    moved = {part: _joined(leaves) for part, leaves in parts.items() if any(map(_moves, leaves))}
    inputs = sum(tangent.size for tangent in moved.values())
    request = f"the Jacobian of {outputs:,} outputs in {inputs:,} parameters"
    require_memory(_COPIES * outputs * inputs, request, "Return fewer numbers from the statistic")
    if "law" in moved:  # Its scores are found for all its parameters at once.
        size = moved["law"].size
        require_memory(_COPIES * size**2, f"a law of {size:,} parameters", "Use a shorter table")
    places = tuple(i for i, t in enumerate(value_changes) if _moves(t))
    task = dataclasses.replace(task, moving=frozenset(moved) - {"values"}, moving_values=places)
    mean, error, slopes = averages(task, *primals)
    tangent = _apply(slopes, moved, stationary_part(model)) if moved else jnp.zeros_like(mean)
    return (mean, error), (tangent, times(jnp.nan, tangent))


_estimate.defjvp(_estimate_jvp, symbolic_zeros=True)


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _joined(tangents: list[Any]) -> Array:
    flat = [t.ravel() if _moves(t) else jnp.zeros(math.prod(t.shape), t.dtype) for t in tangents]
    return jnp.concatenate(flat).astype(float)


@jit
@standard_promotion
def _apply(slopes: dict[str, Array], moved: dict[str, Array], field: INMA) -> Array:
    """The Jacobian times the tangents."""
    if "beta" in moved:
        beta, change = field.beta.ravel().astype(float), moved["beta"]
        moved = moved | {
            "beta": jax.jvp(functools.partial(chances, field.thinning), [beta], [change])[1]
        }
        if isinstance(field.thinning, Nested):
            tied, moved["ties"] = _parting_of_ties(beta, change)
            kinks = jnp.where(tied, jnp.nan, 0)[:, None] * jnp.ones_like(slopes["beta"][:1])
            slopes = slopes | {"ties": kinks}
    terms = (times(slopes[part], tangent[:, None]).sum(axis=0) for part, tangent in moved.items())
    return functools.reduce(jnp.add, terms)


def _parting_of_ties(beta: Array, change: Array) -> tuple[Array, Array]:
    """Which coefficients tie, and how fast each leaves its tie: there, Nested has a kink."""
    same = beta[:, None] == beta[None]
    inside = (beta > 0) & (beta < 1)
    first = jnp.argmax(same, axis=1)
    return same.sum(axis=1) > 1, change - jnp.where(inside, change[first], 0)
