"""The table ``[limits]``."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc.cli.study_file._inputs import Words
from gemseo_mlmc.cli.study_file._laws import read_bounds
from gemseo_mlmc.cli.study_file._outputs import Outputs
from gemseo_mlmc.cli.study_file._section import CHANCE, TABLE, TEXT, Section
from gemseo_mlmc.functionals._catalog import SYSTEM

STATISTIC = {"statistic": TEXT, "statistic_arguments": TABLE}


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
        system = {"system": self.system} if self.system else {}
        events = {"thresh": self.thresh, "greater": self.greater, **system}
        return events if self.thresh else {}


def _find_event(
    entry: Section, name: str, outputs: Outputs, words: Words
) -> tuple[str, float, bool]:
    """Return an output, a threshold, and whether to fail is to be above it.

    A curve fails if it does anywhere, and a band if it does on either side: each needs an
    output of its own.
    """
    low, high = read_bounds(entry)
    is_curve, label = name in outputs.axes, words.labels.get(name, name)
    if low is not None and high is not None:
        middle = (low + high) / 2
        suffix, formula = "deviation", f"max(abs({name} - {middle!r}))"
        label = f"{'largest ' * is_curve}distance of {label} from {middle:.12g}"
        event = float(f"{high - middle:.12g}"), True
    else:
        event = (low, False) if high is None else (high, True)
        if not is_curve:
            return name, *event
        suffix = "max" if event[1] else "min"
        formula, label = (
            f"{suffix}({name})",
            f"{'highest' if event[1] else 'lowest'} {label}",
        )
    new = f"{name}_{suffix}"
    while new in outputs.names:
        new += "_"
    outputs.derive(entry, new, formula)
    words.labels[new] = label
    if name in words.units:
        words.units[new] = words.units[name]
    return new, *event


def _bound_statistic(entry: Section, name: str) -> list[dict[str, Any]]:
    entry.allow("minimum", "maximum", *STATISTIC)
    return [
        {
            "output_name": name,
            "statistic_name": entry.get("statistic", TEXT),
            "value": bound,
            "positive": is_minimum,
            **entry.get("statistic_arguments", TABLE, {}),
        }
        for bound, is_minimum in zip(read_bounds(entry), (True, False))
        if bound is not None
    ]


def read_limits(
    section: Section, outputs: Outputs, words: Words, is_design: bool
) -> Limits:
    """Return the limits, and add the outputs that they need."""
    limits, names = Limits(), outputs.names
    shared = {k: v for k, v in section.values.items() if not TABLE.test(v)}
    for name in shared.keys() & set(names):
        section.fail(f"Say which side is allowed, as in {name} = {{ maximum = ... }}.")
    common = section.wrap(shared, section.place)
    common.allow("risk", "system", *names)
    risk, limits.system = common.get("risk", CHANCE), common.get("system", TEXT)
    if limits.system not in (None, "any", "all"):
        section.fail(describe_unknown("system", limits.system, ("any", "all")))
    if limits.system and is_design:
        section.fail('A design bounds each limit apart: leave "system" out.')
    for name in (name for name in section if name not in shared):
        if name not in names:
            section.fail(describe_unknown("output", name, names))
        entry = section.open(name)
        entry.allow("minimum", "maximum", "risk", *STATISTIC)
        if read_bounds(entry) == (None, None):
            entry.fail('Give "maximum", "minimum" or both.')
        if entry.pick(**STATISTIC):
            if not is_design:
                entry.fail('Only a [design] can bound a "statistic".')
            limits.constraints += _bound_statistic(entry, name)
            continue
        if limits.system and "risk" in entry:
            entry.fail('A system has one "risk": put it on a line of its own.')
        output, thresh, greater = _find_event(entry, name, outputs, words)
        limits.thresh[output], limits.greater[output] = float(thresh), greater
        if own := entry.get("risk", CHANCE, risk):
            limits.risks[SYSTEM if limits.system else output] = own
            arguments = {"value": own, "thresh": thresh, "greater": greater}
            limits.constraints.append(
                {"output_name": output, "statistic_name": "probability", **arguments}
            )
        elif is_design:
            entry.fail('A design needs the "risk" that is allowed, or a "statistic".')
    if shared and not (limits.thresh or limits.constraints):
        section.fail(f"Give a limit, as in {names[0]} = {{ maximum = ... }}.")
    return limits
