"""A result as its reader sees it: some outputs, their names, and their statistics as rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pandas import DataFrame

from gemseo_mlmc._messages import describe_unknown, quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._level import MIN_RUNS
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.functionals._catalog import SYSTEM, Query
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.results._allowances import Answer
from gemseo_mlmc.results._answers import Answers, Select, keep_all
from gemseo_mlmc.results._reach import estimate_reach
from gemseo_mlmc.results.report._wording import Names, list_worst, name_statistic

MOMENTS: list[Query] = [("mean", {}), ("standard_deviation", {})]
QUANTILES: list[Query] = [("quantile", {"prob": p}) for p in (0.05, 0.5, 0.95)]

_JITTER = 1e-4
"""An output is constant if its standard deviation is below this share of the runs' range.

So small a deviation is the emulator's numerical noise.
"""

_MAX_POINTS = 200
"""The number of points of a curve at which a statistic is read, unless it is a moment."""


def thin(rows: Array, count: int = _MAX_POINTS) -> Array:
    """Select evenly spaced components, with the first and the last."""
    return rows[
        np.linspace(0, len(rows) - 1, min(count, len(rows))).round().astype(int)
    ]


@dataclass(frozen=True, eq=False)
class Row:
    """A statistic of one component."""

    query: Query
    output: str
    component: int
    answer: Answer

    select: Select
    """The function that selected the components of ``answer``."""

    position: int
    """The index of this component in ``answer``."""

    value: float
    lower: float
    upper: float
    standard_error: float
    bias: float

    @property
    def figures(self) -> tuple[float, float, float]:
        """The value and its bounds."""
        return self.value, self.lower, self.upper

    @property
    def about(self) -> tuple[Query, str, int]:
        """The statistic, the output and the component."""
        return self.query, self.output, self.component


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
        self.answers = answers
        self.record = record = answers.record
        labels = labels or {}
        self.outputs = list(dict.fromkeys(outputs or record.output_sizes))
        sizes = {**record.output_sizes, **record.run_sizes, **record.input_sizes}
        axes = [name for axis in record.axes.values() for name in axis if name]
        for kind, given, known in (
            ("output", self.outputs, record.output_sizes),
            ("variable", labels, [*sizes, *axes]),
        ):
            for name in given:
                if name not in known:
                    raise ValueError(describe_unknown(kind, name, known))
        texts = {name: str(label) for name, label in labels.items()}
        categories = {} if answers.space is None else answers.space.labels
        self.names = Names(sizes, record.units, record.axes, texts, categories)
        self.tuned: Query = record.tuned

    @property
    def cost_unit(self) -> str:
        """The name of the level whose run is the unit of cost."""
        return self.record.level_names[0 if self.record.is_open_ended else -1]

    @property
    def lacks_emulator(self) -> str:
        """Why the runs allow no emulator; empty if they do."""
        if self.answers.space is None:
            return "This needs the distribution of the inputs, which these runs came without."
        if self.answers.evidence.count_runs() < MIN_RUNS:
            return f"This needs at least {MIN_RUNS} runs of the reference."
        return ""

    @property
    def uncertain_space(self) -> InputSpace:
        """The inputs that are uncertain, without the design variables."""
        space = self.answers.space
        assert space is not None
        return (
            self.answers.posterior.coordinates.space if self.record.section else space
        )

    @property
    def inputs(self) -> list[str]:
        """The names of the uncertain inputs, less the constants."""
        if self.answers.space is None:
            return list(self.record.input_sizes)
        laws = self.uncertain_space.marginals
        return [
            name
            for name, columns in locate(self.record.input_sizes).items()
            if any(laws[column].get_moments()[1] for column in columns)
        ] or list(self.record.input_sizes)

    def list_queries(self, *others: Query) -> list[Query]:
        """Return the tuned statistic, the first two moments, and others."""
        return [self.tuned, *(one for one in (*MOMENTS, *others) if one != self.tuned)]

    def read(
        self,
        query: Query,
        output: str = "",
        select: Select | None = None,
        level: float = 0.95,
    ) -> dict[str, list[Row]]:
        """Return a statistic of one output, or by default of all that are shown."""
        select = select or (keep_all if query in MOMENTS else thin)
        rows = {}
        names = dict.fromkeys([SYSTEM, *([output] if output else self.outputs)])
        answers = self.answers.get(*query, select, names)
        for output in (name for name in names if name in answers):
            answer = answers[output]
            estimate = answer.estimate
            bounds = estimate.compute_confidence_interval(level)
            table = [estimate.value, *bounds, estimate.standard_error, estimate.bias]
            components = select(np.arange(self.names.sizes.get(output, 1))).tolist()
            rows[output] = [
                Row(query, output, components[i], answer, select, i, *figures)
                for i, figures in enumerate(np.transpose(table).tolist())
            ]
        # The verdicts of a design were given on these figures, even if long ago.
        optimum = self.record.optimum
        findings = optimum.rows if optimum and level == 0.95 else ()
        for told in findings:
            for i, row in enumerate(own := rows.get(told.output, [])):
                if row.about == told.about:
                    own[i] = replace(
                        row, value=told.value, lower=told.lower, upper=told.upper
                    )
        return rows

    def is_constant(self, output: str, index: int) -> bool:
        """Tell whether a number is the same for all uncertain inputs, as a mass may be."""
        if self.names.is_curve(output) or self.lacks_emulator:
            return False
        column = locate(self.record.output_sizes)[output][index]
        extent = np.ptp(self.answers.posterior.reference.outputs[:, column])
        return bool(
            self.read(MOMENTS[1], output)[output][index].value <= _JITTER * extent
        )

    def read_one(self, query: Query, output: str, component: int) -> Row:
        """Return a statistic of one component, read apart from the others."""
        return self.read(query, output, lambda rows: rows[[component]])[output][0]

    def pick(self, query: Query) -> list[Row]:
        """Return a statistic of each number, and of each curve where it is least sure."""
        picked = []
        for output, rows in self.read(query).items():
            widths = np.nan_to_num([row.upper - row.lower for row in rows], posinf=-1)
            picked += [rows[widths.argmax()]] if self.names.is_curve(output) else rows
        return picked

    @cached_property
    def key_rows(self) -> list[Row]:
        """What the study set out to find; of a design, the constraints come first."""
        if not (optimum := self.record.optimum):
            return self.pick(self.tuned) or self.pick(MOMENTS[0])
        listed = *list_worst(self.names, optimum), optimum.rows[0]
        return [
            self.read_one(*row.about) for row in listed if row.output in self.outputs
        ] or sorted(
            self.pick(MOMENTS[0]), key=lambda row: self.is_constant(*row.about[1:])
        )

    @cached_property
    def reach(self) -> dict[str, Estimate]:
        """The share of the runs that get to each point, for the curves that end early."""
        located = locate(self.record.output_sizes)
        names = [
            name
            for name in self.outputs
            for _, y in self.answers.evidence.list_blocks()
            if np.isnan(y[:, located[name][-1]]).any()
        ]
        shares = estimate_reach(self.answers) if names else {}
        return {name: shares[name] for name in names}

    def find_component(self, row: Row) -> tuple[str, int, int]:
        """Return the output, the index and the column of a row.

        A system of limits is represented by its first output, and a joint event on a curve
        by the point of largest standard deviation.
        """
        (name, arguments), output, index = row.about
        if arguments.get("system") or name == "joint_probability":
            output = next(iter(arguments["thresh"])) if output == SYSTEM else output
            if self.names.is_curve(output):
                spreads = self.read(MOMENTS[1], output)[output]
                index = int(np.nanargmax([one.value for one in spreads]))
        return output, index, int(locate(self.record.output_sizes)[output][index])

    def name_column(self, column: int) -> tuple[str, int]:
        """Return the output and the index of a column."""
        return list_components(self.record.output_sizes)[column]

    def list_warnings(self, rows: Iterable[Row]) -> list[str]:
        """Return the distinct warnings about some statistics."""
        outputs: dict[str, dict[str, None]] = {}
        for row in rows:
            for text in row.answer.warnings:
                outputs.setdefault(text, {})[self.names.label(row.output)] = None
        return [
            f"{'Outputs' if len(names) > 1 else 'Output'} {quote(names)}: {text}"
            for text, names in outputs.items()
        ]


def list_components(sizes: Mapping[str, int]) -> list[tuple[str, int]]:
    """Return the variable and the index of each column."""
    return [(name, index) for name, size in sizes.items() for index in range(size)]


def to_frame(rows: Sequence[Row]) -> DataFrame:
    """Return statistics as a table of pandas."""

    def describe(row: Row) -> str:
        if "thresh" not in row.query[1]:
            return name_statistic(row.query)
        return Names().describe(*row.about).replace(f" of {row.output} ", " ", 1)

    figures = "value", "standard_error", "lower", "upper", "bias"
    return DataFrame(
        {
            "output": row.output,
            "component": row.component,
            "statistic": row.query[0],
            "description": describe(row),
            **{name: getattr(row, name) for name in figures},
            "is_emulated": row.answer.is_emulated,
        }
        for row in rows
    )
