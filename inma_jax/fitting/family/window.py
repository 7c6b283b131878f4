"""The windows that a fit searches: each coefficient free or held, or a smooth decay."""

import math
import re
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core.checks import as_floats, float_dtype, is_traced
from inma_jax._core.node import Node
from inma_jax.fitting.sample import Moments
from inma_jax.fitting.solver import Bounds, Params
from inma_jax.model.couplings import Coupling, Independence
from inma_jax.model.lags import half_plane
from inma_jax.model.windows import SmoothWindow

Pair = tuple[int, int]
Score = Callable[[Params], Array]
SMOOTH_PARAMETERS = ("height", "scale")
_SMALLEST_SCALE, _LARGEST_SCALE_A_REACH = 0.2, 1.5
_NEAR_LAGS = 2
_HIGH_EDGE = 0.2
_START_HEIGHTS, _START_SCALES = (0.02, 0.15, 0.7), ((0.1, 0.1), (0.1, 0.5), (0.5, 0.1), (0.5, 0.5))
_COEFFICIENT = re.compile(r"beta(?:(\d)(\d)|\[(\d+), ?(\d+)\])")
_LARGEST_WEIGHT = 1e3
_SCATTERED_STARTS, _THOROUGH_STARTS = 7, 23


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


class FreeWindow(Window):
    """Its parameter `weights` has an entry for each free position, a flat index into `beta`."""

    held: Array
    """Flat `beta`, with 0 where a coefficient is free."""
    free: tuple[int, ...]
    anchor: int | None
    """Under a bound on Σβ, the position whose weight is 1; `beta` is the weights, scaled to it."""

    _static = (*Window._static, "free", "anchor")

    @classmethod
    def of(
        cls, order: Pair, origin: Pair, thinning: Coupling, held: Mapping[int, Any], freed: set[int]
    ) -> "FreeWindow":
        """The origin's coefficient is 1, unless it is in `held` or `freed`."""
        own, anchor = origin[0] * (order[1] + 1) + origin[1], None
        if own not in held and np.isfinite(thinning.capacity()):
            anchor = own
        elif own not in freed:
            held = {own: 1.0, **held}
        positions = range((order[0] + 1) * (order[1] + 1))
        values = [held.get(p, 0.0) for p in positions]
        return cls.unchecked(
            order=order,
            origin=origin,
            thinning=thinning,
            held=jnp.asarray(values, float) if is_traced(held) else np.array(values, float_dtype()),
            free=tuple(p for p in positions if p not in held and p != anchor),
            anchor=anchor,
        )

    def beta(self, params: Params) -> Array:
        slots = np.full(math.prod(self.shape), self.size)
        slots[list(self.free)] = np.arange(self.size)
        moving = jnp.pad(params["weights"], (0, 1))[slots]
        if np.isfinite(self.thinning.capacity()):
            moving += np.arange(len(slots)) == self.anchor
            room, total = self.thinning.capacity() - self.held.sum(), moving.sum()
            moving *= room / (jnp.maximum(total, 1) if self.anchor is None else total)
        return (self.held + moving).reshape(self.shape)

    def bounds(self) -> Bounds:
        if self.anchor is None:
            return {"weights": (0.0, 1.0)}
        # Only the anchor's mirror image is capped, which picks one of two half-turned twins.
        mirrored = np.array(self.free) == math.prod(self.shape) - 1 - self.anchor
        return {"weights": (0.0, jnp.where(mirrored, 1.0, _LARGEST_WEIGHT))}

    def starts(self, moments: Moments, thorough: bool, score: Score) -> Params:
        """One row from the correlations, then scattered ones where several roots can exist."""
        offsets = np.stack(np.unravel_index(np.array(self.free, int), self.shape), axis=-1)
        offsets, lags = (offsets - self.origin)[:, None], moments.lag_array
        same = (offsets == lags).all(axis=-1) | (offsets == -lags).all(axis=-1)
        own = jnp.sum(jnp.where(same, moments.acf[None], 0), axis=-1)
        if self.anchor is not None:  # Such a coupling gives negative correlations too.
            own = jnp.abs(own)
        # A window that equals its own half turn is a saddle, and tied coefficients can be a kink.
        slope = np.linspace(1.0, 0.9, self.size, dtype=own.dtype)
        first = jnp.where(offsets.any(axis=(1, 2)), jnp.clip(1.5 * own, 0.02, 0.7), 0.9) * slope
        if not self.free or (self.has_one_root and not thorough):
            return {"weights": first[None]}
        scattered = self._scattered(_THOROUGH_STARTS if thorough else _SCATTERED_STARTS)
        # Squares favour the small coefficients that most data have.
        return {"weights": jnp.concatenate([first[None], 0.02 + 0.9 * scattered**2])}

    def restarts(self, params: Params, *, turned: bool = False) -> Params:
        starts = jnp.clip(params["weights"], 0.02, 0.98 * self.bounds()["weights"][1])[None]
        if turned and self._is_symmetric:
            starts = jnp.concatenate([starts, starts[:, ::-1]])
        return {"weights": starts}

    def lags(self) -> np.ndarray:
        """The corner's quadrant if that settles the coefficients, and else all."""
        return half_plane(*self.order) if self.thinning.ambiguity else self.quadrant()

    def quadrant(self) -> np.ndarray:
        """The lags on the corner's side, if there is a corner and they are enough."""
        lags = half_plane(*self.order)
        if self.has_corner_origin and self.size < math.prod(self.shape):
            sign = 1 if (self.origin[0] == 0) == (self.origin[1] == 0) else -1
            return lags[sign * lags[:, 0] * lags[:, 1] >= 0]
        return lags

    def estimated(self) -> np.ndarray:
        estimated = np.arange(math.prod(self.shape)) == self.anchor
        estimated[list(self.free)] = True
        return estimated.reshape(self.shape)

    def upright(self, beta: Array) -> Array:
        """Of two half-turned twins, the one with more weight in its first half."""
        if not (self._is_symmetric and self.thinning.is_symmetric):
            return beta
        flat, half = beta.ravel(), beta.size // 2
        twins = jnp.all(self.held == self.held[::-1])
        turn = twins & (flat[:half].sum() < flat[::-1][:half].sum())
        return jnp.where(turn, beta[::-1, ::-1], beta)

    @property
    def size(self) -> int:
        return len(self.free)

    @property
    def has_one_root(self) -> bool:
        """Whether Σβ solves a quadratic with one positive root, as up to order (1, 1) or (0, 2)."""
        small = math.prod(self.shape) <= 4 and max(self.order) <= 2
        plain = self.has_corner_origin and self.thinning == Independence()
        return small and plain and not self.estimated()[self.origin]

    @property
    def _is_symmetric(self) -> bool:
        """Whether there are free positions, and they are the same after a half turn."""
        last = math.prod(self.shape) - 1
        return bool(self.free) and set(self.free) == {last - position for position in self.free}

    def _scattered(self, count: int) -> Array:
        """A Kronecker sequence: evenly spread, and the same on every machine."""
        numbers = range(2, 12 * self.size + 12)
        primes = [n for n in numbers if all(n % d for d in range(2, int(n**0.5) + 1))]
        return jnp.asarray(np.outer(np.arange(1, count + 1), np.sqrt(primes[: self.size])) % 1)


class RestrictedWindow(FreeWindow):
    """Lets one compiled search stand for every smaller window."""

    allowed: Array
    """For each free position, whether it may be above 0."""
    shift: Array
    """Moves the scattered starts."""

    def bounds(self) -> Bounds:
        return {"weights": (0.0, super().bounds()["weights"][1] * self.allowed)}

    def _scattered(self, count: int) -> Array:
        return (super()._scattered(count) + self.shift) % 1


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


def coefficient_name(a: int, b: int) -> str:
    return f"beta{a}{b}" if max(a, b) < 10 else f"beta[{a},{b}]"


def named_coefficients(beta: Any) -> dict[str, Any]:
    names = [coefficient_name(*index) for index in np.ndindex(beta.shape[-2:])]
    flat = jnp.unstack(beta.reshape(*beta.shape[:-2], -1), axis=-1)
    return OrderedDict(zip(names, flat, strict=True))


def position_of(name: Any, order: Pair) -> int | None:
    """The flat position of the named coefficient, if the window has it."""
    if match := _COEFFICIENT.fullmatch(str(name)):
        a, b = (int(digits) for digits in match.groups() if digits)
        if a <= order[0] and b <= order[1]:
            return a * (order[1] + 1) + b
    return None
