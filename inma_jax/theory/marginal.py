"""The law of one cell. It depends on neither the coupling nor the origin.

Each function takes a batch of models too, and puts its axes first. The axes of a `Thinned`
model's grid come next, and that of the counts last.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from inma_jax._core import loops
from inma_jax._core.checks import Requirement, as_floats, as_int, enforce, is_traced, on_host
from inma_jax._core.contexts import concretely
from inma_jax._numerics.taylor import tail_bound
from inma_jax._numerics.wide import NO_FLOOR, Wide
from inma_jax.model.fields import INMA, Thinned, simplified
from inma_jax.theory.arguments import require_cell_law, rounded_up
from inma_jax.theory.evaluation import evaluate
from inma_jax.theory.generating import pgf
from inma_jax.theory.precision import as_probability, in_double
from inma_jax.theory.series.expansions import FLOAT_FLOOR, cell_series
from inma_jax.theory.series.products import with_added
from inma_jax.theory.thinned import Cell, Formula, evaluate_cells

_TRACED_MAX_COUNT = 4095
_LARGEST_DEFAULT = 2**20


def pmf(model: INMA | Thinned, max_count: int) -> Array:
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
    require_cell_law(model, "pmf")
    return _up_to(max_count, inma_pmf, model)


def log_pmf(model: INMA | Thinned, max_count: int) -> Array:
    r"""The logarithm of `pmf` (Proposition 2.1), accurate however small the probability.

    $$
    \log P(X = x) = \log [u^x] \prod_a G(1 + \beta_a (u - 1))
    $$

    It is -inf for a count that cannot occur.

    >>> model = inma.INMA([[1.0, 0.5]], inma.Poisson(2.0))
    >>> float(inma.log_pmf(model, 1000)[1000])
    -4816.52
    """
    require_cell_law(model, "log_pmf")
    return _up_to(max_count, inma_log_pmf, model)


def zero_probability(model: INMA | Thinned) -> Array:
    r"""The chance of an empty cell (Section 2, after Proposition 2.1).

    $$
    P(X = 0) = \prod_a G(1 - \beta_a)
    $$

    G is the innovations' pgf. A `Thinned` model gives a grid.
    """
    require_cell_law(model, "zero_probability")
    return pgf(model, 0.0)


def cdf(model: INMA | Thinned, max_count: int) -> Array:
    r"""``P(X ≤ 0), …, P(X ≤ max_count)``. Not in the paper: it sums `pmf`, and has its axes.

    $$
    F(x) = \sum_{y \le x} P(X = y)
    $$
    """
    require_cell_law(model, "cdf")
    return _up_to(max_count, _cdf, model)


def quantile(model: INMA | Thinned, q: ArrayLike, max_count: int | None = None) -> Array:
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
    require_cell_law(model, "quantile")
    levels = as_floats("q", q)
    host = on_host(levels)
    enforce([Requirement("q", host, (host >= 0) & (host < 1), "in [0, 1)")])
    if max_count is None:
        max_count = _default_max_count(model, host)
    counts = _up_to(max_count, _quantile, model, levels)
    if not is_traced(counts) and np.any(np.asarray(counts) < 0):
        raise ValueError(
            f"the cdf does not reach q = {host.max()} by max_count = {max_count}; raise max_count"
        )
    return counts


@in_double
def inma_pmf(model: INMA, max_count: int) -> Array:
    return as_probability(_probabilities(model, max_count))


@in_double
def inma_log_pmf(model: INMA, max_count: int) -> Array:
    return _series(model, max_count, NO_FLOOR).log()


def _series(model: INMA, max_count: int, floor: float) -> Wide:
    series = cell_series(model.innovations, model.beta.ravel(), max_count + 1, floor)
    return with_added(series, model.added, floor) if isinstance(model, Cell) else series


def _up_to(max_count: Any, formula: Formula, model: INMA | Thinned, *arrays: Any) -> Array:
    max_count = as_int("max_count", max_count)
    return evaluate_cells(formula, model, *arrays, static=(max_count,), width=max_count + 1)


def _largest_of_any_cell(model: INMA | Thinned, log_mass: Array) -> Array:
    if not isinstance(model, Thinned):
        return _largest_count(model, log_mass)
    field = model.field._replace(beta=model.keep.max() * model.field.beta)
    if model.added is None:
        return _largest_count(field, log_mass)
    laws = jax.tree.map(jnp.ravel, model.added)
    each = jax.lax.map(lambda law: tail_bound(law.cgf, log_mass - 1), laws, batch_size=256)
    return _largest_count(field, log_mass - 1) + jnp.ceil(jnp.where(laws.mean > 0, each, 0).max())


@in_double
def _largest_count(model: INMA, log_mass: Array) -> Array:
    """A count that one cell exceeds with probability below ``exp(log_mass)``."""

    def cgf(t: Array) -> Array:
        thinned = jnp.log1p(model.beta.reshape(-1, 1) * jnp.expm1(t)[None])
        return model.innovations.cgf(thinned).sum(axis=0)

    return jnp.ceil(tail_bound(cgf, log_mass))


def _probabilities(model: INMA, max_count: int) -> Array:
    return _series(model, max_count, FLOAT_FLOOR).value()


@in_double
def _cdf(model: INMA, max_count: int) -> Array:
    # Summed in order, so that rounding never makes the cdf fall.
    values = _probabilities(model, max_count)
    return as_probability(loops.scan(lambda total, p: (total + p,) * 2, jnp.zeros(()), values)[1])


def _quantile(model: INMA, q: Array, max_count: int) -> Array:
    # The slack keeps a level that equals a value of the cdf on the right side of rounding.
    counts = jnp.searchsorted(_cdf(jax.lax.stop_gradient(model), max_count), q * (1 - 1e-14))
    return jnp.where((q >= 0) & (q < 1) & (counts <= max_count), counts, -1).astype(jnp.int32)


def _default_max_count(model: INMA | Thinned, q: Any) -> int:
    if is_traced(model):
        return _TRACED_MAX_COUNT
    log_mass = -42.0 if is_traced(q) else float(np.log1p(-q.max(initial=0))) - 1
    with concretely():
        largest = np.asarray(evaluate(_largest_of_any_cell, simplified(model), log_mass)).max(
            initial=0
        )
    if not np.isfinite(largest):
        return _TRACED_MAX_COUNT
    if largest >= _LARGEST_DEFAULT:
        raise ValueError(
            f"the quantile may be as large as {largest:.3g}; give max_count to search beyond 2**20"
        )
    return rounded_up(int(largest))
