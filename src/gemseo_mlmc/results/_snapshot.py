"""A result in a store, as JSON and plain arrays, so that no model is needed to read it."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._evidence import Evidence
from gemseo_mlmc.estimation._chain import ChainRule
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._groups import Column, Group, Key, Moments, is_level
from gemseo_mlmc.estimation._weights import ContrastRule, WeightRule
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.results._record import StudyRecord
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.runs._table import Batch, RunTable, SeriesKey


def _describe(estimator: Estimator, arrays: dict[str, Array]) -> dict[str, Any]:
    """Return an estimator as JSON that names arrays; the levels' columns are the runs."""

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
            "valid": group.valid and [[k, keep(v)] for k, v in group.valid.items()],
            "inputs": None if group.levels else keep(group.inputs),
            "columns": [
                [key, None if is_level(key) else [keep(c.scores), keep(c.basis)]]
                for key, c in group.columns.items()
            ],
        }

    rule = estimator.rule
    auxiliary = estimator.get_auxiliary
    return {
        "groups": [describe(group) for group in estimator.groups],
        "auxiliary": auxiliary and describe(auxiliary()),
        "rule": asdict(rule) if isinstance(rule, ContrastRule) else "chain",
        "moments": [
            [key, [keep(moments.mean), keep(moments.variance), keep(moments.unseen)]]
            for key, moments in estimator.moments.items()
        ],
    }


def take_snapshot(
    statistics: MultilevelStatistics, table: RunTable
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return a result as JSON, and the arrays that it names."""
    arrays: dict[str, Array] = {}
    estimator = statistics._estimator
    snapshot = {
        "report": statistics._record.describe(),
        "estimator": estimator and _describe(estimator, arrays),
        "sizes": [[*key, size] for key, size in table.sizes.items()],
        "brought": list(table.imported),
    }
    return snapshot, arrays


@dataclass(frozen=True)
class _StoredAuxiliary:
    group: Group

    def __call__(self) -> Group:
        return self.group


def _restore(
    entries: dict[str, Any], arrays: dict[str, Array], table: RunTable, reference: int
) -> Estimator:
    read: Any = arrays.get

    def build(entry: dict[str, Any]) -> Group:
        indices = read(entry["indices"])
        inputs = read(entry["inputs"])
        columns = {}
        rows = slice(len(indices)) if indices[-1] == len(indices) - 1 else indices
        for fields, names in entry["columns"]:
            key = Key(*fields)
            if names is None:
                series = table[entry["stream"], key.level]
                inputs = series.inputs[rows]
                columns[key] = Column.read(series.outputs[rows])
            else:
                columns[key] = Column(*map(read, names))
        fields = entry["stream"], entry["n_nets"], entry["inflation"]
        group = Group(inputs, columns, indices, *fields)
        valid = entry["valid"]
        return group.mask({Key(*k): read(v) for k, v in valid}) if valid else group

    rule: WeightRule = ChainRule()
    if entries["rule"] != "chain":
        base, *contrasts = (
            [(index, Key(*key), weight) for index, key, weight in terms]
            for terms in (entries["rule"]["base"], *entries["rule"]["contrasts"])
        )
        rule = ContrastRule(base, contrasts, entries["rule"]["pooled"])
    return Estimator(
        [build(entry) for entry in entries["groups"]],
        reference,
        rule,
        {Key(*key): Moments(*map(read, names)) for key, names in entries["moments"]},
        entries["auxiliary"] and _StoredAuxiliary(build(entries["auxiliary"])),
    )


def read_snapshot(
    snapshot: dict[str, Any],
    arrays: dict[str, Array],
    table: RunTable,
    space: InputSpace | None,
) -> MultilevelStatistics:
    """Return the result that :func:`take_snapshot` has described."""
    record = StudyRecord.restore(snapshot["report"])
    sizes = {SeriesKey(*key): size for *key, size in snapshot["sizes"] if size}
    own = RunTable()
    own.batches = [Batch(sizes)]
    own.borrows = True
    for key in (*sizes, *snapshot.get("brought", ())):
        own.series[SeriesKey(*key)] = table[SeriesKey(*key)]
    entries = snapshot["estimator"]
    reference = len(record.level_names) - 1
    estimator = entries and _restore(entries, arrays, table, reference)
    return MultilevelStatistics(
        estimator,
        record,
        Evidence.read(own, reference + 1, record.output_sizes, record.failures_exceed),
        space,
    )
