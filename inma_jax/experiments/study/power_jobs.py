"""Power studies: what to count, and the row that comes of it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from inma_jax._core import entries
from inma_jax._core.compilation import jit
from inma_jax.dependence.registry import TESTS, named_check
from inma_jax.dependence.significance import as_permutations, rejects
from inma_jax.experiments.rejection_rates import PValues
from inma_jax.experiments.study.jobs import Job, Kind, Row, Tally
from inma_jax.experiments.study.settings import Setting
from inma_jax.sampling.streaming import monte_carlo

_SHUFFLE_COST = 8

_rejects = jit(rejects, static_argnums=2)


def _read(entry: Any, setting: Setting, level: float) -> Job:
    entry = {"statistic": entry} if isinstance(entry, str) else entry
    entries.as_table(entry, ["statistic"], ["label", "lag", "permutations"])
    name = entries.as_choice("statistic", entry["statistic"], TESTS)
    lag, permutations = entry.get("lag", [1, 1]), as_permutations(entry.get("permutations"))
    entries.as_numbers("lag", lag)
    check = named_check(name, lag, setting.shape)
    details = [f"{key} {entry[key]}" for key in ("lag", "permutations") if key in entry]
    label = entries.as_text("label", entry.get("label", ", ".join([name, *details])))
    options = {"statistic": name, "lag": lag, "permutations": permutations, "level": level}
    cost = 1 + _SHUFFLE_COST * (permutations or 0)
    return Job(setting, label, options, check, permutations, cost)


def _run(key: Array, jobs: Sequence[Job], first: int, count: int) -> list[Tally]:
    setting, options = jobs[0].setting, jobs[0].options
    statistic = PValues(tuple(job.procedure for job in jobs), options["permutations"])
    p_values, _ = monte_carlo(
        key, setting.model, setting.shape, statistic, count,
        first=first, progress=False, burn_in=setting.burn_in,
    )  # fmt: skip
    rejected = _rejects(np.asarray(p_values), options["level"], options["permutations"])
    rejections = np.count_nonzero(np.asarray(rejected), axis=0)
    return [{"replicates": count, "rejections": int(number)} for number in rejections]


def _rows(job: Job, tally: Tally) -> list[Row]:
    rate = tally["rejections"] / tally["replicates"]
    error = math.sqrt(rate * (1 - rate) / tally["replicates"])
    return [{"test": job.label, **job.options, **tally, "power": rate, "standard_error": error}]


_COLUMNS = (
    *("test", "statistic", "lag", "permutations", "level"),
    *("replicates", "rejections", "power", "standard_error"),
)
POWER = Kind("power", _COLUMNS, _read, _run, _rows)
