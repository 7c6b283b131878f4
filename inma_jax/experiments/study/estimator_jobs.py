"""Estimator studies: what to fit, what to sum, and the rows that come of it."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core import entries
from inma_jax._core.checks import as_int, as_pair
from inma_jax._core.compilation import jit
from inma_jax.experiments.study import error_sums
from inma_jax.experiments.study.jobs import Job, Kind, Row, Tally
from inma_jax.experiments.study.settings import Setting
from inma_jax.fitting.estimators import METHODS
from inma_jax.fitting.estimators.likelihood.estimator import LARGEST_COUNT
from inma_jax.fitting.grid_fits import fit
from inma_jax.fitting.status import Status
from inma_jax.model.couplings import BUILT_IN_COUPLINGS
from inma_jax.model.fields import INMA, Model, stationary_part
from inma_jax.model.innovations.registry import BUILT_IN_LAWS
from inma_jax.model.windows import BUILT_IN_WINDOWS, SmoothWindow
from inma_jax.sampling.streaming import monte_carlo
from inma_jax.theory.moments import acf, mean, variance

_ACF_LAGS = ((0, 1), (1, 0), (1, 1))
_FIT_COST, _TABLE_FIT_COST, _CHAIN_FIT_COST = 32, 512, 2**17
_STATUSES = tuple(status.name.lower() for status in Status)


@dataclasses.dataclass(frozen=True)
class Estimator:
    """A statistic for `monte_carlo`: the fitted field, its smooth window's values, its status."""

    method: str
    order: tuple[int, int]
    origin: tuple[int, int]
    innovations: str
    thinning: str
    max_count: int | None
    window: SmoothWindow | None
    trend: int

    def __call__(self, key: Array, field: Array) -> tuple[INMA, dict[str, Array], Array]:
        result = fit(
            field,
            self.order,
            method=self.method,
            innovations=BUILT_IN_LAWS[self.innovations],
            thinning=BUILT_IN_COUPLINGS[self.thinning],
            origin=self.origin,
            max_count=self.max_count,
            window=self.window,
            trend=self.trend,
            key=key,
        )
        return stationary_part(result.model), result.window if self.window else {}, result.status

    def options(self) -> dict[str, Any]:
        """Stored work is named by these, so an option that 0.1.0 lacked is left out if unset."""
        options = dict(vars(self))
        if window := options.pop("window"):
            options["window"] = {"kind": window.name, "reach": window.reach}
        if not self.trend:
            del options["trend"]
        return options


