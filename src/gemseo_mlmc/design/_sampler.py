"""The runs of an optimisation: wide at first, then where they decide the optimum."""

from __future__ import annotations

from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from gemseo_mlmc._typing import Array
from gemseo_mlmc.acquisition._acquisition import N_CANDIDATES, Acquisition
from gemseo_mlmc.acquisition._sensitivity import Sensitivity
from gemseo_mlmc.algos._context import Context
from gemseo_mlmc.algos._emulated import request_points
from gemseo_mlmc.algos._sampler import Conclusion, Proposal
from gemseo_mlmc.algos.auto._active import ActiveSampler
from gemseo_mlmc.design._measures import Measure
from gemseo_mlmc.design._search import Formulation, LocalProblem
from gemseo_mlmc.design._verdicts import judge_design
from gemseo_mlmc.emulator._reader import Reader
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.functionals._layout import Layout
from gemseo_mlmc.inputs._laws import describe_space
from gemseo_mlmc.inputs._streams import create_generator, draw_net
from gemseo_mlmc.planning._allocation import SLACK

MAX_GLOBAL = 10
"""With more design variables, the emulator is trusted only near its runs."""

_N_ROUNDS = 5
_FIRST_RADIUS = 0.15
_CHECK_SHARE = 0.08
"""The part of the budget that goes last to the reference, at the optimum."""

_LEAST_RESERVE = 2e-3
"""In deviations of the output. A risk is sought as a quantile and judged as a probability, which
the free points resolve less finely: without this, an active one is left in doubt."""

_MAX_RESERVE = 0.04
"""The most room, in deviations of its output, that is given up to prove that a bound holds."""


