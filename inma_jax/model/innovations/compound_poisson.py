"""Compound Poisson innovations."""

from collections.abc import Iterable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp
from jax.typing import ArrayLike

from inma_jax._core import loops
from inma_jax._core.checks import Requirement, distribution, non_negative
from inma_jax._core.contexts import standard_promotion
from inma_jax._numerics.power_series import Wide, join, polynomial_taylor, wide, wide_exp
from inma_jax.model.innovations.base import Draws, Innovations, counts_from


class CompoundPoisson(Innovations):
    """The total of ``Poisson(rate)`` clusters, each of size j with probability ``jump_pmf[j-1]``.

    A fit uses clusters of one or two, unless `jump_pmf` is held fixed.
    """

    rate: Array
    jump_pmf: Array

    vector_parameters = ("jump_pmf",)
    excess_range = (0.0, 1.0)

    def __init__(self, rate: ArrayLike, jump_pmf: Any) -> None:
        self.set_parameters(rate=rate, jump_pmf=jump_pmf)

    def requirements(self) -> Iterable[Requirement]:
        return [non_negative("rate", self.rate), *distribution("jump_pmf", self.jump_pmf)]

    @property
    def _jumps(self) -> Array:
        sizes = counts_from(1, self.jump_pmf.shape[-1], self.rate)
        return jnp.broadcast_to(sizes, self.jump_pmf.shape)

    @property
    def _cluster_rates(self) -> Array:
        return self.rate[..., None] * self.jump_pmf / self.jump_pmf.sum(axis=-1, keepdims=True)

    @property
    def mean(self) -> Array:
        return jnp.sum(self._cluster_rates * self._jumps, axis=-1)

    @property
    def variance(self) -> Array:
        return jnp.sum(self._cluster_rates * self._jumps**2, axis=-1)

    @standard_promotion
    def pgf(self, u: Array) -> Array:
        return jnp.exp(self._log_pgf(u - 1))

    def _log_pgf(self, step: Array) -> Array:
        # Σ r_j (u^j - 1) = (u - 1) Σ_i u^i Σ_{j>i} r_j, which does not cancel near u = 1.
        return step * jnp.polyval(jnp.cumsum(self._cluster_rates[::-1]), 1 + step)

    def cgf(self, t: Array) -> Array:
        rates = self._cluster_rates
        jumps = jnp.where(rates > 0, self._jumps, 0)
        return jnp.vectorize(lambda t: jnp.sum(rates * jnp.expm1(t * jumps)))(t)

    def log_probabilities(self, first: Array | int, size: int) -> Array:
        # Panjer's recursion, k p_k = Σ j r_j p_(k-j), with the latest terms first in `recent`.
        weights = jnp.log(self._jumps * self._cluster_rates)

        def advance(k: Array, recent: Array) -> Array:
            following = logsumexp(weights + recent) - jnp.log(k.astype(recent.dtype) + 1)
            return jnp.append(following, recent[:-1])

        start = jnp.full_like(weights, -jnp.inf).at[0].set(-self.rate)
        first = jnp.asarray(first, jnp.int32)
        recent = loops.fori_loop(jnp.int32(0), first, advance, start)
        counts = first + jnp.arange(size, dtype=jnp.int32)
        return loops.scan(lambda recent, k: (advance(k, recent), recent[0]), recent, counts)[1]

    def taylor(self, prob: Array, size: int) -> Wide:
        # Panjer's recursion again, with the derivative of log G expanded about 1 - prob.
        depth = min(size, self.jump_pmf.shape[-1])
        weights = polynomial_taylor(self._jumps * self._cluster_rates, prob, depth)

        def advance(recent: Wide, n: Array) -> tuple[Wide, Wide]:
            following = ((weights * recent).sum() * wide(1 / n)).normalised()
            return join(following, recent[:-1]), recent[0]

        start = wide_exp(self._log_pgf(-prob))[None].padded((0, depth - 1))
        return loops.scan(advance, start, jnp.arange(1.0, size + 1))[1]

    def draw(self, draws: Draws) -> Array:
        rates = self._cluster_rates
        return sum((j + 1) * draws.poisson(rates[j]) for j in range(len(rates)))  # type: ignore[return-value]

    @classmethod
    def matching(cls, mean: Array, excess: Array, **fixed: Array) -> Self:
        # With clusters of one or two, mean = rate (1 + pairs) and excess = 2 pairs / (1 + pairs).
        pairs = (
            jnp.clip(mean / fixed["rate"] - 1, 0, 1) if "rate" in fixed else excess / (2 - excess)
        )
        jump_pmf = fixed.get("jump_pmf", jnp.stack([1 - pairs, pairs]))
        cluster = cls.unchecked(rate=jnp.ones_like(mean), jump_pmf=jump_pmf).mean
        return cls.unchecked(rate=fixed.get("rate", mean / cluster), jump_pmf=jump_pmf)
