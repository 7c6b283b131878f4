"""Ranking the orders and corners of a stationary field, with each law."""

import itertools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core.checks import as_pair
from inma_jax._core.compilation import jit
from inma_jax.data.grids import Grid
from inma_jax.data.lattice import is_staggered
from inma_jax.data.sample_moments import frequencies, lag_sums, paired
from inma_jax.fitting.estimation import Problem
from inma_jax.fitting.estimators.whittle import Whittle
from inma_jax.fitting.family.family import make_family
from inma_jax.fitting.family.free_window import FreeWindow, RestrictedWindow
from inma_jax.fitting.family.window import Pair, Window
from inma_jax.fitting.grid_fits import make_problem
from inma_jax.fitting.sample import sample_of
from inma_jax.fitting.selection.any_law import stand_in, with_own_law
from inma_jax.fitting.selection.ranking import Candidate
from inma_jax.fitting.status import Status, succeeded
from inma_jax.model.couplings import Coupling
from inma_jax.model.fields import INMA
from inma_jax.model.innovations.base import Innovations
from inma_jax.model.lags import half_plane
from inma_jax.theory.arguments import rounded_up
from inma_jax.theory.marginal import inma_log_pmf

_LARGEST_COUNT = 2**20


def faced_orders(max_order: Any, orders: Any, grid: Grid) -> list[tuple[Pair, bool]]:
    """Each order, and whether its rows are reversed. A half turn leaves the spectrum alone."""
    if orders is None:
        limits = np.minimum(np.add(as_pair("max_order", max_order), 1), grid.values.shape[1:])
        orders = itertools.product(*map(range, limits))
    unique = dict.fromkeys([(0, 0), *(as_pair("each order", order) for order in orders)])
    usable = _with_pairs(list(unique), grid)
    return [(order, turned) for order in usable for turned in (False, True)[: 1 + all(order)]]


def _with_pairs(orders: list[Pair], grid: Grid) -> list[Pair]:
    """Those within the largest order that has a pair of observed cells at every lag."""
    if grid.observed is None or is_staggered(observed := np.asarray(grid.observed)):
        return orders
    lags = half_plane(*np.max(orders, axis=0))
    empty = abs(lags[[not np.logical_and(*paired(observed, lag)).any() for lag in lags]])
    boxes = [
        box for box in np.ndindex(*np.max(orders, axis=0) + 1) if (empty > box).any(axis=1).all()
    ]
    largest = max(boxes, key=lambda box: np.prod(np.add(box, 1)))
    return [order for order in orders if np.less_equal(order, largest).all()]


def candidates(
    key: Array,
    grid: Grid,
    windows: list[tuple[Pair, bool]],
    law: type[Innovations],
    thinning: Coupling,
) -> Iterable[Candidate]:
    # Each order is the largest with some coefficients held at 0, so all share one program.
    family = make_family(np.max([order for order, _ in windows], axis=0), (0, 0), law, thinning)
    problem = make_problem(family._replace(law=stand_in(law)), "whittle", grid)
    allowed = np.stack([within(family.window, order) for order, _ in windows])
    turns = np.array([turned for _, turned in windows])
    max_count, cells = tabulated_count(grid), grid.cells
    fields, statuses, spectra, inflation = jax.device_get(
        _search(problem, key, grid, allowed, turns)
    )
    models, marginals = jax.device_get(_marginals(max_count, law, fields, grid))
    criteria = cells * spectra + (allowed.sum(axis=1) + family.law.size) * np.log(cells)
    criteria = np.where(succeeded(statuses) & np.isfinite(criteria + marginals), criteria, np.inf)
    criteria += np.nan_to_num(2 * marginals[criteria.argmin()] / inflation)
    for i, (order, turned) in enumerate(windows):
        model = cut_down(jax.tree.map(lambda leaf, i=i: leaf[i], models), order, turned)
        status = Status(int(statuses[i]))
        yield Candidate(order, model.origin, law, float(criteria[i]), status, model)


def within(window: Window, order: Pair) -> np.ndarray:
    """Which free coefficients of `window` a smaller order has."""
    assert isinstance(window, FreeWindow)
    a, b = np.unravel_index(np.array(window.free, int), window.shape)
    return (a <= order[0]) & (b <= order[1])


def cut_down(model: INMA, order: Pair, turned: bool) -> INMA:
    """The model of that order within a larger one, facing the data as they were given."""
    beta = model.beta[: order[0] + 1, : order[1] + 1][:: -1 if turned else 1]
    return jax.device_put(model._replace(beta=beta, origin=(order[0] if turned else 0, 0)))


def tabulated_count(grid: Grid) -> int:
    if (largest := int(np.max(np.asarray(grid.values)))) >= _LARGEST_COUNT:
        raise ValueError(f"select tabulates counts below 2**20, and these reach {largest:,}")
    return rounded_up(largest)


@jit
def _search(
    problem: Problem, key: Array, grid: Grid, allowed: Array, turned: Array
) -> tuple[INMA, Array, Array, Array]:
    """Each window's field, status and W, and the factor d."""
    family, shift = problem.family, jax.random.uniform(key)

    def search(choice: tuple[Array, Array]) -> tuple[INMA, Array, Array]:
        window = RestrictedWindow.unchecked(**vars(family.window), allowed=choice[0], shift=shift)
        faced = jax.tree.map(lambda x: jnp.where(choice[1], x[:, ::-1], x), grid)
        sample = sample_of(faced, window.lags())
        fit = problem._replace(family=family._replace(window=window)).solve(sample)
        spectrum = Whittle().criterion(family, sample).over_white_noise(fit._field)
        return fit._field, fit.status, spectrum

    sums = lag_sums(grid, half_plane(*family.window.order))
    # Each squared sample correlation is too large by about pairs / cells².
    squares = jnp.sum((sums.products / sums.squares) ** 2 - sums.pairs / sums.cells**2)
    fields, statuses, spectra = lax.map(search, (allowed, turned))
    return fields, statuses, spectra, 1 + 2 * jnp.maximum(squares, 0)


@jit(static_argnums=(0, 1))
def _marginals(
    max_count: int, law: type[Innovations], fields: INMA, grid: Grid
) -> tuple[INMA, Array]:
    """Each field with its law, and its M."""
    observed = frequencies(grid, max_count).astype(float)

    def score(field: INMA) -> tuple[INMA, Array]:
        field = with_own_law(field, law)
        # Measured from the data's own frequencies, the sum stays small enough for float32.
        logs = jnp.log(observed / observed.sum()) - inma_log_pmf(field, max_count)
        return field, jnp.sum(jnp.where(observed > 0, observed * logs, 0))

    return lax.map(score, fields)
