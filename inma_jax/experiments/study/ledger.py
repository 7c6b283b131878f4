"""The finished work of a study, in a file that a kill cannot tear and two runs cannot share."""

import contextlib
import errno
import json
import sqlite3
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

LEDGER_FORMAT = 1
ANOTHER_OUTPUT = "another output with out= (--out)"

_APPLICATION_ID = int.from_bytes(b"INMA")
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)


class Ledger:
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
            self._database = sqlite3.connect(
                address, timeout=0.5, isolation_level=None, uri=lockless
            )
            try:
                self._lock()
            except BaseException:
                self.close()
                raise

    def _lock(self) -> None:
        run = self._database.execute
        run("BEGIN EXCLUSIVE")
        run("PRAGMA locking_mode = EXCLUSIVE")
        marks = [run(f"PRAGMA {name}").fetchone()[0] for name in ("application_id", "user_version")]
        if marks == [0, 0] and not run("SELECT 1 FROM sqlite_master").fetchone():
            run(f"PRAGMA application_id = {_APPLICATION_ID}")
            run(f"PRAGMA user_version = {LEDGER_FORMAT}")
            run("CREATE TABLE entries (name TEXT PRIMARY KEY, value TEXT NOT NULL)")
        elif marks[0] == _APPLICATION_ID and marks[1] > LEDGER_FORMAT:
            raise ValueError(
                f"{self.path} has format version {marks[1]}, and this inma_jax reads up to "
                f"{LEDGER_FORMAT}; upgrade it"
            )
        elif marks != [_APPLICATION_ID, LEDGER_FORMAT]:
            raise self._unreadable()
        run("COMMIT")

    def get(self, name: str, default: Any = None) -> Any:
        with self._explained():
            query = "SELECT value FROM entries WHERE name = ?"
            found = self._database.execute(query, [name]).fetchone()
        return default if found is None else json.loads(found[0])

    def put(self, values: Mapping[str, Any]) -> None:
        """Store all of `values` or, if the process dies, none."""
        with self._explained(), self._database:
            self._database.execute("BEGIN")
            pairs = [(name, json.dumps(value)) for name, value in values.items()]
            self._database.executemany("INSERT OR REPLACE INTO entries VALUES (?, ?)", pairs)

    def close(self) -> None:
        self._database.close()

    def _unreadable(self) -> ValueError:
        return ValueError(
            f"{self.path} is not a record of progress that this inma_jax can read; choose "
            f"{ANOTHER_OUTPUT}, or move it and its results away"
        )

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise ValueError(
                    f"another run is using {self.path}; wait for it, or choose {ANOTHER_OUTPUT}"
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
