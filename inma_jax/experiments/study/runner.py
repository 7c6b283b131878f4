"""Running a study, or what is left of it."""

import contextlib
import importlib.metadata
import importlib.util
import json
import math
import os
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax

from inma_jax import __version__
from inma_jax._core.batches import block_cells
from inma_jax._core.caution import warn
from inma_jax._core.checks import float_dtype
from inma_jax._core.contexts import standard_promotion
from inma_jax._core.entries import fingerprint
from inma_jax._core.progress import progress_bar
from inma_jax.experiments.study import curves
from inma_jax.experiments.study.definition import Study, StudySource, read_study
from inma_jax.experiments.study.jobs import Job, Row, Tally
from inma_jax.experiments.study.leader import failing_together, from_leader, require_agreement
from inma_jax.experiments.study.outputs import FIRST_VERSION, Output, Paths, output_paths
from inma_jax.experiments.study.table import RESULTS_FORMAT, as_cell, table_bytes

SAMPLER = 2
"""Goes up whenever a seed draws other fields. A record that names none was drawn by sampler 1."""

_SAMPLER_BLOCKS_BETWEEN_SAVES = 256


class StudyResult(NamedTuple):
    """A finished study. ``pandas.DataFrame(result.rows)`` is its table."""

    rows: list[Row]
    metadata: dict[str, Any]
    paths: dict[str, Path]
    """The files written, under ``"table"``, ``"metadata"``, ``"picture"`` and ``"progress"``."""
    computed: int
    """The replicates of a test or an estimator that this call ran, not counting those it found."""


@standard_promotion
def run_study(
    study: StudySource,
    out: str | os.PathLike[str] | None = None,
    *,
    seed: int | None = None,
    progress: bool | None = None,
    picture: bool = True,
    prune: bool = False,
) -> StudyResult:
    """Run the tests or estimators of `study` on each of its settings, resuming earlier work.

    Args:
        study: the path of a TOML file, or a mapping with the same entries.
        out: a ``.csv`` path or a folder. The metadata, the picture and the record of progress go
            beside the table. The default is beside the study file, and for a mapping no files.
        seed: in place of the study's own.
        progress: whether to show a bar; by default, on a terminal.
        picture: whether to draw the curves, which needs matplotlib.
        prune: allow a sweep that has lost some settings to replace its earlier, larger table.

    >>> model = {"beta": [[1, "b"]], "innovations": {"law": "poisson", "mean": 2}}
    >>> study = {"seed": 1, "replicates": 400, "shapes": [[8, 11]], "tests": ["moran"],
    ...          "models": [model], "sweep": {"b": [0.0, 0.9]}}
    >>> [(row["b"], round(row["power"])) for row in inma.run_study(study).rows]
    [(0.0, 0), (0.9, 1)]
    """
    with failing_together():
        checked = read_study(study, seed)
        paths = output_paths(study, out)
    require_agreement(fingerprint([_plan(checked, __version__)[0], SAMPLER]))

    with contextlib.ExitStack() as stack:
        output: Output

        def claim() -> tuple[list[str], dict[str, Tally]]:
            nonlocal output
            output = stack.enter_context(contextlib.closing(Output(paths)))
            plan, names = _plan(checked, output.first_version() or __version__)
            return names, output.claim(plan, prune)

        def save(update: dict[str, Tally]) -> None:
            others = [used for used in output.ledger.get("environments", []) if used != environment]
            output.ledger.put({**update, "environments": [*others, environment]})

        (names, tallies), environment = from_leader(claim), _environment()
        remaining = sum(checked.replicates - _done(tallies, name) for name in set(names))
        with progress_bar(remaining, "replicates", progress) as advance:
            for update, count in _blocks(checked, names, tallies):
                from_leader(lambda: save(update))  # noqa: B023
                advance(count)

        rows = [
            row
            for name, job in zip(names, checked.jobs, strict=True)
            for row in _rows(checked, job, tallies[name])
        ]
        metadata = _metadata(checked, from_leader(lambda: output.ledger.get("environments")))
        written = from_leader(lambda: _publish(output, checked, rows, metadata, picture))
    return StudyResult(rows, metadata, {k: Path(path) for k, path in written.items()}, remaining)


