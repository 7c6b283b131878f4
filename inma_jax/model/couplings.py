"""Couplings: the joint law of one individual's indicators Z, one for each window position.

Every method takes `beta` flattened in row-major order.
"""

from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core.checks import Requirement
from inma_jax._core.contexts import standard_promotion


class Stages(NamedTuple):
    """A coupling as a series of binomial draws from a pool that starts as the innovation."""

    rates: Array
    """``(stages,)``: stage k draws ``Binomial(pool, rates[k])``."""
    targets: Array
    """``(stages, m)``: the positions at which the draw counts, padded with -1."""
    used: Array
    """How many stages are in use. These come first."""
    certain: Array
    """``(positions,)``: where the whole innovation counts, with no draw."""


class Coupling:
    """How the thinnings of one innovation depend on each other.

    To add one, subclass this and write `patterns`; all else follows from it. The other
    methods are there to be overridden by closed forms. Attributes must be hashable.
    """

    is_symmetric: ClassVar[bool] = False
    """Whether positions differ only by their coefficients, and not by where they lie."""
    keeps_pool: ClassVar[bool] = False
    """Whether every stage of the sampler draws from the whole innovation."""
    pair_factor: ClassVar[float | None] = None
    """The c for which ``P(Z_a = Z_b = 1) = c β_a β_b`` at every pair, if there is one."""
    ambiguity: ClassVar[str] = ""
    """What the correlations of a window with two axes leave open about β, if anything."""

    def patterns(self, beta: Array) -> tuple[Any, Array]:
        """The values that Z takes, as 0/1 rows ``(n, positions)``, and their probabilities."""
        raise NotImplementedError(f"{type(self).__name__} must define patterns(beta)")

    def pair_probability(self, beta: Array, a: Any, b: Any) -> Array:
        """``P(Z_a = Z_b = 1)`` for equally shaped arrays of positions with ``a ≠ b``."""
        patterns, weights = self._weighted_patterns(beta)
        return jnp.einsum("n,na,nb->ab", weights, patterns, patterns, precision="highest")[a, b]

    @standard_promotion
    def pgf(self, beta: Array, u: Array) -> Array:
        """``E Π u_a^Z_a`` for one vector `u` with an entry a position."""
        patterns, weights = self._weighted_patterns(beta)
        return jnp.sum(weights * jnp.prod(jnp.where(patterns > 0, u[None], 1), axis=-1))

    def stages(self, beta: Array) -> Stages:
        """How the sampler draws it: here, a multinomial over the patterns."""
        patterns, weights = self._weighted_patterns(beta)
        targets = jnp.where(patterns > 0, jnp.arange(beta.size, dtype=jnp.int32)[None], -1)
        order = jnp.argsort(-weights)
        rates = _share_of_rest(weights[order], 0.0)
        return Stages(rates, targets[order], jnp.sum(weights > 0), jnp.zeros(beta.size, bool))

    def next_pool(self, pool: Array, drawn: Array) -> Array:
        """The individuals that the next stage draws from."""
        return pool if self.keeps_pool else pool - drawn

    def capacity(self) -> float:
        """The largest admissible sum of `beta`."""
        return np.inf

    def requirements(self, beta: Any) -> Iterable[Requirement]:
        """The conditions under which the coupling exists; `beta` may have leading axes."""

        def mismatch(beta: Array) -> Array:
            patterns, weights = self._weighted_patterns(beta)
            margins = jnp.sum(weights[:, None] * patterns, axis=0)
            worst = jnp.maximum(jnp.max(jnp.abs(margins - beta)), jnp.abs(weights.sum() - 1))
            return jnp.maximum(worst, -weights.min())

        error = jnp.vectorize(mismatch, signature="(p)->()")(beta)
        name = f"the gap between {self!r}.patterns and a law with P(Z_a = 1) = beta_a"
        return [Requirement(name, error, error <= 1e-5, "0")]

    @property
    def _is_independence(self) -> bool:
        """A subclass of it may have changed the law."""
        return type(self) is Independence

    def _weighted_patterns(self, beta: Array) -> tuple[Array, Array]:
        patterns, weights = self.patterns(beta)
        return jnp.asarray(patterns, beta.dtype), jnp.asarray(weights, beta.dtype)

    def __eq__(self, other: object) -> bool:
        return self is other or (type(self) is type(other) and vars(self) == vars(other))

    def __hash__(self) -> int:
        return hash((type(self), *self.__dict__.items()))

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({arguments})"


class _ByPosition(Coupling):
    """A coupling drawn one position a stage, from the largest coefficient down."""

    is_symmetric = True

    def _rates(self, descending: Array) -> Array:
        raise NotImplementedError

    def stages(self, beta: Array) -> Stages:
        random = jnp.where(beta < 1, beta, 0)
        order = jnp.argsort(-random).astype(jnp.int32)
        return Stages(self._rates(random[order]), order[:, None], jnp.sum(random > 0), beta >= 1)

    def requirements(self, beta: Any) -> Iterable[Requirement]:
        return ()


