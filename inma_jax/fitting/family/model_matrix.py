"""The covariates that a formula gives."""

from collections.abc import Mapping
from typing import Any


class ModelMatrix(dict[str, Any]):
    """Grids by name, without the column of ones.

    A formula codes factors with columns that may repeat each other. So a fit drops an aliased
    column of these, as R's `glm` does, where it would refuse a plain covariate.
    """

    def __init__(
        self,
        columns: Mapping[str, Any],
        *,
        intercept: bool = True,
        baselines: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(columns)
        self.intercept = intercept
        self.baselines = dict(baselines or {})
        """For each factor that has one, the level from which its effects are measured."""
