"""Running a study, or what is left of it, in one process or in several.

Every process draws its share of each chunk of replicates. Process 0 alone touches the files, and
the others keep in step with it.
"""

import contextlib
import importlib.metadata
import importlib.util
import json
import math
import os
import platform
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from inma_jax import __version__
from inma_jax._core.checks import float_dtype
from inma_jax._core.contexts import standard_promotion
from inma_jax._core.display import warn
from inma_jax._core.loops import block_cells
from inma_jax._core.progress import progress_bar
from inma_jax.experiments.jobs import Job
from inma_jax.experiments.record import FIRST_VERSION, Record, Tally, fingerprint, output_paths
from inma_jax.experiments.results import Row, as_cell, study_picture, table_bytes
from inma_jax.experiments.study_file import Study, StudySource, read_study
from inma_jax.simulation.devices import gather_processes

SAMPLER = 3
"""Goes up whenever a seed gives other draws. A record that names none was drawn by sampler 1."""

_RESULTS_FORMAT = 1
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
        study: the path of a TOML file, or a mapping with the same entries. In a mapping, an
            estimator may be a JAX function of ``(key, field)`` that returns a `Fit`, a model or a
            dict of parameters by name. For coverage, it returns ``(estimate, lower, upper)``.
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
    with _failing_together():
        checked = read_study(study, seed)
        paths = output_paths(study, out)
    _require_agreement(fingerprint([_manifest(checked, __version__)[0], SAMPLER]))

    with contextlib.ExitStack() as stack:
        record: Record

        def claim() -> tuple[list[str], dict[str, Tally]]:
            nonlocal record
            record = stack.enter_context(contextlib.closing(Record(paths)))
            manifest, names = _manifest(checked, record.first_version() or __version__)
            for name, job in zip(names, checked.jobs, strict=True):
                if not job.is_resumable:
                    record.refuse_work_of(name, job.label)
            return names, record.claim(manifest, prune)

        (names, tallies), environment = _from_leader(claim), _environment()
        remaining = sum(checked.replicates - _done(tallies, name) for name in set(names))
        with progress_bar(remaining, "replicates", progress) as advance:
            for update, count in _run_chunks(checked, names, tallies):
                _from_leader(lambda: record.save(update, environment))  # noqa: B023
                advance(count)

        rows = [
            row
            for name, job in zip(names, checked.jobs, strict=True)
            for row in _rows(checked, job, tallies[name])
        ]
        metadata = _metadata(checked, _from_leader(lambda: record.environments()))
        written = _from_leader(lambda: _publish(record, checked, rows, metadata, picture))
    return StudyResult(rows, metadata, {k: Path(path) for k, path in written.items()}, remaining)


