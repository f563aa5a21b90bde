"""What is known of a study, besides its runs and its estimator."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from pandas import DataFrame

from gemseo_mlmc._records import restore_record
from gemseo_mlmc.emulator._checks import Check
from gemseo_mlmc.emulator._limit import Meshes
from gemseo_mlmc.emulator._section import DesignSection, Wiring
from gemseo_mlmc.emulator._stacking import DEFAULT_SURROGATES
from gemseo_mlmc.functionals._catalog import TAILS, Query
from gemseo_mlmc.functionals._layout import Layout, name_columns
from gemseo_mlmc.functionals._optimum import Optimum
from gemseo_mlmc.runs._migration import complete_record
from gemseo_mlmc.runs._table import RunBlocks, RunTable


@dataclass
class StudyRecord:
    """Plain data, which a store keeps as JSON; so a new field needs a default."""

    algo_name: str
    input_sizes: dict[str, int]
    output_sizes: dict[str, int]
    level_names: list[str]
    level_costs: list[float] | None
    n_evaluations: list[int]
    n_failures: list[int]
    cost: float | None
    surrogate_cost: float = 0.0
    n_jacobians: list[int] = field(default_factory=list)

    unpriced_jacobians: list[str] = field(default_factory=list)
    """The levels whose Jacobian would help, and has no cost to be bought at."""

    statistic: str = "mean"
    statistic_arguments: dict[str, Any] = field(default_factory=dict)
    is_open_ended: bool = False
    is_finished: bool = True
    q2: dict[str, list[float]] = field(default_factory=dict)

    history: list[list[float]] = field(default_factory=list)
    """After each round: the cost, then the first estimate, its error and its bounds."""

    choice: str = ""
    """What the algorithm has decided, in a sentence."""

    warnings: list[str] = field(default_factory=list)

    surrogates: list[Any] = field(default_factory=lambda: list(DEFAULT_SURROGATES))
    """The regressors that the emulator stacks."""

    checks: Sequence[Check] = ()
    """Importance samples of the tails that the study is tuned for."""

    may_emulate: bool = False
    """Whether the emulator may answer for the sample, where it is sharper."""

    gives_limit: bool = False
    """Whether a value is that of the limit of any meshes, and not that of the finest."""

    covers_inputs: bool = False
    """Whether the algorithm has spread its runs over the law of the inputs."""

    failures_exceed: bool = False
    """Whether a run that fails has passed every limit."""

    is_rejected: bool = False
    """Whether the law of the inputs is a posterior that its own measurements reject."""

    commands: dict[str, str] = field(default_factory=dict)
    """The command lines of the levels that have some, by level name."""

    files: dict[str, str] = field(default_factory=dict)
    """The SHA-256 of the files that the study has read, by name."""

    is_random: bool = False
    """Whether every run is an independent random draw."""

    settings: dict[str, Any] = field(default_factory=dict)

    goal: list[Any] = field(default_factory=list)
    """The budget, the rmse, and whether that is relative."""

    failure_reasons: list[list[Any]] = field(default_factory=list)
    """The commonest reasons why runs failed, from :func:`count_reasons`."""

    optimum: Optimum | None = None
    section: DesignSection | None = None

    axes: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    """By output, the points of its axis under the axis's name, which may be empty."""

    units: dict[str, str] = field(default_factory=dict)

    meshes: Meshes | None = None
    """The meshes whose limit is the target."""

    reported: list[dict[str, Any]] = field(default_factory=list)
    """The figures that the study's store has reported, which it keeps apart."""

    def describe(self) -> dict[str, Any]:
        """Return the record as a store keeps it."""
        entries = asdict(replace(self, reported=[]))
        del entries["reported"]
        entries["meshes"] = Meshes.describe(self.meshes)
        return entries | {key: entries[key] or {} for key in ("optimum", "section")}

    @staticmethod
    def restore(entries: Mapping[str, Any]) -> StudyRecord:
        """Return the record that :meth:`describe` has given."""
        entries = complete_record(entries)
        section = None
        if stored := entries.get("section"):
            section = DesignSection(**{**stored, "wiring": Wiring(**stored["wiring"])})
        return replace(
            restore_record(StudyRecord, entries),
            checks=[restore_record(Check, one) for one in entries.get("checks", ())],
            optimum=Optimum.restore(entries.get("optimum")),
            section=section,
            meshes=Meshes.restore(entries.get("meshes")),
        )

    def label(self, entries: Mapping[str, Any]) -> None:
        """Take the axes and the units that some entries have."""
        self.axes = entries.get("axes", {})
        self.units = entries.get("units", {})

    @property
    def tuned(self) -> Query:
        """The statistic that the study was tuned for."""
        return self.statistic, self.statistic_arguments

    @property
    def is_tail_study(self) -> bool:
        """Whether that statistic is a tail."""
        return self.statistic in TAILS

    @property
    def run_sizes(self) -> Mapping[str, int]:
        """The sizes of the inputs of the runs, with the design variables if there are any."""
        return self.section.wiring.run_sizes if self.section else self.input_sizes

    @property
    def layout(self) -> Layout:
        """The sizes of the variables."""
        return Layout(self.input_sizes, self.output_sizes)


def count_reasons(table: RunTable) -> list[list[Any]]:
    """Return the level, the reason and the count of the commonest failures."""
    counts = Counter(
        (key.level, reason[:500])
        for key, series in table.series.items()
        for reason in series.failures.values()
    )
    return [[*pair, count] for pair, count in counts.most_common(10)]


def tabulate_runs(blocks: RunBlocks, layout: Layout) -> DataFrame:
    """Return the runs of a level as a table."""
    columns = name_columns(layout.inputs) + name_columns(layout.outputs)
    rows = [np.hstack(block) for block in blocks] or [np.empty((0, len(columns)))]
    return DataFrame(np.vstack(rows), columns=columns)
