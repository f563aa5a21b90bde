"""Variables, statistics and verdicts in words, from plain data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gemseo_mlmc.functionals._catalog import Query
from gemseo_mlmc.functionals._optimum import MAX_FAILURE_SHARE, Finding, Optimum
from gemseo_mlmc.results.report._document import Block, Callout, Headline
from gemseo_mlmc.results.report._numbers import (
    format_answer,
    format_count,
    format_rough,
)

MAX_COMPONENTS = 50
"""A vector that has no axis is listed whole; a longer one is drawn along its components."""

_MAX_DESIGN_VALUES = 12
_RANKS = {"fails": 0, "in doubt": 1, "holds": 2}
_PURE_NUMBERS = "probability", "variation_coefficient", "covariance", "index", "effect"


def capitalize(text: str) -> str:
    """Return a text as the start of a sentence."""
    return text[:1].upper() + text[1:]


@dataclass(frozen=True)
class Names:
    """What the reader calls the variables and their values."""

    sizes: Mapping[str, int] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)

    axes: Mapping[str, Mapping[str, Sequence[float]]] = field(default_factory=dict)
    """By output, the points of its axis under the axis's name, which may be empty."""

    labels: Mapping[str, str] = field(default_factory=dict)
    categories: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def is_curve(self, name: str) -> bool:
        """Tell whether an output is shown along an axis."""
        return name in self.axes or self.sizes.get(name, 1) > MAX_COMPONENTS

    def get_axis(self, name: str) -> tuple[str, Sequence[float]]:
        """Return the name of a curve's axis, and its points."""
        default = {"component": range(self.sizes[name])}
        ((axis, points),) = self.axes.get(name, default).items()
        return axis, points

    def locate(self, name: str, index: int) -> str:
        """Return where a component of a curve is, as "at 120 s"."""
        axis, points = self.get_axis(name)
        label = "" if axis in self.units else self.label(axis)
        value = self.write(axis, points[index], 4) if name in self.axes else index
        return f"at {label} {value}" if label else f"at {value}"

    def label(self, name: str, index: int | None = None) -> str:
        """Return the name of a variable, or of one of its components."""
        label = self.labels.get(name, name)
        if index is None or self.sizes.get(name, 1) == 1:
            return label
        if name in self.axes:
            return f"{label} {self.locate(name, index)}"
        return f"{label}[{index}]"

    def title(self, name: str, index: int | None = None) -> str:
        """Return a label with its unit."""
        unit = self.units.get(name, "")
        return self.label(name, index) + (f" ({unit})" if unit else "")

    def write(self, name: str, value: float, n_digits: int = 10) -> str:
        """Return a value with its unit, or the label of a category."""
        if name in self.categories:
            return str(self.categories[name][round(value)])
        return format_rough(value, self.units.get(name, ""), n_digits)

    def get_unit(self, query: Query, output: str) -> str:
        """Return the unit of a statistic."""
        name = query[0]
        unit = self.units.get(output, "")
        if name.endswith(_PURE_NUMBERS) or not unit:
            return ""
        if name not in ("variance", "moment"):
            return unit
        return f"{unit if unit.isalpha() else f'({unit})'}^{query[1].get('order', 2)}"

    def describe_event(
        self,
        query: Query,
        output: str,
        index: int | None,
        verbs: Sequence[str] = ("falls to", "reaches"),
    ) -> str:
        """Return what a probability is that of; a system's is that of all its limits."""
        name, arguments = query
        greater = arguments.get("greater", True)
        system = arguments.get("system")
        parts = []
        index = None if system or name != "probability" else index
        for key in arguments["thresh"] if system else [output]:
            values = np.ravel(arguments["thresh"][key])
            is_upper = greater[key] if isinstance(greater, Mapping) else greater
            limit = self.write(key, values[min(index or 0, len(values) - 1)])
            if index is None and np.ptp(values):
                limit = "its limits"
            if (system or name != "probability") and self.sizes.get(key, 1) > 1:
                limit += " somewhere" if system == "any" else " everywhere"
            parts.append(f"{self.label(key, index)} {verbs[bool(is_upper)]} {limit}")
        return (" or " if system == "any" else " and ").join(parts)

    def describe(self, query: Query, output: str, index: int | None = 0) -> str:
        """Return a statistic of an output, or of one of its components."""
        if "thresh" not in query[1]:
            return f"{name_statistic(query)} of {self.label(output, index)}"
        event = self.describe_event(query, output, index, ("<=", ">="))
        return f"{query[0].replace('_', ' ')} of {event}"

    def describe_in_words(self, query: Query, output: str, index: int | None) -> str:
        """Return a statistic as the subject of a sentence, with no symbol."""
        if "thresh" in query[1]:
            return f"the probability that {self.describe_event(query, output, index)}"
        return f"the {self.describe(query, output, index)}"


