"""The joint law of a whole rectangle of cells. It does not depend on the origin."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from inma_jax._core import loops
from inma_jax._core.checks import Requirement, as_int, as_pair, enforce, is_traced
from inma_jax.model.base import Model, as_model
from inma_jax.model.inma import INMA
from inma_jax.model.precision import (
    as_probability,
    in_double,
    never_negative,
    point_in_double,
)
from inma_jax.model.series import powers, scale_of
from inma_jax.theory.evaluation import (
    as_argument,
    as_whole,
    evaluate,
    rounded_up,
)

_MOST_STATES = 2**20
_MOST_SHARED_CELLS = 12
_MOST_WORK = 4 * 10**9
_TRACED_STATES = 4096
_MOST_MATRIX_ENTRIES = 10**8


def thinning_matrix(order: INMA | tuple[int, int], shape: tuple[int, int]) -> Array:
    """The 0/1 matrix B of equation (5), for a model or its order and a rectangle's shape.

    $$
    X = B Y
    $$

    X lists the cells. Y lists the innovations that reach them, a grid of ``shape + order``, and
    for each its thinnings by window position, as in equation (2). All three lists are row-major.
    B may have up to 1e8 entries.

    >>> print(inma.thinning_matrix((0, 1), (1, 2)))
    [[0 1 1 0 0 0]
     [0 0 0 1 1 0]]
    """
    if isinstance(order, Model):
        order = as_model(order).as_inma("thinning_matrix").order
    q1, q2 = as_pair("order", order)
    rows, columns = as_pair("shape", shape, minimum=1)
    layout = (rows + q1, columns + q2, q1 + 1, q2 + 1)
    if rows * columns * math.prod(layout) > _MOST_MATRIX_ENTRIES:
        raise ValueError(
            f"B may have 1e8 entries, but shape {(rows, columns)} at order {(q1, q2)} needs "
            f"{rows * columns} × {math.prod(layout)}; joint_pgf has no such limit"
        )
    matrix = np.zeros((rows, columns, *layout), np.int32)
    s, t, a, b = np.indices((rows, columns, q1 + 1, q2 + 1))
    matrix[s, t, s + q1 - a, t + q2 - b, a, b] = 1
    return jnp.asarray(matrix.reshape(rows * columns, -1))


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
    as_model(model).as_inma("joint_pgf")
    argument = as_argument("u", u)
    if argument.ndim < 2 or 0 in argument.shape[-2:]:
        raise ValueError(f"u must be a matrix, an entry a cell, but has shape {argument.shape}")
    return evaluate(_joint_pgf, model, argument)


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


def joint_probability(model: INMA, counts: ArrayLike, *, max_count: int | None = None) -> Array:
    r"""The chance that a small rectangle of cells holds exactly `counts`; leading axes are kept.

    $$
    P(X_c = x_c \text{ for all } c) = [\prod_c u_c^{x_c}] \; E \prod_c u_c^{X_c}
    $$

    The paper gives the pgf, by equations (5) and (6), and no way to expand it. The coefficient is
    found among ``Π (count + 1)`` states. A ValueError comes at once beyond 2**20 states, beyond
    12 cells that one innovation can reach, or beyond 4e9 steps in all. Traced counts get 4096
    states, or room for `max_count` in every cell, and give NaN if they need more.

    >>> model = inma.INMA([[1.0, 1.0]], inma.Binomial(1, 0.5))
    >>> float(inma.joint_probability(model, [[0, 1, 2]]))
    0.0625
    """
    as_model(model).as_inma("joint_probability")
    cells = as_whole("counts", counts, minimum=0)
    if cells.ndim < 2 or 0 in cells.shape[-2:]:
        raise ValueError(f"counts must be a matrix of cells, but has shape {cells.shape}")
    shared = math.prod(map(min, model.window, cells.shape[-2:]))
    if shared > _MOST_SHARED_CELLS:
        raise ValueError(
            f"one innovation may reach {_MOST_SHARED_CELLS} cells of counts, but reaches {shared}; "
            "take a smaller rectangle, or use joint_pgf"
        )
    if max_count is not None:
        max_count = as_int("max_count", max_count)
        enforce([Requirement("counts", cells, cells <= max_count, f"at most {max_count}")])
    if not is_traced(cells):
        room = _room(model.window, cells)
    elif max_count is not None:
        room = _room(model.window, np.full(cells.shape[-2:], float(max_count)))
    else:
        room = _TRACED_STATES, _TRACED_STATES
    return evaluate(_joint_probability, model, cells, static=room)


def _room(window: tuple[int, int], counts: np.ndarray) -> tuple[int, int]:
    """How many states and how many terms of a series these counts need."""
    too_large = "counts is too large for joint_probability: {}; take fewer cells or use joint_pgf"
    bits = np.log2(counts + 1.0).sum(axis=(-2, -1))
    if np.any(bits > math.log2(_MOST_STATES) + 1e-9):
        size = f"about 1e{bits.max() * math.log10(2):.0f}"
        raise ValueError(too_large.format(f"the product of (count + 1) is {size}, above 2**20"))
    states = rounded_up(round(2 ** bits.max(initial=0)) - 1) + 1
    padded = np.pad(counts, [(0, 0)] * (counts.ndim - 2) + [(size - 1,) * 2 for size in window])
    reached = np.lib.stride_tricks.sliding_window_view(padded, window, axis=(-2, -1))
    terms = reached.sum(axis=(-2, -1)) + 1
    subsets = 2.0 ** np.count_nonzero(reached, axis=(-2, -1))
    work = states * np.sum(terms * subsets, axis=(-2, -1)).max(initial=0)
    if work > _MOST_WORK:
        raise ValueError(too_large.format(f"it takes {work:.1e} steps, above 4e9"))
    return states, rounded_up(int(terms.max(initial=1))) + 1


@in_double
def _joint_probability(model: INMA, counts: Array, states: int, terms: int) -> Array:
    rectangles = counts.reshape(-1, *counts.shape[-2:])
    values = jax.lax.map(lambda cells: _coefficient(model, cells, states, terms), rectangles)
    return as_probability(values.reshape(counts.shape[:-2]))


def _coefficient(model: INMA, counts: Array, states: int, terms: int) -> Array:
    """Multiply the innovations' factors, as series in one variable a cell cut off at `counts`.

    A series is flat, with a cell's power as one digit of the index in a mixed radix.
    """
    fits = jnp.all(counts >= 0) & (jnp.prod(counts + 1.0) <= states)
    cells, positions = _reach(model.window, counts.shape)
    # One more cell, with count 0, stands for all those outside the rectangle.
    radix = jnp.append(jnp.where(fits, counts, 0).ravel(), np.int32(0)) + 1
    stride = jnp.cumprod(radix, dtype=jnp.int32) // radix
    index = jnp.arange(states, dtype=jnp.int32)
    slots = cells.shape[1]
    bit = 1 << np.arange(slots, dtype=np.int32)
    subsets = np.arange(2**slots, dtype=np.int32)
    members = subsets[:, None] & bit > 0

    def multiply(product: Array, innovation: Any) -> tuple[Array, None]:
        cell, position = innovation
        chances = _subset_chances(model, position, members)
        prob = never_negative(1 - chances[0])
        scale = scale_of(prob)
        taylor = (model.innovations.taylor(prob, terms) * powers(scale[None], terms)[0]).value()
        digits = index[None] // stride[cell, None] % radix[cell, None]
        occupied = jnp.sum((digits > 0) * bit[:, None], axis=0, dtype=jnp.int32)
        shifts = jnp.sum(members * stride[None, cell], axis=1, dtype=jnp.int32)
        allowed = jnp.sum((radix[cell] > 1) * bit, dtype=jnp.int32)

        def add_subset(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            subset, padded, total = state
            raised = jax.lax.dynamic_slice(padded, (states - shifts[subset],), (states,))
            term = jnp.where(occupied & subset == subset, chances[subset] / scale * raised, 0)
            return (subset - 1) & allowed, padded, total + term

        def horner(state: tuple[Array, Array]) -> tuple[Array, Array]:
            n, total = state
            start = (allowed, jnp.pad(total, (states, 0)), taylor[n] * product)
            return n - 1, loops.while_loop(lambda state: state[0] > 0, add_subset, start)[2]

        start = (jnp.sum(radix[cell] - 1, dtype=jnp.int32), jnp.zeros(states))
        return loops.while_loop(lambda state: state[0] >= 0, horner, start)[1], None

    product = loops.scan(multiply, (index == 0).astype(jnp.float64), (cells, positions))[0]
    return jnp.where(fits, product[stride[-1] - 1], jnp.nan)


def _reach(window: tuple[int, int], shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """For each innovation, the flat cells that it reaches and its window positions there.

    Both are padded with an index one past the end.
    """
    corner = np.indices((shape[0] + window[0] - 1, shape[1] + window[1] - 1)).reshape(2, -1, 1)
    corner = corner - (np.array(window) - 1)[:, None, None]
    offsets = np.indices(tuple(map(min, window, shape))).reshape(2, 1, -1)
    s, t = cell = np.maximum(corner, 0) + offsets
    a, b = cell - corner
    inside = (s < shape[0]) & (t < shape[1]) & (a < window[0]) & (b < window[1])
    cells = np.where(inside, s * shape[1] + t, math.prod(shape))
    positions = np.where(inside, a * window[1] + b, math.prod(window))
    return cells.astype(np.int32), positions.astype(np.int32)


def _subset_chances(model: INMA, position: Array, members: Any) -> Array:
    """For each subset of `position`, the chance that an individual counts there and no more."""
    beta = model.beta.ravel()
    at = position[:, None] == np.arange(beta.size, dtype=np.int32)[None]
    barred = jnp.any(~members[:, :, None] & at[None], axis=1)
    chances = jax.vmap(lambda u: model.thinning.pgf(beta, u))(1.0 - barred)
    # These are the chances of counting nowhere else; inclusion and exclusion does the rest.
    for slot in range(len(position)):
        pairs = chances.reshape(-1, 2, 2**slot)
        chances = jnp.stack([pairs[:, 0], pairs[:, 1] - pairs[:, 0]], axis=1).ravel()
    return never_negative(chances)