class Independence(_ByPosition):
    r"""Each individual is tried afresh at each position (Example 4.3, equation (10)).

    $$
    P(Z_a = Z_b = 1) = \beta_a \beta_b
    $$
    """

    keeps_pool = True
    pair_factor = 1.0

    def patterns(self, beta: Array) -> tuple[Any, Array]:
        patterns = np.arange(2**beta.size)[:, None] >> np.arange(beta.size) & 1
        return patterns, jnp.prod(jnp.where(patterns > 0, beta[None], 1 - beta[None]), axis=-1)

    def pair_probability(self, beta: Array, a: Any, b: Any) -> Array:
        return beta[a] * beta[b]

    @standard_promotion
    def pgf(self, beta: Array, u: Array) -> Array:
        return jnp.prod(1 + beta * (u - 1))

    def _rates(self, descending: Array) -> Array:
        return descending


class Spread(_ByPosition):
    r"""Each individual lands at one position at most (Example 4.4, equation (11)).

    $$
    P(Z_a = Z_b = 1) = 0, \quad \sum_a \beta_a \le 1
    $$
    """

    pair_factor = 0.0

    def patterns(self, beta: Array) -> tuple[Any, Array]:
        return np.eye(beta.size + 1, beta.size), jnp.append(beta, 1 - beta.sum())

    def pair_probability(self, beta: Array, a: Any, b: Any) -> Array:
        return jnp.zeros(np.shape(a), beta.dtype)

    @standard_promotion
    def pgf(self, beta: Array, u: Array) -> Array:
        return 1 + jnp.sum(beta * (u - 1))

    def _rates(self, descending: Array) -> Array:
        return _share_of_rest(descending, jnp.maximum(1 - descending.sum(), 0))

    def capacity(self) -> float:
        return 1.0

    def requirements(self, beta: Any) -> Iterable[Requirement]:
        total = beta.sum(axis=-1)
        # The slack admits coefficients that summed to 1 before they were rounded to float32.
        return [Requirement("the sum of beta", total, total <= 1 + 5e-7, "at most 1 with Spread")]


class Nested(_ByPosition):
    r"""Each individual draws one uniform U and counts wherever ``U < β``. Not in the paper.

    $$
    P(Z_a = Z_b = 1) = \min(\beta_a, \beta_b)
    $$

    This is the strongest dependence there is. Where coefficients tie at 1 or at 0, each partial
    derivative is the one from inside [0, 1].
    """

    ambiguity = (
        "Under Nested, different windows can share all their correlations: at order (1, 1), "
        "beta01 and beta10 may be swapped where both are below beta11."
    )

    def patterns(self, beta: Array) -> tuple[Any, Array]:
        beta = jnp.asarray(beta)
        full, empty = beta == 1, beta == 0
        held = jnp.where(full | empty, lax.stop_gradient(beta), beta)
        order = jnp.argsort(-held)
        chain = jnp.argsort(order)[None] < jnp.arange(beta.size + 1)[:, None]
        edges = jnp.concatenate([jnp.ones(1, beta.dtype), held[order], jnp.zeros(1, beta.dtype)])
        # A coefficient that leaves 1 or 0 does so alone, whatever ties with it. The pattern that
        # then appears has probability 0 here, and carries the derivative.
        alone = jnp.where(full[:, None], full[None], ~empty[None]) ^ np.eye(beta.size, dtype=bool)
        gained = jnp.where(full, held - beta, beta - held)
        losers = jnp.where(full, full.sum(), (~empty).sum())
        weights = (-jnp.diff(edges)).at[losers].add(-gained)
        return jnp.vstack([chain, alone]), jnp.append(weights, gained)

    def pair_probability(self, beta: Array, a: Any, b: Any) -> Array:
        x, y = beta[a], beta[b]
        # For a tie at 1 or 0, these are the minimum with its one-sided derivatives.
        tied = jnp.where(x == 1, x + y - 1, 0)
        return jnp.where((x == y) & ((x == 1) | (x == 0)), tied, jnp.minimum(x, y))

    def _rates(self, descending: Array) -> Array:
        above = jnp.append(1, descending[:-1])
        return descending / jnp.where(above > 0, above, 1)

    def next_pool(self, pool: Array, drawn: Array) -> Array:
        return drawn


def _share_of_rest(weights: Array, unused: Any) -> Array:
    """Each weight's share of itself, all later weights and `unused`."""
    rest = jnp.cumsum(weights[::-1])[::-1] + unused
    return jnp.clip(weights / jnp.where(rest > 0, rest, 1), 0, 1)


BUILT_IN_COUPLINGS: dict[str, Coupling] = {
    "independence": Independence(),
    "spread": Spread(),
    "nested": Nested(),
}
