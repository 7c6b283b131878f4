"""The law of ``X[s,t]`` and ``X[s-k,t-l]``, in that order.

Each function takes a batch of models too, and puts its axes first. The lag may be traced.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from inma_jax._core.checks import Requirement, as_int, enforce, is_traced
from inma_jax.model.base import as_model
from inma_jax.model.inma import INMA
from inma_jax.model.precision import (
    point_in_double,
)
from inma_jax.theory.evaluation import (
    as_argument,
    as_lag,
    as_whole,
    evaluate,
    rounded_up,
)

_TRACED_MAX_COUNT = 1023
_LARGEST_DEFAULT = 2**20


def bivariate_pgf(model: INMA, u1: ArrayLike, u2: ArrayLike, lag: Any) -> Array:
    r"""``E u1^X[s,t] u2^X[s-k,t-l]``, for `u1` and `u2` broadcast together (Theorem 3.1 (i)).

    $$
    \prod_{a - b = (k,l)} G(1 + \beta_a v_1 + \beta_b v_2 + P(Z_a = Z_b = 1) v_1 v_2),
    \quad v_i = u_i - 1
    $$

    G is the innovations' pgf. A position outside the window has β = 0, which merges the theorem's
    three products into one. Poisson innovations give Corollary 4.2 (ii).
    """
    as_model(model).as_inma("bivariate_pgf")
    first, second = as_argument("u1", u1), as_argument("u2", u2)
    try:
        np.broadcast_shapes(first.shape, second.shape)
    except ValueError:
        raise ValueError(
            f"u1 and u2 must broadcast together, but have shapes {first.shape} and {second.shape}"
        ) from None
    return evaluate(_bivariate_pgf, model, first, second, as_lag(lag))


def _bivariate_pgf(model: INMA, u1: Array, u2: Array, lag: Any) -> Array:
    def at(model: INMA, u: Array, lag: Any) -> Array:
        return jnp.prod(model.innovations.pgf(1 + model.shares(lag).step(u[0], u[1])))

    pairs = jnp.stack(jnp.broadcast_arrays(u1, u2), axis=-1)
    return jnp.vectorize(lambda u: point_in_double(at, model, u, lag), signature="(n)->()")(pairs)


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
    as_model(model).as_inma("bivariate_pmf")
    max_count = as_int("max_count", max_count)
    return evaluate(INMA.pair_pmf, model, as_lag(lag), static=(max_count,))


def bivariate_log_pmf(model: INMA, lag: Any, max_count: int) -> Array:
    r"""The logarithm of `bivariate_pmf` (Theorem 3.1 (i)), accurate however small it is.

    $$
    \log P(X_{s,t} = x, X_{s-k,t-l} = y)
    $$
    """
    as_model(model).as_inma("bivariate_log_pmf")
    max_count = as_int("max_count", max_count)
    return evaluate(INMA.pair_log_pmf, model, as_lag(lag), static=(max_count,))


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
    as_model(model).as_inma("conditional_moments")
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
    return evaluate(INMA.moments_given_neighbour, model, as_lag(lag), counts, static=(max_count,))