def _manifest(study: Study, first_version: str) -> tuple[dict[str, Any], list[str]]:
    """What the record notes of the study, and the name under which it keeps each job's work."""
    identity = {
        "seed": study.seed,
        "kind": study.job_type.kind,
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
    return f"{job.description} on {job.setting.label}{point}, shape {job.setting.shape}"


def _done(tallies: dict[str, Tally], name: str) -> int:
    return tallies.get(name, {}).get("replicates", 0)


def _run_chunks(
    study: Study, names: list[str], tallies: dict[str, Tally]
) -> Iterator[tuple[dict[str, Tally], int]]:
    """Bring `tallies` up to date, yielding after each chunk the changed ones and the work done."""
    groups: dict[Any, dict[str, Job]] = {}
    for name, job in dict(zip(names, study.jobs, strict=True)).items():
        groups.setdefault((id(job.setting), job.group, _done(tallies, name)), {})[name] = job
    for (_, _, done), group in groups.items():
        jobs = list(group.values())
        key, size = jobs[0].setting.key(study.seed), _chunk_size(jobs[0], study.replicates)
        while done < study.replicates:
            count = min(size - done % size, study.replicates - done)
            for name, part in zip(group, study.job_type.run(jobs, key, done, count), strict=True):
                before = tallies.get(name, {})
                tallies[name] = {what: before.get(what, 0) + more for what, more in part.items()}
            done += count
            yield {name: tallies[name] for name in group}, count * len(jobs)


def _chunk_size(job: Job, replicates: int) -> int:
    """Around a second's work, in equal chunks that compile once. The clock plays no part."""
    work = math.prod(job.setting.shape) * job.cost
    most = min(max(_SAMPLER_BLOCKS_BETWEEN_SAVES * block_cells() // work, 1), 2**18)
    chunks = math.ceil(replicates / (most * jax.device_count()))
    even = (n for n in range(chunks, 2 * chunks) if replicates % n == 0)
    return math.ceil(replicates / next(even, chunks))


def _rows(study: Study, job: Job, tally: Tally) -> Iterator[Row]:
    setting = job.setting
    shared = {"model": setting.label, **setting.point, "definition": setting.spelling}
    shared["rows"], shared["columns"] = setting.shape
    for own in job.rows(tally):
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
        "format_version": _RESULTS_FORMAT,
        "kind": study.job_type.kind,
        "seed": study.seed,
        "precision": float_dtype().name,
        **environments[-1],
        "other_environments": environments[:-1],
        "study": study.content,
    }


def _publish(
    record: Record, study: Study, rows: list[Row], metadata: dict[str, Any], picture: bool
) -> dict[str, str]:
    if (paths := record.paths) is None:
        return {}
    text = json.dumps(metadata, indent=2) + "\n"
    record.publish({paths.metadata: text.encode(), paths.table: table_bytes(study.columns, rows)})
    written = {name: os.fspath(path) for name, path in paths._asdict().items()}
    if picture and importlib.util.find_spec("matplotlib"):
        record.publish({paths.picture: study_picture(rows, study.content.get("title"))})
        return written
    paths.picture.unlink(missing_ok=True)  # One from an earlier run could belie the new table.
    del written["picture"]
    if picture:
        warn(
            f"{paths.table} is complete, but its curves need matplotlib: run "
            "`pip install matplotlib`, then the study again, which repeats no work",
        )
    return written


# Several processes.


def _from_leader(action: Callable[[], Any]) -> Any:
    """Run `action` in process 0, and give every process its JSON result or its error."""
    if jax.process_count() == 1:
        return action()
    if jax.process_index() > 0:
        outcome = json.loads(_broadcast(b""))
        if "error" in outcome:
            raise ValueError(f"process 0 stopped: {outcome['error']}")
        return outcome["result"]
    try:
        result = action()
    except Exception as error:
        _broadcast(json.dumps({"error": str(error)}).encode())
        raise
    _broadcast(json.dumps({"result": result}).encode())
    return result


@contextlib.contextmanager
def _failing_together() -> Iterator[None]:
    """If the block raises in any process, raise in all, so that none is left waiting."""
    try:
        yield
    except Exception:
        _failed_processes(True)
        raise
    if failed := _failed_processes(False):
        raise ValueError(f"process {failed[0]} could not start the study; its own error says why")


def _failed_processes(this_one: bool) -> list[int]:
    if jax.process_count() == 1:
        return []
    return np.flatnonzero(gather_processes(np.array([this_one], np.int32))).tolist()


def _require_agreement(digest: bytes) -> None:
    """Raise in every process unless all were given the same study."""
    if jax.process_count() > 1:
        digests = gather_processes(np.frombuffer(digest, np.uint8)[None])
        if np.any(digests != digests[:1]):
            raise ValueError("the processes differ in their study, version or precision")


def _broadcast(message: bytes) -> bytes:
    # Gathered, as `broadcast_one_to_all` can hang where a process has several CPU devices.
    length = int(gather_processes(np.array([len(message)], np.int32))[0])
    # Each new size compiles anew, so there are few of them.
    size = max(1024, 1 << length.bit_length())
    return gather_processes(np.frombuffer(message.ljust(size), np.uint8)).tobytes()[:length]
