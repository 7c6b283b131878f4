"""What an estimator is."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jax import Array

from inma_jax.data.grids import Grid
from inma_jax.fitting.evidence import Evidence
from inma_jax.fitting.family.family import Family
from inma_jax.fitting.optimise.controls import Controls
from inma_jax.fitting.optimise.criterion import Criterion
from inma_jax.fitting.optimise.solver import Params
from inma_jax.fitting.sample import FittedMean, Moments, Sample
from inma_jax.model.couplings import Coupling
from inma_jax.model.fields import INMA
from inma_jax.model.lags import half_plane


class Limits(NamedTuple):
    """The ways in which the data ask for more than the family can give."""

    window: Any = False
    """No admissible window gives these correlations."""
    moments: Any = False
    """The law cannot take the mean or the variance."""
    shape: Any = False
    """The law suits the counts so ill that the estimator would read that as dependence."""
    range: Any = False
    """The held values make an observed count impossible."""


class Estimate(NamedTuple):
    """What an estimator found."""

    model: INMA
    params: Params
    finite: Array
    settled: Array
    steps: Array
    limits: Limits
    usable: Any = True
    """Whether the data say enough for this estimator."""
    mean: FittedMean | None = None
    """The cells' means, where it has moved them from the sample's."""
    evidence: Evidence | None = None


@dataclasses.dataclass(frozen=True)
class Estimator:
    """A method with its static settings. A subclass needs only `name` and `estimate`."""

    name: ClassVar[str]
    is_sampled: ClassVar[bool] = False
    """Whether it runs a Markov chain, and so needs a key and takes seconds."""

    def estimate(
        self, family: Family, sample: Sample, controls: Controls, key: Array | None
    ) -> Estimate:
        """The member of `family` for one sample, as a function that can be traced."""
        raise NotImplementedError

    @classmethod
    def require_coupling(cls, thinning: Coupling) -> None:
        """Raise if the method cannot take it, before a family gives advice on how to use it."""

    @classmethod
    def for_data(cls, grids: Grid, family: Family, max_count: int | None) -> Self:
        """The settings for these grids, or a ValueError if the method cannot take them."""
        return cls()

    def criterion(self, family: Family, sample: Sample) -> Criterion:
        """The function that it minimises, if it has one."""
        raise ValueError(f"the method {self.name!r} has no objective that can be evaluated")

    def lags_seen(self, family: Family, moments: Moments) -> np.ndarray | None:
        """The lags whose correlations are all that it learns of β, or None if it learns more."""
        return half_plane(*family.window.order)

    def workspace(self, family: Family, cells: int) -> int:
        """About how many numbers a fit holds at once, which sets the size of a batch."""
        return cells
