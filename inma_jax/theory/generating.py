"""Probability generating functions, at real or complex arguments. G is the innovations' pgf.

Each function takes a batch of models too, and puts its axes first. The work is done in
float64: near ``u = 1``, float32 would lose a digit for each digit of the mean.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from inma_jax._core.checks import as_floats, is_traced
from inma_jax.model.fields import INMA, Thinned
from inma_jax.theory.arguments import as_lag, require_cell_law, require_inma
from inma_jax.theory.evaluation import evaluate
from inma_jax.theory.precision import point_in_double
from inma_jax.theory.series.factors import shares
from inma_jax.theory.thinned import Cell, evaluate_cells


def pgf(model: INMA | Thinned, u: ArrayLike) -> Array:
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
    require_cell_law(model, "pgf")
    argument = _as_argument("u", u)
    return evaluate_cells(_pgf, model, argument, width=argument.size)


def bivariate_pgf(model: INMA, u1: ArrayLike, u2: ArrayLike, lag: Any) -> Array:
    r"""``E u1^X[s,t] u2^X[s-k,t-l]``, for `u1` and `u2` broadcast together (Theorem 3.1 (i)).

    $$
    \prod_{a - b = (k,l)} G(1 + \beta_a v_1 + \beta_b v_2 + P(Z_a = Z_b = 1) v_1 v_2),
    \quad v_i = u_i - 1
    $$

    G is the innovations' pgf. A position outside the window has β = 0, which merges the theorem's
    three products into one. Poisson innovations give Corollary 4.2 (ii).
    """
    require_inma(model, "bivariate_pgf")
    first, second = _as_argument("u1", u1), _as_argument("u2", u2)
    try:
        np.broadcast_shapes(first.shape, second.shape)
    except ValueError:
        raise ValueError(
            f"u1 and u2 must broadcast together, but have shapes {first.shape} and {second.shape}"
        ) from None
    return evaluate(_bivariate_pgf, model, first, second, as_lag(lag))


def joint_pgf(model: INMA, u: ArrayLike) -> Array:
    r"""The generating function of a rectangle of any size (equations (5) and (6)).

    $$
    E \prod_c u_c^{X_c} = \prod_e G(E \prod_a u_{e+a}^{Z_a})
    $$

    Here c runs over the cells, e over the innovations that reach them and a over the window, with
    u = 1 outside the rectangle. G is the innovations' pgf, and the inner expectation is the
    coupling's, equation (10) or (11). Leading axes of `u` are kept.

    >>> model = inma.INMA([[1.0, 1.0]], inma.Binomial(1, 0.5))
    >>> float(inma.joint_pgf(model, [[0.0, 0.0]]))  # both cells are empty
    0.125
    """
    require_inma(model, "joint_pgf")
    argument = _as_argument("u", u)
    if argument.ndim < 2 or 0 in argument.shape[-2:]:
        raise ValueError(f"u must be a matrix, an entry a cell, but has shape {argument.shape}")
    return evaluate(_joint_pgf, model, argument)


def _as_argument(name: str, u: Any) -> Array:
    if is_traced(u):
        u = jnp.asarray(u)
    try:
        is_complex = np.iscomplexobj(u)
    except ValueError:  # a ragged list, which `as_floats` reports
        is_complex = False
    return jnp.asarray(u, complex) if is_complex else as_floats(name, u)


def _pgf(model: INMA, u: Array) -> Array:
    def at(model: INMA, u: Array) -> Array:
        thinned = jnp.prod(model.innovations.pgf(1 + model.beta.ravel() * (u - 1)))
        return thinned * model.added.pgf(u) if isinstance(model, Cell) else thinned

    return jnp.vectorize(lambda u: point_in_double(at, model, u))(u)


def _bivariate_pgf(model: INMA, u1: Array, u2: Array, lag: Any) -> Array:
    def at(model: INMA, u: Array, lag: Any) -> Array:
        return jnp.prod(model.innovations.pgf(1 + shares(model, lag).step(u[0], u[1])))

    pairs = jnp.stack(jnp.broadcast_arrays(u1, u2), axis=-1)
    return jnp.vectorize(lambda u: point_in_double(at, model, u, lag), signature="(n)->()")(pairs)


def _joint_pgf(model: INMA, u: Array) -> Array:
    def at(model: INMA, u: Array) -> Array:
        rows, columns = (size + order for size, order in zip(u.shape, model.order, strict=True))
        padded = jnp.pad(u, [(order, order) for order in model.order], constant_values=1)
        down = np.add.outer(np.arange(rows), np.arange(model.window[0]))
        across = np.add.outer(np.arange(columns), np.arange(model.window[1]))
        seen = padded[down][:, :, across].swapaxes(1, 2).reshape(rows * columns, -1)
        individual = functools.partial(model.thinning.pgf, model.beta.ravel())
        return jnp.prod(model.innovations.pgf(jax.vmap(individual)(seen)))

    return jnp.vectorize(lambda u: point_in_double(at, model, u), signature="(m,n)->()")(u)
