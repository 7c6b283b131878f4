"""The units of work in a study: one test, or one estimator, on one setting.

Each kind of study is a subclass of `Job`, which reads its entry in the study file, runs a chunk
of replicates to a tally, and makes rows of the table from the summed tallies.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from fractions import Fraction
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core.checks import as_choice, as_int, as_numbers, as_pair, as_table, as_text, inside
from inma_jax._core.compilation import jit
from inma_jax.dependence.significance import TESTS, as_permutations, named_test, rejects
from inma_jax.experiments.record import Tally, fingerprint
from inma_jax.experiments.rejection_rates import PValues
from inma_jax.experiments.results import Row
from inma_jax.fitting.estimation import fit
from inma_jax.fitting.estimators import METHODS
from inma_jax.fitting.estimators.likelihood.estimator import LARGEST_COUNT
from inma_jax.fitting.status import Status
from inma_jax.model.base import Model
from inma_jax.model.couplings import BUILT_IN_COUPLINGS
from inma_jax.model.inma import INMA
from inma_jax.model.innovations.registry import BUILT_IN_LAWS
from inma_jax.model.windows import BUILT_IN_WINDOWS, SmoothWindow
from inma_jax.simulation.streaming import monte_carlo
from inma_jax.theory.moments import acf, mean, variance

_SHUFFLE_COST, _FIT_COST, _TABLE_FIT_COST, _CHAIN_FIT_COST = 8, 32, 512, 2**17
_ACF_LAGS = ((0, 1), (1, 0), (1, 1))
_STATUSES = tuple(status.name.lower() for status in Status)
_ERROR_COLUMNS = ("used", "bias", "bias_se", "sd", "rmse", "rmse_se")
_ERROR_POWERS, _ERROR_UNIT = (0, 1, 2, 4), 2**64


class Setting(NamedTuple):
    """One model on one grid."""

    label: str
    point: dict[str, Any]
    """The values of the swept names."""
    spelling: dict[str, Any]
    """The model with its defaults filled in, the same however the file put it."""
    model: Model
    shape: tuple[int, int]

    @property
    def burn_in(self) -> int | None:
        return self.spelling.get("burn_in")

    @property
    def truth(self) -> Model:
        """The stationary model, with which estimates are compared."""
        return self.model.field

    def key(self, seed: int) -> Array:
        """A key from the seed and this setting's content, whatever else the study holds."""
        words = np.frombuffer(fingerprint([seed, self.spelling, self.shape]), "<u4", 2)
        return jax.random.wrap_key_data(jax.device_put(words), impl="philox4x32")

    def monte_carlo(self, key: Array, statistic: Callable[..., Any], first: int, count: int) -> Any:
        """`statistic` of each of `count` replicates, from number `first` on."""
        return monte_carlo(
            key, self.model, self.shape, statistic, count,
            first=first, progress=False, burn_in=self.burn_in, sampler="tables",
        )  # fmt: skip


class Job(abc.ABC):
    """One entry of a study's list, on one setting. Making one checks the entry."""

    kind: ClassVar[str]
    """The name of this kind of study, in its record and its metadata."""
    columns: ClassVar[tuple[str, ...]]

    setting: Setting
    label: str
    options: dict[str, Any]
    """All that decides the result beside the seed and the setting, with defaults filled in."""
    group: Hashable
    """Jobs of one setting and one group share their simulated fields."""
    cost: int
    """The work for one cell, relative to drawing it."""

    @classmethod
    @abc.abstractmethod
    def run(cls, jobs: Sequence[Self], key: Array, first: int, count: int) -> list[Tally]:
        """The tally of each job of a group, over `count` replicates from number `first` on."""

    @abc.abstractmethod
    def rows(self, tally: Tally) -> list[Row]:
        """This job's `columns`, from its tally over all the replicates."""


class PowerJob(Job):
    """Counts how often a test rejects."""

    kind = "power"
    columns = (
        *("test", "statistic", "lag", "permutations", "level"),
        *("replicates", "rejections", "power", "standard_error"),
    )

    def __init__(self, entry: Any, setting: Setting, level: float) -> None:
        entry = {"statistic": entry} if isinstance(entry, str) else entry
        as_table(entry, ["statistic"], ["label", "lag", "permutations"])
        name = as_choice("statistic", entry["statistic"], TESTS)
        lag, permutations = entry.get("lag", [1, 1]), as_permutations(entry.get("permutations"))
        as_numbers("lag", lag)
        self.setting, self.test = setting, named_test(name, lag, setting.shape)
        self.label = _label(name, entry, ["lag", "permutations"])
        self.options = {"statistic": name, "lag": lag, "permutations": permutations, "level": level}
        self.group, self.cost = permutations, 1 + _SHUFFLE_COST * (permutations or 0)

    @classmethod
    def run(cls, jobs: Sequence[Self], key: Array, first: int, count: int) -> list[Tally]:
        level, permutations = jobs[0].options["level"], jobs[0].options["permutations"]
        statistic = PValues(tuple(job.test for job in jobs), permutations)
        p_values, _ = jobs[0].setting.monte_carlo(key, statistic, first, count)
        rejected = _rejects(np.asarray(p_values), level, permutations)
        rejections = np.count_nonzero(np.asarray(rejected), axis=0)
        return [{"replicates": count, "rejections": int(number)} for number in rejections]

    def rows(self, tally: Tally) -> list[Row]:
        rate = tally["rejections"] / tally["replicates"]
        error = math.sqrt(rate * (1 - rate) / tally["replicates"])
        figures = {"power": rate, "standard_error": error}
        return [{"test": self.label, **self.options, **tally, **figures}]


