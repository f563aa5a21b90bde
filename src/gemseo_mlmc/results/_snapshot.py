"""A result in a store, as JSON and plain arrays, so that no model is needed to read it."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gemseo_mlmc._errors import StoreError
from gemseo_mlmc._messages import warn
from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._chain import ChainRule
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._groups import Column, Group, Moments, is_level
from gemseo_mlmc.estimation._weights import ContrastRule, WeightRule
from gemseo_mlmc.results._report import Report
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.runs._store import Store
from gemseo_mlmc.runs._table import RunBook
from gemseo_mlmc.study._from_data import estimate_from_runs


def write_snapshot(
    store: Store, statistics: MultilevelStatistics, book: RunBook, meta: dict[str, Any]
) -> None:
    """Replace the result in a store, with some metadata; the levels' columns are its runs."""
    estimator = statistics._estimator
    arrays: dict[str, Array] = {}

    def keep(array: Array | None) -> str | None:
        if array is None:
            return None
        arrays[str(len(arrays))] = array
        return str(len(arrays) - 1)

    def describe(group: Group) -> dict[str, Any]:
        return {
            "stream": group.stream,
            "n_nets": group.n_nets,
            "inflation": group.inflation,
            "indices": keep(group.indices),
            "valid": group.valid and {k: keep(v) for k, v in group.valid.items()},
            "inputs": None if group.levels else keep(group.inputs),
            "columns": {
                key: None
                if is_level(key)
                else [keep(column.scores), keep(column.basis)]
                for key, column in group.columns.items()
            },
        }

    rule, auxiliary = estimator.rule, estimator.get_auxiliary
    snapshot = {
        "report": asdict(statistics._report),
        "groups": [describe(group) for group in estimator.groups],
        "auxiliary": auxiliary and describe(auxiliary()),
        "rule": asdict(rule) if isinstance(rule, ContrastRule) else "chain",
        "moments": {
            key: [keep(moments.mean), keep(moments.variance), keep(moments.unseen)]
            for key, moments in estimator.moments.items()
        },
        "used": [[*key, track.n_used] for key, track in book.tracks.items()],
        "n_writes": store.count_writes(),
    }
    plain = json.loads(
        json.dumps(snapshot, default=lambda value: np.asarray(value).tolist())
    )
    store.put({**meta, "result": plain}, arrays=arrays)


@dataclass(frozen=True)
class _StoredAuxiliary:
    group: Group

    def __call__(self) -> Group:
        return self.group


def _read_snapshot(
    store: Store, snapshot: dict[str, Any], book: RunBook
) -> MultilevelStatistics:
    def read(name: str | None) -> Any:
        return None if name is None else store.get_array(name)

    def build(entry: dict[str, Any]) -> Group:
        indices, inputs, columns = read(entry["indices"]), read(entry["inputs"]), {}
        rows = slice(len(indices)) if indices[-1] == len(indices) - 1 else indices
        for key, names in entry["columns"].items():
            if names is None:
                track = book[entry["stream"], int(key[1:])]
                inputs, columns[key] = track.inputs[rows], Column(track.outputs[rows])
            else:
                columns[key] = Column(*map(read, names))
        fields = entry["stream"], entry["n_nets"], entry["inflation"]
        group = Group(inputs, columns, indices, *fields)
        valid = entry["valid"]
        return group.mask({k: read(v) for k, v in valid.items()}) if valid else group

    report = Report(**snapshot["report"])
    n_levels = len(report.level_names)
    rule: WeightRule = ChainRule()
    if snapshot["rule"] != "chain":
        rule = ContrastRule(**snapshot["rule"])
    estimator = Estimator(
        [build(entry) for entry in snapshot["groups"]],
        n_levels - 1,
        rule,
        {key: Moments(*map(read, names)) for key, names in snapshot["moments"].items()},
        snapshot["auxiliary"] and _StoredAuxiliary(build(snapshot["auxiliary"])),
    )
    # In the order of the study, so that the runs are listed as they were.
    book.tracks = {
        (name, level): book[name, level] for name, level, _ in snapshot["used"]
    }
    for name, level, n_used in snapshot["used"]:
        book[name, level].n_used = n_used
    runs = [book.get_runs(level, used_only=True) for level in range(n_levels)]
    return MultilevelStatistics(estimator, report, runs)


def _estimate_unfinished(store: Store, book: RunBook) -> MultilevelStatistics:
    """Estimate from the runs whose points can pass for random."""
    problem = store.get("problem")
    kinds = ("random", "nets8")
    book.tracks = {k: t for k, t in book.tracks.items() if k[0].split("/")[1] in kinds}
    levels = problem["levels"] if problem else []
    runs = [book.get_runs(level) for level in range(len(levels))]
    while problem and problem["is_open_ended"] and len(runs) > 1 and not runs[-1]:
        del runs[-1], levels[-1]
    if not runs or sum(len(inputs) for inputs, _ in runs[-1]) < 2:
        msg = (
            f'The store "{store.path}" has no result, and too few runs of the reference '
            "to make one. The same call again resumes its study."
        )
        raise StoreError(msg)
    costs = [level["cost"] for level in levels]
    return estimate_from_runs(
        runs,
        dict(problem["inputs"]),
        problem["output_sizes"],
        [level["name"] for level in levels],
        None if costs[0] is None else costs,
        [
            "The study is not finished: this estimate uses its runs so far, with no "
            "surrogate. The same call again resumes it."
        ],
    )


def load_statistics(path: str | Path) -> MultilevelStatistics:
    """Read the statistics from a store, without the models.

    Args:
        path: The file that was given as ``store``.

    Returns:
        The result of the last study that finished. If none has, an estimate from the
        runs so far.
    """
    with Store(path, writable=False) as store, store.freeze():
        book = RunBook()
        book.add(store.read_runs())
        snapshot = store.get("result")
        if snapshot is None:
            statistics = _estimate_unfinished(store, book)
        else:
            statistics = _read_snapshot(store, snapshot, book)
            if store.count_writes() > snapshot["n_writes"]:
                warn(
                    "The store has gained runs since this result, from a study that is "
                    "not finished. The same call again resumes it."
                )
    for message in statistics.warnings:
        warn(message)
    return statistics
