"""The set of models that a fit searches, and the map from the solver's vector to one of them."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax.model.checks import as_floats, as_pair, enforce, is_traced, probability
from inma_jax.model.couplings import Coupling
from inma_jax.model.fields import INMA, as_coupling, as_origin
from inma_jax.model.innovations.base import Innovations
from inma_jax.model.lags import half_plane

_COEFFICIENT = re.compile(r"beta(?:(\d)(\d)|\[(\d+), ?(\d+)\])")
_LARGEST_WEIGHT = 1e3


class Fixed(NamedTuple):
    """The values that are held."""

    beta: Array
    """Flat, and 0 where a coefficient is free."""
    law: dict[str, Array]


@dataclasses.dataclass(frozen=True)
class Family:
    """The static part of a search. Positions are flat indices into `beta`."""

    order: tuple[int, int]
    origin: tuple[int, int]
    law: type[Innovations]
    thinning: Coupling
    free: tuple[int, ...]
    anchor: int | None
    """Under a bound on Σβ, the position whose weight is 1; `beta` is the weights, scaled to it."""
    held: frozenset[str]
    """The names of the law's fixed parameters."""

    @property
    def window(self) -> tuple[int, int]:
        return self.order[0] + 1, self.order[1] + 1

    @property
    def positions(self) -> int:
        return self.window[0] * self.window[1]

    @property
    def has_corner_origin(self) -> bool:
        return all(at in (0, q) for at, q in zip(self.origin, self.order, strict=True))

    @property
    def law_is_held(self) -> bool:
        return self.held >= set(self.law.parameter_names())

    @property
    def matches_mean(self) -> bool:
        return "mean" not in self.held and not self.law_is_held

    @property
    def matches_variance(self) -> bool:
        low, high = self.law.excess_range
        return low < high and self.held <= {"mean"}

    @property
    def is_symmetric(self) -> bool:
        """Whether the free positions are the same after a half turn of the window."""
        return set(self.free) == {self.positions - 1 - position for position in self.free}

    def lags(self, quadrant: bool = True) -> np.ndarray:
        """The lags to match: the corner's quadrant if that has enough of them, else all."""
        lags = half_plane(*self.order)
        if quadrant and self.has_corner_origin and len(self.free) < self.positions:
            sign = 1 if (self.origin[0] == 0) == (self.origin[1] == 0) else -1
            return lags[sign * lags[:, 0] * lags[:, 1] >= 0]
        return lags

    def largest_weights(self) -> np.ndarray:
        if self.anchor is None:
            return np.ones(len(self.free))
        # Only the anchor's mirror image is capped, which picks one of two half-turned twins.
        return np.where(np.array(self.free) == self.positions - 1 - self.anchor, 1, _LARGEST_WEIGHT)

    def beta(self, weights: Array, fixed: Fixed) -> Array:
        """The flat coefficients for the free `weights`."""
        slots = {position: weights[i] for i, position in enumerate(self.free)}
        values = [slots.get(p, float(p == self.anchor)) for p in range(self.positions)]
        moving = jnp.stack([jnp.asarray(value, weights.dtype) for value in values])
        if np.isfinite(self.thinning.capacity()):
            room, total = self.thinning.capacity() - fixed.beta.sum(), moving.sum()
            moving *= room / (jnp.maximum(total, 1) if self.anchor is None else total)
        return fixed.beta + moving

    def model(self, beta: Array, mean: Array, excess: Array, fixed: Fixed) -> INMA:
        """The member with this flat `beta`, and innovations with this mean and excess."""
        if self.law_is_held:
            law = self.law.unchecked(
                **{name: fixed.law[name] for name in self.law.parameter_names()}
            )
        else:
            others = {name: value for name, value in fixed.law.items() if name != "mean"}
            law = self.law.matching(mean, excess, **others)
        return INMA.unchecked(
            beta=beta.reshape(self.window),
            innovations=law,
            thinning=self.thinning,
            origin=self.origin,
        )


