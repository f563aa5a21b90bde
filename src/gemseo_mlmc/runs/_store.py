"""The SQLite file that keeps every run; doc/costly.rst describes its format."""

from __future__ import annotations

import json
import sqlite3
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from io import BytesIO
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from gemseo_mlmc._errors import StoreError
from gemseo_mlmc._typing import Array
from gemseo_mlmc.runs._table import Runs

FORMAT_VERSION = 1
_APPLICATION_ID = 0x4D4C4D43
"""The letters MLMC."""

_MAX_BLOB_VALUES = 2**22
_SCHEMA = (
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
    "CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE arrays (name TEXT PRIMARY KEY, data BLOB NOT NULL)",
    "CREATE TABLE runs (id INTEGER PRIMARY KEY, stream TEXT NOT NULL,"
    " level INTEGER NOT NULL, n_inputs INTEGER NOT NULL, n_outputs INTEGER NOT NULL,"
    " data BLOB NOT NULL, failures TEXT)",
)


class Store:
    """An open store.

    Args:
        path: The file.
        writable: Whether to create the file if need be, and be its only writer.
    """

    def __init__(self, path: str | Path, writable: bool) -> None:
        self.path = Path(path)
        self._lock: sqlite3.Connection | None = None
        self._connection: sqlite3.Connection | None = None
        self._last_sync = -np.inf
        if not writable and not self.path.is_file():
            msg = f'There is no store at "{path}".'
            raise FileNotFoundError(msg)
        try:
            with self._explain():
                self._open(writable)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Store:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _lock_path(self) -> Path:
        return Path(f"{self.path.resolve()}.lock")

    @property
    def _database(self) -> sqlite3.Connection:
        assert self._connection is not None
        return self._connection

    def _fail(self, reason: str) -> StoreError:
        return StoreError(f'The store "{self.path}" {reason}')

    @contextmanager
    def _explain(self) -> Iterator[None]:
        """Turn SQLite's errors into ones that say what to do."""
        try:
            yield
        except sqlite3.Error as error:
            text = str(error)
            if "locked" in text:
                reason = (
                    "is in use by another writer: wait for it, or use another file."
                )
            elif "full" in text or "I/O" in text:
                reason = (
                    f"cannot be written ({text}): the disk may be full. It keeps the "
                    "runs so far; make room, and make the same call again."
                )
            elif "unable to open" in text or "readonly" in text:
                reason = f"cannot be opened ({text}): check its folder and permissions."
            else:
                reason = f"is damaged or cut short ({text}): restore it from a copy."
            raise self._fail(reason) from error

    def _open(self, writable: bool) -> None:
        if writable:
            # The system frees this lock when its process dies, and forks do not hold it.
            lock = sqlite3.connect(self._lock_path, timeout=0, isolation_level=None)
            try:
                lock.execute("PRAGMA journal_mode = OFF")
                lock.execute("BEGIN EXCLUSIVE")
            except sqlite3.Error:
                lock.close()
                raise
            self._lock = lock
        foreign = self._fail("is not a gemseo-mlmc store: choose another path.")
        if self.path.is_file() and self.path.stat().st_size == 1:
            # SQLite takes a file of one byte for an empty database.
            raise foreign
        database = sqlite3.connect(self.path, timeout=60, isolation_level=None)
        self._connection = database
        try:
            application, version, page_size = (
                database.execute(f"PRAGMA {name}").fetchone()[0]
                for name in ("application_id", "user_version", "page_size")
            )
        except sqlite3.DatabaseError as error:
            if "not a database" in str(error):
                raise foreign from None
            raise
        size = self.path.stat().st_size
        if writable and not size:
            with self._write():
                for statement in _SCHEMA:
                    database.execute(statement)
            return
        if application != _APPLICATION_ID:
            raise foreign
        if version > FORMAT_VERSION:
            msg = (
                f"has the newer format {version}, and this release reads up to format "
                f"{FORMAT_VERSION}: upgrade gemseo-mlmc."
            )
            raise self._fail(msg)
        if (
            size % page_size
            or database.execute("PRAGMA quick_check").fetchone()[0] != "ok"
        ):
            msg = "its pages do not add up"
            raise sqlite3.DatabaseError(msg)

    @contextmanager
    def _write(self) -> Iterator[sqlite3.Connection]:
        """Write all or nothing."""
        database = self._database
        # Waiting for the disk once a second is enough: a kill loses nothing either way.
        is_due = monotonic() > self._last_sync + 1
        with self._explain():
            database.execute(f"PRAGMA synchronous = {'FULL' if is_due else 'OFF'}")
            database.execute("BEGIN IMMEDIATE")
            with database:
                yield database
        if is_due:
            self._last_sync = monotonic()

    @contextmanager
    def freeze(self) -> Iterator[None]:
        """Make the reads that follow see one state, whatever a writer does."""
        with self._explain(), self._database:
            self._database.execute("BEGIN")
            yield

    def get(self, key: str, default: Any = None) -> Any:
        """Return a piece of metadata."""
        with self._explain():
            query = "SELECT value FROM meta WHERE key = ?"
            row = self._database.execute(query, (key,)).fetchone()
        return default if row is None else json.loads(row[0])

    def get_array(self, name: str) -> Array:
        """Return an array of the last result."""
        with self._explain():
            query = "SELECT data FROM arrays WHERE name = ?"
            (data,) = self._database.execute(query, (name,)).fetchone()
        return np.load(BytesIO(data), allow_pickle=False)

    def put(
        self,
        meta: Mapping[str, Any] | None = None,
        runs: Sequence[Runs] = (),
        arrays: Mapping[str, Array] | None = None,
    ) -> None:
        """Write metadata, add runs and replace the arrays, in one transaction."""
        with self._write() as database:
            for key, value in (meta or {}).items():
                statement = "INSERT OR REPLACE INTO meta VALUES (?, ?)"
                database.execute(statement, (key, json.dumps(value)))
            for batch in runs:
                statement = "INSERT INTO runs VALUES (NULL, ?, ?, ?, ?, ?, ?)"
                database.executemany(statement, _encode(batch))
            if arrays is not None:
                database.execute("DELETE FROM arrays")
                for name, array in arrays.items():
                    buffer = BytesIO()
                    np.save(buffer, array, allow_pickle=False)
                    statement = "INSERT INTO arrays VALUES (?, ?)"
                    database.execute(statement, (name, buffer.getvalue()))

    def count_writes(self) -> int:
        """Return a number that grows whenever runs are added."""
        with self._explain():
            return self._database.execute("SELECT max(id) FROM runs").fetchone()[0] or 0

    def read_runs(self, after: int = 0) -> list[Runs]:
        """Return the runs added after a number of writes; successes come last."""
        blobs: dict[tuple[Any, ...], list[bytes]] = defaultdict(list)
        failures: dict[tuple[str, int], dict[int, str]] = defaultdict(dict)
        query = (
            "SELECT stream, level, n_inputs, n_outputs, data, failures FROM runs"
            " WHERE id > ? ORDER BY id"
        )
        with self._explain():
            for row in self._database.execute(query, (after,)):
                blobs[row[:4]].append(row[4])
                if row[5]:
                    reasons = json.loads(row[5]).items()
                    failures[row[:2]].update({int(k): v for k, v in reasons})
        batches = []
        for (stream, level, n_inputs, n_outputs), parts in blobs.items():
            table = np.frombuffer(b"".join(parts), "<f8")
            table = table.reshape(-1, 4 + n_inputs + n_outputs)
            has_failed = table[:, 3] > 0
            for block in (table[has_failed], table[~has_failed]):
                if len(block):
                    rows = block[:, 0].astype(int)
                    failed = rows.tolist() if block[0, 3] else []
                    batches.append(
                        Runs(
                            (stream, level),
                            rows,
                            block[:, 4 : 4 + n_inputs],
                            block[:, 4 + n_inputs :],
                            block[:, 2],
                            block[:, 1].astype(int),
                            {row: failures[stream, level][row] for row in failed},
                        )
                    )
        return sorted(batches, key=lambda runs: not runs.failures)

    def close(self) -> None:
        """Close the file and free the lock."""
        if self._connection is not None:
            self._connection.close()
        if self._lock is not None:
            with suppress(OSError):
                self._lock_path.unlink()
            self._lock.close()
        self._connection = self._lock = None


def _encode(runs: Runs) -> Iterator[tuple[Any, ...]]:
    has_failed = (
        np.isin(runs.rows, list(runs.failures)) if runs.failures else 0 * runs.rows
    )
    columns = runs.rows, runs.attempts, runs.durations, has_failed
    table = np.column_stack([*columns, runs.inputs, runs.outputs]).astype("<f8")
    failures = json.dumps(runs.failures) if runs.failures else None
    step = max(_MAX_BLOB_VALUES // table.shape[1], 1)
    for start in range(0, len(table), step):
        data = table[start : start + step].tobytes()
        yield *runs.key, runs.inputs.shape[1], runs.outputs.shape[1], data, failures
