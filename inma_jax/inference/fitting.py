"""Fitting a model to grids of counts."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import optax
from jax import Array, lax

from inma_jax.inference.data_moments import data_moments
from inma_jax.inference.estimation import estimate_grid, lag_array
from inma_jax.inference.estimators.base import Layout, Objective
from inma_jax.inference.estimators.pairwise import Pairwise, choose_max_count
from inma_jax.inference.estimators.whittle import Whittle
from inma_jax.inference.estimators.yule_walker import YuleWalker
from inma_jax.inference.explanations import warn_unless_converged
from inma_jax.inference.family import Family, Fixed, make_family
from inma_jax.inference.grids import Grid, as_pooled_grids
from inma_jax.inference.results import Fit, Search
from inma_jax.inference.solver import Controls, as_controls
from inma_jax.model.batches import evaluate
from inma_jax.model.couplings import Coupling, Independence
from inma_jax.model.fields import INMA
from inma_jax.model.innovations.base import Innovations
from inma_jax.model.innovations.poisson import Poisson
from inma_jax.sampling.boxes import block_cells, even_share

METHODS: dict[str, type[Objective]] = {
    "yule_walker": YuleWalker,
    "whittle": Whittle,
    "pairwise": Pairwise,
}


def fit(
    x: Any,
    order: tuple[int, int] = (1, 1),
    *,
    method: str = "yule_walker",
    innovations: type[Innovations] | Innovations = Poisson,
    thinning: Coupling = Independence(),
    origin: tuple[int, int] = (0, 0),
    optimizer: optax.GradientTransformation | None = None,
    fixed: Mapping[str, Any] | None = None,
    free: Iterable[str] = (),
    pool: bool = False,
    max_count: int | None = None,
    max_steps: int | None = None,
    tolerance: float | None = None,
) -> Fit:
    """Fit an INMA model to each grid of `x`, with the origin's coefficient held at 1.

    A single fit that is not `Status.CONVERGED` warns. The result is differentiable in `x` and in
    the fixed values, by the implicit function theorem.

    Args:
        x: counts of shape ``(..., rows, columns)``. NaN or a mask marks a missing cell.
        order: the window's shape less one. ``(0, 0)`` is the i.i.d. model.
        method: "yule_walker", "whittle" or "pairwise".
        innovations: a law's class, to estimate its parameters, or one law, to hold them.
        thinning: the coupling. Under `Spread` the coefficients sum to 1 instead.
        origin: the cell's own position in the window.
        optimizer: any optax optimiser; by default, damped Gauss–Newton steps.
        fixed: values to hold, by name: ``{"beta01": 0.0, "size": 3.0}``.
        free: coefficients to estimate that would be held: ``["beta00"]``.
        pool: fit one model to all the grids, which may then be a list of different shapes.
        max_count: the largest count that "pairwise" tabulates; by default the data's, or 63
            for traced data.
        max_steps: by default 200, or 20,000 with an `optimizer`.
        tolerance: on the scaled gradient; by default, near the precision of the floats.

    >>> result = inma.fit(inma.datasets.yeast(), origin=(1, 0))
    >>> result.model.beta.tolist()
    [[0.0365, 0.0434], [1.0, 0.0196]]
    """
    family, values = make_family(order, origin, innovations, thinning, fixed, free)
    grids = as_pooled_grids(x, pool)
    controls = as_controls(optimizer, max_steps, tolerance)
    search = make_search(family, method, grids, max_count, controls)
    return warn_unless_converged(fit_grids(search, values, grids))


def objective(
    x: Any,
    order: tuple[int, int] = (1, 1),
    *,
    method: str = "yule_walker",
    origin: tuple[int, int] = (0, 0),
    max_count: int | None = None,
) -> Callable[[INMA], Array]:
    """The function of a model that `fit` minimises, for use in your own loop.

    All the grids of `x` are pooled. The function is differentiable, is a pytree, and takes any
    INMA model of this `order`. Yule–Walker sees only the ACF, and Whittle only the
    autocovariances, so neither holds the model's mean to the data's.

    >>> loss = inma.objective(inma.datasets.yeast(), method="whittle")
    >>> jax.grad(loss)(inma.INMA([[1.0, 0.1], [0.1, 0.1]], inma.Poisson(3.6))).beta.shape
    (2, 2)
    """
    family, _ = make_family(order, origin, Poisson, Independence(), None, ())
    grids = as_pooled_grids(x, pool=True)
    search = make_search(family, method, grids, max_count, Controls())
    summary = _summarise(search, grids)
    return jax.tree_util.Partial(functools.partial(_checked_loss, family.order), summary)


def make_search(
    family: Family, method: str, grids: Grid, max_count: int | None, controls: Controls
) -> Search:
    if (kind := METHODS.get(str(method).replace("-", "_"))) is None:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, but is {method!r}")
    pooled, rows, columns = grids.values.shape[-3:]
    if rows <= family.order[0] or columns <= family.order[1]:
        raise ValueError(
            f"a grid of shape {(rows, columns)} is too small for order {family.order}, which "
            f"needs a shape of at least {family.window}"
        )
    max_count = choose_max_count(grids, max_count) if kind.sees_shape else None
    lags = family.lags(quadrant=not family.thinning.ambiguity)
    layout = Layout(family.order, tuple(map(tuple, lags.tolist())), max_count)
    return Search(family, kind, layout, controls, (pooled, rows, columns))


@functools.partial(jax.jit, static_argnums=0)
def fit_grids(search: Search, fixed: Fixed, grids: Grid) -> Fit:
    """A fit for each index of the axes before ``(pooled, rows, columns)``."""
    batch, shape = grids.values.shape[:-3], grids.values.shape[-3:]
    one = functools.partial(estimate_grid, search, fixed)
    if not batch:
        return one(grids)
    total = math.prod(batch)
    if total == 0:
        raise ValueError(f"x holds no grids: its leading axes have shape {batch}")
    # Working in parts bounds the memory.
    table = len(search.layout.lags) * (search.layout.max_count or 0) ** 2
    size = even_share(total, 4 * block_cells() // max(math.prod(shape), 32 * table))
    flat = jax.tree.map(lambda x: x.reshape(total, *shape), grids)

    def part(start: Array) -> Fit:
        return jax.vmap(one)(jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), flat))

    # The last part moves back to overlap its neighbour, so that all have one size.
    def join(parts: Array) -> Array:
        whole = parts[:-1].reshape((len(parts) - 1) * size, *parts.shape[2:])
        joined = lax.concatenate([whole, parts[-1, -total % size :]], 0)
        return joined.reshape(*batch, *parts.shape[2:])

    return jax.tree.map(join, lax.map(part, lax.iota("int32", math.ceil(total / size)) * size))


@functools.partial(jax.jit, static_argnums=0)
def _summarise(search: Search, grids: Grid) -> Objective:
    moments = data_moments(grids, lag_array(search))
    summary = search.method.of(grids, moments, search.layout)
    return jax.tree.map(lambda leaf: leaf + 0 * moments.mean, summary)  # NaN for bad data.


def _checked_loss(order: tuple[int, int], summary: Objective, model: INMA) -> Array:
    if not isinstance(model, INMA) or model.order != order:
        raise ValueError(f"this objective takes an INMA model of order {order}, not {model!r}")
    return evaluate(_loss, model, summary)


def _loss(model: INMA, summary: Objective) -> Array:
    return summary.loss(summary.terms(model))
