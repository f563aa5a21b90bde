"""What a study with chosen runs is for: moments, tails, a design or a calibration."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.acquisition._sensitivity import Sensitivity
from gemseo_mlmc.emulator._coordinates import Coordinates
from gemseo_mlmc.emulator._level import MIN_RUNS
from gemseo_mlmc.emulator._posterior import Posterior, fit_posterior
from gemseo_mlmc.emulator._reader import Reader
from gemseo_mlmc.emulator._stacking import DEFAULT_SURROGATES, create_fitter
from gemseo_mlmc.estimation.intervals._bounds import Estimate, join
from gemseo_mlmc.inputs._space import Points
from gemseo_mlmc.inputs._streams import Stream
from gemseo_mlmc.runs._table import CHOSEN, Request, digest
from gemseo_mlmc.samplers._context import Context
from gemseo_mlmc.samplers._sampler import Conclusion, Proposal, Sampler
from gemseo_mlmc.samplers._state import count_mean_validation_points, get_excess

_NEGLIGIBLE = 0.3
"""An error of this size relative to another adds under 5% to their root sum of squares."""


@dataclass(frozen=True)
class Aim:
    """Where the next round of runs is worth the most."""

    posterior: Posterior

    sensitivity: Sensitivity
    """The candidate points, and how much the posterior's error matters at each."""

    allowance: float
    """The cost of the round."""

    probes: Array | None = None
    """Points at which every level is run, before any candidate is picked."""

    is_check: bool = False
    """Whether the whole allowance goes to points at which every level is run."""

    is_even: bool = False
    """Whether the candidates start the goal's pool, so that more can be drawn from it."""

    note: dict[str, Any] = field(default_factory=dict)
    """What the goal will read back from the table."""


class Goal:
    """The purpose of some chosen runs, which are no sample and are read through a posterior.

    This base class concludes on the statistic that the settings name. To be served by
    :class:`.ActiveSampler`, a subclass also gives :meth:`aim`.

    Args:
        context: The problem and its runs.
        surrogates: The names or settings of the regressors to stack.
    """

    growth = 0.8
    """The cost of a round, over that of the runs so far."""

    is_local = False
    """Whether the answer depends on a small part of the space, which the pilot must find."""

    max_planned = 200
    """The largest budget that the pilot and the first rounds are sized for."""

    covers_inputs = False
    """Whether the runs are known to cover the law of the inputs, as far as their number allows."""

    def __init__(
        self, context: Context, surrogates: Sequence[Any] = DEFAULT_SURROGATES
    ) -> None:
        self.context = context
        self.surrogates = surrogates
        self.coordinates = Coordinates(context.space)
        self.fitter = create_fitter(surrogates, self.coordinates.space)
        self._reader: tuple[object, Reader] | None = None

    def draw_pool(self, size: int) -> Array:
        """Return evenly spread points; a smaller pool is the start of a larger one."""
        return self.context.get_stream("pool", 1).get_rows(size).values

    def has_runs(self) -> bool:
        """Tell whether the reference has enough runs for a posterior."""
        return self.context.count_runs() >= MIN_RUNS - 1

    def needs_pilot(self, counts: Mapping[int, int]) -> bool:
        """Tell whether a pilot, with some runs of each level, has yet to be made."""
        return not self.has_runs() or bool(self.context.table.note.get("is_timing"))

    def scout(self) -> Proposal | None:
        """Return a few cheap runs that must come between the pilot and the first round."""
        return None

    def aim(self, allowance: float) -> Aim | Proposal | None:
        """Return where to spend about some cost, or the very runs, or nothing if it is met."""
        raise NotImplementedError

    def list_steering(self) -> Collection[str]:
        """Return the outputs that the runs are chosen for; a round fits no other."""
        return self.context.hierarchy.output_sizes

    @property
    def reader(self) -> Reader:
        """The reader of the posterior of the runs that have ended, for the next round."""
        return self._read(False)

    def _read(self, is_result: bool) -> Reader:
        context = self.context
        # Only a result, or the test of a target, needs every digit.
        is_quick = not context.stop.rmse and context.limit >= 1
        ignored = set(context.hierarchy.output_sizes) - set(self.list_steering())
        ignored = ignored if is_quick and not is_result else set()
        n_asked = sum(len(runs.rows) for runs in context.table.list_asked())
        state = context.sizes, n_asked, ignored
        if self._reader is None or self._reader[0] != state:
            evidence = replace(context.get_evidence(), costs=context.costs.tolist())
            posterior = fit_posterior(
                self.coordinates, evidence, context.meshes, self.fitter, ignored
            )
            if not is_quick:
                posterior = posterior.tested
            self._reader = state, Reader(posterior, is_quick)
        return self._reader[1]

    def estimate(self) -> Estimate | None:
        """Return the tuned statistic: every component if it has a target, and else the first."""
        functionals = list(self.context.get_functionals().values())
        if not self.context.stop.rmse:
            functionals = [functionals[0][[0]]]
        return join([self.reader.read(functional) for functional in functionals])

    @property
    def excess(self) -> float:
        """The squared error of the runs over its target, at worst."""
        estimate = (
            self.estimate() if self.context.stop.rmse and self.has_runs() else None
        )
        if estimate is None:
            return np.inf
        runs, *others = estimate.error_budget.values()
        tolerances = self.context.stop.get_tolerances(estimate.value)
        if others and tolerances is not None:
            # No run lowers the other errors, so runs stop once theirs is negligible.
            fixed = sum(error**2 for error in others)
            tolerances = np.sqrt(
                np.maximum(tolerances**2 - fixed, _NEGLIGIBLE**2 * fixed)
            )
        return get_excess(runs**2, tolerances)

    def count_missing_validation(self) -> int:
        """Return the further runs of the reference that it takes to believe a target met."""
        context = self.context
        # Fewer runs can agree with an emulator by chance.
        least = 12
        if context.settings.statistic == "mean" and (estimate := self.estimate()):
            tolerances = context.stop.get_tolerances(estimate.value)
            if tolerances is not None:
                spreads = self.reader.posterior.reference.outputs.std(0)
                least = max(least, count_mean_validation_points(spreads, tolerances))
        return max(least - context.count_runs(), 0)

    def conclude(self) -> Conclusion:
        """Return what the runs tell."""
        return Conclusion(
            None,
            self.excess,
            reader=self._read(True),
            surrogates=self.surrogates,
            may_emulate=True,
            covers_inputs=self.covers_inputs,
        )


class GoalSampler(Sampler):
    """A sampler that chooses its points, and leaves their reading to a goal."""

    learns = True
    needs_whole_batches = False

    def __init__(self, goal: Goal) -> None:
        super().__init__(goal.context)
        self.goal = goal

    def estimate(self) -> Estimate | None:
        return self.goal.estimate() if self.goal.has_runs() else None

    def conclude(self) -> Conclusion | None:
        return self.goal.conclude() if self.goal.has_runs() else None


def request_points(
    points: Mapping[int, Array], tag: object, differentiated: Array | None = None
) -> list[Request]:
    """Return the runs of levels at chosen points.

    Args:
        points: The points, by level.
        tag: What tells equal points apart.
        differentiated: A mask of the levels whose runs come with their Jacobian.
    """
    return [
        Request(
            Stream(f"{CHOSEN}{tag}-{digest(x)}", Points(x[:, :0], x)),
            level,
            len(x),
            differentiated is not None and bool(differentiated[level]),
        )
        for level, x in points.items()
        if len(x)
    ]
