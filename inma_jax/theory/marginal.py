"""The law of one cell. It depends on neither the coupling nor the origin.

Each function takes a batch of models too, and puts its axes first.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from inma_jax._core import loops
from inma_jax._core.checks import Requirement, as_floats, as_int, enforce, is_traced
from inma_jax._core.contexts import concretely
from inma_jax._numerics.taylor import tail_bound
from inma_jax.model.fields import INMA
from inma_jax.theory.arguments import require_inma, rounded_up
from inma_jax.theory.evaluation import evaluate
from inma_jax.theory.generating import pgf
from inma_jax.theory.precision import as_probability, in_double
from inma_jax.theory.series.expansions import FLOAT_FLOOR, cell_series

_TRACED_MAX_COUNT = 4095
_LARGEST_DEFAULT = 2**20


def pmf(model: INMA, max_count: int) -> Array:
    """``P(X = 0), …, P(X = max_count)``. The mass beyond is left out, so the sum is below 1.

    >>> model = inma.INMA([[1.0, 0.5]], inma.Binomial(1, 0.5))
    >>> print(inma.pmf(model, 3))
    [0.375 0.5   0.125 0.   ]
    """
    require_inma(model, "pmf")
    return evaluate(inma_pmf, model, static=(as_int("max_count", max_count),))


def log_pmf(model: INMA, max_count: int) -> Array:
    """The logarithm of `pmf`, accurate however small the probability, and -inf where it is 0.

    >>> model = inma.INMA([[1.0, 0.5]], inma.Poisson(2.0))
    >>> float(inma.log_pmf(model, 1000)[1000])
    -4816.52
    """
    require_inma(model, "log_pmf")
    return evaluate(inma_log_pmf, model, static=(as_int("max_count", max_count),))


def zero_probability(model: INMA) -> Array:
    """``P(X = 0) = Π G(1 - β)``, where G is the innovations' pgf."""
    require_inma(model, "zero_probability")
    return pgf(model, 0.0)


def cdf(model: INMA, max_count: int) -> Array:
    """``P(X ≤ 0), …, P(X ≤ max_count)``."""
    require_inma(model, "cdf")
    return evaluate(_cdf, model, static=(as_int("max_count", max_count),))


def quantile(model: INMA, q: ArrayLike, max_count: int | None = None) -> Array:
    """The smallest count whose `cdf` reaches `q`, for each `q` in [0, 1).

    The search ends at `max_count`, by default as far as a concrete model needs and at 4095
    for a traced one. A quantile beyond it raises, or is -1 inside a trace.

    >>> model = inma.INMA([[1.0, 0.5]], inma.Poisson(2.0))
    >>> print(inma.quantile(model, [0.05, 0.5, 0.95]))
    [1 3 6]
    """
    require_inma(model, "quantile")
    levels = as_floats("q", q)
    host: Any = levels if is_traced(levels) else np.asarray(levels)
    enforce([Requirement("q", host, (host >= 0) & (host < 1), "in [0, 1)")])
    if max_count is None:
        max_count = _default_max_count(model, host)
    counts = evaluate(_quantile, model, levels, static=(as_int("max_count", max_count),))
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
    return cell_series(model.innovations, model.beta.ravel(), max_count + 1).log()


@in_double
def _largest_count(model: INMA, log_mass: Array) -> Array:
    """A count that one cell exceeds with probability below ``exp(log_mass)``."""

    def cgf(t: Array) -> Array:
        thinned = jnp.log1p(model.beta.reshape(-1, 1) * jnp.expm1(t)[None])
        return model.innovations.cgf(thinned).sum(axis=0)

    return jnp.ceil(tail_bound(cgf, log_mass))


def _probabilities(model: INMA, max_count: int) -> Array:
    return cell_series(model.innovations, model.beta.ravel(), max_count + 1, FLOAT_FLOOR).value()


@in_double
def _cdf(model: INMA, max_count: int) -> Array:
    # Summed in order, so that rounding never makes the cdf fall.
    values = _probabilities(model, max_count)
    return as_probability(loops.scan(lambda total, p: (total + p,) * 2, jnp.zeros(()), values)[1])


def _quantile(model: INMA, q: Array, max_count: int) -> Array:
    # The slack keeps a level that equals a value of the cdf on the right side of rounding.
    counts = jnp.searchsorted(_cdf(jax.lax.stop_gradient(model), max_count), q * (1 - 1e-14))
    return jnp.where((q >= 0) & (q < 1) & (counts <= max_count), counts, -1).astype(jnp.int32)


def _default_max_count(model: INMA, q: Any) -> int:
    if is_traced(model):
        return _TRACED_MAX_COUNT
    log_mass = -42.0 if is_traced(q) else float(np.log1p(-q.max(initial=0))) - 1
    with concretely():
        largest = np.asarray(evaluate(_largest_count, model, log_mass)).max(initial=0)
    if not np.isfinite(largest):
        return _TRACED_MAX_COUNT
    if largest >= _LARGEST_DEFAULT:
        raise ValueError(
            f"the quantile may be as large as {largest:.3g}; give max_count to search beyond 2**20"
        )
    return rounded_up(int(largest))
