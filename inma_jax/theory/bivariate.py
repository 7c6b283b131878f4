"""The law of ``X[s,t]`` and ``X[s-k,t-l]``, in that order.

Each function takes a batch of models too, and puts its axes first. The lag may be traced.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from inma_jax._core.checks import Requirement, as_int, enforce, is_traced
from inma_jax._numerics.wide import NO_FLOOR, Wide
from inma_jax.model.fields import INMA
from inma_jax.theory.arguments import as_lag, as_whole, require_inma, rounded_up
from inma_jax.theory.evaluation import evaluate
from inma_jax.theory.precision import as_probability, in_double, never_negative
from inma_jax.theory.series.expansions import FLOAT_FLOOR, pair_series
from inma_jax.theory.series.factors import Factors, shares

_TRACED_MAX_COUNT = 1023
_LARGEST_DEFAULT = 2**20


def bivariate_pmf(model: INMA, lag: Any, max_count: int) -> Array:
    r"""The joint law of two cells: the coefficients of the pgf in Theorem 3.1 (i).

    $$
    P(X_{s,t} = x, X_{s-k,t-l} = y) = [u_1^x u_2^y] \operatorname{pgf}(u_1, u_2; k, l)
    $$

    The result has this at ``[x, y]``, for counts from 0 to `max_count`. Poisson innovations give
    a bivariate Poisson law (Corollary 4.2 (ii)).

    >>> model = inma.INMA([[1.0, 1.0]], inma.Binomial(1, 0.5))
    >>> print(inma.bivariate_pmf(model, (0, 1), 1))
    [[0.125 0.125]
     [0.125 0.25 ]]
    """
    require_inma(model, "bivariate_pmf")
    max_count = as_int("max_count", max_count)
    return evaluate(inma_bivariate_pmf, model, as_lag(lag), static=(max_count,))


def bivariate_log_pmf(model: INMA, lag: Any, max_count: int) -> Array:
    r"""The logarithm of `bivariate_pmf` (Theorem 3.1 (i)), accurate however small it is.

    $$
    \log P(X_{s,t} = x, X_{s-k,t-l} = y)
    $$
    """
    require_inma(model, "bivariate_log_pmf")
    max_count = as_int("max_count", max_count)
    return evaluate(inma_bivariate_log_pmf, model, as_lag(lag), static=(max_count,))


def conditional_moments(
    model: INMA, lag: Any, given: ArrayLike, *, max_count: int | None = None
) -> tuple[Array, Array]:
    r"""Mean and variance of ``X[s,t]`` where ``X[s-k,t-l]`` is `given` (Corollary 4.2 (iii)).

    $$
    E(X \mid y) = (1 - \rho) \mu_X + \rho y, \quad
    \operatorname{Var}(X \mid y) = (1 - \rho) (\mu_X + \rho y)
    $$

    That holds for Poisson innovations, with ρ the correlation at `lag`. Other laws are not in
    the paper: their moments come from the series of `bivariate_pgf`.

    Both results have the shape of `given`, and are NaN for a count that the model cannot give.
    `max_count` bounds `given`, not the other cell, and is needed only where `given` is traced and
    exceeds 1023: beyond it the result is NaN. Poisson innovations have no such limit.

    >>> model = inma.INMA([[1.0, 0.5]], inma.Poisson(2.0))
    >>> mean, variance = inma.conditional_moments(model, (0, 1), [0, 3, 6])
    >>> print(mean)
    [2. 3. 4.]
    """
    require_inma(model, "conditional_moments")
    counts = as_whole("given", given, minimum=0)
    largest = None if is_traced(counts) else int(np.max(counts, initial=0))
    if max_count is not None:
        max_count = as_int("max_count", max_count)
        enforce([Requirement("given", counts, counts <= max_count, f"at most {max_count}")])
    elif largest is None or model.innovations.multiplicative:
        max_count = _TRACED_MAX_COUNT
    elif largest < _LARGEST_DEFAULT:
        max_count = rounded_up(largest)
    else:
        raise ValueError(f"given reaches {largest}; give max_count to go beyond 2**20")
    return evaluate(inma_conditional_moments, model, as_lag(lag), counts, static=(max_count,))


@in_double
def inma_bivariate_pmf(model: INMA, lag: Any, max_count: int) -> Array:
    return as_probability(_series(model, lag, max_count, FLOAT_FLOOR).value())


@in_double
def inma_bivariate_log_pmf(model: INMA, lag: Any, max_count: int) -> Array:
    return _series(model, lag, max_count, NO_FLOOR).log()


def inma_conditional_moments(
    model: INMA, lag: Any, given: Array, max_count: int
) -> tuple[Array, Array]:
    """`given` holds integers, and a negative one gives NaN."""
    if model.innovations.multiplicative:
        moments, known = _poisson_moments(model, lag, given), given >= 0
    else:
        moments = _tabled_moments(model, lag, jnp.clip(given, 0, max_count), max_count)
        known = (given >= 0) & (given <= max_count)
    flag = jnp.where(known, 1, jnp.nan).astype(moments[0].dtype)
    return moments[0] * flag, moments[1] * flag


def _series(model: INMA, lag: Any, max_count: int, floor: float) -> Wide:
    first, second, both, shared = shares(model, lag)
    factors = Factors(first + (second - both), first - both, second - both, both, shared)
    return pair_series(model.innovations, factors, (max_count + 1,) * 2, floor)


@in_double
def _poisson_moments(model: INMA, lag: Any, given: Array) -> tuple[Array, Array]:
    """The cell is ``Binomial(given, ρ)`` plus an independent Poisson count."""
    first, _, both, _ = shares(model, lag)
    mean, total = model.innovations.mean, first.sum()
    rho, own = both.sum() / jnp.where(total > 0, total, 1), mean * (first - both).sum()
    kept = jnp.where((given == 0) | (mean * total > 0), rho * given, jnp.nan)
    return own + kept, never_negative(own + (1 - rho) * kept)


@in_double
def _tabled_moments(model: INMA, lag: Any, given: Array, max_count: int) -> tuple[Array, Array]:
    """With ``U = u1 - 1``, the coefficient of ``U^r V^y`` is ``E[C(X, r); Y = y]``."""
    first, second, both, shared = shares(model, lag)
    factors = Factors(second, first - both, second, both, shared)
    series = pair_series(model.innovations, factors, (3, max_count + 1))
    mean, pairs = series[1].over(series[0]), series[2].over(series[0])
    variance = never_negative(2 * pairs + mean - mean**2)
    return jax.tree.map(lambda table: table[given], (mean, variance))
