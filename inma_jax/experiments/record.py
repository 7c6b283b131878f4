"""The record of a study's progress, and the rules that keep it from touching another's files.

The record holds the study's jobs and the finished work of each, in a file that a kill cannot tear
and two runs cannot share. It also holds a checksum of every result that it has written, and
overwrites no other file. The names of its entries are part of the stored format.
"""

import contextlib
import errno
import hashlib
import json
import os
import sqlite3
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from inma_jax._core.atomic import atomic_path, remove_scratch_files, short_stem

Tally = dict[str, int]
"""Whole-number sums over replicates, which add up exactly however a run is cut into chunks."""

FIRST_VERSION = "inma_jax version"
"""The key, in a study's identity, of the version that began the record. Later ones keep it."""

_RECORD_FORMAT = 1
_ANOTHER_OUTPUT = "another output with out= (--out)"
_LONGEST_NAME_BYTES = 255
_APPLICATION_ID = int.from_bytes(b"INMA")
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)


class Paths(NamedTuple):
    table: Path
    metadata: Path
    picture: Path
    progress: Path


def output_paths(study: Any, out: str | os.PathLike[str] | None) -> Paths | None:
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


class Record:
    """The files of one study, held against other runs until `close`."""

    def __init__(self, paths: Paths | None) -> None:
        self.paths = paths
        if paths:
            if not paths.progress.exists():
                self._refuse_foreign_files({})
            paths.table.parent.mkdir(parents=True, exist_ok=True)
        self._database = Database(paths.progress if paths else None)

    def first_version(self) -> str | None:
        """The version that began the record. The names of all its jobs are made from it."""
        manifest = self._database.get("plan")
        return manifest["identity"][FIRST_VERSION] if manifest else None

    def claim(self, manifest: dict[str, Any], prune: bool) -> dict[str, Tally]:
        """Take on a study if it continues what is here, and return the work already done for it.

        `manifest` has its ``identity``, its ``replicates``, and its ``jobs`` described by name.
        """
        self._refuse_foreign_files(self._database.get("checksums", {}))
        if earlier := self._database.get("plan"):
            self._refuse_other_study(earlier, manifest, prune)
        done = {job: tally for job in manifest["jobs"] if (tally := self._database.get(job))}
        most = max((tally["replicates"] for tally in done.values()), default=0)
        if most > manifest["replicates"]:
            raise self._conflict(f"it has {most:,} replicates, and this {manifest['replicates']:,}")
        self._database.put({"plan": manifest})
        for path in self._results():
            remove_scratch_files(path)
        return done

    def refuse_work_of(self, job: str, label: str) -> None:
        """Raise if there is any, for a function whose digest may miss a change."""
        if self._database.get(job):
            raise ValueError(
                f"{label} calls back into Python or reads outside state, so nothing shows whether "
                f"its stored work came from the same function; choose {_ANOTHER_OUTPUT}"
            )

    def save(self, tallies: dict[str, Tally], environment: dict[str, Any]) -> None:
        """Store these jobs' new totals, and the software and devices that added to them."""
        others = [used for used in self.environments() if used != environment]
        self._database.put({**tallies, "environments": [*others, environment]})

    def environments(self) -> list[dict[str, Any]]:
        """All that have done some of the work, the latest last."""
        return self._database.get("environments", [])

    def publish(self, files: dict[Path, bytes]) -> None:
        """Write the files whole, having first noted what they hold, so as to know them again."""
        checksums = self._database.get("checksums", {})
        self._refuse_foreign_files(checksums)
        for path, content in files.items():
            checksums[path.suffix] = [*checksums.get(path.suffix, []), _checksum(content)]
        self._database.put({"checksums": checksums})
        for path, content in files.items():
            if not path.exists() or path.read_bytes() != content:
                with atomic_path(path) as scratch:
                    scratch.write_bytes(content)

    def close(self) -> None:
        self._database.close()

    def _results(self) -> tuple[Path, ...]:
        return (self.paths.table, self.paths.metadata, self.paths.picture) if self.paths else ()

    def _refuse_foreign_files(self, checksums: dict[str, list[str]]) -> None:
        for path in self._results():
            known = checksums.get(path.suffix, [])
            if path.exists() and not (path.is_file() and _checksum(path.read_bytes()) in known):
                raise ValueError(
                    f"{path} was not written by this study, or has been changed since, and will "
                    f"not be overwritten; choose {_ANOTHER_OUTPUT}, or move that file away"
                )

    def _refuse_other_study(self, earlier: Any, manifest: dict[str, Any], prune: bool) -> None:
        worked = {job: name for job, name in earlier["jobs"].items() if self._database.get(job)}
        if not worked:
            return
        for name, value in manifest["identity"].items():
            if (before := earlier["identity"][name]) != value:
                raise self._conflict(f"its {name} is {before}, and this one's is {value}")
        dropped = [name for job, name in worked.items() if job not in manifest["jobs"]]
        if dropped and not (prune and len(dropped) < len(worked)):
            pruning = ", or give prune=True (--prune) to leave them out"
            advice = pruning if len(dropped) < len(worked) else ""
            reason = f"this one lacks {len(dropped)} of its results, such as {dropped[0]}"
            raise self._conflict(reason, advice)

    def _conflict(self, reason: str, advice: str = "") -> ValueError:
        assert self.paths is not None
        return ValueError(
            f"{self.paths.table} and {self.paths.progress.name} belong to a different study: "
            f"{reason}. Nothing was changed. Choose {_ANOTHER_OUTPUT}{advice}"
        )


