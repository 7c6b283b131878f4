"""The finished work of a study, in a file that a kill cannot tear and two runs cannot share."""

import contextlib
import json
import sqlite3
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

LEDGER_FORMAT = 1

_APPLICATION_ID = int.from_bytes(b"INMA")


class Ledger:
    """JSON values by name in SQLite, locked from opening to closing. With no path, in memory."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        with self._explained():
            self._database = sqlite3.connect(path or ":memory:", timeout=0.5, isolation_level=None)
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
            "another output, or move that file away"
        )

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                message = f"another run is using {self.path}; wait for it, or choose another output"
                raise ValueError(message) from None
            raise OSError(f"cannot use {self.path}: {error}") from None
        except sqlite3.DatabaseError:
            raise self._unreadable() from None
