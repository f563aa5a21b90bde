"""What is known of a study, besides its estimator."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from pandas import DataFrame

from gemseo_mlmc.emulator._stacking import DEFAULT_SURROGATES
from gemseo_mlmc.functionals._layout import Layout, name_columns
from gemseo_mlmc.runs._table import RunBlocks, RunTable


@dataclass
class Report:
    """Plain data; a store keeps it as JSON, so a new field needs a default."""

    algo_name: str
    input_sizes: dict[str, int]
    output_sizes: dict[str, int]
    level_names: list[str]
    level_costs: list[float] | None
    n_evaluations: list[int]
    n_failures: list[int]
    cost: float | None
    surrogate_cost: float = 0.0
    statistic: str = "mean"
    statistic_arguments: dict[str, Any] = field(default_factory=dict)
    is_open_ended: bool = False
    q2: dict[str, list[float]] = field(default_factory=dict)

    history: list[list[float]] = field(default_factory=list)
    """After each round: the cost, then the first estimate, its error and its bounds."""

    choice: str = ""
    warnings: list[str] = field(default_factory=list)

    surrogates: list[Any] = field(default_factory=lambda: list(DEFAULT_SURROGATES))
    """The regressors that the emulator stacks."""

    checks: list[dict[str, Any]] = field(default_factory=list)
    """Importance samples of the tail that the study is tuned for."""

    may_emulate: bool = False
    """Whether the emulator may answer for the sample, where it is sharper."""

    section: dict[str, Any] = field(default_factory=dict)
    """For an optimum: its design, the wiring of the inputs, and the uncertain laws."""

    settings: dict[str, Any] = field(default_factory=dict)
    goal: list[Any] = field(default_factory=list)
    """The budget, the rmse, and whether that is relative."""

    is_random: bool = False
    """Whether every run is an independent random draw."""

    failure_reasons: list[list[Any]] = field(default_factory=list)
    """The commonest reasons why runs failed, from :func:`count_reasons`."""

    optimum: dict[str, Any] = field(default_factory=dict)
    """What an optimisation found; empty for any other study.

    ``{"design": {name: [values]}, "method": str, "rows": [{"role": "objective" |
    "constraint", "label": str, "value": float, "lower": float, "upper": float, "limit":
    float | None, "verdict": "" | "holds" | "fails" | "in doubt", "advice": str}],
    "message": str}``. The row of a statistic also has the fields of its ``Measure``,
    unless it comes from release 0.3.0.
    """

    axes: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    """By output, the points of its axis under the axis's name, which may be empty."""

    units: dict[str, str] = field(default_factory=dict)

    meshes: dict[str, Any] = field(default_factory=dict)
    """If the target is their limit: the meshes' levels and sizes, and any given order."""

    reported: list[dict[str, Any]] = field(default_factory=list)
    """The figures that the study's store has reported, which it keeps apart."""

    @staticmethod
    def restore(entries: dict[str, Any]) -> Report:
        """Return a stored report, less the entries that only earlier releases read."""
        names = {one.name for one in fields(Report)}
        return Report(**{k: v for k, v in entries.items() if k in names})

    def label(self, entries: Mapping[str, Any]) -> None:
        """Take the axes and the units that some entries have."""
        self.axes, self.units = entries.get("axes", {}), entries.get("units", {})

    @property
    def gives_limit(self) -> bool:
        """Whether a value is that of the limit of any meshes; a named algorithm's is not."""
        return self.may_emulate or self.algo_name == "Auto"

    @property
    def run_sizes(self) -> dict[str, int]:
        """The sizes of the inputs of the runs, with the design variables if there are any."""
        return self.section["wiring"]["run_sizes"] if self.section else self.input_sizes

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