def fingerprint(content: Any) -> bytes:
    """A digest that depends on the content alone, not on the order of its keys."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).digest()


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class Database:
    """JSON values by name in SQLite, locked from opening to closing. With no path, in memory."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        address, lockless = str(path or ":memory:"), False
        if path and not _has_locks(path.parent):
            address, lockless = f"{path.absolute().as_uri()}?nolock=1", True
            warnings.warn(
                f"{path.parent} has no file locks, so nothing stops a second run from damaging "
                f"{path.name}; start only one at a time",
                stacklevel=2,
            )
        with self._explained():
            self._connection = sqlite3.connect(
                address, timeout=0.5, isolation_level=None, uri=lockless
            )
            try:
                self._lock()
            except BaseException:
                self.close()
                raise

    def _lock(self) -> None:
        run = self._connection.execute
        run("BEGIN EXCLUSIVE")
        run("PRAGMA locking_mode = EXCLUSIVE")
        marks = [run(f"PRAGMA {name}").fetchone()[0] for name in ("application_id", "user_version")]
        if marks == [0, 0] and not run("SELECT 1 FROM sqlite_master").fetchone():
            run(f"PRAGMA application_id = {_APPLICATION_ID}")
            run(f"PRAGMA user_version = {_RECORD_FORMAT}")
            run("CREATE TABLE entries (name TEXT PRIMARY KEY, value TEXT NOT NULL)")
        elif marks[0] == _APPLICATION_ID and marks[1] > _RECORD_FORMAT:
            raise ValueError(
                f"{self.path} has format version {marks[1]}, and this inma_jax reads up to "
                f"{_RECORD_FORMAT}; upgrade it"
            )
        elif marks != [_APPLICATION_ID, _RECORD_FORMAT]:
            raise self._unreadable()
        run("COMMIT")

    def get(self, name: str, default: Any = None) -> Any:
        with self._explained():
            query = "SELECT value FROM entries WHERE name = ?"
            found = self._connection.execute(query, [name]).fetchone()
        return default if found is None else json.loads(found[0])

    def put(self, values: Mapping[str, Any]) -> None:
        """Store all of `values` or, if the process dies, none."""
        with self._explained(), self._connection:
            self._connection.execute("BEGIN")
            pairs = [(name, json.dumps(value)) for name, value in values.items()]
            self._connection.executemany("INSERT OR REPLACE INTO entries VALUES (?, ?)", pairs)

    def close(self) -> None:
        self._connection.close()

    def _unreadable(self) -> ValueError:
        return ValueError(
            f"{self.path} is not a record of progress that this inma_jax can read; choose "
            f"{_ANOTHER_OUTPUT}, or move it and its results away"
        )

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise ValueError(
                    f"another run is using {self.path}; wait for it, or choose {_ANOTHER_OUTPUT}"
                ) from None
            raise OSError(f"cannot use {self.path}: {error}") from None
        except sqlite3.DatabaseError:
            raise self._unreadable() from None


def _has_locks(folder: Path) -> bool:
    """Whether this mount can lock a file. SQLite reports a lack of locks as a busy database."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        # Not the record itself: closing a file drops every lock that this process has on it.
        with tempfile.TemporaryFile(dir=folder) as probe:
            fcntl.lockf(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in _NO_LOCKS
    return True
