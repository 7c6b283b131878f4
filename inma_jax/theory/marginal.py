"""The law of one cell. It depends on neither the coupling nor the origin.

Each function takes a batch of models too, and puts its axes first. The axes of a `Thinned`
model's grid come next, and that of the counts last.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from inma_jax._core.checks import Requirement, as_floats, as_int, enforce, is_traced, on_host
from inma_jax._core.jax_internals import concretely
from inma_jax.model.base import Model, as_model
from inma_jax.theory.evaluation import (
    as_argument,
    evaluate,
    rounded_up,
)

_TRACED_MAX_COUNT = 4095
_LARGEST_DEFAULT = 2**20


def pmf(model: Model, max_count: int) -> Array:
    r"""``P(X = 0), …, P(X = max_count)``: the coefficients of the pgf in Proposition 2.1.

    $$
    P(X = x) = [u^x] \prod_a G(1 + \beta_a (u - 1))
    $$

    G is the innovations' pgf, and Poisson innovations give a Poisson law (Example 4.1). The mass
    beyond `max_count` is left out, so the sum is below 1. A `Thinned` model, which is not in the
    paper, has a law for each cell, with ``keep · β`` for β: ``(rows, columns, max_count + 1)``.

    >>> model = inma.INMA([[1.0, 0.5]], inma.Binomial(1, 0.5))
    >>> print(inma.pmf(model, 3))
    [0.375 0.5   0.125 0.   ]
    """
    model = _with_cell_law(model, "pmf")
    return _up_to(max_count, type(model).cell_pmf, model)


def log_pmf(model: Model, max_count: int) -> Array:
    r"""The logarithm of `pmf` (Proposition 2.1), accurate however small the probability.

    $$
    \log P(X = x) = \log [u^x] \prod_a G(1 + \beta_a (u - 1))
    $$

    It is -inf for a count that cannot occur.

    >>> model = inma.INMA([[1.0, 0.5]], inma.Poisson(2.0))
    >>> float(inma.log_pmf(model, 1000)[1000])
    -4816.52
    """
    model = _with_cell_law(model, "log_pmf")
    return _up_to(max_count, type(model).cell_log_pmf, model)


def zero_probability(model: Model) -> Array:
    r"""The chance of an empty cell (Section 2, after Proposition 2.1).

    $$
    P(X = 0) = \prod_a G(1 - \beta_a)
    $$

    G is the innovations' pgf. A `Thinned` model gives a grid.
    """
    model = _with_cell_law(model, "zero_probability")
    return pgf(model, 0.0)


def cdf(model: Model, max_count: int) -> Array:
    r"""``P(X ≤ 0), …, P(X ≤ max_count)``. Not in the paper: it sums `pmf`, and has its axes.

    $$
    F(x) = \sum_{y \le x} P(X = y)
    $$
    """
    model = _with_cell_law(model, "cdf")
    return _up_to(max_count, type(model).cell_cdf, model)


def quantile(model: Model, q: ArrayLike, max_count: int | None = None) -> Array:
    r"""The smallest count whose `cdf` reaches `q`, for each `q` in [0, 1). Not in the paper.

    $$
    Q(q) = \min \{x : F(x) \ge q\}
    $$

    The search ends at `max_count`, by default as far as a concrete model needs and at 4095
    for a traced one. A quantile beyond it raises, or is -1 inside a trace. A `Thinned` model
    puts the axes of its grid before those of `q`.

    >>> model = inma.INMA([[1.0, 0.5]], inma.Poisson(2.0))
    >>> print(inma.quantile(model, [0.05, 0.5, 0.95]))
    [1 3 6]
    """
    model = _with_cell_law(model, "quantile")
    levels = as_floats("q", q)
    host = on_host(levels)
    enforce([Requirement("q", host, (host >= 0) & (host < 1), "in [0, 1)")])
    if max_count is None:
        max_count = _default_max_count(model, host)
    counts = _up_to(max_count, type(model).cell_quantile, model, levels)
    if not is_traced(counts) and np.any(np.asarray(counts) < 0):
        raise ValueError(
            f"the cdf does not reach q = {host.max()} by max_count = {max_count}; raise max_count"
        )
    return counts


def pgf(model: Model, u: ArrayLike) -> Array:
    r"""The generating function of one cell, at each entry of `u` (Proposition 2.1).

    $$
    E\,u^X = \prod_a G(1 + \beta_a (u - 1))
    $$

    G is the innovations' pgf. A `Thinned` model, which is not in the paper, has ``keep · β`` for
    β, and puts the axes of its grid before those of `u`.

    >>> model = inma.INMA([[1.0, 0.5]], inma.Poisson(2.0))
    >>> float(jax.grad(inma.pgf, argnums=1)(model, 1.0))  # the mean
    3.0
    """
    model = _with_cell_law(model, "pgf")
    return evaluate(type(model).cell_pgf, model, as_argument("u", u))


def _with_cell_law(model: Any, purpose: str) -> Model:
    as_model(model).require_cell_law(purpose)
    return model.simplified()


def _up_to(max_count: Any, formula: Callable[..., Array], model: Model, *arrays: Any) -> Array:
    return evaluate(formula, model, *arrays, static=(as_int("max_count", max_count),))


def _default_max_count(model: Model, q: Any) -> int:
    if is_traced(model):
        return _TRACED_MAX_COUNT
    log_mass = -42.0 if is_traced(q) else float(np.log1p(-q.max(initial=0))) - 1
    with concretely():
        largest = np.asarray(evaluate(type(model).largest_count, model, log_mass)).max(initial=0)
    if not np.isfinite(largest):
        return _TRACED_MAX_COUNT
    if largest >= _LARGEST_DEFAULT:
        raise ValueError(
            f"the quantile may be as large as {largest:.3g}; give max_count to search beyond 2**20"
        )
    return rounded_up(int(largest))