def _plan(study: Study, first_version: str) -> tuple[dict[str, Any], list[str]]:
    """What the record notes of the study, and the name under which it keeps each job's work."""
    identity = {
        "seed": study.seed,
        "kind": study.kind.name,
        "precision": float_dtype().name,
        FIRST_VERSION: first_version,
    }
    names = [_job_name(identity, job) for job in study.jobs]
    described = dict(zip(names, map(_describe, study.jobs), strict=True))
    return {"identity": identity, "replicates": study.replicates, "jobs": described}, names


def _job_name(identity: dict[str, Any], job: Job) -> str:
    # Part of the record's format: a change to any of these would hide stored work.
    return fingerprint([identity, job.setting.spelling, job.setting.shape, job.options]).hex()


def _describe(job: Job) -> str:
    point = "".join(f", {name} = {value}" for name, value in job.setting.point.items())
    return f"{job.label} on {job.setting.label}{point}, shape {job.setting.shape}"


def _done(tallies: dict[str, Tally], name: str) -> int:
    return tallies.get(name, {}).get("replicates", 0)


def _blocks(
    study: Study, names: list[str], tallies: dict[str, Tally]
) -> Iterator[tuple[dict[str, Tally], int]]:
    """Bring `tallies` up to date, yielding after each block the changed ones and the work done."""
    groups: dict[Any, dict[str, Job]] = {}
    for name, job in dict(zip(names, study.jobs, strict=True)).items():
        groups.setdefault((id(job.setting), job.group, _done(tallies, name)), {})[name] = job
    for (_, _, done), group in groups.items():
        jobs = list(group.values())
        key, size = jobs[0].setting.key(study.seed), _block_size(jobs[0], study.replicates)
        while done < study.replicates:
            count = min(size - done % size, study.replicates - done)
            for name, part in zip(group, study.kind.run(key, jobs, done, count), strict=True):
                before = tallies.get(name, {})
                tallies[name] = {what: before.get(what, 0) + more for what, more in part.items()}
            done += count
            yield {name: tallies[name] for name in group}, count * len(jobs)


def _block_size(job: Job, replicates: int) -> int:
    """Around a second's work, in equal blocks that compile once. The clock plays no part."""
    work = math.prod(job.setting.shape) * job.cost
    most = min(max(_SAMPLER_BLOCKS_BETWEEN_SAVES * block_cells() // work, 1), 2**18)
    blocks = math.ceil(replicates / (most * jax.device_count()))
    even = (n for n in range(blocks, 2 * blocks) if replicates % n == 0)
    return math.ceil(replicates / next(even, blocks))


def _rows(study: Study, job: Job, tally: Tally) -> Iterator[Row]:
    setting = job.setting
    shared = {"model": setting.label, **setting.point, "definition": setting.spelling}
    shared["rows"], shared["columns"] = setting.shape
    for own in study.kind.rows(job, tally):
        yield {column: as_cell((shared | own).get(column)) for column in study.columns}


def _environment() -> dict[str, Any]:
    versions = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return {
        "versions": {"inma_jax": __version__, **versions, "python": platform.python_version()},
        "sampler": SAMPLER,
        "device": jax.devices()[0].device_kind,
        "devices": jax.device_count(),
        "processes": jax.process_count(),
    }


def _metadata(study: Study, environments: list[dict[str, Any]]) -> dict[str, Any]:
    return {
        "format": "inma-study-results",
        "format_version": RESULTS_FORMAT,
        "kind": study.kind.name,
        "seed": study.seed,
        "precision": float_dtype().name,
        **environments[-1],
        "other_environments": environments[:-1],
        "study": study.content,
    }


def _publish(
    output: Output, study: Study, rows: list[Row], metadata: dict[str, Any], picture: bool
) -> dict[str, str]:
    paths: Paths | None = output.paths
    if paths is None:
        return {}
    text = json.dumps(metadata, indent=2) + "\n"
    output.publish({paths.metadata: text.encode(), paths.table: table_bytes(study.columns, rows)})
    written = {name: os.fspath(path) for name, path in paths._asdict().items()}
    if picture and importlib.util.find_spec("matplotlib"):
        output.publish({paths.picture: curves.study_picture(rows, study.content.get("title"))})
        return written
    paths.picture.unlink(missing_ok=True)  # One from an earlier run could belie the new table.
    del written["picture"]
    if picture:
        warn(
            f"{paths.table} is complete, but its curves need matplotlib: run "
            "`pip install matplotlib`, then the study again, which repeats no work",
        )
    return written