def _read(entry: Any, setting: Setting, level: float) -> Job:
    entry = {"method": entry} if isinstance(entry, str) else entry
    optional = ["order", "origin", "innovations", "thinning", "max_count", "window", "trend"]
    entries.as_table(entry, ["method"], ["label", *optional])
    truth, spelling = setting.truth, setting.spelling
    given = {
        "order": getattr(truth, "order", (1, 1)),
        "origin": spelling.get("origin", (0, 0)),
        "innovations": spelling["innovations"]["law"],
        "thinning": spelling.get("thinning", "independence"),
        **entry,
    }
    method = entries.as_choice("method", entry["method"], METHODS)
    if window := _read_window(entry, spelling):
        given |= {"order": window.order, "origin": window.origin}
    elif "window" in spelling:
        given["origin"] = entry.get("origin", [n // 2 for n in as_pair("order", entry["order"])])
    max_count: int | None
    if "max_count" in entry:
        max_count = as_int("max_count", entry["max_count"], 1)
    else:
        max_count = _roomy_count(truth) if method == "pairwise" else None
    estimator = Estimator(
        method,
        as_pair("order", given["order"]),
        as_pair("origin", given["origin"]),
        entries.as_choice("law", given["innovations"], BUILT_IN_LAWS),
        entries.as_choice("thinning", given["thinning"], BUILT_IN_COUPLINGS),
        max_count,
        window,
        as_int("trend", entry.get("trend", 0)),
    )
    _rehearse(estimator, setting.shape)
    shown = entry | ({"window": f"{window.name} {list(window.reach)}"} if window else {})
    details = [f"{key} {shown[key]}" for key in optional if key in entry]
    label = entries.as_text("label", entry.get("label", ", ".join([method, *details])))
    cost = _FIT_COST if max_count is None else _TABLE_FIT_COST
    if method == "gaussian":  # Its matrix has an entry for each pair of cells.
        cost *= math.prod(setting.shape)
    if method == "likelihood":
        cost = _CHAIN_FIT_COST
        if (reach := _roomy_count(truth)) > LARGEST_COUNT:
            raise ValueError(
                f"the likelihood takes counts up to {LARGEST_COUNT}, and this model's may reach "
                f"{reach:,}; use the method whittle"
            )
    return Job(setting, label, estimator.options(), estimator, estimator, cost)


def _read_window(entry: dict[str, Any], spelling: dict[str, Any]) -> SmoothWindow | None:
    """By default the truth's family, since its order could mean hundreds of free coefficients."""
    if "window" in entry:
        if clash := entry.keys() & {"order", "origin"}:
            raise ValueError(f"window sets the order and the origin, so leave out {min(clash)}")
        with entries.inside("window"):
            given = entries.as_table(entry["window"], ["kind", "reach"], [])
            entries.as_numbers("reach", given["reach"])
            kind = entries.as_choice("kind", given["kind"], BUILT_IN_WINDOWS)
            return BUILT_IN_WINDOWS[kind](given["reach"])
    if "order" in entry or "window" not in spelling:
        return None
    if "origin" in entry or entry["method"] in ("pairwise", "likelihood"):
        raise ValueError(
            "this estimator fits each coefficient on its own, so for a model with a window it "
            f'needs an order, as in {{method = "{entry["method"]}", order = [2, 2]}}'
        )
    return BUILT_IN_WINDOWS[spelling["window"]["kind"]](spelling["window"]["reach"])


def _roomy_count(model: Model) -> int:
    """Five standard deviations up, rounded so that nearby settings compile once."""
    return 8 * math.ceil((float(mean(model)) + 5 * math.sqrt(variance(model)) + 1) / 8)


@functools.cache
def _rehearse(estimator: Estimator, shape: tuple[int, int]) -> None:
    """Trace the fit without running it, so that whatever it would refuse is refused now."""
    jax.eval_shape(estimator, jax.random.key(0), jax.ShapeDtypeStruct(shape, jnp.int32))


def _quantities(model: Model, window: dict[str, Any], job: Job) -> dict[str, Any]:
    """The figures to compare, of the true model or of a batch of fitted ones."""
    estimator, truth = job.procedure, job.setting.truth
    family, true_window = estimator.window, job.setting.spelling.get("window", {})
    # Neither an INAR field nor a window of another family shares a parameter with the fit.
    if not isinstance(truth, INMA) or (family and family.name != true_window.get("kind")):
        return dict(sorted(_moments(model).items()))

    assert isinstance(model, INMA)
    if family:
        axes = np.flatnonzero(np.minimum(family.reach, true_window["reach"]))
        named = {"height": window["height"]}
        named |= {f"scale[{axis}]": np.asarray(window["scale"])[..., axis] for axis in axes}
    else:
        named = _coefficients(model, truth, estimator)
    law = model.innovations
    named["innovations.mean"] = law.mean
    if type(truth.innovations) is BUILT_IN_LAWS[estimator.innovations]:
        scalars = [name for name in law.parameter_names() if name not in law.vector_parameters]
        named |= {f"innovations.{name}": getattr(law, name) for name in scalars}
    return named


def _true_quantities(job: Job) -> dict[str, Any]:
    return _quantities(job.setting.truth, job.setting.spelling.get("window", {}), job)


def _coefficients(model: INMA, truth: INMA, estimator: Estimator) -> dict[str, Any]:
    named: dict[str, Any] = {}
    beta = np.asarray(model.beta)
    for a, b in np.ndindex(estimator.order[0] + 1, estimator.order[1] + 1):
        # Windows are laid origin on origin, and a coefficient outside its window is 0.
        i, j = np.subtract((a, b), estimator.origin) + model.origin
        inside = 0 <= i < model.window[0] and 0 <= j < model.window[1]
        if (a, b) != estimator.origin or np.asarray(truth.beta)[truth.origin] != 1:
            named[f"beta[{a},{b}]"] = beta[..., i, j] if inside else 0.0
    return named


@jit  # Traced, a failed fit gives NaN where a concrete one would raise.
def _moments(model: Model) -> dict[str, Array]:
    named = {f"acf[{k},{l}]": acf(model, (k, l)) for k, l in _ACF_LAGS}
    return named | {"mean": mean(model), "variance": variance(model)}


def _run(key: Array, jobs: Sequence[Job], first: int, count: int) -> list[Tally]:
    job, setting = jobs[0], jobs[0].setting
    models, windows, statuses = monte_carlo(
        key, setting.model, setting.shape, job.procedure, count,
        first=first, progress=False, burn_in=setting.burn_in,
    )  # fmt: skip
    statuses = np.asarray(statuses)
    tally = {status.name.lower(): int(np.sum(statuses == status)) for status in Status}
    usable = (statuses != Status.NON_FINITE) & (statuses != Status.BAD_DATA)
    estimates = _quantities(models, windows, job)
    for name, truth in _true_quantities(job).items():
        errors = np.asarray(estimates[name], np.float64)[usable] - float(truth)
        tally |= {f"{name} {part}": total for part, total in error_sums.sums(errors).items()}
    return [{"replicates": count, **tally} for _ in jobs]


def _rows(job: Job, tally: Tally) -> list[Row]:
    shared = {
        "estimator": job.label,
        "method": job.options["method"],
        # A record has no count of a status that is newer than its work.
        **{name: tally.get(name, 0) for name in ("replicates", *_STATUSES)},
    }
    rows = []
    for name, value in _true_quantities(job).items():
        sums = {part: tally[f"{name} {part}"] for part in error_sums.PARTS}
        truth = float(str(np.asarray(value)[()]))  # The shortest digits: 0.3, not 0.30000001.
        rows.append({**shared, "parameter": name, "truth": truth, **error_sums.summary(sums)})
    return rows


_COLUMNS = ("estimator", "method", "parameter", "truth", "replicates", *_STATUSES)
ESTIMATION = Kind("estimation", (*_COLUMNS, *error_sums.COLUMNS), _read, _run, _rows)
