"""The table of runs in SQLite; doc/store_format.rst describes the tables."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from io import BytesIO
from itertools import chain, repeat
from pathlib import Path
from typing import Any

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.functionals._layout import name_columns
from gemseo_mlmc.runs._database import APPLICATION_ID, FORMAT_VERSION, Database
from gemseo_mlmc.runs._migration import complete_study, extract_contents
from gemseo_mlmc.runs._table import Batch, Runs, RunTable, SeriesKey
from gemseo_mlmc.runs._table import StoredStudy as StoredStudy

_MAX_COLUMNS = 500
"""Wider inputs or outputs are packed into one value: SQLite allows 2,000 columns."""

_MAX_PART = 2**27
"""The bytes in a part of an array: SQLite allows 1 GB in a value."""

_SPAN = 2**32
"""A row's number is that of its series times this, plus its position."""

_EDITED = "meta", "series", "run_rows", "studies", "batches", "arrays"
_RESERVED = (
    *("id", "level", "origin", "position", "number", "batch", "status", "attempts"),
    *("duration", "failure", "inputs", "outputs", "rowid", "oid", "_rowid_"),
)
_SCHEMA = f"""
    PRAGMA application_id = {APPLICATION_ID};
    PRAGMA user_version = {FORMAT_VERSION};
    CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE series (number INTEGER PRIMARY KEY, origin TEXT NOT NULL,
        level INTEGER NOT NULL, prefix TEXT NOT NULL, UNIQUE (origin, level));
    CREATE TABLE run_rows (number INTEGER PRIMARY KEY, batch INTEGER,
        status TEXT NOT NULL, attempts INTEGER NOT NULL, duration REAL NOT NULL,
        failure TEXT, inputs BLOB, outputs BLOB);
    CREATE VIEW runs AS SELECT prefix || '-' || (r.number % {_SPAN}) AS id, level, origin,
        r.number % {_SPAN} AS position, r.*
        FROM run_rows AS r JOIN series AS s ON s.number = r.number / {_SPAN};
    CREATE TABLE studies (number INTEGER PRIMARY KEY, algorithm TEXT NOT NULL,
        settings TEXT NOT NULL, goal TEXT NOT NULL, state TEXT NOT NULL);
    CREATE TABLE batches (study INTEGER, number INTEGER, stops TEXT NOT NULL,
        note TEXT NOT NULL, cost REAL NOT NULL, estimate TEXT, PRIMARY KEY (study, number));
    CREATE TABLE arrays (name TEXT, part INTEGER, data BLOB NOT NULL,
        PRIMARY KEY (name, part))
"""


def to_json(value: Any) -> str:
    """Return a value as JSON, with arrays as lists."""
    return json.dumps(value, default=lambda item: np.asarray(item).tolist())