def make_family(
    order: Any,
    origin: Any,
    innovations: Any,
    thinning: Any,
    fixed: Mapping[str, Any] | None,
    free: Iterable[str] | str,
) -> tuple[Family, Fixed]:
    """Check the options that `fit` and `approximate` share."""
    order = as_pair("order", order)
    origin, thinning = as_origin(origin, order), as_coupling(thinning)
    law, law_values = _law_and_values(innovations)
    window = order[0] + 1, order[1] + 1
    if not isinstance(fixed, Mapping | None):
        raise ValueError(f"fixed must map names to values, as in {{'beta11': 0}}, not {fixed!r}")

    coefficients: dict[int, Any] = {}
    for name, value in (fixed or {}).items():
        value = as_floats(name, value)
        if value.ndim != (name in law.vector_parameters):
            raise ValueError(f"fixed {name} has the wrong shape, {value.shape}")
        if name in (*law.parameter_names(), "mean"):
            law_values[name] = value
        else:
            coefficients[_position(name, window, law)] = value if is_traced(value) else float(value)
            enforce([probability(name, value if is_traced(value) else np.asarray(value))])
    freed = {_position(name, window, law) for name in ([free] if isinstance(free, str) else free)}
    if freed & set(coefficients):
        raise ValueError("a coefficient cannot be both fixed and free")

    own, anchor = origin[0] * window[1] + origin[1], None
    if own not in coefficients and np.isfinite(thinning.capacity()):
        anchor = own
    elif own not in freed:
        coefficients.setdefault(own, 1.0)
    positions = range(window[0] * window[1])
    moving = tuple(p for p in positions if p not in coefficients and p != anchor)
    family = Family(order, origin, law, thinning, moving, anchor, frozenset(law_values))
    values = Fixed(as_floats("fixed", [coefficients.get(p, 0.0) for p in positions]), law_values)
    _check_identified(family, values)
    return family, values


def coefficient_name(a: int, b: int) -> str:
    return f"beta{a}{b}" if max(a, b) < 10 else f"beta[{a},{b}]"


def _law_and_values(innovations: Any) -> tuple[type[Innovations], dict[str, Array]]:
    if isinstance(innovations, Innovations) and not innovations.batch_shape:
        names = innovations.parameter_names()
        return type(innovations), {name: getattr(innovations, name) for name in names}
    if isinstance(innovations, type) and issubclass(innovations, Innovations):
        return innovations, {}
    raise ValueError(
        "innovations must be a class such as Poisson, to estimate its parameters, or one law "
        f"such as Poisson(2.0), to hold them; not {innovations!r}"
    )


def _position(name: str, window: tuple[int, int], law: type[Innovations]) -> int:
    match = _COEFFICIENT.fullmatch(str(name))
    a, b = (int(digits) for digits in match.groups() if digits) if match else window
    if a >= window[0] or b >= window[1]:
        known = [coefficient_name(*index) for index in np.ndindex(window)]
        raise ValueError(
            f"{name!r} is not a coefficient. They are {', '.join(known)}; fixed also takes "
            f"{', '.join(dict.fromkeys([*law.parameter_names(), 'mean']))}"
        )
    return a * window[1] + b


def _check_identified(family: Family, fixed: Fixed) -> None:
    if len(family.free) > len(family.lags(quadrant=False)):
        raise ValueError(
            f"order {family.order} has {len(family.lags(quadrant=False))} correlations, too few "
            f"for {len(family.free)} free coefficients; hold one fixed"
        )
    if family.free and family.law.multiplicative and family.thinning.capacity() <= 1:
        raise ValueError(
            f"beta cannot be identified: with {family.law.__name__} innovations a "
            f"{type(family.thinning).__name__} field is i.i.d. whatever beta is. Use "
            "NegativeBinomial or ZeroInflatedPoisson innovations for positive correlation, "
            "Binomial for negative, or the Independence coupling"
        )
    if is_traced(fixed) or not (family.held or family.anchor is not None):
        return
    if (total := float(np.sum(fixed.beta))) > family.thinning.capacity():
        raise ValueError(f"the fixed coefficients sum to {total:g}, too much for {family.thinning}")
    with jax.core.eval_context():
        mean, excess = fixed.law.get("mean", 1.0), np.clip(0.5, *family.law.excess_range)
        law = family.model(fixed.beta, jnp.asarray(mean), jnp.asarray(excess), fixed).innovations
        named = (r for r in law.requirements() if r.name.split()[-1] in family.held)
        enforce(named)
