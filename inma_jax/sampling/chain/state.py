"""What the chains sample from, and where they are. The last axis of each array is the chain."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax.model.innovations.base import Innovations

NEVER = np.float32(-1e30)
"""The log of a probability of 0, kept finite so that differences are not NaN."""


class Target(NamedTuple):
    """The model of each chain, in float32. A last axis of length 1 serves all the chains."""

    beta: Array
    """``(window rows, window columns, chains)``."""
    keep: Array
    """``(rows, columns, chains)``. A missing cell is one that keeps nothing and counts 0."""
    log_pmf: Array
    """``(counts, chains)``, of the innovations. None may reach the last count."""

    @property
    def window(self) -> tuple[int, int]:
        return self.beta.shape[0], self.beta.shape[1]

    def chances(self) -> list[Array]:
        """For each position of the window, the chance that a cell counts an individual there."""
        return [self.beta[position][None, None] * self.keep for position in np.ndindex(self.window)]

    def log_prior(self, innovations: Array) -> Array:
        return jnp.where(innovations < 0, NEVER, look_up(self.log_pmf, innovations))


class State(NamedTuple):
    innovations: Array
    """int32 on the grid grown by the order: position (a, b) of cell (s, t) sees the site
    ``(s + q1 - a, t + q2 - b)``."""
    upward: Array
    """1 at a site that will next try to rise, and else 0."""
    tallies: Array
    """``(positions, rows, columns, chains)``: how many individuals each cell counts, and not."""
    clock: Array
    """How many passes have drawn random numbers."""


def log_pmf_table(law: Innovations, size: int) -> Array:
    logs = law.log_probabilities(0, size).astype(jnp.float32)
    return jnp.where((logs > NEVER) & (jnp.arange(size) < size - 1), logs, NEVER)


def look_up(table: Array, counts: Array) -> Array:
    """``table[counts, chain]``, with the counts held within the table."""
    size, chains = table.shape
    chain = jnp.arange(chains, dtype=jnp.int32).reshape((1,) * (counts.ndim - 1) + (-1,))
    index = jnp.clip(counts, 0, size - 1) * chains + chain
    return table.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def seen_by_cells(sites: Any, window: tuple[int, int]) -> list[Any]:
    """For each position of the window, the value at the site that each cell sees there."""
    h, w = window
    rows, columns = sites.shape[0] - h + 1, sites.shape[1] - w + 1
    corners = ((h - 1 - a, w - 1 - b) for a, b in np.ndindex(window))
    return [sites[i : i + rows, j : j + columns] for i, j in corners]


def seen_by_sites(cells: list[Array], window: tuple[int, int], beyond: float) -> list[Array]:
    """The reverse: each position's values on the grid of sites, with `beyond` past the edges."""
    h, w = window
    return [
        jnp.pad(
            values,
            [(h - 1 - a, a), (w - 1 - b, b)] + [(0, 0)] * (values.ndim - 2),
            constant_values=beyond,
        )
        for (a, b), values in zip(np.ndindex(window), cells, strict=True)
    ]
