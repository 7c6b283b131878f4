"""The ratio of two likelihoods, as the integral of the score along a path between them."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core import loops
from inma_jax.fitting.estimators.likelihood.space import Space
from inma_jax.fitting.estimators.likelihood.surface import PARTS, Length, Surface
from inma_jax.fitting.evidence import LogRatio
from inma_jax.model.innovations.negative_binomial import NegativeBinomial
from inma_jax.model.innovations.poisson import Poisson
from inma_jax.model.innovations.zero_inflated import ZeroInflatedPoisson
from inma_jax.sampling.chain.state import State

Carry = tuple[LogRatio, State, Length, Array]

_NODES, _FIRST_PART, _GROWTH = 4, 4, 4
_WITHOUT_CEILING = (Poisson, NegativeBinomial, ZeroInflatedPoisson)
_NEGLIGIBLE_ERROR = 0.5


def straight(point: Array, other: Array) -> Array:
    """A path of two legs, each with its start and its end."""
    middle = (point + other) / 2
    return jnp.stack([jnp.stack([other, middle]), jnp.stack([middle, point])])


def from_half_turn(space: Space, point: Array) -> Array:
    """For a weak window, the way through independent cells is much the shorter.

    The origin's coefficient alone gives such cells wherever it lies, so the legs need not meet.
    """
    window, turned = space.family.window, space.turned(point)
    if space.family.law.kind not in _WITHOUT_CEILING:
        return straight(point, turned)
    index = np.arange(len(point))
    origin = np.ravel_multi_index(window.origin, window.shape)
    alone = jnp.where((index == origin) | (index >= space.positions), point, 0)
    detour = jnp.stack([jnp.stack([turned, space.turned(alone)]), jnp.stack([alone, point])])
    is_shorter = 4 * jnp.sum((point - alone) ** 2) < jnp.sum((point - turned) ** 2)
    return jnp.where(is_shorter, detour, straight(point, turned))


def log_ratio(surface: Surface, path: Array, clock: Array, runs: Array) -> tuple[LogRatio, Array]:
    """The rise in the log-likelihood along `path`, and the chain's clock after it.

    It makes up to `runs` runs, each longer than the last, until one end wins. None gives 0.
    """
    nodes, weights = (jnp.asarray(x, path.dtype) for x in np.polynomial.legendre.leggauss(_NODES))
    # Two chains at each node show the error even where they mix slowly.
    starts, legs = path[:, :1], path[:, 1:] - path[:, :1]
    points = starts + (nodes[None, :, None] + 1) / 2 * legs
    points = jnp.tile(points.reshape(2 * _NODES, -1), (2, 1))

    def run(carry: Carry) -> Carry:
        _, state, length, done = carry
        state, slopes = surface.slopes(points, state, length)
        shares = (weights[None, :, None] / 4 * legs).reshape(1, 1, 2 * _NODES, -1)
        terms = jnp.sum(slopes.reshape(PARTS, 2, 2 * _NODES, -1) * shares, axis=-1)
        first, second = terms.mean(axis=0)
        variance = jnp.maximum(terms.var(0, ddof=1).sum() / PARTS, jnp.sum((first - second) ** 2))
        ratio = LogRatio(jnp.sum(first + second), jnp.sqrt(variance))
        return ratio, state, Length(length.part, _GROWTH * length.part), done + 1

    def unclear(carry: Carry) -> Array:
        ratio, _, _, done = carry
        vague = ~(ratio.is_won | ratio.is_lost) & (ratio.monte_carlo_error > _NEGLIGIBLE_ERROR)
        return (done < runs) & ((done == 0) | vague)

    zero, length = (
        jnp.zeros((), path.dtype),
        Length(surface.warm_up() + 2 * _FIRST_PART, jnp.int32(_FIRST_PART)),
    )
    start = LogRatio(zero, zero), surface.start(points, clock)[0], length, jnp.int32(0)
    ratio, state, _, _ = loops.while_loop(unclear, run, start)
    return ratio, state.clock
