"""What `fit` and `approximate` return."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from inma_jax.inference.estimators.base import Layout, Moments, Objective
from inma_jax.inference.family import Family, Fixed
from inma_jax.inference.solver import Controls
from inma_jax.model.checks import is_traced
from inma_jax.model.fields import INMA


class Status(enum.IntEnum):
    """How a fit ended. `Fit.status` is an integer array that compares equal to these."""

    CONVERGED = 0
    """The equations are solved, or the objective is at a minimum that no bound holds back."""
    CONSTRAINED = 1
    """The best admissible model, where the data ask for more than the model can give."""
    STEP_LIMIT = 2
    """The optimiser ran out of steps. The model is the best that it met."""
    NON_FINITE = 3
    """The objective or the optimiser gave NaN or infinity. The model is NaN."""
    BAD_DATA = 4
    """The data are constant, too sparse or not counts. The model is NaN."""


class Search(NamedTuple):
    """The static options of a fit."""

    family: Family
    method: type[Objective]
    layout: Layout
    controls: Controls
    shape: tuple[int, int, int] | None
    """Pooled grids, rows and columns; None for an approximation."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Record:
    """What it takes to explain a fit, and to repeat it on simulated data."""

    moments: Moments
    fixed: Fixed
    observed: Array | None
    dispersion_met: Array
    search: Search = dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A fitted or approximating model. In a batch, every array has the batch's leading axes."""

    model: INMA
    status: Array
    """A `Status`, as int32."""
    residual: Array
    """The largest mismatch of the ACF at the lags used."""
    steps: Array
    _record: Record

    @property
    def message(self) -> str:
        """The status in plain words, with the cause and what to try; for a batch, a tally."""
        from inma_jax.inference.explanations import explain

        if np.ndim(self.status) == 0:
            return explain(self)
        tally = np.bincount(np.ravel(self.status), minlength=len(Status))
        return ", ".join(f"{n} {status.name}" for status, n in zip(Status, tally, strict=True) if n)

    def __repr__(self) -> str:
        if not isinstance(self.status, Array | np.ndarray) or is_traced(self):
            return f"Fit(model={self.model!r}, status={self.status!r})"
        if np.ndim(self.status):
            return f"Fit(batch of shape {self.status.shape}: {self.message})"
        return (
            f"Fit(\n  model={self.model!r},\n  status={Status(int(self.status)).name}, "
            f"residual={float(self.residual):.2g}, steps={int(self.steps)}\n)"
        )


def succeeded(status: Any) -> Any:
    """Whether a fit gave the best admissible model."""
    return status <= int(Status.CONSTRAINED)


class FitWarning(UserWarning):
    """A fit, a bootstrap or a diagnosis found something that needs a look."""
