"""The goal of an optimisation: runs all over the designs, then where they decide the optimum."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from gemseo_mlmc._typing import Array
from gemseo_mlmc.acquisition._acquisition import N_CANDIDATES
from gemseo_mlmc.acquisition._sensitivity import Sensitivity
from gemseo_mlmc.design._measures import Measure
from gemseo_mlmc.design._search import Formulation, LocalProblem
from gemseo_mlmc.design._verdicts import judge_measure, state_feasibility
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._link import compute_rms
from gemseo_mlmc.emulator._reader import Reader
from gemseo_mlmc.emulator._section import DesignSection, fix_design
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.functionals._layout import Layout, locate
from gemseo_mlmc.functionals._optimum import Finding, Optimum, meets_constraints
from gemseo_mlmc.inputs._laws import describe_space
from gemseo_mlmc.inputs._random import create_generator, draw_net
from gemseo_mlmc.results._sources import EmulatorSource
from gemseo_mlmc.samplers._context import Context
from gemseo_mlmc.samplers._goal import Aim, Goal, request_points
from gemseo_mlmc.samplers._sampler import Conclusion, Proposal

MAX_GLOBAL = 10
"""With more design variables, the emulator is trusted only near its runs."""

_FIRST_RADIUS = 0.15
"""The half-width of the first trust region, over the range of a design variable."""

_CHECK_SHARE = 0.08
"""The part of the budget that goes last to the reference, at the optimum."""

_LEAST_RESERVE = 2e-3
"""The least safety margin on a constraint, in standard deviations of its output.

The search bounds a quantile, whereas the verdict is on a probability, whose Monte Carlo
error on the emulator is larger. Without this margin, an active constraint is left in doubt.
"""

_MAX_RESERVE = 0.04
"""The largest safety margin that covers a constraint's interval, in the same deviations."""


@dataclass(frozen=True)
class Candidate:
    """A design that may be returned, with its objective and its verdicts."""

    reader: Reader
    section: DesignSection
    rows: Sequence[Finding]
    failure_share: float

    @property
    def is_within(self) -> bool:
        """Whether the estimates meet every constraint."""
        return meets_constraints(self.rows, self.failure_share)

    @property
    def is_feasible(self) -> bool:
        """Whether their intervals do too."""
        return self.is_within and not any(row.may_fail for row in self.rows)

    @property
    def rank(self) -> tuple[int, float]:
        """What orders candidates: how far from feasible, then the objective or the worst gap."""
        objective, *others = self.rows
        if self.is_within:
            return int(not self.is_feasible), objective.sign * objective.value
        gaps = [(row.gap or 0) / (abs(row.limit or 0) or 1) for row in others]
        return 2, max(gaps, default=0.0)


