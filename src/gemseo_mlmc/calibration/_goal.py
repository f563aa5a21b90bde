"""The goal of a calibration: runs where they most sharpen the posterior of the inputs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.acquisition._acquisition import N_CANDIDATES
from gemseo_mlmc.calibration._likelihood import Likelihood
from gemseo_mlmc.calibration._observations import Experiments, Measurements
from gemseo_mlmc.calibration._particles import temper
from gemseo_mlmc.calibration._scores import Scores
from gemseo_mlmc.calibration._target import Inputs, Target
from gemseo_mlmc.emulator._level import MIN_RUNS
from gemseo_mlmc.emulator._posterior import fit_posterior
from gemseo_mlmc.inputs._random import create_generator
from gemseo_mlmc.samplers._context import Context
from gemseo_mlmc.samplers._goal import Aim, Goal
from gemseo_mlmc.samplers._sampler import Conclusion

_POWER = 0.7
"""Candidates are drawn under this power of the likelihood, which widens them a little."""


_WHOLE = 0.7
"""The share of the budget from which the runs are chosen for the whole of a record of cycles."""


def _cut_short(measurements: Measurements, progress: float) -> Measurements:
    """Return the start of a record that has cycles, and more of it as the runs accumulate.

    The likelihood of many cycles has a narrow peak among many. That of the first has one broad
    peak, which leads the runs to the right one.
    """
    values = measurements.values
    sides = np.sign(values - values.mean())[
        np.abs(values - values.mean()) > values.std() / 2
    ]
    n_halves = np.count_nonzero(np.diff(sides)) / len(np.unique(measurements.tests))
    if len(values) < 12 or n_halves < 3:
        return measurements
    places = measurements.places
    share = (1 / n_halves) ** np.clip((_WHOLE - progress) / (_WHOLE - 0.25), 0, 1)
    rows = places <= max(np.quantile(places, share), np.sort(places)[4])
    arrays = {
        k: v[rows] for k, v in vars(measurements).items() if isinstance(v, np.ndarray)
    }
    return replace(measurements, **arrays)


class CalibrationGoal(Goal):
    """Reduces the part of the inputs' uncertainty that comes from the emulator's error.

    It emulates only the principal components of the output values that were measured.

    Args:
        context: The problem and its runs.
        experiments: The measurements.
        discrepancies: The deviation of the outputs' discrepancies, or NaN to infer it.
    """

    growth = 0.28

    def __init__(
        self,
        context: Context,
        experiments: Experiments,
        discrepancies: Mapping[str, float],
    ) -> None:
        super().__init__(context)
        self._experiments = experiments
        self._discrepancies = discrepancies
        self._inputs = Inputs(
            context.space, experiments.condition_names, experiments.tests
        )

    def has_runs(self) -> bool:
        runs = self.context.get_evidence().gather(-1, self.coordinates)
        return runs is not None and len(runs.sites) >= MIN_RUNS - 1

    def needs_pilot(self, counts: Mapping[int, int]) -> bool:
        context = self.context
        if not self.has_runs():
            return True
        # Runs that are imported, or that measured the costs, may stand in for the pilot.
        is_due = all(batch.note.get("is_timing") for batch in context.table.batches)
        evidence = context.get_evidence()
        lacks_runs = any(evidence.count_runs(k) < n - 1 for k, n in counts.items())
        return is_due and lacks_runs and context.limit >= 2 * context.costs.sum()

    def draw_pool(self, size: int) -> Array:
        inputs = self._inputs
        # The first and the last tests come first, as a few runs must span the conditions.
        # The others follow in the order of the golden ratio, which spreads them evenly.
        spread = np.argsort(np.arange(len(inputs.tests)) * 0.618 % 1, kind="stable")
        turns = np.array(list(dict.fromkeys([0, len(spread) - 1, *spread])))
        return inputs.join(
            super().draw_pool(size)[:, inputs.free], np.resize(turns, size)
        )

    def create_target(self, is_final: bool) -> Target:
        """Return the posterior of the inputs, for the result or for a round."""
        context = self.context
        evidence = replace(context.get_evidence(), costs=context.costs.tolist())
        levels = (evidence.gather(level, self.coordinates) for level in evidence.order)
        runs = [(own.sites.values, own.outputs) for own in levels if own]
        measurements = self._experiments.lay_out(context.hierarchy.output_sizes)
        if not is_final:
            progress = context.spent / (context.stop.budget or np.inf)
            measurements = [_cut_short(one, progress) for one in measurements]
        scores = Scores.fit(measurements, runs, self._inputs.find_tests, is_final)
        sizes = dict.fromkeys(map(str, range(scores.axes.shape[1])), 1)
        posterior = fit_posterior(
            self.coordinates, evidence.convert(sizes, scores.encode)
        )
        if meshes := context.meshes and context.meshes.restrict(posterior.runs):
            posterior = posterior.extrapolate_jointly(meshes)
        if is_final:
            posterior = posterior.tested
        likelihood = Likelihood(scores, self._inputs.tests, self._discrepancies)
        return Target(self._inputs, posterior, likelihood)

    def aim(self, allowance: float) -> Aim:
        context = self.context
        target = self.create_target(is_final=False)
        particles = temper(
            lambda normals: target.integrate(normals)[0],
            target.dimension,
            N_CANDIDATES // 2,
            create_generator(f"{context.seed}/particles/{len(context.table.batches)}"),
            _POWER,
        )
        return Aim(target.posterior, target.sense(particles), allowance)

    def estimate(self) -> None:
        return None

    def conclude(self) -> Conclusion:
        choice = (
            "The runs were chosen for a calibration; these statistics are the prior's."
        )
        return Conclusion(None, choice=choice, may_emulate=True)