def name_statistic(query: Query) -> str:
    """Return a statistic that is not a probability, with its arguments."""
    words = query[0].replace("_", " ")
    arguments = dict(query[1])
    if "prob" in arguments:
        words = f"{100 * arguments.pop('prob'):.12g}% {words}"
    if "std_factor" in arguments:
        factor = arguments.pop("std_factor")
        words += f" (mean {'-' if factor < 0 else '+'} {abs(factor):g} deviations)"
    details = ", ".join(f"{key}={value}" for key, value in arguments.items())
    return f"{words} ({details})" if details else words


def name_history(names: Names, settings: Mapping[str, Any]) -> tuple[str, str]:
    """Return what a study estimates after each batch, and its unit, from its settings."""
    if settings.get("formulation"):
        return "Objective", ""
    query = settings.get("statistic", "mean"), settings.get("statistic_arguments", {})
    name = next(k for k in names.sizes if k in query[1].get("thresh", names.sizes))
    if settings.get("n_rows", 1) > 1:
        return f"One Sobol' index of {names.label(name, 0)}", ""
    return capitalize(names.describe(query, name)), names.get_unit(query, name)


def format_odds(probability: float) -> str:
    """Return a probability as people say it."""
    if 0 < probability < 0.1:
        return f"1 case in {format_count(1 / probability)}"
    is_near_one = 0.99 < probability < 1
    return "over 99% of cases" if is_near_one else f"{probability:.0%} of cases"


def _state_finding(names: Names, row: Finding) -> Block:
    """Return the objective of an optimum, or the verdict on one of its constraints."""
    subject = f'"{row.label}"'
    unit = ""
    bound = "has the limit"
    if row.output:
        subject = names.describe_in_words(*row.about)
        unit = names.get_unit(*row.about[:2])
        if not row.label.startswith(f"{row.output}_{row.statistic}"):
            subject += f' ("{row.label}")'
        if names.is_curve(row.output):
            subject += " (the worst point of the curve)"
        bound = "must be"
        if not row.is_equality:
            bound += " at most" if row.sign > 0 else " at least"
    answer = format_answer(row.value, row.lower, row.upper, unit)
    if row.limit is None:
        return Headline(f"{capitalize(subject.removeprefix('the '))}: {answer}.")
    limit = format_rough(row.limit, unit, 10)
    return Callout(
        row.verdict, f"{subject} {bound} {limit}. It is {answer}. {row.advice}".strip()
    )


def list_worst(names: Names, optimum: Optimum) -> list[Finding]:
    """Return the constraints of an optimum, the worst first; a curve has its worst point."""
    worst: dict[str, Finding] = {}
    rows = optimum.rows[1:]
    for row in sorted(rows, key=lambda row: (_RANKS[row.verdict], -(row.gap or 0))):
        is_curve = names.is_curve(row.output)
        worst.setdefault(row.label.rpartition("[")[0] if is_curve else row.label, row)
    # The gaps of two outputs are not comparable.
    kept = [row for row in rows if row in worst.values()]
    return sorted(kept, key=lambda row: _RANKS[row.verdict])


def describe_optimum(names: Names, optimum: Optimum | None) -> list[Block]:
    """Return the design that an optimisation found, its objective and its verdicts."""
    if optimum is None:
        return []
    variables = []
    for name, values in optimum.design.items():
        texts = [f"{value:.6g}" for value in values[:_MAX_DESIGN_VALUES]]
        if len(values) > len(texts):
            texts.append("...")
        text = texts[0] if len(values) == 1 else f"[{', '.join(texts)}]"
        variables.append(
            f"{names.label(name)} = {text} {names.units.get(name, '')}".strip()
        )
    # The optimum's own message has the constraints by their labels, not in words.
    rows = list_worst(names, optimum)
    message = optimum.message
    if optimum.is_within and any(row.verdict == "in doubt" for row in rows):
        message = "Every estimate is within its limit, but not every interval."
    elif not optimum.is_within and optimum.failure_share <= MAX_FAILURE_SHARE:
        message = "No feasible design was found: this is the best one."
    return [
        Headline(f"Design found: {', '.join(variables)}."),
        *(_state_finding(names, row) for row in (optimum.rows[0], *rows)),
        message,
    ]
