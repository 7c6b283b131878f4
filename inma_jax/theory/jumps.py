"""The law of the jump ``D = X[s,t] - X[s-k,t-l]``, from its characteristic function φ.

With ``|D| ≤ K`` but for a mass below 1e-18, ``P(D = j)`` is the mean of ``φ(θ) exp(-ijθ)`` over
``2K + 1`` even angles. K is found as the code runs, so a traced model needs no bound given.
Each function takes a batch of models too, and puts its axes first. The lag may be traced.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jax.typing import ArrayLike

from inma_jax._core import loops
from inma_jax._core.checks import is_traced
from inma_jax._numerics.power_series import tail_bound
from inma_jax.model.base import as_model
from inma_jax.model.inma import INMA
from inma_jax.model.precision import (
    FEW_COEFFICIENTS,
    as_probability,
    in_double,
    never_negative,
)
from inma_jax.theory.evaluation import (
    NOT_WHOLE,
    as_lag,
    as_whole,
    evaluate,
)

_BLOCK = 64
_SIGNS = np.array([1.0, -1.0])
_LARGEST_JUMP = 2**24


def jump_pmf(model: INMA, lag: Any, jumps: ArrayLike) -> Array:
    r"""``P(X[s,t] - X[s-k,t-l] = j)`` for each whole number j of `jumps` (Corollary 4.2 (iv)).

    $$
    P(D = j) = e^{-z} I_{|j|}(z), \quad z = 2 \mu_X (1 - \rho(k,l))
    $$

    That holds for Poisson innovations, with I the modified Bessel function. Other laws are not
    in the paper. Every law is computed by inverting `bivariate_pgf` on the unit circle.

    >>> model = inma.INMA([[1.0, 1.0]], inma.Binomial(1, 0.5))
    >>> print(inma.jump_pmf(model, (0, 1), [-1, 0, 1]))
    [0.25 0.5  0.25]
    """
    as_model(model).as_inma("jump_pmf")
    return _reached(evaluate(_jump_pmf, model, as_lag(lag), as_whole("jumps", jumps)))


def order_probabilities(model: INMA, lag: Any) -> tuple[Array, Array, Array]:
    r"""The chances that ``X[s,t]`` is above, equal to and below ``X[s-k,t-l]``: rise, tie, fall.

    $$
    P(D > 0) = P(D < 0) = (1 - e^{-z} I_0(z)) / 2, \quad z = 2 \mu_X (1 - \rho(k,l))
    $$

    That is Corollary 4.2 (iv), for the jump D with Poisson innovations. Other laws are not in
    the paper, and with them a rise and a fall need not be equally likely.
    """
    as_model(model).as_inma("order_probabilities")
    rise, tie, fall = evaluate(_order_probabilities, model, as_lag(lag))
    return rise, _reached(tie), fall


def cohens_kappa(model: INMA, lag: Any) -> Array:
    r"""How far ties at `lag` exceed those of two independent cells.

    $$
    \kappa = \frac{P(X_{s,t} = X_{s-k,t-l}) - \sum_x p_x^2}{1 - \sum_x p_x^2}
    $$

    Here p is the `pmf`. The paper suggests this measure after Corollary 4.2, and gives no
    formula. It is NaN for a field that is constant.

    >>> model = inma.INMA([[1.0, 1.0]], inma.Binomial(1, 0.5))
    >>> float(inma.cohens_kappa(model, (0, 1)))
    0.2000
    """
    as_model(model).as_inma("cohens_kappa")
    kappa, chance = evaluate(_cohens_kappa, model, as_lag(lag))
    _reached(chance)
    return kappa


def _reached(result: Array) -> Array:
    if not is_traced(result) and np.any(np.isnan(result)):
        raise ValueError(
            "the jumps of this model cannot be bounded by 2**24: its variance is too large, or "
            "its innovations' cgf is infinite for every positive argument"
        )
    return result


@in_double
def _jump_pmf(model: INMA, lag: Any, jumps: Array) -> Array:
    j = jumps.astype(jnp.float64).reshape(-1, 1)

    def weights(j: Array, k: Array, reach: Array) -> Array:
        # Reducing j·k first keeps the angle exact.
        turns = (j * k[None] % (2 * reach + 1)) / (2 * reach + 1)
        return jnp.where(jnp.abs(j) <= reach, jnp.exp(-2j * jnp.pi * turns), 0)

    values = _inverted(model, lag, Partial(weights, j)).reshape(jumps.shape)
    return jnp.where(jumps == NOT_WHOLE, jnp.nan, values)


@in_double
def _order_probabilities(model: INMA, lag: Any) -> tuple[Array, ...]:
    def weights(k: Array, reach: Array) -> Array:
        # The sum of exp(-ijθ) over j = 1, …, K.
        half = jnp.pi * k / (2 * reach + 1)
        series = (jnp.exp(-1j * half) - (1 - 2 * (k % 2))) / (2j * jnp.sin(half))
        rise = jnp.where(k == 0, reach, series)
        return jnp.stack([rise, jnp.ones_like(rise), rise.conj()])

    return tuple(_inverted(model, lag, Partial(weights)))


@in_double
def _cohens_kappa(model: INMA, lag: Any) -> tuple[Array, Array]:
    def tie(lag: Array) -> Array:
        return _inverted(model, lag, Partial(lambda k, _: jnp.ones((1, k.size))))[0]

    observed, chance = jax.vmap(tie)(jnp.stack([lag, np.array(model.window, np.int32)]))
    return jnp.where(chance < 1 - 1e-14, (observed - chance) / (1 - chance), jnp.nan), chance


def _inverted(model: INMA, lag: Any, weights: Partial) -> Array:
    """The means of ``φ(θ_k) · weights(k, K)`` over the angles ``θ_k = 2πk / (2K + 1)``."""
    law = model.innovations
    first, second, both, _ = model.shares(lag)
    up, down = never_negative(first - both)[:, None], never_negative(second - both)[:, None]

    def cgf(t: Array) -> Array:
        return law.cgf(jnp.log1p(up * jnp.expm1(t)[None] + down * jnp.expm1(-t)[None])).sum(axis=0)

    bound = jnp.max(jax.vmap(lambda sign: tail_bound(lambda t: cgf(sign * t), -42.0))(_SIGNS))
    # A parameter at 0 gives no mass, but its derivative reaches further.
    margin = 16 + sum(leaf.size for leaf in jax.tree.leaves(law))
    reach = jnp.where(bound < _LARGEST_JUMP, jnp.ceil(bound) + margin, 0)

    means = _means if model.beta.size <= FEW_COEFFICIENTS else _reversible_means
    values = means((law, up, down), reach, weights)
    return jnp.where(bound < _LARGEST_JUMP, as_probability(values), jnp.nan)


def _phi(parts: Any, turn: Array) -> Array:
    """φ(θ) for each ``turn = exp(iθ) - 1``."""
    law, up, down = parts
    return jnp.prod(law.pgf(1 + up * turn[None] + down * turn.conj()[None]), axis=0)


def _phi_slopes(parts: Any, turn: Array) -> Array:
    """The gradient of φ in the flattened `parts`, along a last axis."""

    def at(parts: Any, turn: Array) -> Array:
        real = jax.grad(lambda parts, unit: (unit * _phi(parts, turn[None])[0]).real)
        slopes = jax.vmap(lambda unit: ravel_pytree(real(parts, unit))[0])(jnp.array([1, -1j]))
        return slopes[0] + 1j * slopes[1]

    return jax.vmap(at, (None, 0))(parts, turn)


def _means(parts: Any, reach: Array, weights: Partial, phi: Callable[..., Array] = _phi) -> Array:
    def advance(block: Array, total: Array) -> Array:
        k = block * _BLOCK + jnp.arange(float(_BLOCK))
        # The angles beyond π are the conjugates of these.
        copies = jnp.where(k == 0, 1, jnp.where(k <= reach, 2, 0))
        values = phi(parts, jnp.exp(2j * jnp.pi * k / (2 * reach + 1)) - 1)
        return total + jnp.real((copies[None] * weights(k, reach)) @ values)

    blocks = (reach // _BLOCK + 1).astype(jnp.int32)
    zeros = jnp.zeros(jax.eval_shape(advance, blocks, 0.0).shape)
    return loops.fori_loop(jnp.int32(0), blocks, advance, zeros) / (2 * reach + 1)


@jax.custom_jvp
def _reversible_means(parts: Any, reach: Array, weights: Partial) -> Array:
    """`_means` with its Jacobian summed block by block, as reverse mode cannot pass its loop."""
    return _means(parts, reach, weights)


@_reversible_means.defjvp
def _reversible_means_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    parts, reach, weights = primals
    slopes = _means(parts, reach, weights, _phi_slopes)
    return _reversible_means(*primals), slopes @ ravel_pytree(tangents[0])[0]
