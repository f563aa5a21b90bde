"""Rounds of runs where they most sharpen the posterior of the inputs."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.acquisition._acquisition import N_CANDIDATES, Acquisition
from gemseo_mlmc.algos._context import Context
from gemseo_mlmc.algos._emulated import request_points
from gemseo_mlmc.algos._sampler import Conclusion, Proposal
from gemseo_mlmc.algos.auto._active import ActiveSampler
from gemseo_mlmc.calibration._likelihood import Likelihood
from gemseo_mlmc.calibration._observations import Observations
from gemseo_mlmc.calibration._particles import temper
from gemseo_mlmc.calibration._scores import Scores
from gemseo_mlmc.calibration._target import Inputs, Target
from gemseo_mlmc.emulator._evidence import Evidence
from gemseo_mlmc.emulator._level import MIN_RUNS
from gemseo_mlmc.emulator._limit import Meshes
from gemseo_mlmc.emulator._output import extrapolate
from gemseo_mlmc.emulator._posterior import Posterior
from gemseo_mlmc.emulator._stacking import DEFAULT_SURROGATES
from gemseo_mlmc.inputs._streams import create_generator
from gemseo_mlmc.planning._allocation import SLACK
from gemseo_mlmc.planning._chains import list_levels

_POWER = 0.7
"""The power of the likelihood under which candidates are drawn: it widens them a little."""

_ROUND_SHARE = 0.17
"""The part of the budget that a round spends."""

_USUAL_BUDGET = 25


class CalibrationSampler(ActiveSampler):
    """Auto's pilot, then runs that reduce the emulator's part in the inputs' posterior.

    Its emulator is that of the scores of the measured values alone.

    Args:
        context: The problem and its runs.
        observations: The measurements.
        discrepancies: The deviation of the outputs' discrepancies, or NaN to infer it.
    """

    def __init__(
        self,
        context: Context,
        observations: Observations,
        discrepancies: Mapping[str, float],
    ) -> None:
        super().__init__(context, DEFAULT_SURROGATES)
        self.observations, self._discrepancies = observations, discrepancies
        self.inputs = Inputs(
            context.space, observations.condition_names, observations.tests
        )

    def _gather(self) -> tuple[Evidence, list[int], list[tuple[Array, Array]]]:
        """Return the runs, the order of the levels, and those that bear on the space.

        There are none of these if the reference has too few.
        """
        context = self.context
        evidence = Evidence.read(context.table, len(context.hierarchy))
        order = list_levels(context.costs)
        runs = [evidence.gather(level, context.space) for level in order]
        is_enough = runs[-1] is not None and len(runs[-1][0]) >= MIN_RUNS - 1
        return evidence, order, [r[:2] for r in runs if is_enough and r and len(r[0])]

    def create_target(self, is_final: bool) -> Target:
        """Return the posterior of the inputs, for the result or for a round."""
        context, (evidence, order, runs) = self.context, self._gather()
        measurements = self.observations.lay_out(context.hierarchy.output_sizes)
        scores = Scores.fit(measurements, runs, self.inputs.find_tests, is_final)
        sizes = dict.fromkeys(map(str, range(scores.axes.shape[1])), 1)
        posterior = Posterior(self.coordinates, scores.encode(evidence), order, sizes)
        meshes, chains = Meshes.restore(context.meshes), posterior.list_chains()
        if meshes and (meshes := meshes.restrict(posterior.runs)):
            # The scores share one law of convergence, and are known near the runs alone.
            extrapolate(chains, meshes, chains[0].top.sites)
            posterior.mesh_sizes = meshes.sizes
        likelihood = Likelihood(scores, self.inputs.tests, self._discrepancies)
        return Target(self.inputs, posterior, likelihood)

    def estimate(self) -> None:
        return None

    def conclude(self) -> Conclusion | None:
        choice = (
            "The runs were chosen for a calibration; these statistics are the prior's."
        )
        conclusion = Conclusion(None, choice=choice, may_emulate=True)
        return conclusion if self._gather()[2] else None

    def get_pool(self, size: int) -> Array:
        inputs = self.inputs
        # The first and the last tests come first, as a few runs must span the conditions.
        turns = np.argsort(np.arange(len(inputs.tests)) * 0.618 % 1, kind="stable")
        turns = np.array(list(dict.fromkeys([0, len(turns) - 1, *turns])))
        return inputs.join(
            super().get_pool(size)[:, inputs.free], np.resize(turns, size)
        )

    def get_allowance(self) -> float:
        context = self.context
        allowance = max(
            _ROUND_SHARE * (context.goal.budget or 0), context.batch_size or 0, 2.5
        )
        return self.limit if self.limit < 1.4 * allowance else allowance

    def propose(self) -> Proposal | None:
        context, allowance = self.context, self.get_allowance()
        # Runs that are imported, or that measured the costs, may stand in for the pilot.
        pilot = self.plan_pilot(min(context.goal.budget or 0, _USUAL_BUDGET))
        is_due = len(context.table.batches) <= bool(context.table.note.get("is_timing"))
        has_enough = all(
            self.count_successes(level) + self.count_successes(level, True) >= count - 1
            for level, count in pilot.items()
        )
        if not self._gather()[2]:
            return self._start()
        if is_due and not has_enough and self.limit >= 2 * context.costs.sum():
            return self._start()
        # What is left for a few cheap runs alone is not worth another fit.
        if allowance + SLACK < max(min(0.04 * context.spent, 1), context.costs.min()):
            return None
        target, tag = self.create_target(False), len(context.table.batches)
        particles = temper(
            lambda normals: target.integrate(normals)[0],
            target.dimension,
            N_CANDIDATES // 2,
            create_generator(f"{context.seed}/particles/{tag}"),
            _POWER,
        )
        sensitivity = target.sense(particles)
        acquisition = Acquisition(target.posterior, sensitivity, context.costs)
        counts = acquisition.allocate(allowance, min(self.limit, 1.1 * allowance))
        points = self.place(counts, sensitivity.sites.values, acquisition)
        for level, values in points.items():
            points[level] = values[self._find_new(level, values)]
        requests = request_points(points, tag)
        return Proposal(requests) if requests else None
