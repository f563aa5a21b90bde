"""What an optimisation found, as a store keeps it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from gemseo_mlmc._records import restore_record
from gemseo_mlmc.functionals._catalog import Query

MAX_FAILURE_SHARE = 0.5
"""A design at which more runs fail is not feasible."""

Verdict = Literal["", "holds", "fails", "in doubt"]
"""Whether a constraint is met over its whole interval; an objective has no verdict."""


@dataclass(frozen=True)
class Finding:
    """The objective or a constraint at the optimum, with its 95% interval."""

    role: Literal["objective", "constraint"]
    label: str
    value: float
    lower: float
    upper: float
    limit: float | None
    verdict: Verdict = ""

    advice: str = ""
    """What would settle a verdict that is in doubt."""

    gap: float | None = None
    """How far the value is past its limit."""

    is_within: bool = True
    """Whether the value meets the constraint, whatever its interval."""

    may_fail: bool = False
    """Whether its interval reaches the unsafe side of the limit."""

    output: str = ""
    """The output of a statistic; empty for a function of the design, or from release 0.3.0."""

    statistic: str = ""
    arguments: Mapping[str, Any] = field(default_factory=dict)
    index: int = 0

    sign: float = 1.0
    """-1 if the statistic is maximised, or must be above its limit."""

    is_equality: bool = False

    @property
    def about(self) -> tuple[Query, str, int]:
        """The statistic, the output and the component."""
        return (self.statistic, self.arguments), self.output, self.index


def meets_constraints(rows: Sequence[Finding], failure_share: float) -> bool:
    """Tell whether the estimates at a design meet every constraint, whatever their intervals."""
    return all(row.is_within for row in rows) and failure_share <= MAX_FAILURE_SHARE


@dataclass(frozen=True)
class Optimum:
    """A design, with its objective and the verdict on each constraint."""

    design: Mapping[str, list[float]]

    rows: Sequence[Finding]
    """The objective, then the constraints."""

    message: str
    is_feasible: bool = True

    failure_share: float = 0.0
    """The probability that a run of the reference fails at this design."""

    method: str = ""

    history: Sequence[Any] = ()
    """The designs that the search tried, the functions at each, and their Jacobians."""

    @property
    def is_within(self) -> bool:
        """Whether the estimates meet every constraint; :attr:`is_feasible` asks it of intervals."""
        return meets_constraints(self.rows, self.failure_share)

    @staticmethod
    def restore(entries: Mapping[str, Any] | None) -> Optimum | None:
        """Return the optimum that a store has, if it has one."""
        if not entries:
            return None
        rows = [restore_record(Finding, row) for row in entries["rows"]]
        return restore_record(Optimum, {**entries, "rows": rows})
