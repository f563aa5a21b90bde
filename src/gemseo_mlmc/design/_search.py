"""The best design for an emulator, by a GEMSEO optimiser on local approximations."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtri

from gemseo_mlmc._gemseo._optimization import optimize
from gemseo_mlmc._typing import Array
from gemseo_mlmc.design._constraints import DesignConstraint
from gemseo_mlmc.design._measures import (
    LocalApproximation,
    Measure,
    create_approximation,
)
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._gate import Gate
from gemseo_mlmc.emulator._posterior import Posterior
from gemseo_mlmc.emulator._section import Wiring, fix_design
from gemseo_mlmc.functionals._layout import Layout
from gemseo_mlmc.inputs._space import InputSpace

_STEP = 1e-4
"""The step of the central differences on the emulator, over the range of a variable."""

_CRASH_PENALTY = 50.0
"""The weight of the quadratic penalty on designs at which runs are predicted to fail.

The margin of success is the emulator's latent variable, which is negative where runs fail.
The penalty is in standard deviations of the objective's output.
"""

_LEAST_MARGIN = 0.03
"""The margin of success must exceed its own standard error by this much."""


@dataclass(frozen=True)
class Formulation:
    """A problem of design under uncertainty."""

    design_space: Any
    uncertain: InputSpace
    wiring: Wiring

    measures: Sequence[Measure]
    """The objective, then the constraints."""

    algo_name: str
    algo_settings: Mapping[str, Any]

    constraints: Sequence[DesignConstraint] = ()
    """Constraints on the design alone, which follow the measures in a table of values."""

    def list_kinds(self, measures: Sequence[Measure]) -> list[str]:
        """Return "eq" or "ineq" for the constraints among measures, then for the others."""
        kinds = ["eq" if measure.is_equality else "ineq" for measure in measures[1:]]
        return kinds + [one.kind for one in self.constraints for _ in one.labels]

    def append_constraints(self, values: Array, designs: Array) -> Array:
        """Return the values of measures, then those of the other constraints."""
        return np.hstack([values, *(one.compute(designs) for one in self.constraints)])

    def differentiate(self, compute: Callable[[Array], Array], design: Array) -> Array:
        """Return the Jacobian of a function of rows of designs, by central differences."""
        steps = np.diag(_STEP * np.maximum(np.ptp(self.bounds, axis=0), 1e-12))
        ahead, behind = np.split(
            compute(np.vstack([design + steps, design - steps])), 2
        )
        return (ahead - behind).T / (2 * np.diag(steps))

    @property
    def bounds(self) -> Array:
        """The lower and upper bounds of the design."""
        space = self.design_space
        return np.array([space.get_lower_bounds(), space.get_upper_bounds()], float)

    @property
    def start(self) -> Array:
        """The first design."""
        if self.design_space.has_current_value:
            # A bound may have been moved past the current value.
            return np.real(self.design_space.get_current_value()).clip(*self.bounds)
        return self.design_space.round_vect(self.bounds.mean(0))


class LocalProblem:
    """The problem on a posterior, exact at one design and smooth around it.

    Args:
        formulation: The problem.
        measures: Its statistics, one a component, with bounds in the outputs' units.
        posterior: The posterior over the design and the uncertain variables.
        layout: The sizes of the uncertain variables and of the outputs.
        design: The design.
    """

    def __init__(
        self,
        formulation: Formulation,
        measures: Sequence[Measure],
        posterior: Posterior,
        layout: Layout,
        design: Array,
    ) -> None:
        self._formulation = formulation
        self.measures = measures
        self._posterior = posterior
        self.design = design
        self.section = fix_design(
            posterior, formulation.uncertain, formulation.wiring, design
        )
        self.approximations: list[LocalApproximation] = [
            create_approximation(m, self.section, layout) for m in measures
        ]
        self.offsets = np.zeros(len(measures))
        """The accurate value of each statistic minus its approximation, once it is read."""
        self.reserves = np.zeros(len(measures))
        """The safety margin on each constraint, in the unit of its output."""
        components = [one.component for one in self.approximations]
        deviations = posterior.reference.outputs[:, components].std(0)
        self.scales = np.where(deviations > 0, deviations, 1.0)

    def compute(self, designs: Array) -> Array:
        """Return the statistics, one row a design."""
        # The moments of all the outputs share their points, and so one prediction.
        groups: dict[bytes, list[int]] = {}
        for column, approximation in enumerate(self.approximations):
            groups.setdefault(approximation.values.tobytes(), []).append(column)
        table = np.empty((len(designs), len(self.approximations)))
        for columns in groups.values():
            own = [self.approximations[column] for column in columns]
            components = np.array([one.component for one in own])
            outputs = self._posterior.predict(self._locate(designs, own[0]), components)
            for column, one, values in zip(columns, own, outputs):
                table[:, column] = one.reduce(values.reshape(len(designs), -1))
        return table + self.offsets

    def standardize(self, values: Array) -> Array:
        """Return the objective as it is, and constraints that hold where they are negative."""
        limits, signs = np.transpose([[m.limit or 0.0, m.sign] for m in self.measures])
        return np.column_stack([values[:, 0], (signs * (values - limits))[:, 1:]])

    def _scale(self, designs: Array) -> Array:
        """Return the functions that the optimiser sees, all of about unit size."""
        values = self.standardize(self.compute(designs))
        objective = self.measures[0]
        if objective.statistic == "probability":
            values[:, 0] = self.scales[0] * ndtri(values[:, 0].clip(1e-300, 1 - 1e-16))
        elif objective.statistic == "variance":
            values[:, 0] = np.sqrt(values[:, 0].clip(0))
        elif objective.statistic == "variation_coefficient":
            values[:, 0] *= self.scales[0]
        values[:, 0] *= objective.sign
        values = (values + self.reserves) / self.scales
        values[:, 0] += self._penalize_crashes(designs)
        return self._formulation.append_constraints(values, designs)

    def describe_history(self, designs: Array) -> list[Any]:
        """Return designs, the problem's functions at each, and their Jacobians, as lists."""
        formulation = self._formulation

        def compute(rows: Array) -> Array:
            return formulation.append_constraints(
                self.standardize(self.compute(rows)), rows
            )

        jacobians = [formulation.differentiate(compute, x).tolist() for x in designs]
        return [designs.tolist(), compute(designs).tolist(), jacobians]

    def _locate(self, designs: Array, approximation: LocalApproximation) -> Sites:
        """Return the uncertain points of an approximation, repeated at each design."""
        values = approximation.values
        inputs = self._formulation.wiring(
            np.repeat(designs, len(values), 0), np.tile(values, (len(designs), 1))
        )
        return self._posterior.coordinates.locate(inputs)

    def _compute_margins(self, survival: Gate, designs: Array) -> Array:
        """Return the mean margin by which the runs of each design succeed."""
        sites = self._locate(designs, self.approximations[0])
        return survival.predict(sites).reshape(len(designs), -1).mean(1)

    @cached_property
    def _least_margin(self) -> float:
        """The margin of success to require; lower if no design of the first runs has it."""
        survival = self._posterior.survival
        assert survival is not None
        designs = survival.top.sites.values[:16, : len(self.design)]
        sites = self._locate(self.design[None], self.approximations[0])
        variances = survival.compute_variances(sites).sum(0)
        safe = _LEAST_MARGIN + np.median(variances) ** 0.5
        return min(safe, self._compute_margins(survival, designs).max() - 0.5)

    def _penalize_crashes(self, designs: Array) -> Array | float:
        """Return the penalty on each design whose margin of success is below the least one."""
        survival = self._posterior.survival
        if survival is None:
            return 0.0
        gaps = self._least_margin - self._compute_margins(survival, designs)
        return _CRASH_PENALTY * np.maximum(gaps, 0) ** 2

    def solve(self, starts: Sequence[Array], bounds: Array) -> list[Array]:
        """Return the iterates of the best search within some bounds, its optimum last."""
        formulation = self._formulation

        @lru_cache(1)
        def compute(*design: float) -> Array:
            return self._scale(np.array([design]))[0]

        @lru_cache(1)
        def differentiate(*design: float) -> Array:
            return formulation.differentiate(self._scale, np.array(design))

        kinds = formulation.list_kinds(self.measures)
        searches = [
            optimize(
                formulation.design_space,
                start,
                bounds,
                kinds,
                lambda index, design: compute(*design.real)[index],
                lambda index, design: differentiate(*design.real)[index],
                formulation.algo_name,
                formulation.algo_settings,
            )
            for start in starts
        ]

        def rank(iterates: list[Array]) -> float:
            objective, *gaps = compute(*iterates[-1])
            return objective + 1e3 * sum(
                abs(g) if k == "eq" else max(g, 0) for g, k in zip(gaps, kinds)
            )

        return min(searches, key=rank)
