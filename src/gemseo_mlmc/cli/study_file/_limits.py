"""The table ``[limits]``."""

# pydantic copies the default of a field for each model.
# ruff: noqa: RUF012

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import Field

from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc.cli.study_file._outputs import Outputs
from gemseo_mlmc.cli.study_file._schema import AnyTable, Bounded, Words, within
from gemseo_mlmc.execution._validation import Expected, Schema, String
from gemseo_mlmc.functionals._catalog import SYSTEM

_Risk = Annotated[float, Field(gt=0, lt=1), Expected("a probability between 0 and 1")]


class Statistic(Schema):
    """The keys that name a statistic."""

    statistic: String | None = None
    statistic_arguments: AnyTable = {}


class _Limit(Statistic, Bounded):
    """The limit on one output."""

    risk: _Risk | None = None


class _Shared(Schema):
    """The keys that concern all the limits."""

    risk: _Risk | None = None
    system: String | None = None


@dataclass
class Limits:
    """What the outputs must not pass."""

    thresh: dict[str, float] = field(default_factory=dict)
    greater: dict[str, bool] = field(default_factory=dict)
    system: str | None = None

    risks: dict[str, float] = field(default_factory=dict)
    """The probability that is allowed, for the limits that have one or for their system."""

    constraints: list[dict[str, Any]] = field(default_factory=list)
    """For a design, the arguments of each ``add_constraint``."""

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments of the probability; empty if there is no limit."""
        if not self.thresh:
            return {}
        events = {"thresh": self.thresh, "greater": self.greater}
        return {**events, "system": self.system} if self.system else events

    def add_event(
        self, output: str, threshold: float, greater: bool, risk: float | None
    ) -> None:
        """Add the event that an output passes a threshold, and any bound on its chance."""
        self.thresh[output] = float(threshold)
        self.greater[output] = greater
        if risk:
            self.risks[SYSTEM if self.system else output] = risk
            arguments = {"value": risk, "thresh": threshold, "greater": greater}
            self.constraints.append(
                {"output_name": output, "statistic_name": "probability", **arguments}
            )


def _find_event(
    limit: _Limit, name: str, outputs: Outputs, words: Words
) -> tuple[str, Any, bool]:
    """Return an output, a threshold, and whether a failure is a value above it.

    A curve fails if any of its points does, and a band if either bound is passed. Each of
    these is an event on a derived output, which is added here.
    """
    low = limit.minimum
    high = limit.maximum
    is_curve = name in outputs.axes
    label = words.labels.get(name, name)
    greater = high is not None
    threshold = high if greater else low
    if low is not None and high is not None:
        middle = (low + high) / 2
        threshold = float(f"{high - middle:.12g}")
        suffix = "deviation"
        formula = f"max(abs({name} - {middle!r}))"
        distance = "largest distance" if is_curve else "distance"
        label = f"{distance} of {label} from {middle:.12g}"
    elif is_curve:
        suffix = "max" if greater else "min"
        formula = f"{suffix}({name})"
        label = f"highest {label}" if greater else f"lowest {label}"
    else:
        return name, threshold, greater
    derived = f"{name}_{suffix}"
    while derived in outputs.names:
        derived += "_"
    outputs.derive(derived, formula)
    words.labels[derived] = label
    if name in words.units:
        words.units[derived] = words.units[name]
    return derived, threshold, greater


def _bound_statistic(limit: _Limit, name: str) -> list[dict[str, Any]]:
    """Return a constraint of a design for each bound on a statistic."""
    if limit.risk:
        raise ValueError('Give "risk" or "statistic", not both.')
    return [
        {
            "output_name": name,
            "statistic_name": limit.statistic,
            "value": bound,
            "positive": is_minimum,
            **limit.statistic_arguments,
        }
        for bound, is_minimum in ((limit.minimum, True), (limit.maximum, False))
        if bound is not None
    ]


def _read_shared(values: dict[str, Any], names: list[str], is_design: bool) -> _Shared:
    if bare := [name for name in names if name in values]:
        raise ValueError(
            f"Say which side is allowed, as in {bare[0]} = {{ maximum = ... }}."
        )
    shared = _Shared.model_validate(values)
    if shared.system not in (None, "any", "all"):
        raise ValueError(describe_unknown("system", shared.system, ("any", "all")))
    if shared.system and is_design:
        raise ValueError('A design bounds each limit apart: leave "system" out.')
    return shared


def read_limits(
    values: dict[str, Any], outputs: Outputs, words: Words, is_design: bool
) -> Limits:
    """Return the limits, and add the outputs that they need."""
    names = outputs.names
    tables = {key: value for key, value in values.items() if isinstance(value, dict)}
    others = {key: value for key, value in values.items() if key not in tables}
    shared = _read_shared(others, names, is_design)
    if others and not tables:
        raise ValueError(f"Give a limit, as in {names[0]} = {{ maximum = ... }}.")
    limits = Limits(system=shared.system)
    for name, table in tables.items():
        if name not in names:
            raise ValueError(describe_unknown("output", name, names))
        with within(name):
            limit = _Limit.model_validate(table)
            if not limit.get_given(Bounded):
                raise ValueError('Give "maximum", "minimum" or both.')
            if limit.get_given(Statistic):
                if not is_design:
                    raise ValueError('Only a [design] can bound a "statistic".')
                limits.constraints += _bound_statistic(limit, name)
                continue
            if shared.system and limit.risk:
                raise ValueError(
                    'A system has one "risk": put it on a line of its own.'
                )
            risk = limit.risk or shared.risk
            if is_design and not risk:
                raise ValueError(
                    'A design needs the "risk" that is allowed, or a "statistic".'
                )
            limits.add_event(*_find_event(limit, name, outputs, words), risk)
    return limits
