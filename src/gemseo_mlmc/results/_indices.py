"""The shares of the variance that a result gives: of an input, or of a group of them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._evidence import Evidence
from gemseo_mlmc.emulator._indices import Indices, InputGroup
from gemseo_mlmc.estimation._sobol import find_round_off
from gemseo_mlmc.functionals._curves import get_points, hold
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.results._allowances import Answer
from gemseo_mlmc.results._record import StudyRecord


@dataclass(frozen=True)
class Share:
    """A sensitivity index of a group of inputs."""

    name: str

    groups: Sequence[InputGroup]
    """The columns of each input, with those of the group as one."""

    position: int
    """Which of these the group is."""

    is_aggregated: bool
    """Whether an output has one index, in which its components count by their variance."""

    axes: Mapping[str, Array]

    @staticmethod
    def create(record: StudyRecord, name: str, arguments: Mapping[str, Any]) -> Share:
        """Return the index that a user asks for, with ``other`` and maybe ``aggregate``."""
        if set(arguments) - {"aggregate"} != {"other"}:
            msg = (
                f'The statistic "{name}" takes the argument other, the name of an input or a '
                "list of them, and aggregate=True for one index of a whole curve."
            )
            raise ValueError(msg)
        groups = {k: tuple(c.tolist()) for k, c in locate(record.input_sizes).items()}
        other = arguments["other"]
        names = (
            list(other) if isinstance(other, (list, tuple, set)) and other else [other]
        )
        for one in names:
            if not isinstance(one, str) or one not in groups:
                raise ValueError(describe_unknown("input", one, groups))
        first, *others = (one for one in groups if one in names)
        for one in others:
            groups[first] += groups.pop(one)
        is_aggregated = bool(arguments.get("aggregate"))
        position = list(groups).index(first)
        return Share(
            name,
            list(groups.values()),
            position,
            is_aggregated,
            get_points(record.axes),
        )

    def estimate(
        self,
        indices: Indices,
        evidence: Evidence,
        output: str,
        select: Callable[[Array], Array],
    ) -> Answer:
        """Estimate the index of an output, at selected components."""
        rows = locate(evidence.output_sizes)[output]
        components = rows if self.is_aggregated else select(rows)
        weights = np.ones(len(rows)) if self.is_aggregated else None
        if self.is_aggregated and output in self.axes:
            # The trapezoidal rule.
            weights = np.convolve(np.diff(self.axes[output]), [0.5, 0.5])
        if self.name == "shapley_effect":
            estimate = indices.estimate_shapley(
                self.groups, self.position, components, weights
            )
        elif indices.has_copula:
            msg = (
                "Sobol' indices need independent inputs, and this space has a copula: "
                'ask for "shapley_effect", which holds for dependent ones.'
            )
            raise ValueError(msg)
        else:
            kind = self.name.split("_")[0]
            estimate = indices.estimate(
                kind, self.groups[self.position], components, weights
            )
        runs = evidence.stack(-1, rows)[1]
        warnings = []
        if find_round_off(hold(runs)).all():
            warnings.append(
                "It is constant up to round-off in the runs of the reference: "
                "its indices mean nothing."
            )
        if np.isnan(runs[:, components - rows[0]]).any():
            warnings.append(
                "Some of its curves end early, and its indices take them to go on in "
                "step with the others."
            )
        if any(map(len, evidence.failed[-1])):
            warnings.append(
                "Its indices take the emulator's word for the points where runs fail."
            )
        return Answer(estimate, warnings, is_emulated=True)