_rejects = jit(rejects, static_argnums=2)


def _label(name: str, entry: dict[str, Any], options: Sequence[str]) -> str:
    details = [f"{key} {entry[key]}" for key in options if key in entry]
    return as_text("label", entry.get("label", ", ".join([name, *details])))


class EstimationJob(Job):
    """Sums the errors of an estimator's fits, and counts their statuses."""

    kind = "estimation"
    columns = (
        *("estimator", "method", "parameter", "truth", "replicates"),
        *(*_STATUSES, *_ERROR_COLUMNS),
    )

    def __init__(self, entry: Any, setting: Setting) -> None:
        entry = {"method": entry} if isinstance(entry, str) else entry
        optional = ["order", "origin", "innovations", "thinning", "max_count", "window", "trend"]
        as_table(entry, ["method"], ["label", *optional])
        self.setting, self.fit = setting, _read_fit(entry, setting)
        _require_fittable(self.fit, setting.shape)
        if window := self.fit.window:
            entry = entry | {"window": f"{window.name} {list(window.reach)}"}
        self.label = _label(self.fit.method, entry, optional)
        self.options, self.group, self.cost = self.fit.options(), self.fit, self._cost()

    @classmethod
    def run(cls, jobs: Sequence[Self], key: Array, first: int, count: int) -> list[Tally]:
        job = jobs[0]  # The others differ only in their labels.
        models, windows, statuses = job.setting.monte_carlo(key, job.fit, first, count)
        statuses = np.asarray(statuses)
        tally = {status.name.lower(): int(np.sum(statuses == status)) for status in Status}
        usable = (statuses != Status.NON_FINITE) & (statuses != Status.BAD_DATA)
        estimates = job._quantities(models, windows)
        for name, truth in job._true_quantities().items():
            errors = np.asarray(estimates[name], np.float64)[usable] - float(truth)
            tally |= {f"{name} {power}": total for power, total in _error_sums(errors).items()}
        return [{"replicates": count, **tally} for _ in jobs]

    def rows(self, tally: Tally) -> list[Row]:
        shared = {
            "estimator": self.label,
            "method": self.fit.method,
            # A record has no count of a status that is newer than its work.
            **{name: tally.get(name, 0) for name in ("replicates", *_STATUSES)},
        }
        rows = []
        for name, value in self._true_quantities().items():
            sums = {power: tally[f"{name} {power}"] for power in _ERROR_POWERS}
            truth = float(str(np.asarray(value)[()]))  # The shortest digits: 0.3, not 0.30000001.
            rows.append({**shared, "parameter": name, "truth": truth, **_error_summary(sums)})
        return rows

    def _cost(self) -> int:
        if self.fit.method == "likelihood":
            if (reach := _roomy_count(self.setting.truth)) > LARGEST_COUNT:
                raise ValueError(
                    f"the likelihood takes counts up to {LARGEST_COUNT}, and this model's may "
                    f"reach {reach:,}; use the method whittle"
                )
            return _CHAIN_FIT_COST
        cost = _FIT_COST if self.fit.max_count is None else _TABLE_FIT_COST
        # The Gaussian method's matrix has an entry for each pair of cells.
        return cost * math.prod(self.setting.shape) if self.fit.method == "gaussian" else cost

    def _true_quantities(self) -> dict[str, Any]:
        return self._quantities(self.setting.truth, self.setting.spelling.get("window", {}))

    def _quantities(self, model: Model, window: dict[str, Any]) -> dict[str, Any]:
        """The figures to compare, of the true model or of a batch of fitted ones."""
        truth, family = self.setting.truth, self.fit.window
        true_window = self.setting.spelling.get("window", {})
        # Neither an INAR field nor a window of another family shares a parameter with the fit.
        if not isinstance(truth, INMA) or (family and family.name != true_window.get("kind")):
            return dict(sorted(_moments(model).items()))

        assert isinstance(model, INMA)
        if family:
            axes = np.flatnonzero(np.minimum(family.reach, true_window["reach"]))
            named = {"height": window["height"]}
            named |= {f"scale[{axis}]": np.asarray(window["scale"])[..., axis] for axis in axes}
        else:
            named = _coefficients(model, truth, self.fit)
        law = model.innovations
        named["innovations.mean"] = law.mean
        if type(truth.innovations) is BUILT_IN_LAWS[self.fit.innovations]:
            scalars = [name for name in law.parameter_names() if name not in law.vector_parameters]
            named |= {f"innovations.{name}": getattr(law, name) for name in scalars}
        return named


