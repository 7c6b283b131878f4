"""How well chains have mixed, from running sums of their draws."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_LEAST_VARIANCE = 0.02
"""Added to each site's variance, or one rare count in one chain would look like poor mixing."""


class Sums(NamedTuple):
    """Of the draws less a centre that all chains share."""

    centre: Array
    last: Array
    halves: Array
    """For the first half of each chain and for the second, stacked."""
    squares: Array
    jumps: Array
    """Of the squared change from each draw to the next."""

    @classmethod
    def at(cls, innovations: Array) -> "Sums":
        last = innovations.astype(jnp.float32)
        centre = last.mean(axis=-1, keepdims=True)
        return cls(centre, last, jnp.zeros((2, *last.shape), last.dtype), 0 * centre, 0 * centre)

    def add(self, innovations: Array, is_late: Array) -> "Sums":
        draw = innovations.astype(jnp.float32)
        gap = draw - self.centre
        return self._replace(
            last=draw,
            halves=self.halves + jnp.stack([gap * ~is_late, gap * is_late]),
            squares=self.squares + jnp.mean(gap**2, axis=-1, keepdims=True),
            jumps=self.jumps + jnp.mean((draw - self.last) ** 2, axis=-1, keepdims=True),
        )

    def worst(self, draws: Array) -> tuple[Array, Array]:
        """The largest split R-hat of any site, and the largest correlation of successive draws."""
        half = draws.astype(jnp.float32) / 2
        means, square = self.halves / half, self.squares[..., 0] / (2 * half)
        within = (square - jnp.mean(means**2, axis=(0, -1))) * half / (half - 1)
        variance = within * (half - 1) / half + jnp.var(means, axis=(0, -1), ddof=1)
        r_hat = jnp.sqrt((variance + _LEAST_VARIANCE) / (within + _LEAST_VARIANCE))
        correlation = (variance - self.jumps[..., 0] / (4 * half)) / (variance + _LEAST_VARIANCE)
        return jnp.maximum(r_hat.max(), 1), jnp.clip(correlation.max(), 0, 1)