class DesignSampler(ActiveSampler):
    """One emulator over the design and the uncertain variables, for a whole optimisation.

    Args:
        context: The levels' inputs as one space, and their runs.
        formulation: The problem.
    """

    def __init__(self, context: Context, formulation: Formulation) -> None:
        super().__init__(context, context.settings.surrogates)  # type: ignore[attr-defined]
        self._formulation, self.is_local = formulation, True
        self._bounds = formulation.bounds
        self._spans = np.ptp(self._bounds, axis=0)
        self._has_trust_region = self._bounds.shape[1] > MAX_GLOBAL
        self._solution: tuple[Reader, LocalProblem, list[Array]] | None = None

    @property
    def _layout(self) -> Layout:
        return Layout(
            self._formulation.uncertain.sizes, self.context.hierarchy.output_sizes
        )

    def count_successes(self, level: int, imported: bool = False) -> int:
        # Enough runs of earlier optimisations take the place of the pilot.
        old = super().count_successes(level, True)
        return super().count_successes(level) + old * (
            old >= 2 * self.context.space.dimension + 8
        )

    def _list_measures(self) -> list[Measure]:
        """Return the objective, and a constraint for each component of an output."""
        objective, *constraints = self._formulation.measures
        sizes = self._layout.outputs
        if sizes[objective.output] > 1:
            msg = f"The objective must be a scalar; it has size {sizes[objective.output]}."
            raise ValueError(msg)
        return [objective] + [
            replace(m, index=i, label=m.label + f"[{i}]" * (sizes[m.output] > 1))
            for m in constraints
            for i in range(sizes[m.output])
        ]

    def _get_box(self, centre: Array, radius: float) -> Array:
        """Return the bounds within which the emulator is trusted."""
        if not self._has_trust_region:
            return self._bounds
        return (centre + np.outer([-radius, radius], self._spans)).clip(*self._bounds)

    def _measure_move(self, design: Array, origin: Array) -> float:
        """Return the largest change of a design variable, over its range."""
        return float((np.abs(design - origin) / np.maximum(self._spans, 1e-300)).max())

    def plan_pilot(self, budget: float) -> dict[int, int]:
        return super().plan_pilot(max(budget, min(self.context.left, 1000)))

    def get_pool(self, size: int) -> Array:
        """Return designs all over the first box, with uncertain values out to their tails."""
        formulation = self._formulation
        box = self._get_box(self._formulation.start, _FIRST_RADIUS)
        space, count = formulation.uncertain, self._bounds.shape[1]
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
            box, iterates = self._get_box(centre, radius), [centre]
            local = self._localize(reader, centre)
            starts, first = [centre], self._formulation.start
            if not self._has_trust_region and (first != centre).any():
                starts.append(first)
            for _ in range(4):
                iterates += local.solve(starts, box)
                move = self._measure_move(iterates[-1], local.design)
                local, starts = self._localize(reader, iterates[-1]), iterates[-1:]
                if move < 0.02:
                    break
            self._solution = reader, local, iterates
        return self._solution[1:]

    def read(self, reader: Reader) -> Estimate:
        local = self._solve(reader)[0]
        return Reader(local.section, True).read(
            local.measures[0].get_functional(self._layout)
        )

    def get_allowance(self) -> float:
        context, limit = self.context, self.limit
        budget = context.goal.budget or 0
        count = _N_ROUNDS * (1 + self._has_trust_region)
        # The first round that fits in what is kept for the check is the last.
        least = self.waves.least_cost
        spare = limit - max(_CHECK_SHARE * budget, 2, min(least, budget / 4))
        allowance = max(0.6 * budget / count, context.batch_size or 0, 2, least)
        if spare < max(1, least / 2):
            return limit
        return (
            spare if spare < allowance + max(0.4 * allowance, least / 2) else allowance
        )

    def _draw_near(
        self, local: LocalProblem, size: int, radius: float, seed: str
    ) -> Array:
        """Return inputs near a design, and near the points of each statistic in turn."""
        formulation, generator, blocks = self._formulation, create_generator(seed), []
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

    def extend(self, reader: Reader, allowance: float) -> Proposal | None:
        context, posterior = self.context, reader.posterior
        local, tag = self._solve(reader)[0], len(context.table.batches)
        centre, radius = self._get_state()
        is_at_edge = self._measure_move(local.design, centre) > 0.9 * radius
        radius = float(np.clip(radius * (1.2 if is_at_edge else 0.6), 0.01, 0.25))
        is_last, count = allowance >= self.limit, len(local.approximations)
        size = max(N_CANDIDATES, int(3 * allowance)) // count + 1
        sites = self.coordinates.locate(
            self._draw_near(
                local, size, radius * (not is_last), f"{context.seed}/{tag}"
            )
        )
        values = local.standardize(local.compute(local.design[None]))[0]
        slopes = np.zeros((count, len(posterior.chains), len(sites)))
        for index, approximation in enumerate(local.approximations):
            component = np.array([approximation.component])
            errors = posterior.compute_deviations(sites[index::count], component)[0]
            # What matters: a few thousandths of the objective, or a small shift of a tail.
            unit = 0.03 * approximation.spread + 1e-3 * local.scales[index]
            slack = min(values[index], 0) / (
                3 * np.sqrt(np.mean(errors**2)) + 20 * unit
            )
            if not index:
                has_unit = local.measures[0].statistic != "probability"
                unit, slack = max(unit, 3e-3 * abs(values[0]) * has_unit), 0.0
            # A constraint that is far from its bound does not matter.
            slopes[index, :, index::count] = (
                np.exp(-(slack**2) / 4) * posterior.loadings[:, component] / unit
            )
        sensitivity = Sensitivity(
            sites, np.full(len(sites), 1 / size), slopes, np.ones(count), False
        )
        acquisition = Acquisition(posterior, sensitivity, context.costs)
        limit = min(self.limit, 1.1 * allowance)
        fill = partial(self.waves.fill, cost=allowance)
        counts = acquisition.allocate(allowance, limit, fill)
        if is_last:
            counts = dict.fromkeys(
                counts, int((limit + SLACK) / context.get_price(counts))
            )
            most = counts[self.reference]
            counts[self.reference] = count = self.waves.fill(most, most)
            if (level := min(counts)) != self.reference:
                counts[level] += int((most - count) / context.costs[level])
        requests = request_points(self.place(counts, sites.values, acquisition), tag)
        if context.get_price_of(requests) < 1:
            return None
        return Proposal(requests, {"design": local.design, "radius": radius})

    def _settle(self, reader: Reader) -> tuple[LocalProblem, list[Array], Reader]:
        """Move the optimum until exact readings of its constraints hold, with some room."""
        local, iterates = self._solve(reader)
        box = self._get_box(*self._get_state())
        for count in range(4):
            exact = Reader(local.section)
            rough = local.compute(local.design[None])[0]
            gaps, slacks = local.standardize(rough[None])[0], np.zeros(len(rough))
            for index, measure in enumerate(local.measures):
                spread, scale = local.approximations[index].spread, local.scales[index]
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
                    room = max(0.3 * estimate.standard_error[0], min(half, most))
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

    def conclude(self) -> Conclusion | None:
        reader = self.get_reader()
        if reader is None:
            return None
        formulation, (local, iterates, exact) = self._formulation, self._settle(reader)
        earlier = [
            b.note["design"] for b in self.context.table.batches if "design" in b.note
        ]
        designs = np.array([formulation.start, *earlier, *iterates])
        optimum = judge_design(
            self._list_measures(),
            self._layout,
            exact,
            formulation.wiring,
            local.design,
            self.context.spent,
            [
                row
                for constraint in formulation.constraints
                for row in constraint.judge(local.design, formulation.algo_settings)
            ],
        )
        optimum["method"] = (
            "an emulator in a trust region that followed the design, as there are over "
            f"{MAX_GLOBAL} design variables"
            if self._has_trust_region
            else "one emulator over all the designs and the uncertain variables"
        )
        optimum["history"] = local.describe_history(designs)
        section: dict[str, Any] = {
            "wiring": asdict(formulation.wiring),
            "design": local.design.tolist(),
            "laws": describe_space(formulation.uncertain),
        }
        fields = {
            "optimum": optimum,
            "section": section,
            "input_sizes": self._layout.inputs,
        }
        return Conclusion(
            None,
            reader=exact,
            surrogates=self._surrogates,
            may_emulate=True,
            fields=fields,
        )
