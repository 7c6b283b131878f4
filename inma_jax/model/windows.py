"""Wide centred windows with three parameters."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from inma_jax._core.checks import as_floats, as_pair, enforce, is_traced, positive, probability
from inma_jax._core.contexts import standard_promotion

LARGEST_REACH = 24


@dataclasses.dataclass(frozen=True, init=False)
class SmoothWindow:
    """A family of windows with 1 in the middle and ``height · decay(d)`` elsewhere.

    At i rows and j columns from the middle, ``d² = (i / scale[0])² + (j / scale[1])²``.
    """

    reach: tuple[int, int]
    """How many rows and columns the window extends on each side of its middle."""

    name: ClassVar[str]

    def __init__(self, reach: int | tuple[int, int]) -> None:
        pair = as_pair("reach", (reach, reach) if np.ndim(reach) == 0 else reach)
        if not 0 < max(pair) <= LARGEST_REACH:
            raise ValueError(
                f"reach must be from 1 to the limit of {LARGEST_REACH} cells, or 0 along one "
                f"axis, but is {reach!r}"
            )
        object.__setattr__(self, "reach", pair)

    @property
    def order(self) -> tuple[int, int]:
        """The order of a model with this window."""
        return 2 * self.reach[0], 2 * self.reach[1]

    @property
    def origin(self) -> tuple[int, int]:
        """The origin of a model with this window: its middle."""
        return self.reach

    @standard_promotion
    def beta(self, *, height: ArrayLike, scale: Any) -> Array:
        """The coefficients, for a `height` in [0, 1] and a `scale` in cells: (down, across)."""
        height, scale = as_floats("height", height), as_floats("scale", scale)
        if height.ndim or scale.shape not in ((), (2,)):
            raise ValueError(
                "height must be one number, and scale one or a pair (down, across), but they "
                f"have shapes {height.shape} and {scale.shape}"
            )
        if not is_traced((height, scale)):
            enforce(
                [probability("height", np.asarray(height)), positive("scale", np.asarray(scale))]
            )
        admissible = (height >= 0) & (height <= 1) & jnp.all(scale > 0)
        return jnp.where(admissible, self._beta(height, jnp.broadcast_to(scale, (2,))), jnp.nan)

    def _beta(self, height: Array, scale: Array) -> Array:
        i, j = (np.arange(-r, r + 1, dtype=height.dtype) for r in self.reach)
        middle = (i == 0)[:, None] & (j == 0)[None]
        squares = (i / scale[0])[:, None] ** 2 + (j / scale[1])[None] ** 2
        return jnp.where(middle, 1, height * self._decay(jnp.where(middle, 1, squares)))

    def _decay(self, squares: Array) -> Array:
        raise NotImplementedError


class ExponentialWindow(SmoothWindow):
    """Centred windows with 1 in the middle and ``height · exp(-d)`` elsewhere.

    At i rows and j columns from the middle, ``d = √((i / scale[0])² + (j / scale[1])²)``. A low
    `height` leaves most of a cell's variance its own.

    Args:
        reach: how far the window extends on each side, as one number or (rows, columns).

    >>> window = inma.ExponentialWindow((0, 2))
    >>> window.beta(height=0.5, scale=2.0).tolist(), window.origin
    ([[0.184, 0.303, 1.0, 0.303, 0.184]], (0, 2))
    """

    name = "exponential"

    def _decay(self, squares: Array) -> Array:
        return jnp.exp(-jnp.sqrt(squares))


class GaussianWindow(SmoothWindow):
    """As `ExponentialWindow`, with ``height · exp(-d²)``: flatter at first, and then steeper.

    >>> inma.GaussianWindow((0, 2)).beta(height=0.5, scale=2.0).tolist()
    [[0.184, 0.389, 1.0, 0.389, 0.184]]
    """

    name = "gaussian"

    def _decay(self, squares: Array) -> Array:
        return jnp.exp(-squares)


BUILT_IN_WINDOWS = {kind.name: kind for kind in (ExponentialWindow, GaussianWindow)}
