"""What `select` returns."""

import dataclasses
from typing import NamedTuple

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
        wide = any(c.trend or c.window for c in self.candidates)
        lead = f"{'trend':7}{'window':13}" * wide
        lines = [f"{lead}{'order':{8 + 2 * wide}}{'origin':8}{'innovations':21}criterion  status"]
        for c in self.candidates[:rows]:
            lead = f"{c.trend:<7}{c.window.name if c.window else 'free':13}" * wide
            gap = c.criterion - self.candidates[0].criterion
            lines.append(
                f"{lead}{c.order!s:{8 + 2 * wide}}{c.origin!s:8}{c.innovations.__name__:21}"
                f"{gap:9.1f}  {c.status.name}"
            )
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"Selection of {len(self.candidates)} candidates, best first\n{self.table(10)}"
