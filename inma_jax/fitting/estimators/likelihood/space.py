"""The models that a likelihood fit searches, as points of one vector space."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core.node import Node
from inma_jax._numerics.linear import product
from inma_jax.fitting.family.family import Family
from inma_jax.fitting.family.mean import Regression
from inma_jax.fitting.optimise.solver import Params
from inma_jax.fitting.sample import FittedMean, Moments, Sample
from inma_jax.model.fields import INMA
from inma_jax.model.innovations.base import Innovations

_WIDEST_BETA, _WIDEST_OTHER, _LARGEST_EFFECT = 0.5, 1.0, 30.0


class Box(NamedTuple):
    lower: Array
    upper: Array

    def clip(self, values: Array) -> Array:
        return jnp.clip(values, *(jnp.broadcast_to(side, values.shape) for side in self))


class Space(Node):
    """A point holds every coefficient, then the law's `log_mean` and `excess`, and then the
    change from the Poisson regression in each effect but the intercept."""

    family: Family
    moments: Moments
    mean: FittedMean | None
    used: Array
    """The cells of the likelihood. The highest of their means is the field's."""

    @classmethod
    def of(cls, family: Family, sample: Sample) -> "Space":
        assert sample.grid is not None
        used = sample.grid.mask.any(axis=0)
        return cls.unchecked(family=family, moments=sample.moments, mean=sample.mean, used=used)

    @property
    def positions(self) -> int:
        return math.prod(self.family.window.shape)

    @property
    def effects(self) -> int:
        return len(self.family.mean.names) - 1

    @property
    def free(self) -> np.ndarray:
        """The entries of a point that are estimated."""
        law = self.family.law.matches_mean, self.family.law.matches_variance
        return np.flatnonzero([*self.family.window.estimated().flat, *law, *[True] * self.effects])

    def point(self, beta: Array) -> Array:
        """That window, with all else from the moments."""
        start = self.family.law.start(beta, self.moments)
        law = [start.get(name, jnp.zeros((), beta.dtype)) for name in ("log_mean", "excess")]
        return jnp.concatenate([beta.ravel(), jnp.stack(law), jnp.zeros(self.effects, beta.dtype)])

    def turned(self, point: Array) -> Array:
        return jnp.concatenate([point[: self.positions][::-1], point[self.positions :]])

    def params(self, point: Array) -> Params:
        law, at = self.family.law, self.positions
        params = {"weights": point[self.free[self.free < at]]}
        params |= {"log_mean": point[at]} if law.matches_mean else {}
        return params | ({"excess": point[at + 1]} if law.matches_variance else {})

    def natural(self, point: Array) -> tuple[Array, Array, Array]:
        """`beta`, the innovations' mean and excess, and the change in the log of `keep`.

        The last is a coefficient for each of the mean's columns.
        """
        beta = point[: self.positions].reshape(self.family.window.shape)
        shift = point[self.positions + 2 :]
        rise = jnp.zeros((), point.dtype)
        if self.mean is not None:
            rise = self._log_ratios(jnp.pad(shift, (1, 0)))[1]
        moments = self.moments._replace(mean=self.moments.mean * jnp.exp(rise))
        params = self.params(point)
        mean = self.family.law.asked(beta, moments, params)[0]
        excess = self.family.law.asked(beta, self.moments, params)[1]
        if not self.family.law.matches_variance:
            excess = jnp.clip(excess, *self.family.law.kind.excess_range)
        return beta, jnp.stack([mean, excess]), jnp.concatenate([-rise[None], shift])

    def innovations(self, law: Array) -> Innovations:
        return self.family.law.matching(law[0], law[1])

    def field(self, point: Array) -> INMA:
        beta, law, _ = self.natural(point)
        window = self.family.window
        return INMA.unchecked(
            beta=beta,
            innovations=self.innovations(law),
            thinning=window.thinning,
            origin=window.origin,
        )

    def fitted_mean(self, point: Array) -> FittedMean | None:
        if self.mean is None:
            return None
        assert isinstance(self.family.mean, Regression)
        shift = jnp.pad(point[self.positions + 2 :], (1, 0))
        logs, rise = self._log_ratios(shift)
        return self.mean._replace(
            effects=self.mean.effects + product(self.family.mean.transform, shift),
            level=self.mean.level * jnp.exp(rise),
            ratio=jnp.exp(logs - rise),
        )

    @property
    def margin(self) -> Array:
        """How far the chain keeps from a coefficient of 0 or 1, where it would lose the slope."""
        return jnp.clip(0.4 / jnp.sqrt(self.moments.cells), 0.001, 0.02)

    def box(self, margin: Array | float) -> Box:
        """The bounds on the free entries, drawn in by `margin`."""
        bounds = self.family.law.bounds(self.moments)
        low, high = bounds["excess"]
        sides = [
            (margin, bounds["log_mean"][0], low + 2 * margin, -_LARGEST_EFFECT),
            (1 - margin, bounds["log_mean"][1], high - 2 * margin, _LARGEST_EFFECT),
        ]
        return Box(*(self._by_kind(*side) for side in sides))

    def rough_errors(self) -> Array:
        """A first guess at the standard errors of the free entries."""
        moments = self.moments
        beta = 1.5 / jnp.sqrt(jnp.maximum(moments.informative_cells, 25))
        share = 1 if self.mean is None else self.mean.keep.mean(where=self.used)
        level = jnp.sqrt(
            (moments.variance / moments.mean + 1 / share) / moments.mean / moments.cells
        )
        return jnp.minimum(self._by_kind(beta, level, 3 * beta, level), self.widest_errors() / 2)

    def widest_errors(self) -> Array:
        """An entry that the data say nothing about is explored on this scale."""
        return self._by_kind(_WIDEST_BETA, *[_WIDEST_OTHER] * 3)

    def _by_kind(self, *values: Array | float) -> Array:
        kinds = np.repeat(np.arange(4), [self.positions, 1, 1, self.effects])
        return jnp.asarray(values, self.moments.mean.dtype)[kinds[self.free]]

    def _log_ratios(self, shift: Array) -> tuple[Array, Array]:
        """Of each mean to the sample's level, and the highest among the cells that are used."""
        assert self.mean is not None
        logs = jnp.log(self.mean.ratio) + jnp.sum(shift[:, None, None] * self.mean.columns, axis=0)
        return logs, jnp.max(jnp.where(self.used, logs, -jnp.inf))
