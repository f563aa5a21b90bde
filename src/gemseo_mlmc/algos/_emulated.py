"""What the algorithms that choose their points share: a posterior tells what the runs do."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gemseo_mlmc._errors import ModelFailureError
from gemseo_mlmc._typing import Array
from gemseo_mlmc.algos._cautions import count_mean_validation_points
from gemseo_mlmc.algos._context import Context
from gemseo_mlmc.algos._sampler import Conclusion, Sampler
from gemseo_mlmc.algos._state import get_excess, get_tolerances
from gemseo_mlmc.emulator._coordinates import Coordinates
from gemseo_mlmc.emulator._evidence import Evidence
from gemseo_mlmc.emulator._level import MIN_RUNS
from gemseo_mlmc.emulator._limit import Meshes
from gemseo_mlmc.emulator._posterior import Posterior
from gemseo_mlmc.emulator._reader import Reader
from gemseo_mlmc.emulator._stacking import DEFAULT_SURROGATES
from gemseo_mlmc.estimation.intervals._bounds import Estimate, join
from gemseo_mlmc.functionals._catalog import Functional, create_functionals
from gemseo_mlmc.inputs._space import Points
from gemseo_mlmc.inputs._streams import Stream
from gemseo_mlmc.planning._chains import list_levels
from gemseo_mlmc.runs._table import CHOSEN, Request, digest

_MIN_VALIDATION = 12
"""Fewer runs of the reference can agree with an emulator by chance."""

_LOST = 0.3
"""An error of this size beside another adds under 5% to it."""


def request_points(points: Mapping[int, Array], tag: object) -> list[Request]:
    """Return the runs of levels at chosen points; the tag tells equal points apart."""
    return [
        Request(
            Stream(f"{CHOSEN}{tag}-{digest(x)}", Points(x[:, :0], x)), level, len(x)
        )
        for level, x in points.items()
        if len(x)
    ]


class EmulatedSampler(Sampler):
    """A sampler whose points are no sample, and so are never averaged.

    Args:
        context: The problem and its runs.
        surrogates: The names or settings of the regressors to stack.
    """

    learns = True

    def __init__(
        self, context: Context, surrogates: Sequence[Any] = DEFAULT_SURROGATES
    ) -> None:
        super().__init__(context)
        self.coordinates = Coordinates(context.space)
        self.reference = len(context.hierarchy) - 1
        self._surrogates = surrogates
        self._fits: dict[bytes, Any] = {}
        self._reader: tuple[object, Reader] | None = None

    @property
    def needs_whole_batches(self) -> bool:
        return False

    def count_successes(self, level: int, imported: bool = False) -> int:
        """Return the number of a level's runs that have outputs."""
        return sum(len(x) for x, _ in self.context.table.get_runs(level, imported))

    def check_progress(self) -> None:
        """Stop a study that can make no more runs, and has too few to tell anything."""
        if self.get_reader() is None:
            name = self.context.hierarchy.names[-1]
            msg = (
                f'The budget is spent, and the level "{name}" has run without failing at '
                "fewer than two points. Fix it, or raise the budget."
            )
            raise ModelFailureError(msg)

    def get_reader(self) -> Reader | None:
        """Return what reads the posterior of the runs, if the reference has enough."""
        context, table = self.context, self.context.table
        if self.count_successes(self.reference) < MIN_RUNS - 1:
            return None
        state = context.sizes, sum(len(runs.rows) for runs in table.list_asked())
        if self._reader is None or self._reader[0] != state:
            posterior = Posterior(
                self.coordinates,
                Evidence.read(table, len(context.hierarchy)),
                list_levels(context.costs),
                context.hierarchy.output_sizes,
                self._surrogates,
                self._fits,
                Meshes.restore(context.meshes),
            )
            # Only a result, or the test of a target, needs every digit.
            is_quick = not context.goal.rmse and self.limit >= 1
            self._reader = state, Reader(posterior, is_quick)
        return self._reader[1]

    def list_functionals(self) -> list[Functional]:
        """Return the statistic that the study is tuned for, for each of its outputs."""
        settings, layout = self.context.settings, self.context.layout
        return list(
            create_functionals(
                settings.statistic, settings.statistic_arguments, layout
            ).values()
        )

    def read(self, reader: Reader) -> Estimate:
        """Return that statistic: every component for a target, and else the first."""
        functionals = self.list_functionals()
        return join(
            list(
                map(
                    reader.read,
                    functionals if self.context.goal.rmse else [functionals[0][[0]]],
                )
            )
        )

    def estimate(self) -> Estimate | None:
        reader = self.get_reader()
        return self.read(reader) if reader else None

    @property
    def excess(self) -> float:
        """How many times the squared error of the runs is above its target."""
        estimate = self.estimate() if self.context.goal.rmse else None
        if estimate is None:
            return np.inf
        runs, *others = estimate.error_budget.values()
        tolerances = get_tolerances(self.context, estimate.value)
        if others and tolerances is not None:
            # No run lowers the other errors: runs stop once theirs is lost beside these.
            fixed = sum(error**2 for error in others)
            tolerances = np.sqrt(np.maximum(tolerances**2 - fixed, _LOST**2 * fixed))
        return get_excess(runs**2, tolerances)

    def count_missing_validation(self) -> int:
        """Return the further runs of the reference that it takes to believe a target met."""
        reader, estimate, least = self.get_reader(), self.estimate(), _MIN_VALIDATION
        if reader and estimate and self.context.settings.statistic == "mean":
            tolerances = get_tolerances(self.context, estimate.value)
            if tolerances is not None:
                spreads = reader.posterior.reference.std(0)
                least = max(least, count_mean_validation_points(spreads, tolerances))
        return max(least - self.count_successes(self.reference), 0)

    def conclude(self) -> Conclusion | None:
        reader = self.get_reader()
        if reader is None:
            return None
        return Conclusion(
            None,
            self.excess,
            reader=reader,
            surrogates=self._surrogates,
            may_emulate=True,
        )
