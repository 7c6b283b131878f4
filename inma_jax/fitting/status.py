"""How a fit ended."""

import enum
from typing import Any, NamedTuple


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


def succeeded(status: Any) -> Any:
    """Whether a fit gave the best admissible model."""
    return status <= int(Status.CONSTRAINED)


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


class FitWarning(UserWarning):
    """A fit, a bootstrap or a diagnosis found something that needs a look."""
