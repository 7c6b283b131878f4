"""A study's files, and the rules that keep it from touching those of another."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from inma_jax._core.atomic import atomic_path, remove_scratch_files, short_stem
from inma_jax.experiments.study.definition import StudySource
from inma_jax.experiments.study.jobs import Tally
from inma_jax.experiments.study.ledger import ANOTHER_OUTPUT, Ledger

FIRST_VERSION = "inma_jax version"
"""The key, in a plan's identity, of the version that began the record. Later ones keep it."""

_LONGEST_NAME_BYTES = 255


class Paths(NamedTuple):
    table: Path
    metadata: Path
    picture: Path
    progress: Path


def output_paths(study: StudySource, out: str | os.PathLike[str] | None) -> Paths | None:
    source = None if isinstance(study, Mapping) else Path(study).expanduser()
    if out is None and source is None:
        return None
    table = source.with_suffix(".csv") if out is None and source else Path(out or "").expanduser()
    if table.suffix.lower() != ".csv":
        if not table.is_dir() and (table.suffix or table.exists()):
            raise ValueError(f"out must be a .csv file or a folder, but is {os.fspath(table)!r}")
        table /= f"{source.stem if source else 'results'}.csv"
    # Resolved, so that two names for one table share one lock.
    table = table.resolve()
    # SQLite keeps a journal beside the record, under a still longer name.
    fits = len(os.fsencode(f"{table.stem}.progress-journal")) <= _LONGEST_NAME_BYTES
    record = table.with_name(f"{table.stem if fits else short_stem(table.stem)}.progress")
    return Paths(table, table.with_suffix(".json"), table.with_suffix(".png"), record)


class Output:
    """The files of one study, held against other runs until `close`."""

    def __init__(self, paths: Paths | None) -> None:
        self.paths = paths
        if paths:
            if not paths.progress.exists():
                self._refuse_foreign_files({})
            paths.table.parent.mkdir(parents=True, exist_ok=True)
        self.ledger = Ledger(paths.progress if paths else None)

    def first_version(self) -> str | None:
        """The version that began the record. The names of all its jobs are made from it."""
        plan = self.ledger.get("plan")
        return plan["identity"][FIRST_VERSION] if plan else None

    def claim(self, plan: dict[str, Any], prune: bool) -> dict[str, Tally]:
        """Record `plan` if it continues what is here, and return the work already done for it."""
        self._refuse_foreign_files(self.ledger.get("checksums", {}))
        if earlier := self.ledger.get("plan"):
            self._refuse_other_study(earlier, plan, prune)
        done = {job: tally for job in plan["jobs"] if (tally := self.ledger.get(job))}
        most = max((tally["replicates"] for tally in done.values()), default=0)
        if most > plan["replicates"]:
            raise self._conflict(f"it has {most:,} replicates, and this {plan['replicates']:,}")
        self.ledger.put({"plan": plan})
        for path in self._results():
            remove_scratch_files(path)
        return done

    def publish(self, files: dict[Path, bytes]) -> None:
        """Write the files whole, having first noted what they hold, so as to know them again."""
        checksums = self.ledger.get("checksums", {})
        self._refuse_foreign_files(checksums)
        for path, content in files.items():
            checksums[path.suffix] = [*checksums.get(path.suffix, []), _checksum(content)]
        self.ledger.put({"checksums": checksums})
        for path, content in files.items():
            if not path.exists() or path.read_bytes() != content:
                with atomic_path(path) as scratch:
                    scratch.write_bytes(content)

    def close(self) -> None:
        self.ledger.close()

    def _results(self) -> tuple[Path, ...]:
        return (self.paths.table, self.paths.metadata, self.paths.picture) if self.paths else ()

    def _refuse_foreign_files(self, checksums: dict[str, list[str]]) -> None:
        for path in self._results():
            known = checksums.get(path.suffix, [])
            if path.exists() and not (path.is_file() and _checksum(path.read_bytes()) in known):
                raise ValueError(
                    f"{path} was not written by this study, or has been changed since, and will "
                    f"not be overwritten; choose {ANOTHER_OUTPUT}, or move that file away"
                )

    def _refuse_other_study(self, earlier: Any, plan: dict[str, Any], prune: bool) -> None:
        worked = {job: name for job, name in earlier["jobs"].items() if self.ledger.get(job)}
        if not worked:
            return
        for name, value in plan["identity"].items():
            if (before := earlier["identity"][name]) != value:
                raise self._conflict(f"its {name} is {before}, and this one's is {value}")
        dropped = [name for job, name in worked.items() if job not in plan["jobs"]]
        if dropped and not (prune and len(dropped) < len(worked)):
            pruning = ", or give prune=True (--prune) to leave them out"
            advice = pruning if len(dropped) < len(worked) else ""
            reason = f"this one lacks {len(dropped)} of its results, such as {dropped[0]}"
            raise self._conflict(reason, advice)

    def _conflict(self, reason: str, advice: str = "") -> ValueError:
        assert self.paths is not None
        return ValueError(
            f"{self.paths.table} and {self.paths.progress.name} belong to a different study: "
            f"{reason}. Nothing was changed. Choose {ANOTHER_OUTPUT}{advice}"
        )


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
