"""One compiled search for several laws.

The spectrum of a field depends on its innovations through their mean and variance alone. So the
search can take a law as those two numbers, and the range of its dispersion as data.
"""

from collections.abc import Iterable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core.checks import Requirement, float_dtype, non_negative
from inma_jax.fitting.family.law import Law
from inma_jax.model.fields import INMA
from inma_jax.model.innovations.base import Innovations
from inma_jax.model.innovations.negative_binomial import NegativeBinomial
from inma_jax.model.innovations.poisson import Poisson
from inma_jax.model.innovations.zero_inflated import ZeroInflatedPoisson

_MATCHED_EXACTLY = (Poisson, NegativeBinomial, ZeroInflatedPoisson)


class _TwoMoments(Innovations):
    mean: Array
    excess: Array

    excess_range = (0.0, jnp.inf)

    def requirements(self) -> Iterable[Requirement]:
        return [non_negative("mean", self.mean), non_negative("excess", self.excess)]

    @property
    def variance(self) -> Array:
        return self.mean * (1 + self.excess)

    @classmethod
    def matching(cls, mean: Array, excess: Array, **fixed: Array) -> Self:
        return cls.unchecked(mean=mean, excess=excess)


class _Ranged(Law):
    limits: Array

    @property
    def excess_range(self) -> tuple[Any, Any]:
        return self.limits[0], self.limits[1]


def stand_in(kind: type[Innovations]) -> Law:
    """What to search with in place of this kind of law."""
    if kind not in _MATCHED_EXACTLY:
        return Law.of(kind)
    limits = np.array(kind.excess_range, float_dtype())
    return _Ranged.unchecked(held={}, kind=_TwoMoments, limits=limits)


def with_own_law(field: INMA, kind: type[Innovations]) -> INMA:
    """A field that was found with the `stand_in` for `kind`, with that law itself."""
    if not isinstance(law := field.innovations, _TwoMoments):
        return field
    return field._replace(innovations=kind.matching(law.mean, law.excess))
