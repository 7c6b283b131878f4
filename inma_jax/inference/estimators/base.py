"""What the solver needs to know of an objective, and what every estimator knows of the data."""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from inma_jax.inference.grids import Grid
from inma_jax.model.fields import INMA
from inma_jax.model.node import Node


class Moments(NamedTuple):
    """The moments to match: the data's, or a target's."""

    mean: Array
    variance: Array
    acf: Array
    """At the lags that the fit matches."""


class Layout(NamedTuple):
    """The static facts that an objective is built for."""

    order: tuple[int, int]
    lags: tuple[tuple[int, int], ...]
    """The lags of `Moments.acf`."""
    max_count: int | None


class Objective(Node):
    """``loss(terms(model))``. An instance holds the summary of the data that it needs."""

    frees_variance: ClassVar[bool] = False
    """Whether the objective estimates the innovations' dispersion, or takes it from the moments."""
    frees_mean: ClassVar[bool] = False
    is_least_squares: ClassVar[bool] = False
    sees_shape: ClassVar[bool] = False
    """Whether it depends on more than first and second moments."""
    pilot: ClassVar[type["Objective"] | None] = None
    """A cheaper objective whose minimum is the start."""

    @classmethod
    def of(cls, grid: Grid, moments: Moments, layout: Layout) -> Self:
        """The objective for grids of shape ``(pooled, rows, columns)``."""
        raise NotImplementedError

    def terms(self, model: INMA) -> Array:
        """A vector of the model's properties."""
        raise NotImplementedError

    def loss(self, terms: Array) -> Array:
        raise NotImplementedError

    def weights(self, terms: Array) -> Array:
        """The w in the Gauss–Newton curvature ``Jᵀ diag(w) J``, with J the terms' Jacobian."""
        raise NotImplementedError

    def is_usable(self) -> Any:
        """Whether the summary says enough about the data."""
        return True

    def noise(self, value: Array) -> Array:
        """The rounding error in the value."""
        return 8 * jnp.finfo(value.dtype).eps * (1 + jnp.abs(value))

    def tolerance(self, value: Array, accuracy: float) -> Any:
        """The scaled gradient below which the search has ended."""
        return 40 * accuracy
