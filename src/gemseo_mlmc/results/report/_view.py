"""A result as its reader sees it: some outputs, their names, and their statistics as rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pandas import DataFrame

from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._linking import MIN_RUNS
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.functionals._catalog import SYSTEM
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.results._along_axis import estimate_reach
from gemseo_mlmc.results._answers import Answer, Answers, Select, keep_all
from gemseo_mlmc.results.report._wording import (
    Names,
    Request,
    get_request,
    name_statistic,
)

MOMENTS: list[Request] = [("mean", {}), ("standard_deviation", {})]
QUANTILES: list[Request] = [("quantile", {"prob": p}) for p in (0.05, 0.5, 0.95)]

_MAX_POINTS = 200
"""The number of points of a curve at which a statistic is read, unless it is a moment."""


def thin(rows: Array, count: int = _MAX_POINTS) -> Array:
    """Select evenly spaced components, with the first and the last."""
    return rows[
        np.linspace(0, len(rows) - 1, min(count, len(rows))).round().astype(int)
    ]


def get_select(request: Request) -> Select:
    """Return what picks the components at which the reader gets a statistic."""
    return keep_all if request in MOMENTS else thin


@dataclass(frozen=True, eq=False)
class Row:
    """A statistic of one component."""

    request: Request
    output: str
    component: int
    value: float
    lower: float
    upper: float
    standard_error: float
    bias: float
    answer: Answer

    position: int
    """Where it is in the arrays of its answer."""

    @property
    def figures(self) -> tuple[float, float, float]:
        """The value and its bounds."""
        return self.value, self.lower, self.upper

    @property
    def about(self) -> tuple[Request, str, int]:
        """The statistic, the output and the component."""
        return self.request, self.output, self.component


class View:
    """The source of every figure that is shown, so that none can have two values.

    Args:
        answers: The statistics of a result.
        outputs: The outputs to show, in this order; by default, all.
        labels: What to call some variables.
    """

    def __init__(
        self,
        answers: Answers,
        outputs: Sequence[str] = (),
        labels: Mapping[str, str] | None = None,
    ) -> None:
        self.answers, self.report = answers, answers.report
        report, labels = self.report, labels or {}
        self.outputs = list(dict.fromkeys(outputs or report.output_sizes))
        sizes = {**report.output_sizes, **report.run_sizes, **report.input_sizes}
        axes = [name for axis in report.axes.values() for name in axis if name]
        for kind, given, known in (
            ("output", self.outputs, report.output_sizes),
            ("variable", labels, [*sizes, *axes]),
        ):
            for name in given:
                if name not in known:
                    raise ValueError(describe_unknown(kind, name, known))
        texts = {name: str(label) for name, label in labels.items()}
        categories = {} if answers.space is None else answers.space.labels
        self.names = Names(sizes, report.units, report.axes, texts, categories)
        self.tuned: Request = report.statistic, report.statistic_arguments

    @property
    def cost_unit(self) -> str:
        """The name of the level whose run is the unit of cost."""
        return self.report.level_names[0 if self.report.is_open_ended else -1]

    @property
    def lacks_emulator(self) -> str:
        """Why the runs allow no emulator; empty if they do."""
        if self.answers.space is None:
            return "This needs the distribution of the inputs, which these runs came without."
        evidence = self.answers.evidence
        n_runs = sum(len(x) for x, _ in (*evidence.own[-1], *evidence.imported[-1]))
        return f"This needs at least {MIN_RUNS} runs of the reference." * (
            n_runs < MIN_RUNS
        )

    @property
    def uncertain_space(self) -> InputSpace:
        """The inputs that are uncertain, without the design variables."""
        space = self.answers.space
        assert space is not None
        return (
            self.answers.posterior.coordinates.space if self.report.section else space
        )

    @property
    def inputs(self) -> list[str]:
        """The names of the uncertain inputs, less the constants."""
        if self.answers.space is None:
            return list(self.report.input_sizes)
        laws = self.uncertain_space.marginals
        return [
            name
            for name, columns in locate(self.report.input_sizes).items()
            if any(laws[column].get_moments()[1] for column in columns)
        ] or list(self.report.input_sizes)

    def list_requests(self, *others: Request) -> list[Request]:
        """Return the tuned statistic, the first two moments, and others."""
        return [self.tuned, *(one for one in (*MOMENTS, *others) if one != self.tuned)]

    def read(
        self,
        request: Request,
        output: str = "",
        select: Select | None = None,
        level: float = 0.95,
    ) -> dict[str, list[Row]]:
        """Return a statistic of one output, or by default of all that are shown."""
        select, rows = select or get_select(request), {}
        names = dict.fromkeys([SYSTEM, *([output] if output else self.outputs)])
        answers = self.answers.get(*request, select, names)
        for output in (name for name in names if name in answers):
            estimate = answers[output].estimate
            bounds = estimate.compute_confidence_interval(level)
            table = [estimate.value, *bounds, estimate.standard_error, estimate.bias]
            components = select(np.arange(self.names.sizes.get(output, 1))).tolist()
            rows[output] = [
                Row(request, output, components[i], v, lo, up, e, b, answers[output], i)
                for i, (v, lo, up, e, b) in enumerate(np.transpose(table).tolist())
            ]
        return rows

    def pick(self, request: Request) -> list[Row]:
        """Return a statistic of each number, and of each curve where it is least sure."""
        return [
            row
            for output, rows in self.read(request).items()
            for row in (
                [
                    max(
                        rows,
                        key=lambda row: np.nan_to_num(row.upper - row.lower, posinf=-1),
                    )
                ]
                if self.names.is_curve(output)
                else rows
            )
        ]

    @cached_property
    def key_rows(self) -> list[Row]:
        """What the study set out to find; of a design, the constraints come first."""
        if not (listed := self.report.optimum.get("rows")):
            return self.pick(self.tuned) or self.pick(MOMENTS[0])
        # Those that do not clearly hold matter most.
        ranks = {"fails": 0, "in doubt": 1, "holds": 2, "": 3}
        ranked = sorted(listed, key=lambda row: ranks[row["verdict"]])
        return [
            row
            for request, output, index in filter(None, map(get_request, ranked))
            for row in self.read(request).get(output, ())
            if row.component == index
        ] or self.pick(MOMENTS[0])

    @cached_property
    def reach(self) -> dict[str, Estimate]:
        """The share of the runs that get to each point, for the curves that end early."""
        evidence, located = self.answers.evidence, locate(self.report.output_sizes)
        names = [
            name
            for name in self.outputs
            for _, y in (*evidence.own[-1], *evidence.imported[-1])
            if np.isnan(y[:, located[name][-1]]).any()
        ]
        shares = estimate_reach(self.answers) if names else {}
        return {name: shares[name] for name in names}

    def find_component(self, row: Row) -> tuple[str, int, int]:
        """Return the output, index and column behind a row; a system's are its first's."""
        columns = locate(self.report.output_sizes)
        name = row.output
        if row.request[1].get("system"):
            name = next(iter(row.request[1]["thresh"]))
        return name, row.component, int(columns[name][row.component])

    def name_column(self, column: int) -> tuple[str, int]:
        """Return the output and the index of a column."""
        return list_components(self.report.output_sizes)[column]

    def list_warnings(self, rows: Iterable[Row]) -> list[str]:
        """Return the distinct warnings about some statistics."""
        pairs = dict.fromkeys((r.output, x) for r in rows for x in r.answer.warnings)
        return [f'Output "{self.names.label(name)}": {text}' for name, text in pairs]


def list_components(sizes: Mapping[str, int]) -> list[tuple[str, int]]:
    """Return the variable and the index of each column."""
    return [(name, index) for name, size in sizes.items() for index in range(size)]


def to_frame(rows: Sequence[Row]) -> DataFrame:
    """Return statistics as a table of pandas."""

    def describe(row: Row) -> str:
        if "thresh" not in row.request[1]:
            return name_statistic(row.request)
        return Names().describe(*row.about).replace(f" of {row.output} ", " ", 1)

    figures = "value", "standard_error", "lower", "upper", "bias"
    return DataFrame(
        {
            "output": row.output,
            "component": row.component,
            "statistic": row.request[0],
            "description": describe(row),
            **{name: getattr(row, name) for name in figures},
            "is_emulated": row.answer.is_emulated,
        }
        for row in rows
    )