class DesignGoal(Goal):
    """One emulator over the design and the uncertain variables, for a whole optimisation.

    Args:
        context: The levels' inputs as one space, and their runs.
        surrogates: The names or settings of the regressors to stack.
        formulation: The problem.
    """

    is_local = True
    max_planned = 1000

    def __init__(
        self, context: Context, surrogates: Sequence[Any], formulation: Formulation
    ) -> None:
        super().__init__(context, surrogates)
        self._formulation = formulation
        self._bounds = formulation.bounds
        self._spans = np.ptp(self._bounds, axis=0)
        self._has_trust_region = self._bounds.shape[1] > MAX_GLOBAL
        self.growth = 0.1 if self._has_trust_region else 0.22
        self._solution: tuple[Reader, LocalProblem, list[Array]] | None = None

    @property
    def _layout(self) -> Layout:
        return Layout(
            self._formulation.uncertain.sizes, self.context.hierarchy.output_sizes
        )

    def has_runs(self) -> bool:
        # Enough runs of earlier optimisations take the place of the pilot.
        n_imported = self.context.count_runs(imported=True)
        return super().has_runs() or n_imported >= 2 * self.context.space.dimension + 8

    def _list_measures(self) -> list[Measure]:
        """Return the objective, and a constraint for each component of an output."""
        objective, *constraints = self._formulation.measures
        sizes = self._layout.outputs
        if sizes[objective.output] > 1:
            msg = f"The objective must be a scalar; it has size {sizes[objective.output]}."
            raise ValueError(msg)
        return [objective] + [
            replace(
                m, index=i, label=m.label + (f"[{i}]" if sizes[m.output] > 1 else "")
            )
            for m in constraints
            for i in range(sizes[m.output])
        ]

    def _get_box(self, centre: Array, radius: Array | float) -> Array:
        """Return the bounds within which the emulator is trusted."""
        if not self._has_trust_region:
            return self._bounds
        return (centre + np.outer([-1, 1], radius * self._spans)).clip(*self._bounds)

    def _measure_move(self, design: Array, origin: Array) -> float:
        """Return the largest change of a design variable, over its range."""
        return float((np.abs(design - origin) / np.maximum(self._spans, 1e-300)).max())

    def draw_pool(self, size: int) -> Array:
        """Return designs all over the first box, with uncertain values out to their tails."""
        formulation = self._formulation
        box = self._get_box(self._formulation.start, _FIRST_RADIUS)
        space = formulation.uncertain
        count = self._bounds.shape[1]
        unit = draw_net(
            2 ** (size - 1).bit_length(),
            count + space.dimension,
            create_generator(f"{self.context.seed}/pool"),
        )[:size]
        values = space.from_unit(ndtr(4 * np.tanh(0.4 * ndtri(unit[:, count:])))).values
        designs = formulation.design_space.round_vect(
            box[0] + unit[:, :count] * (box[1] - box[0])
        )
        return formulation.wiring(designs, values)

    def _localize(self, reader: Reader, design: Array) -> LocalProblem:
        measures = [measure.restate(self._layout) for measure in self._list_measures()]
        return LocalProblem(
            self._formulation, measures, reader.posterior, self._layout, design
        )

    def _get_state(self) -> tuple[Array, float]:
        """Return the centre of the last batch, and the radius of its box."""
        note = self.context.table.note
        centre = np.array(note.get("design", self._formulation.start))
        return centre, note.get("radius", _FIRST_RADIUS)

    def _solve(self, reader: Reader) -> tuple[LocalProblem, list[Array]]:
        """Return the problem around the emulator's optimum, and the iterates that led there."""
        if self._solution is None or self._solution[0] is not reader:
            centre, radius = self._get_state()
            box = self._get_box(centre, radius)
            iterates = [centre]
            local = self._localize(reader, centre)
            starts = [centre]
            first = self._formulation.start
            if not self._has_trust_region and (first != centre).any():
                starts.append(first)
            for _ in range(4):
                iterates += local.solve(starts, box)
                move = self._measure_move(iterates[-1], local.design)
                local = self._localize(reader, iterates[-1])
                starts = iterates[-1:]
                if move < 0.02:
                    break
            self._solution = reader, local, iterates
        return self._solution[1:]

    def estimate(self) -> Estimate:
        local = self._solve(self.reader)[0]
        objective = local.measures[0].get_functional(self._layout)
        return Reader(local.section, is_quick=True).read(objective)

    def _draw_near(
        self, local: LocalProblem, size: int, radius: float, seed: str
    ) -> Array:
        """Return ``size`` candidate runs for each statistic, interleaved.

        Their designs are within ``radius`` of the current one, over the range of each
        variable. Their uncertain inputs are near the points that determine the statistic.
        """
        formulation = self._formulation
        generator = create_generator(seed)
        blocks = []
        for approximation in local.approximations:
            rows = generator.integers(len(approximation.normals), size=size)
            normals = approximation.normals[rows]
            normals += 0.4 * generator.standard_normal(normals.shape)
            values = formulation.uncertain.from_unit(ndtr(normals)).values
            reach = radius * self._spans
            shifts = reach * generator.uniform(-1, 1, (size, len(reach)))
            # Most stay near the optimum; the others tell where it may move to.
            shifts *= (
                0.7 if self._has_trust_region else generator.random((size, 1)) ** 2
            )
            designs = (local.design + shifts).clip(*self._bounds)
            designs = formulation.design_space.round_vect(designs)
            blocks.append(formulation.wiring(designs, values))
        # The statistics take turns, as the first points are the candidates.
        return np.stack(blocks, 1).reshape(len(blocks) * size, -1)

    def scout(self) -> Proposal | None:
        """Return runs at the first design of a trust region, which may have to be returned."""
        context = self.context
        count = int(min(_CHECK_SHARE * (context.stop.budget or 0), context.limit / 4))
        if not (self._has_trust_region and count) or len(context.table.batches) > 1:
            return None
        space = self._formulation.uncertain
        unit = draw_net(
            2 ** count.bit_length(), space.dimension, create_generator("start")
        )
        points = self._formulation.wiring(
            self._formulation.start, space.from_unit(unit[:count]).values
        )
        return Proposal(request_points({len(context.hierarchy) - 1: points}, "start"))

    def aim(self, allowance: float) -> Aim | None:
        context = self.context
        if context.limit < 1:
            return None
        local = self._solve(self.reader)[0]
        centre, radius = self._get_state()
        is_at_edge = self._measure_move(local.design, centre) > 0.9 * radius
        radius = float(np.clip(radius * (1.2 if is_at_edge else 0.6), 0.01, 0.25))
        spare = context.limit - max(_CHECK_SHARE * (context.stop.budget or 0), 2)
        is_check = spare < max(1, allowance / 3)
        allowance = context.limit if is_check else min(allowance, spare)
        size = max(N_CANDIDATES, int(3 * allowance)) // len(local.approximations) + 1
        seed = f"{context.seed}/{len(context.table.batches)}"
        points = self._draw_near(local, size, 0.0 if is_check else radius, seed)
        sensitivity = self._sense(local, self.coordinates.locate(points))
        note = {"design": local.design, "radius": radius}
        return Aim(
            self.reader.posterior, sensitivity, allowance, is_check=is_check, note=note
        )

    def _sense(self, local: LocalProblem, sites: Sites) -> Sensitivity:
        """Return the sensitivity of each statistic to the emulator's error at the candidates.

        With k statistics, the candidate i belongs to the statistic i % k, as in
        :meth:`_draw_near`.
        """
        posterior = self.reader.posterior
        count = len(local.approximations)
        values = local.standardize(local.compute(local.design[None]))[0]
        slopes = np.zeros((count, len(posterior.loadings), len(sites)))
        for index, approximation in enumerate(local.approximations):
            component = np.array([approximation.component])
            # The error that matters: a small shift of a tail, or 0.3% of the objective.
            unit = 0.03 * approximation.spread + 1e-3 * local.scales[index]
            weight = 1.0
            if index:
                # A constraint that is far within its bound does not matter.
                errors = posterior.compute_deviations(sites[index::count], component)[0]
                slack = min(values[index], 0) / (2 * compute_rms(errors) + 20 * unit)
                weight = np.exp(-(slack**2) / 4)
            elif local.measures[0].statistic != "probability":
                unit = max(unit, 3e-3 * abs(values[0]))
            slopes[index, :, index::count] = (
                weight * posterior.loadings[:, component] / unit
            )
        masses = np.full(len(sites), count / len(sites))
        return Sensitivity(sites, masses, slopes, np.ones(count), is_relative=False)

    def _settle(self, reader: Reader) -> tuple[LocalProblem, list[Array], Reader]:
        """Correct the optimum until its constraints hold with a safety margin.

        The search uses local approximations of the statistics. Each is shifted to its
        accurate value on the emulator, and the search is run again, up to three times.
        """
        local, iterates = self._solve(reader)
        box = self._get_box(*self._get_state())
        for count in range(4):
            exact = Reader(local.section)
            rough = local.compute(local.design[None])[0]
            gaps = local.standardize(rough[None])[0]
            slacks = np.zeros(len(rough))
            for index, measure in enumerate(local.measures):
                spread = local.approximations[index].spread
                scale = local.scales[index]
                if index and gaps[index] < -2 * spread - 0.05 * scale:
                    slacks[index] = -np.inf
                    continue
                estimate = exact.read(measure.get_functional(self._layout))
                local.offsets[index] += estimate.value[0] - rough[index]
                if index and not measure.is_equality:
                    # An interval can lean far to one side, as that of a mesh's limit does.
                    end = estimate.compute_confidence_interval()[int(measure.sign > 0)]
                    half = 1.2 * abs(end - estimate.value)[0]
                    most = _MAX_RESERVE * spread + 1e-3 * scale
                    if not self._has_trust_region:
                        half = min(half, most)
                    room = max(0.3 * estimate.standard_error[0], half)
                    local.reserves[index] = (
                        room + _LEAST_RESERVE * spread + 1e-5 * scale
                    )
            slacks += (
                local.standardize(local.compute(local.design[None]))[0] + local.reserves
            )
            if count == 3 or (
                count and (slacks[1:] <= 0.15 * local.reserves[1:]).all()
            ):
                break
            iterates = iterates + local.solve([local.design], box)
            local = self._localize(reader, iterates[-1])
        return local, iterates, exact

    def _get_tested_reader(self) -> Reader:
        """Return a reader of the posterior whose width is calibrated by cross-validation."""
        posterior = self.reader.posterior.tested
        return self.reader if posterior is self.reader.posterior else Reader(posterior)

    def _describe_section(self, design: Array) -> DesignSection:
        formulation = self._formulation
        laws = describe_space(formulation.uncertain)
        return DesignSection(formulation.wiring, design.tolist(), laws)

    def _judge(self, reader: Reader, section: DesignSection) -> Candidate:
        """Return the objective and the verdicts at a design, given the posterior there."""
        context = self.context
        formulation = self._formulation
        source = EmulatorSource(context.get_evidence(), reader)
        rows = [
            judge_measure(m, self._layout, source, context.spent)
            for m in self._list_measures()
        ]
        for constraint in formulation.constraints:
            rows += constraint.judge(
                np.array(section.design), formulation.algo_settings
            )
        return Candidate(reader, section, rows, source.estimate_failures().share)

    def _publish(self, best: Candidate, method: str, history: list[Any]) -> Conclusion:
        design = np.array(best.section.design)
        columns = locate(self._formulation.wiring.design_sizes)
        optimum = Optimum(
            {name: design[own].tolist() for name, own in columns.items()},
            best.rows,
            state_feasibility(best.rows, best.failure_share),
            best.is_feasible,
            best.failure_share,
            method,
            history,
        )
        return Conclusion(
            None,
            reader=best.reader,
            surrogates=self.surrogates,
            may_emulate=True,
            optimum=optimum,
            section=best.section,
        )

    def _prefer_start(self, found: Candidate, local: LocalProblem) -> Candidate:
        """Return the first design in place of the one that was found, if it is the better."""
        formulation = self._formulation
        start = formulation.start
        values = local.standardize(local.compute(np.array([start, local.design])))
        is_better = local.measures[0].sign * (values[1, 0] - values[0, 0]) < 0
        is_sound = found.is_feasible if self._has_trust_region else found.is_within
        if (is_better and is_sound) or (start == local.design).all():
            return found
        posterior = self._get_tested_reader().posterior
        section = fix_design(
            posterior, formulation.uncertain, formulation.wiring, start
        )
        first = self._judge(Reader(section), self._describe_section(start))
        return first if first.is_within and first.rank < found.rank else found

    def conclude(self) -> Conclusion:
        local, iterates, reader = self._settle(self._get_tested_reader())
        found = self._judge(reader, self._describe_section(local.design))
        best = self._prefer_start(found, local)
        method = "one emulator over all the designs and the uncertain variables"
        if self._has_trust_region:
            method = (
                "an emulator in a trust region that followed the design, as there are over "
                f"{MAX_GLOBAL} design variables"
            )
        batches = self.context.table.batches
        earlier = [batch.note["design"] for batch in batches if "design" in batch.note]
        designs = [self._formulation.start, *earlier, *iterates]
        if best is not found:
            designs.append(best.section.design)
            method += ", and found no better design than the first"
        return self._publish(best, method, local.describe_history(np.array(designs)))