class Store:
    """An open store. An older format is read from a migrated copy, until a write.

    Args:
        path: The file.
        writable: Whether to create the file if need be, and be its only writer.
        check: Whether to read every page, to find a damaged one.
    """

    def __init__(self, path: str | Path, writable: bool, check: bool = True) -> None:
        self._database = database = Database(path, writable, check)
        self.path = database.path
        self._connection = database.file
        self._prefix = ""
        """What starts the names of the tables of the edition that is read."""
        try:
            if database.version < FORMAT_VERSION:
                with database.explain():
                    self._connection = database.copy()
                    self._upgrade()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Store:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def needs_migration(self) -> bool:
        """Whether the next write will change the format of the file."""
        return self._connection is not self._database.file

    def close(self) -> None:
        """Close the file and free the lock."""
        self._database.close()

    def _execute(self, statement: str, *values: Any) -> Any:
        return self._connection.execute(statement, values)

    def _upgrade(self) -> None:
        """Create the tables, with the contents of an older format, in one transaction."""
        self._execute("BEGIN IMMEDIATE")
        with self._connection:
            old = extract_contents(self._connection, self._database.version)
            for statement in _SCHEMA.split(";"):
                self._execute(statement)
            for key, value in old.meta.items():
                self.put(key, value)
            self.put_runs(old.runs)
            for study in old.studies:
                self.put_study(study, 0)
            self.put_arrays(old.arrays)

    @contextmanager
    def write(self) -> Iterator[None]:
        """Open a transaction for writing, after any migration of the file."""
        database = self._database
        with database.explain():
            if self.needs_migration:
                self._connection = database.file
                self._upgrade()
            self._execute("BEGIN IMMEDIATE")
            with self._connection:
                yield
                self.put("n_writes", self.get("n_writes", 0) + 1)

    @contextmanager
    def read(self) -> Iterator[None]:
        """Open a transaction for reading, which sees one state whatever a writer does."""
        with self._database.explain(), self._connection:
            self._execute("BEGIN")
            yield

    def get(self, key: str, default: Any = None) -> Any:
        """Return a piece of metadata."""
        row = self._execute(
            f"SELECT value FROM {self._prefix}meta WHERE key = ?", key
        ).fetchone()
        return default if row is None else json.loads(row[0])

    def put(self, key: str, value: Any) -> None:
        """Write a piece of metadata."""
        self._execute("INSERT OR REPLACE INTO meta VALUES (?, ?)", key, to_json(value))
        if key == "problem":
            self._add_columns(
                {"inputs": dict(value["inputs"]), "outputs": value["output_sizes"]}
            )

    def _add_columns(self, sizes: Mapping[str, Mapping[str, int]]) -> None:
        columns = self.get("columns", {"inputs": [], "outputs": []})
        taken = {name.lower() for name in chain(_RESERVED, *columns.values())}
        for role, variables in sizes.items():
            if not columns[role] and sum(variables.values()) <= _MAX_COLUMNS:
                for name in name_columns(variables):
                    while name.lower() in taken:
                        name += "_"
                    taken.add(name.lower())
                    columns[role].append(name)
                    self._execute(
                        f"ALTER TABLE run_rows ADD COLUMN {_quote(name)} REAL"
                    )
        self.put("columns", columns)

    def _restart_rows(self, problem: Any) -> None:
        """Empty the table of rows for another problem, and drop the stored result."""
        # SQLite before 3.35 cannot drop a column.
        self._execute("DROP TABLE run_rows")
        self._execute(next(x for x in _SCHEMA.split(";") if "TABLE run_rows" in x))
        self._execute("DELETE FROM meta WHERE key IN ('columns', 'result')")
        self._execute("DELETE FROM arrays")
        self.put("problem", problem)

    def replace_outputs(self, problem: Any, parts: Iterable[Runs]) -> None:
        """Write all the rows again with other outputs; the studies go on."""
        batches = self._execute("SELECT batch, number FROM run_rows").fetchall()
        self._execute("UPDATE batches SET estimate = 'null'")
        self._restart_rows(problem)
        self.put_runs(parts)
        statement = "UPDATE run_rows SET batch = ? WHERE number = ?"
        self._connection.executemany(statement, batches)

    def archive(self) -> None:
        """Keep a copy of the problem, with its runs and its studies, as an earlier edition."""
        number = self.get("n_editions", 0) + 1
        for name in _EDITED:
            self._execute(
                f"CREATE TABLE edition_{number}_{name} AS SELECT * FROM {name}"
            )
        self.put("n_editions", number)

    def start_edition(self, problem: Any, parts: Iterable[Runs]) -> None:
        """Replace the problem, its runs and its studies, once these are archived."""
        for name in ("series", "studies", "batches"):
            self._execute(f"DELETE FROM {name}")
        self._execute("DELETE FROM meta WHERE key IN ('last_study', 'was_format_1')")
        self._restart_rows(problem)
        self.put_runs(parts)

    def list_editions(self) -> list[Store]:
        """Return the problem that the store has now, then the earlier ones, the latest first.

        Of these, only :meth:`get` and :meth:`get_table` may be called.
        """
        editions = [self]
        for number in range(self.get("n_editions", 0), 0, -1):
            editions.append(copy(self))
            editions[-1]._prefix = f"edition_{number}_"
        return editions

    def get_arrays(self) -> dict[str, Array]:
        """Return the arrays of the result."""
        buffers: dict[str, BytesIO] = {}
        query = "SELECT name, data FROM arrays ORDER BY name, part"
        for name, data in self._execute(query):
            buffers.setdefault(name, BytesIO()).write(data)
        for buffer in buffers.values():
            buffer.seek(0)
        return {k: np.load(buffer, allow_pickle=False) for k, buffer in buffers.items()}

    def put_arrays(self, arrays: Mapping[str, Array]) -> None:
        """Replace the arrays of the result."""
        self._execute("DELETE FROM arrays")
        for name, array in arrays.items():
            buffer = BytesIO()
            np.save(buffer, array, allow_pickle=False)
            data = buffer.getbuffer()
            for part, start in enumerate(range(0, len(data), _MAX_PART)):
                piece = data[start : start + _MAX_PART]
                self._execute("INSERT INTO arrays VALUES (?, ?, ?)", name, part, piece)

    def get_studies(self) -> list[StoredStudy]:
        """Return the studies, with their batches."""
        studies = {}
        for number, name, *texts in self._execute("SELECT * FROM studies"):
            settings, goal, state = map(json.loads, texts)
            studies[number] = StoredStudy(name, settings, goal, state, number=number)
        query = "SELECT * FROM batches ORDER BY study, number"
        for study, _, text, note, cost, estimate in self._execute(query):
            stops = {SeriesKey(*key): stop for *key, stop in json.loads(text)}
            studies[study].batches.append(
                Batch(stops, json.loads(note), cost, json.loads(estimate))
            )
        return list(map(complete_study, studies.values()))

    def put_study(self, study: StoredStudy, start: int) -> None:
        """Write a study, and its batches from some number on."""
        texts = map(to_json, (study.settings, study.goal, study.state))
        statement = "INSERT OR REPLACE INTO studies VALUES (?, ?, ?, ?, ?)"
        start = 0 if study.number is None else max(start, 0)
        cursor = self._execute(statement, study.number, study.algorithm, *texts)
        study.number = cursor.lastrowid
        for number, batch in enumerate(study.batches[start:], start):
            self._execute(
                "INSERT OR REPLACE INTO batches VALUES (?, ?, ?, ?, ?, ?)",
                study.number,
                number,
                to_json([[*key, stop] for key, stop in batch.stops.items()]),
                to_json(batch.note),
                batch.cost,
                to_json(batch.estimate),
            )
        self.put("last_study", study.number)

    def _get_start(self, key: SeriesKey) -> int:
        """Return the number of the first row of a series."""
        self._execute(
            "INSERT OR IGNORE INTO series VALUES (NULL, ?, ?, ?)", *key, key.prefix
        )
        query = "SELECT number FROM series WHERE origin = ? AND level = ?"
        return self._execute(query, *key).fetchone()[0] * _SPAN

    def put_runs(self, parts: Iterable[Runs], batch: int | None = None) -> None:
        """Write rows, or the outcomes of rows that were asked."""
        columns = self.get("columns")
        for runs in parts:
            statuses = np.where(runs.attempts > 0, "done", "asked").astype(object)
            reasons = [runs.failures.get(row) for row in runs.rows.tolist()]
            statuses[np.isin(runs.rows, list(runs.failures))] = "failed"
            cells = {
                "number": (runs.rows + self._get_start(runs.key)).tolist(),
                "batch": repeat(batch),
                **_split(runs.inputs, columns["inputs"], "inputs"),
            }
            outcomes = {
                "status": statuses.tolist(),
                "attempts": runs.attempts.tolist(),
                "duration": runs.durations.tolist(),
                "failure": reasons,
                **_split(runs.outputs, columns["outputs"], "outputs"),
            }
            names = ", ".join(map(_quote, [*cells, *outcomes]))
            marks = ", ".join("?" * (len(cells) + len(outcomes)))
            updates = ", ".join(f"{k} = excluded.{k}" for k in map(_quote, outcomes))
            self._connection.executemany(
                f"INSERT INTO run_rows ({names}) VALUES ({marks}) "
                f"ON CONFLICT (number) DO UPDATE SET {updates}",
                zip(*cells.values(), *outcomes.values()),
            )

    def _get_cells(self, names: list[str], where: str) -> Array:
        query = f"SELECT {', '.join(map(_quote, names))} FROM {self._prefix}run_rows WHERE {where}"
        cells = chain.from_iterable(self._execute(query))
        return np.fromiter(cells, float).reshape(-1, len(names))

    def _unpack(self, name: str, where: str) -> Array:
        query = f"SELECT {name} FROM {self._prefix}run_rows WHERE {where}"
        blobs = [blob for (blob,) in self._execute(query)]
        blank = np.full(max(len(blob or b"") for blob in blobs) // 8, np.nan)
        return np.array([np.frombuffer(b, "<f8") if b else blank for b in blobs])

    def _get_series(self, key: SeriesKey, start: int, columns: Any) -> list[Runs]:
        """Return the rows of a series, if it has some.

        Most of the time goes into creating Python objects. So positions are read only if
        the series has gaps, and attempts only for the rows that were not done at once.
        """
        where = f"number BETWEEN {start} AND {start + _SPAN - 1}"
        inputs = columns["inputs"]
        outputs = [] if key.has_jacobian else columns["outputs"]
        cells = self._get_cells(["duration", *inputs, *outputs], where)
        if not len(cells):
            return []
        rows = np.arange(len(cells))
        query = (
            f"SELECT max(number) - {start} FROM {self._prefix}run_rows WHERE {where}"
        )
        if self._execute(query).fetchone()[0] >= len(cells):
            rows = self._get_cells(["number"], where)[:, 0].astype(int) - start
        query = (
            f"SELECT number - {start}, attempts, failure FROM {self._prefix}run_rows WHERE {where} "
            "AND (attempts != 1 OR status = 'failed')"
        )
        unusual = self._execute(query).fetchall()
        attempts = np.ones(len(cells), dtype=int)
        indices = np.searchsorted(rows, [row for row, _, _ in unusual])
        attempts[indices] = [count for _, count, _ in unusual]
        _, x, y = np.hsplit(cells, [1, 1 + len(inputs)])
        runs = Runs(
            key,
            rows,
            x if inputs else self._unpack("inputs", where),
            y if outputs else self._unpack("outputs", where),
            cells[:, 0],
            attempts,
            {row: reason for row, _, reason in unusual if reason is not None},
        )
        return [runs]

    def get_table(self) -> RunTable:
        """Return all the rows."""
        table = RunTable()
        columns = self.get("columns")
        for number, origin, level, _ in self._execute(
            f"SELECT * FROM {self._prefix}series"
        ).fetchall():
            key = SeriesKey(origin, level)
            table.add(self._get_series(key, number * _SPAN, columns))
        return table

    def count_runs(self) -> list[tuple[SeriesKey, str, int, float]]:
        """Return the number and the total duration of the rows, by series and status."""
        query = (
            "SELECT origin, level, status, count, duration FROM series JOIN (SELECT "
            f"number / {_SPAN} AS owner, status, count(*) AS count, sum(duration) AS "
            "duration FROM run_rows GROUP BY 1, 2) ON owner = number"
        )
        return [(SeriesKey(a, b), c, d, e) for a, b, c, d, e in self._execute(query)]


def _quote(name: str) -> str:
    return '"' + name.replace('"', '""').replace("\0", "") + '"'


def _split(values: Array, names: list[str], packed: str) -> dict[str, Any]:
    """Return the cells of each column, or of the one that packs them."""
    if not values.shape[1]:
        return {}
    if values.shape[1] == len(names):
        return dict(zip(names, values.T.tolist()))
    return {packed: (row.astype("<f8").tobytes() for row in values)}
