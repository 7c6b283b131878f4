"""What a fit needs to know of the windows that it searches."""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core.node import Node
from inma_jax.fitting.optimise.solver import Bounds, Params
from inma_jax.fitting.sample import Moments
from inma_jax.model.couplings import Coupling

Pair = tuple[int, int]
Score = Callable[[Params], Array]


class Window(Node):
    """A set of windows of one order, origin and coupling, with named parameters."""

    order: Pair
    origin: Pair
    thinning: Coupling

    _static: ClassVar[tuple[str, ...]] = ("order", "origin", "thinning")
    is_mirrored: ClassVar[bool] = False
    """Whether every member is centred, and its own mirror image along both axes."""

    def beta(self, params: Params) -> Array:
        raise NotImplementedError

    def named(self, params: Params) -> dict[str, Array]:
        """The parameters to report, where they are not the coefficients themselves."""
        return {}

    def bounds(self) -> Bounds:
        raise NotImplementedError

    def starts(self, moments: Moments, thorough: bool, score: Score) -> Params:
        """Stacked start values, of which the earliest wins a tie. `score` is quick to evaluate."""
        raise NotImplementedError

    def restarts(self, params: Params, *, turned: bool = False) -> Params:
        """Stacked start values near an earlier estimate, and with `turned` its half turn."""
        return {name: value[None] for name, value in params.items()}

    def lags(self) -> np.ndarray:
        """The lags whose correlations the moment equations match."""
        raise NotImplementedError

    def is_informed_by(self, moments: Moments) -> Array:
        """Whether the data have the pairs of cells that a fit needs."""
        return jnp.isfinite(moments.mean + moments.acf.sum())

    def estimated(self) -> np.ndarray:
        """Which coefficients depend on the data."""
        raise NotImplementedError

    def upright(self, beta: Array) -> Array:
        """Of `beta` and a twin with the same correlations, the one to report."""
        return beta

    @property
    def size(self) -> int:
        """The number of parameters."""
        raise NotImplementedError

    @property
    def shape(self) -> Pair:
        return self.order[0] + 1, self.order[1] + 1

    @property
    def has_own_choices(self) -> bool:
        """Whether the user has held or freed a coefficient, by its position."""
        held_by_default = np.zeros(self.shape, bool)
        held_by_default[self.origin] = np.isinf(self.thinning.capacity())
        return bool((self.estimated() == held_by_default).any())

    @property
    def has_corner_origin(self) -> bool:
        return all(at in (0, q) for at, q in zip(self.origin, self.order, strict=True))
