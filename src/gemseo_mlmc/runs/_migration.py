"""The migration of stores in older formats.

Format 1, of releases 0.1.0 and 0.2.0, kept only the finished runs, as blobs, and found the
pending ones by replaying its algorithm. Each of its studies becomes one batch, which asks
for every run of its streams up to the last one that was made.
"""

from __future__ import annotations

import json
import sqlite3
from collections.abc import Mapping
from dataclasses import dataclass, field
from io import BytesIO
from typing import Any

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import Key
from gemseo_mlmc.runs._table import Batch, Runs, RunTable, SeriesKey, StoredStudy

_KINDS: dict[str, Any] = {"f": "level", "g": "surrogate", "t": "shadow"}
_ENSEMBLES = ("MFMC", "W-RDiff", "ACV", "MLBLUE")


@dataclass
class Contents:
    """What a store holds, in the terms of the current format."""

    meta: dict[str, Any] = field(default_factory=dict)
    runs: list[Runs] = field(default_factory=list)
    studies: list[StoredStudy] = field(default_factory=list)
    arrays: dict[str, Array] = field(default_factory=dict)


def _read_runs(database: sqlite3.Connection) -> list[Runs]:
    """Return the last outcome of each run."""
    table = RunTable()
    query = "SELECT stream, level, n_inputs, n_outputs, data, failures FROM runs ORDER BY id"
    for stream, level, n_inputs, n_outputs, data, text in database.execute(query):
        block = np.frombuffer(data, "<f8").reshape(-1, 4 + n_inputs + n_outputs)
        rows = block[:, 0].astype(int)
        reasons = json.loads(text or "{}")
        inputs, outputs = np.hsplit(block[:, 4:], [n_inputs])
        failures = {row: reasons[str(row)] for row in rows[block[:, 3] > 0].tolist()}
        key = SeriesKey(stream, level)
        attempts = block[:, 1].astype(int)
        table.add([Runs(key, rows, inputs, outputs, block[:, 2], attempts, failures)])
    parts = []
    for key, series in table.series.items():
        rows = np.flatnonzero(series.is_listed)
        series.outputs[list(series.failures)] = np.nan
        columns = series.inputs, series.outputs, series.durations, series.attempts
        inputs, outputs, durations, attempts = (column[rows] for column in columns)
        parts.append(
            Runs(key, rows, inputs, outputs, durations, attempts, series.failures)
        )
    return parts


def _is_drawn_by(origin: str, algorithm: str, settings: dict[str, Any]) -> bool:
    """Tell whether a stream belongs to a study, rather than to another in its store."""
    seed, kind, name = origin.split("/")[:3]
    if seed != str(settings["seed"]):
        return False
    if kind == "design":
        return settings.get("doe_algo_name") == name
    if ("pick-freeze" in kind) != (settings["n_rows"] > 1):
        return False
    if "nets" in kind:
        return algorithm == "Auto" or settings.get("use_qmc", False) is not False
    return not name.startswith("[") or algorithm.startswith(_ENSEMBLES)


def _convert_result(result: dict[str, Any]) -> dict[str, Any]:
    def convert(name: str) -> Key:
        return Key(_KINDS[name[0]], int(name[1:]))

    def pair(entries: dict[str, Any] | None) -> Any:
        return entries and [[convert(name), value] for name, value in entries.items()]

    for group in filter(None, [*result["groups"], result["auxiliary"]]):
        group["columns"], group["valid"] = pair(group["columns"]), pair(group["valid"])
    rule = result["rule"]
    if rule != "chain":
        for terms in (rule["base"], *rule["contrasts"]):
            for term in terms:
                term[1] = convert(term[1])
    estimator = {name: result[name] for name in ("groups", "auxiliary", "rule")}
    estimator["moments"] = pair(result["moments"]) or []
    return {"report": result["report"], "estimator": estimator, "sizes": result["used"]}


def _read_format_1(database: sqlite3.Connection) -> Contents:
    old = {k: json.loads(text) for k, text in database.execute("SELECT * FROM meta")}
    runs = _read_runs(database)
    meta: dict[str, Any] = {"was_format_1": True}
    if "problem" in old:
        meta["problem"] = old["problem"]
    result = old.get("result")
    studies: list[StoredStudy] = []
    for name, study in old.items():
        if not name.startswith("study/"):
            continue
        _, algorithm, n_rows, text = name.split("/", 3)
        settings = {**json.loads(text), "n_rows": int(n_rows)}
        stops = {
            part.key: int(part.rows[-1]) + 1
            for part in runs
            if _is_drawn_by(part.key.origin, algorithm, settings)
        }
        owner, result_cost = old.get("result_of", ["", 0])
        for *goal, cost in study["goals"]:
            own = stops
            history = []
            if result and name == owner and cost and np.isclose(cost, result_cost):
                own = {SeriesKey(*key): n for *key, n in result["used"] if n}
                history = result["report"]["history"]
                meta["result"] = {"study": len(studies) + 1}
            state = {"batch_size": study["batch_size"], "is_finished": cost is not None}
            # An unfinished study's cost is unknown, but within its budget.
            batch = Batch(own, {}, cost or 0.0, history[-1][1:] if history else None)
            batches = [batch] if own else []
            studies.append(StoredStudy(algorithm, settings, goal, state, batches))
    if result:
        meta["result"] = {
            "study": None,
            **meta.get("result", {}),
            **_convert_result(result),
        }
    arrays = {
        name: np.load(BytesIO(data), allow_pickle=False)
        for name, data in database.execute("SELECT * FROM arrays")
    }
    return Contents(meta, runs, studies, arrays)


def extract_contents(database: sqlite3.Connection, version: int) -> Contents:
    """Return the contents of an older store, and drop its tables; version 0 is empty."""
    if version == 0:
        return Contents()
    contents = _read_format_1(database)
    for name in ("meta", "runs", "arrays"):
        database.execute(f"DROP TABLE {name}")
    return contents


def complete_study(study: StoredStudy) -> StoredStudy:
    """Return a study with the note that format 1 lacked: its Auto was always sampling."""
    if study.algorithm == "Auto" and study.batches:
        last = study.batches[-1]
        if not last.note and any(key.kind == "nets" for key in last.stops):
            last.note = {"chain": []}
    return study


def complete_record(entries: Mapping[str, Any]) -> dict[str, Any]:
    """Return the record of a result, with what 0.4.0 and earlier told from the algorithm."""
    is_auto = entries["algo_name"] == "Auto"
    return {
        "gives_limit": is_auto or entries.get("may_emulate", False),
        "covers_inputs": is_auto and bool(entries.get("history")),
        **entries,
    }
