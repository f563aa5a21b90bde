"""What the algorithms that choose their points share: an emulator tells what the runs do."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gemseo_mlmc._errors import ModelFailureError
from gemseo_mlmc._typing import Array
from gemseo_mlmc.algos._context import Context
from gemseo_mlmc.algos._doubts import count_mean_witnesses
from gemseo_mlmc.algos._sampler import Conclusion, Sampler
from gemseo_mlmc.algos._state import get_excess, get_tolerances, thin
from gemseo_mlmc.estimation.intervals._bounds import Estimate, join
from gemseo_mlmc.planning._chains import list_levels
from gemseo_mlmc.runs._table import CHOSEN, Request, digest
from gemseo_mlmc.sampling._space import Points
from gemseo_mlmc.sampling._streams import Stream
from gemseo_mlmc.surrogates._emulator import MIN_RUNS, Emulator, Evidence
from gemseo_mlmc.surrogates._level_model import DEFAULT_SURROGATES
from gemseo_mlmc.surrogates._reading import Reader
from gemseo_mlmc.surrogates._sites import Coordinates

_MIN_WITNESSES = 12
"""Fewer runs of the reference can agree with an emulator by chance."""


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
        surrogates: The names or settings of the regressors to blend.
    """

    learns = True

    is_sample = False
    """Whether the many runs of a cheap level follow the law of the inputs."""

    def __init__(
        self, context: Context, surrogates: Sequence[Any] = DEFAULT_SURROGATES
    ) -> None:
        super().__init__(context)
        self.coordinates = Coordinates(context.space)
        self.reference = len(context.hierarchy) - 1
        self._surrogates = surrogates
        self._fits: dict[bytes, Any] = {}
        self._reader: tuple[object, Reader] | None = None
        self._estimate: tuple[Reader, Estimate] | None = None

    @property
    def needs_whole_batches(self) -> bool:
        return False

    def count_successes(self, level: int, brought: bool = False) -> int:
        """Return the number of a level's runs that have outputs."""
        return sum(len(x) for x, _ in self.context.table.get_runs(level, brought))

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
        """Return the emulator of the runs, if the reference has enough."""
        context, table = self.context, self.context.table
        if self.count_successes(self.reference) < MIN_RUNS - 1:
            return None
        state = context.sizes, sum(len(runs.rows) for runs in table.list_asked())
        if self._reader is None or self._reader[0] != state:
            evidence = Evidence.read(table, len(context.hierarchy), self.is_sample)
            order = list_levels(context.costs)
            emulator = Emulator(
                self.coordinates, evidence, order, self._surrogates, self._fits
            )
            # Only a result, or the test of a target, needs every digit.
            is_quick = not context.goal.rmse and self.limit >= 1
            self._reader = state, Reader(emulator, context.layout, is_quick)
        return self._reader[1]

    def read(self, reader: Reader) -> Estimate:
        """Return the statistic that the study is tuned for."""
        settings = self.context.settings
        select = (
            (lambda rows: rows)
            if self.context.goal.rmse
            else (lambda rows: np.union1d(rows[:1], thin(rows)[:4]))
        )
        estimates = reader.estimate(
            settings.statistic, settings.statistic_arguments, select
        )
        return join(list(estimates.values()))

    def estimate(self) -> Estimate | None:
        reader = self.get_reader()
        if reader is None:
            return None
        if self._estimate is None or self._estimate[0] is not reader:
            self._estimate = reader, self.read(reader)
        return self._estimate[1]

    @property
    def excess(self) -> float:
        """How many times the squared error is above its target."""
        estimate = self.estimate()
        if estimate is None:
            return np.inf
        return get_excess(
            estimate.standard_error**2, get_tolerances(self.context, estimate.value)
        )

    def count_missing_witnesses(self) -> int:
        """Return the further runs of the reference that it takes to believe a target met."""
        reader, estimate, least = self.get_reader(), self.estimate(), _MIN_WITNESSES
        if reader and estimate and self.context.settings.statistic == "mean":
            tolerances = get_tolerances(self.context, estimate.value)
            if tolerances is not None:
                spreads = reader.emulator.reference.std(0)
                least = max(least, count_mean_witnesses(spreads, tolerances))
        return max(least - self.count_successes(self.reference), 0)

    def conclude(self) -> Conclusion | None:
        reader = self.get_reader()
        if reader is None:
            return None
        return Conclusion(
            None,
            self.excess,
            reader=reader,
            is_sample=self.is_sample,
            surrogates=self._surrogates,
            may_emulate=True,
        )