@dataclasses.dataclass(frozen=True)
class _FitStatistic:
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
        return result.model.field, result.window if self.window else {}, result.status

    def options(self) -> dict[str, Any]:
        """Stored work is named by these, so an option that 0.1.0 lacked is left out if unset."""
        options = dict(vars(self))
        if window := options.pop("window"):
            options["window"] = {"kind": window.name, "reach": window.reach}
        if not self.trend:
            del options["trend"]
        return options


def _read_fit(entry: dict[str, Any], setting: Setting) -> _FitStatistic:
    """What the entry leaves out is as in the true model."""
    truth, spelling = setting.truth, setting.spelling
    given = {
        "order": getattr(truth, "order", (1, 1)),
        "origin": spelling.get("origin", (0, 0)),
        "innovations": spelling["innovations"]["law"],
        "thinning": spelling.get("thinning", "independence"),
        **entry,
    }
    method = as_choice("method", entry["method"], METHODS)
    if window := _read_window(entry, spelling):
        given |= {"order": window.order, "origin": window.origin}
    elif "window" in spelling:
        given["origin"] = entry.get("origin", [n // 2 for n in as_pair("order", entry["order"])])
    max_count: int | None
    if "max_count" in entry:
        max_count = as_int("max_count", entry["max_count"], 1)
    else:
        max_count = _roomy_count(truth) if method == "pairwise" else None
    return _FitStatistic(
        method,
        as_pair("order", given["order"]),
        as_pair("origin", given["origin"]),
        as_choice("law", given["innovations"], BUILT_IN_LAWS),
        as_choice("thinning", given["thinning"], BUILT_IN_COUPLINGS),
        max_count,
        window,
        as_int("trend", entry.get("trend", 0)),
    )


def _read_window(entry: dict[str, Any], spelling: dict[str, Any]) -> SmoothWindow | None:
    """By default the truth's family, since its order could mean hundreds of free coefficients."""
    if "window" in entry:
        if clash := entry.keys() & {"order", "origin"}:
            raise ValueError(f"window sets the order and the origin, so leave out {min(clash)}")
        with inside("window"):
            given = as_table(entry["window"], ["kind", "reach"], [])
            as_numbers("reach", given["reach"])
            kind = as_choice("kind", given["kind"], BUILT_IN_WINDOWS)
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
def _require_fittable(statistic: _FitStatistic, shape: tuple[int, int]) -> None:
    """Trace the fit without running it, so that whatever it would refuse is refused now."""
    jax.eval_shape(statistic, jax.random.key(0), jax.ShapeDtypeStruct(shape, jnp.int32))


def _coefficients(model: INMA, truth: INMA, statistic: _FitStatistic) -> dict[str, Any]:
    named: dict[str, Any] = {}
    beta = np.asarray(model.beta)
    for a, b in np.ndindex(statistic.order[0] + 1, statistic.order[1] + 1):
        # Windows are laid origin on origin, and a coefficient outside its window is 0.
        i, j = np.subtract((a, b), statistic.origin) + model.origin
        within = 0 <= i < model.window[0] and 0 <= j < model.window[1]
        if (a, b) != statistic.origin or np.asarray(truth.beta)[truth.origin] != 1:
            named[f"beta[{a},{b}]"] = beta[..., i, j] if within else 0.0
    return named


@jit  # Traced, a failed fit gives NaN where a concrete one would raise.
def _moments(model: Model) -> dict[str, Array]:
    named = {f"acf[{k},{l}]": acf(model, (k, l)) for k, l in _ACF_LAGS}
    return named | {"mean": mean(model), "variance": variance(model)}


def _error_sums(errors: np.ndarray) -> dict[int, int]:
    """The sums of the finite errors' powers in a fixed small unit: exact, and so free of order."""
    whole = [round(Fraction(error) * _ERROR_UNIT) for error in errors[np.isfinite(errors)].tolist()]
    return {power: sum(error**power for error in whole) for power in _ERROR_POWERS}


def _error_summary(sums: dict[int, int]) -> dict[str, float | None]:
    """Bias and root mean squared error, with None for what too few errors leave undefined.

    The standard error of the RMSE is that of the mean square over twice the RMSE.
    """
    n = sums[0]
    figures: dict[str, float | None] = dict.fromkeys(_ERROR_COLUMNS) | {"used": n}
    if n == 0:
        return figures
    first, second, fourth = (Fraction(sums[k], n * _ERROR_UNIT**k) for k in _ERROR_POWERS[1:])
    figures.update(bias=float(first), rmse=math.sqrt(second))
    if n > 1:
        sd = math.sqrt((second - first**2) * n / (n - 1))
        rmse_se = math.sqrt((fourth - second**2) / (4 * second * (n - 1))) if second else 0.0
        figures.update(sd=sd, bias_se=sd / math.sqrt(n), rmse_se=rmse_se)
    return figures
