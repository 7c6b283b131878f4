"""What a command prints, as text and as JSON."""

import dataclasses
import math
import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from inma_jax.checking.intervals import Bootstrap
from inma_jax.checking.parameters import parameters_of
from inma_jax.fitting.advice import Advice, sentences
from inma_jax.fitting.family.free_window import coefficient_name
from inma_jax.fitting.results import Fit, outcome_of, remarks_on, tried_by
from inma_jax.fitting.status import Status, succeeded
from inma_jax.io.model_files import model_record

_JSON_VERSION = 1
_POISSON_LIMIT = 2e-6


@dataclasses.dataclass
class Output:
    """Sections of text, and the same facts as data."""

    sections: list[str] = dataclasses.field(default_factory=list)
    data: dict[str, Any] = dataclasses.field(default_factory=dict)
    failure: str | None = None

    def add(self, *lines: str, **data: Any) -> None:
        self.sections.append("\n".join(lines))
        self.data.update(data)

    def lead(self, *lines: str, **data: Any) -> None:
        """As `add`, but before all other sections."""
        self.add(*lines, **data)
        self.sections.insert(0, self.sections.pop())

    @property
    def text(self) -> str:
        return "\n\n".join(filter(None, self.sections))

    def plain(self) -> dict[str, Any]:
        """The data in JSON's types, with null for NaN and infinity."""
        return _plain({"version": _JSON_VERSION, **self.data})


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if hasattr(value, "tolist"):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def prose(text: str) -> str:
    """Wrapped text, in which flags to copy stay on one line."""
    held = re.sub(r"`[^`]*`", lambda match: match[0].replace(" ", "\0"), text)
    lines = textwrap.fill(
        held, 96, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False
    )
    return lines.replace("\0", " ")


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Names on the left, and numbers to three decimals."""
    cells = [list(header), *([c if isinstance(c, str) else decimals(c) for c in r] for r in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        f"  {row[0]:{widths[0]}}"
        + "".join(f"{cell:>{n + 3}}" for cell, n in zip(row[1:], widths[1:], strict=True)).rstrip()
        for row in cells
    )


def decimals(value: Any) -> str:
    return f"{float(value):z.3f}" if not np.isnan(value) else "-"


def add_fit(
    output: Output, fit: Fit, say: Callable[[Advice], str], boot: Bootstrap | None = None
) -> None:
    """The model with its uncertainty and its status, or else the failure."""
    status = Status(int(fit.status))
    message = " ".join(sentences(remarks_on(fit), tried_by(fit), say))
    output.data.update(status=status.name, message=message, model=None)
    output.data.update(residual=fit.residual, steps=fit.steps)
    if not succeeded(status):
        output.failure = f"{status.name}: {message}"
        return
    model, header = fit.model, ["", "estimate"]
    columns = [_named(parameters_of(model))]
    if boot is not None:
        header += ["std. error", "95% from", "to"]
        for name in ("standard_error", "lower", "upper"):
            summary = getattr(boot, name)
            columns.append(_named(summary))
            output.data[name] = {"beta": summary.beta, "innovations": vars(summary.innovations)}
    for name in model.innovations.unbounded_parameters:
        if columns[0][f"innovation 1/{name}"] * model.innovations.mean <= _POISSON_LIMIT:
            columns[0][f"innovation {name}"] = np.inf
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    estimated = outcome_of(fit).problem.family.window.estimated()
    for position, (a, b) in enumerate(np.ndindex(model.window)):
        rows[position][0] += f", at lag {(a - model.origin[0], b - model.origin[1])}"
        if boot is not None and not estimated[a, b]:
            rows[position][2:] = ["fixed", "", ""]
    output.add(
        f"Model: order {model.order}, origin {model.origin}, {type(model.innovations).__name__} "
        f"innovations, {type(model.thinning).__name__} coupling",
        table(header, rows),
        model=model_record(model),
        alternatives=[model_record(other) for other in fit.alternatives],
    )
    output.add(prose(f"Status: {status.name}. {message}"))


def _named(parameters: Any) -> dict[str, Any]:
    beta, law = np.asarray(parameters.beta), vars(parameters.innovations)
    named = {coefficient_name(*index): value for index, value in np.ndenumerate(beta)}
    for name, values in law.items():
        if name != "variance":
            for index, value in np.ndenumerate(np.asarray(values)):
                named[f"innovation {name.replace('inverse_', '1/')}{list(index) or ''}"] = value
    return named
