"""What `select` returns."""

import dataclasses
from typing import Any, NamedTuple

from inma_jax.fitting.family.window import Pair
from inma_jax.fitting.results import Fit
from inma_jax.fitting.status import Status
from inma_jax.model.fields import INMA, Thinned
from inma_jax.model.innovations.base import Innovations
from inma_jax.model.windows import SmoothWindow


class _Ranked(NamedTuple):
    order: Pair
    origin: Pair
    innovations: type[Innovations]
    criterion: float
    """Lower is better; infinite where the fit failed or cannot give the data."""
    status: Status
    model: INMA | Thinned


class Candidate(_Ranked):
    """One ranked model. It unpacks into six parts, and also has `trend` and `window`."""

    trend: int = 0
    window: SmoothWindow | None = None

    def about(self, trend: int, window: SmoothWindow | None) -> "Candidate":
        self.trend, self.window = trend, window
        return self

    def _replace(self, /, **parts: Any) -> "Candidate":  # type: ignore[override]
        trend, window = parts.pop("trend", self.trend), parts.pop("window", self.window)
        return super()._replace(**parts).about(trend, window)

    __replace__ = _replace  # type: ignore[assignment]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Selection:
    """The candidates from best to worst, and the best one's fit."""

    best: Fit
    """The first candidate, fitted by the method asked for."""
    candidates: tuple[Candidate, ...]
    """Each has `order`, `origin`, `innovations`, `criterion`, `status`, `model`, `trend` and
    `window`."""

    @property
    def model(self) -> INMA | Thinned:
        """The best candidate's model."""
        return self.best.model

    def table(self, rows: int | None = None) -> str:
        """The ranking as text, with each criterion less the best."""
        lead = "trend  " * any(c.trend or c.window for c in self.candidates)
        lines = [f"{lead}{'window':29}{'innovations':21}criterion  status"]
        for c in self.candidates[:rows]:
            gap, window = c.criterion - self.candidates[0].criterion, f"order {c.order}"
            if c.window:
                window = f"{c.window.name}, reach {c.window.reach}"
            elif any(c.order):
                window += f", origin {c.origin}"
            lines.append(
                f"{c.trend:<7}" * bool(lead)
                + f"{window:29}{c.innovations.__name__:21}{gap:9.1f}  {c.status.name}"
            )
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"Selection of {len(self.candidates)} candidates, best first\n{self.table(10)}"
