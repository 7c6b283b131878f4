"""Wide windows with a height and a scale for each axis."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core.checks import as_floats
from inma_jax.fitting.family.window import Score, Window
from inma_jax.fitting.optimise.solver import Bounds, Params
from inma_jax.fitting.sample import Moments
from inma_jax.model.couplings import Coupling
from inma_jax.model.lags import half_plane
from inma_jax.model.windows import SmoothWindow

NAMES = ("height", "scale")

_SMALLEST_SCALE, _LARGEST_SCALE_A_REACH = 0.2, 1.5
_NEAR_LAGS = 2
_HIGH_EDGE = 0.2
_START_HEIGHTS, _START_SCALES = (0.02, 0.15, 0.7), ((0.1, 0.1), (0.1, 0.5), (0.5, 0.1), (0.5, 0.5))


class DecayingWindow(Window):
    """The members of a `SmoothWindow`. Its parameters are `height` and `log_scale`."""

    held: dict[str, Array]
    kind: SmoothWindow

    _static = (*Window._static, "kind")
    is_mirrored = True

    @classmethod
    def of(cls, kind: Any, thinning: Coupling, held: Mapping[str, Any]) -> "DecayingWindow":
        if not isinstance(kind, SmoothWindow):
            raise ValueError(f"window must be one such as ExponentialWindow(8), not {kind!r}")
        if np.isfinite(thinning.capacity()):
            raise ValueError(f"a smooth window sums to more than 1, which {thinning} cannot take")
        if held:
            kind.beta(**{"height": 0.5, "scale": 1.0, **held})
        values = {name: as_floats(name, value) for name, value in held.items()}
        return cls.unchecked(
            order=kind.order, origin=kind.origin, thinning=thinning, held=values, kind=kind
        )

    def named(self, params: Params) -> dict[str, Array]:
        height = self.held["height"] if "height" in self.held else params["height"]
        scale = self.held["scale"] if "scale" in self.held else jnp.exp(params["log_scale"])
        return OrderedDict(height=height, scale=jnp.broadcast_to(scale, (2,)))

    def beta(self, params: Params) -> Array:
        return self.kind._beta(**self.named(params))

    def bounds(self) -> Bounds:
        # A parameter that is held, or is for an axis of one cell, stays at 0 and has no effect.
        reach = np.array(self.kind.reach) * ("scale" not in self.held)
        scales = np.where(reach, [[_SMALLEST_SCALE] * 2, _LARGEST_SCALE_A_REACH * reach], 1)
        lowest, highest = np.log(scales).astype(jnp.result_type(float))
        return {"height": (0.0, float("height" not in self.held)), "log_scale": (lowest, highest)}

    def starts(self, moments: Moments, thorough: bool, score: Score) -> Params:
        """The best of a dozen: a low and a high window, short or long along each axis."""
        scales = np.maximum(np.multiply(_START_SCALES, self.kind.reach), 0.7)
        starts = {
            "height": jnp.asarray(np.repeat(_START_HEIGHTS, len(scales)), float),
            "log_scale": jnp.asarray(np.tile(np.log(scales), (len(_START_HEIGHTS), 1)), float),
        }
        values = jnp.nan_to_num(lax.stop_gradient(jax.vmap(score)(starts)), nan=np.inf)
        return {name: start[jnp.argmin(values)][None] for name, start in starts.items()}

    def cut_short(self, named: Mapping[str, Any], shape: tuple[int, ...]) -> np.ndarray:
        """For each axis, whether the window is still high at its edge, with the grid going on."""
        reach = np.array(self.kind.reach)
        edge = np.asarray(self.kind._decay((reach / np.asarray(named["scale"])) ** 2))
        return (
            (edge > _HIGH_EDGE)
            & (reach < np.subtract(shape[-2:], 1))
            & (reach > 0)
            & (named["height"] > 0)
        )

    def lags(self) -> np.ndarray:
        return half_plane(*np.minimum(self.order, _NEAR_LAGS))

    def is_informed_by(self, moments: Moments) -> Array:
        return jnp.isfinite(moments.mean) & jnp.isfinite(moments.acf).any()

    def estimated(self) -> np.ndarray:
        estimated = np.full(self.shape, bool(self.size))
        estimated[self.origin] = False
        return estimated

    @property
    def has_own_choices(self) -> bool:
        return False

    @property
    def size(self) -> int:
        scales = np.count_nonzero(self.kind.reach)
        return int(("height" not in self.held) + scales * ("scale" not in self.held))
