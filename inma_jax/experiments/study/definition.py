"""A study file, checked in full before any work starts."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

from inma_jax._core import entries
from inma_jax._core.checks import as_int
from inma_jax.experiments.rejection_rates import as_level
from inma_jax.experiments.study.estimator_jobs import ESTIMATION
from inma_jax.experiments.study.jobs import Job, Kind
from inma_jax.experiments.study.power_jobs import POWER
from inma_jax.experiments.study.settings import Setting, read_settings, read_sweep
from inma_jax.experiments.study.text import read_toml
from inma_jax.sampling.simulation import as_replicates, as_shape

STUDY_FORMAT = 1

StudySource = str | os.PathLike[str] | Mapping[str, Any]


class Study(NamedTuple):
    content: dict[str, Any]
    """The entries as they were given."""
    kind: Kind
    seed: int
    replicates: int
    columns: list[str]
    jobs: list[Job]


def read_study(source: StudySource, seed: int | None = None) -> Study:
    reseeded = {} if seed is None else {"seed": seed}
    if isinstance(source, Mapping):
        return _read_content(entries.plain(source) | reseeded)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"study must be the path of a TOML file or a mapping, not {source!r}")
    with entries.inside(os.fspath(source)):
        return _read_content(read_toml(source) | reseeded)


def _read_content(content: dict[str, Any]) -> Study:
    if (version := content.get("format_version", STUDY_FORMAT)) != STUDY_FORMAT:
        raise ValueError(f"format_version is {version!r}, and this inma_jax reads {STUDY_FORMAT}")
    optional = ["shapes", "tests", "estimators", "sweep", "level", "title", "format_version"]
    entries.as_table(content, ["seed", "replicates", "models"], optional)
    seed, replicates = as_int("seed", content["seed"]), as_replicates(content["replicates"])
    entries.as_text("title", content.get("title", "none"))
    level = entries.as_numbers("level", content.get("level", 0.05))
    if as_level(level).ndim:
        raise ValueError(f"level must be one number, but is {level!r}")
    listed, kind = _read_kind(content)

    settings = _read_all_settings(content)
    swept = list(dict.fromkeys(name for setting in settings for name in setting.point))
    for name in content.get("sweep", {}):
        if name not in swept:
            raise ValueError(f"no model uses the sweep name {name!r}")
    columns = ["model", *swept, "rows", "columns", *kind.columns, "definition"]
    entries.refuse_repeats("the results table", columns, "; give that sweep another name")

    jobs: list[Job] = []
    for setting in settings:
        for index, entry in enumerate(entries.as_list(listed, content[listed])):
            with entries.inside(f"{listed}[{index}]"):
                jobs.append(kind.read(entry, setting, level))
    labels = [job.label for job in jobs if job.setting is settings[0]]
    entries.refuse_repeats(listed, labels, "; give each its own label")
    return Study(content, kind, seed, replicates, columns, jobs)


def _read_kind(content: dict[str, Any]) -> tuple[str, Kind]:
    if ("tests" in content) == ("estimators" in content):
        raise ValueError("a study needs either tests or estimators, and cannot have both")
    if "tests" in content:
        return "tests", POWER
    if "level" in content:
        raise ValueError("level belongs to tests, and this study has estimators")
    return "estimators", ESTIMATION


def _read_all_settings(content: dict[str, Any]) -> list[Setting]:
    with entries.inside("shapes"):
        listed = entries.as_list("shapes", content["shapes"]) if "shapes" in content else []
        shapes = [as_shape(shape) for shape in listed]
    entries.refuse_repeats("shapes", shapes)
    sweep, models = read_sweep(content.get("sweep", {})), []
    for index, entry in enumerate(entries.as_list("models", content["models"])):
        with entries.inside(f"models[{index}]"):
            models.append(read_settings(entry, f"model {index + 1}", sweep, shapes))
    labels = [settings[0].label for settings in models]
    entries.refuse_repeats("models", labels, "; give each its own label")
    if unused := set(shapes) - {setting.shape for settings in models for setting in settings}:
        raise ValueError(
            f"shapes has {list(min(unused))}, but each model has the grid of its keep; leave out "
            "shapes"
        )
    return [setting for settings in models for setting in settings]
