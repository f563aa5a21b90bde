"""Statistics as rows: one for each output component."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from pandas import DataFrame

from gemseo_mlmc.results._answers import Answers, Select, keep_all
from gemseo_mlmc.results._report import Report
from gemseo_mlmc.results.report._document import Table, format_number
from gemseo_mlmc.results.report._wording import Request, describe_statistic

MAX_COMPONENTS = 4
"""The number of components that are shown of a vector."""


@dataclass(frozen=True)
class Row:
    """A statistic of one component."""

    output: str
    component: int
    statistic: str
    description: str
    value: float
    standard_error: float
    lower: float
    upper: float
    bias: float
    is_emulated: bool
    label: str
    warnings: Sequence[str]


def list_requests(report: Report, *others: Request) -> list[Request]:
    """Return the statistic that a study was tuned for, the first two moments, and others."""
    tuned = report.statistic, report.statistic_arguments
    usual: list[Request] = [("mean", {}), ("standard_deviation", {}), *others]
    return [tuned, *(one for one in usual if one[0] != tuned[0] or one[1] != tuned[1])]


def select_shown(report: Report) -> Select:
    """Return what picks the components that a table shows."""
    if max(report.output_sizes.values()) <= MAX_COMPONENTS:
        return keep_all
    return lambda rows: rows[:MAX_COMPONENTS]


def list_rows(
    answers: Answers,
    requests: Iterable[Request],
    is_whole: bool = False,
    level: float = 0.95,
) -> list[Row]:
    """Return statistics of all the components, or of the first of each vector."""
    sizes, rows = answers.report.output_sizes, []
    select = keep_all if is_whole else select_shown(answers.report)
    for request in requests:
        name, arguments = request
        is_joint = name == "joint_probability" or arguments.get("system")
        for output, answer in answers.get(name, arguments, select).items():
            estimate = answer.estimate
            bounds = estimate.compute_confidence_interval(level)
            figures = estimate.value, estimate.standard_error, *bounds, estimate.bias
            for i, (value, error, lower, upper, bias) in enumerate(
                np.transpose(figures).tolist()
            ):
                rows.append(
                    Row(
                        output,
                        i,
                        name,
                        describe_statistic(request, output, i),
                        value,
                        error,
                        lower,
                        upper,
                        bias,
                        answer.is_emulated,
                        output if is_joint or sizes[output] == 1 else f"{output}[{i}]",
                        answer.warnings,
                    )
                )
    return rows


def tabulate_rows(rows: Sequence[Row], has_bias: bool) -> Table:
    """Return the table of some statistics, output by output."""
    is_mixed = len({row.is_emulated for row in rows}) > 1
    columns = ["Output", "Statistic", "Value", "95% interval", "Standard error"]
    order = {label: k for k, label in enumerate(dict.fromkeys(r.label for r in rows))}
    cells = []
    for row in sorted(rows, key=lambda row: order[row.label]):
        value, lower, upper = (
            format_number(x, row.standard_error)
            for x in (row.value, row.lower, row.upper)
        )
        cells.append(
            [row.label, row.description, value, f"{lower} to {upper}"]
            + [f"{row.standard_error:.2g}"]
            + [f"{row.bias:.2g}"] * has_bias
            + ["emulator" if row.is_emulated else "sample"] * is_mixed
        )
    return Table(columns + ["Bias"] * has_bias + ["From"] * is_mixed, cells, 2)


def list_warnings(rows: Iterable[Row]) -> list[str]:
    """Return the distinct warnings about some statistics."""
    texts = (f'Output "{r.output}": {text}' for r in rows for text in r.warnings)
    return list(dict.fromkeys(texts))


def to_frame(rows: Sequence[Row]) -> DataFrame:
    """Return statistics as a table of pandas."""
    columns = [
        *("output", "component", "statistic", "description", "value"),
        *("standard_error", "lower", "upper", "bias", "is_emulated"),
    ]
    return DataFrame(
        [[getattr(row, k) for k in columns] for row in rows], columns=columns
    )
