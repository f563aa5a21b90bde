"""The state of a study: its points, its runs and what they have cost."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gemseo_mlmc._limits import MAX_BUDGET, get_max_points
from gemseo_mlmc._typing import Array
from gemseo_mlmc.algos._settings import BaseMultilevelSettings
from gemseo_mlmc.estimation._catalog import Layout, create_statistic
from gemseo_mlmc.estimation._estimator import N_AUXILIARY_NETS, Estimator
from gemseo_mlmc.estimation._groups import Column, Group, Moments, level_key
from gemseo_mlmc.estimation._statistics import Statistic
from gemseo_mlmc.estimation._weights import WeightRule
from gemseo_mlmc.execution._hierarchy import Hierarchy
from gemseo_mlmc.planning._allocation import SLACK
from gemseo_mlmc.runs._table import Request, RunBook, merge_requests
from gemseo_mlmc.sampling._space import InputSpace
from gemseo_mlmc.sampling._streams import RandomStream, Stream
from gemseo_mlmc.surrogates._columns import Auxiliary, Surrogates

REVISION = 2
"""The version of the algorithms' choices.

A stored study keeps its own, or its replay would ask for other runs than it has made.
In revision 1, the pilot does not grow with the study, and Auto does not learn the
univariate functions of its expansions.
"""


@dataclass(frozen=True)
class Goal:
    """When to stop."""

    budget: float | None
    rmse: float | None
    relative_rmse: bool


@dataclass(frozen=True)
class Block:
    """Levels run at the first points of a stream, and the surrogates that go with them."""

    stream: Stream
    levels: tuple[int, ...]
    size: int
    surrogate_keys: Sequence[str] = ()

    def get_requests(self) -> list[Request]:
        """Return the runs that it is made of."""
        stop = self.size * self.stream.n_rows
        return [Request(self.stream, level, stop) for level in self.levels]


class Context:
    """What a sampler works with. It runs no model.

    Args:
        space: The uncertain space.
        hierarchy: The levels.
        settings: The settings of the algorithm.
    """

    def __init__(
        self, space: InputSpace, hierarchy: Hierarchy, settings: BaseMultilevelSettings
    ) -> None:
        self.space = space
        self.hierarchy = hierarchy
        self.settings = settings
        self.book = RunBook()
        self.streams: dict[str, Stream] = {}
        self.goal = Goal(settings.budget, settings.rmse, settings.relative_rmse)
        self.masks: Array | None = None
        """For Sobol' indices, the pick-freeze runs that make a point."""
        self.statistic: Statistic | None = None
        """The statistic to tune for, if it is not that of the settings."""
        self.revision = REVISION
        self.can_differentiate = True
        self.warnings: list[str] = []
        self._n_evaluations = np.zeros(0, dtype=int)
        self._durations: Array | None = None

    @property
    def n_rows(self) -> int:
        """The number of runs of a level that make a point."""
        return 1 if self.masks is None else len(self.masks)

    @property
    def n_evaluations(self) -> Array:
        """The number of runs of each level, failed ones included."""
        counts = np.zeros(len(self.hierarchy), dtype=int)
        counts[: len(self._n_evaluations)] = self._n_evaluations
        return counts

    @property
    def n_failures(self) -> Array:
        """The number of failed runs of each level."""
        counts = np.zeros(len(self.hierarchy), dtype=int)
        for (_, level), track in self.book.tracks.items():
            if track.n_used:
                successes = track.get_successes(track.n_used).sum()
                counts[level] += track.attempts[: track.n_used].sum() - successes
        return counts

    @property
    def has_skipped_points(self) -> bool:
        """Whether a run has failed for good, among those that the study has taken in."""
        tracks = self.book.tracks.values()
        return any(min(t.failures, default=t.n_used) < t.n_used for t in tracks)

    @property
    def costs(self) -> Array:
        """The cost of a run of each level, in the unit of the budget."""
        costs = self.hierarchy.given_costs
        if costs is None:
            counts = self.n_evaluations
            if self._durations is None or len(self._durations) != len(counts):
                known: list[float] = []
                for level, count in enumerate(counts):
                    if count:
                        known.append(self.book.measure_cost(level))
                    elif level > 1:
                        # A level that is not yet run continues the trend.
                        known.append(known[-1] * max(known[-1] / known[-2], 1))
                    else:
                        known.append(1.0)
                self._durations = np.array(known)
            costs = self._durations
        costs = costs / costs[0 if self.hierarchy.is_open else -1]
        # Without this, the unit of the costs could tip the rounding of a count.
        return np.array([float(f"{cost:.13g}") for cost in costs])

    @property
    def spent(self) -> float:
        """The cost of the runs so far."""
        return float(self.n_evaluations @ self.costs)

    @property
    def left(self) -> float:
        """The budget that is left."""
        return (self.goal.budget or MAX_BUDGET) - self.spent

    @property
    def max_size(self) -> int:
        """The largest number of points in a group."""
        size = get_max_points(self.space.dimension, self.hierarchy.output_size)
        return size // self.n_rows

    @property
    def layout(self) -> Layout:
        """The sizes of the variables."""
        return Layout(self.space.sizes, self.hierarchy.output_sizes)

    def get_target(self) -> tuple[Statistic, dict[str, Array]]:
        """Return the statistic to tune for, and the columns of its outputs."""
        name, arguments = self.settings.statistic, self.settings.statistic_arguments
        statistic, columns = create_statistic(name, arguments, self.layout)
        return self.statistic or statistic, columns

    def get_price(self, levels: Iterable[int]) -> float:
        """Return the cost of a point at which some levels are run."""
        return self.n_rows * float(self.costs[list(levels)].sum())

    def get_price_of(self, requests: Iterable[Request]) -> float:
        """Return what requests add to the cost."""
        costs = self.costs
        return sum(
            max(r.stop - self.book[r.key].n_used, 0) * r.weight * costs[r.level]
            for r in merge_requests(requests).values()
        )

    def check_affordable(
        self, requests: Iterable[Request], what: str, advice: str
    ) -> None:
        """Refuse a budget that cannot pay for the first runs."""
        least = self.spent + self.get_price_of(requests)
        budget = self.goal.budget or MAX_BUDGET
        if least > budget + SLACK:
            least = np.ceil(least * 100 - 1e-6) / 100
            msg = (
                f"The budget of {budget:g} is below the {least:.10g} that {what} cost. "
                f"Raise the budget{advice}."
            )
            raise ValueError(msg)

    def get_stream(self, name: object, n_nets: int = 0) -> Stream:
        """Return a stream; algorithms that use the same name share its runs."""
        kind = f"nets{n_nets}" if n_nets else "random"
        if self.masks is not None:
            kind = f"pick-freeze{self.n_rows}-{kind}"
        full_name = f"{self.settings.seed}/{kind}/{name}"
        if full_name not in self.streams:
            self.streams[full_name] = RandomStream(
                full_name, self.space, n_nets, self.masks
            )
        return self.streams[full_name]

    def get_missing(self, requests: Iterable[Request]) -> list[tuple[Request, Array]]:
        """Return the rows of requests that have not been run."""
        longest = merge_requests(requests)
        pairs = [(r, self.book[key].get_missing(r.stop)) for key, r in longest.items()]
        return [(request, rows) for request, rows in pairs if len(rows)]

    def take(self, requests: Iterable[Request]) -> None:
        """Count finished requests in."""
        counts = self.n_evaluations
        for request in requests:
            track = self.book[request.key]
            attempts = track.attempts[track.n_used : request.stop]
            counts[request.level] += attempts.sum() + (request.weight - 1) * len(
                attempts
            )
            track.n_used = max(track.n_used, request.stop)
        self._n_evaluations, self._durations = counts, None

    def get_successes(self, block: Block) -> dict[str, Array]:
        """Return for each level of a block a mask of the points where it succeeded."""
        masks = {}
        for request in block.get_requests():
            rows = [
                row for row in self.book[request.key].failures if row < request.stop
            ]
            valid = masks[level_key(request.level)] = np.ones(block.size, dtype=bool)
            valid[[row // block.stream.n_rows for row in rows]] = False
        return masks

    def count_successes(self, block: Block) -> int:
        """Return the number of points of a block at which no run has failed."""
        return int(np.all(list(self.get_successes(block).values()), axis=0).sum())

    def get_group(
        self, block: Block, extra: Mapping[str, Column] | None = None
    ) -> Group:
        """Return the runs of a block, with more columns that cover its points."""
        stream, stop = block.stream, block.size * block.stream.n_rows
        tracks = {r.level: self.book[r.key] for r in block.get_requests()}
        columns = {level_key(k): Column(t.outputs[:stop]) for k, t in tracks.items()}
        for key, column in (extra or {}).items():
            columns[key] = replace(column, scores=column.scores[:stop])
        inputs, indices = tracks[block.levels[0]].inputs[:stop], np.arange(block.size)
        group = Group(inputs, columns, indices, stream.name, stream.n_nets)
        return group.keep(self.get_successes(block))

    def create_estimator(
        self, groups: Sequence[Group], rule: WeightRule, surrogates: Surrogates | None
    ) -> Estimator:
        """Return the estimator of some groups."""
        # A mean over the whole space is no control for runs that avoid a part of it,
        # and the bias of an open-ended hierarchy is read from its plain steps.
        means = (
            {}
            if self.has_skipped_points or self.hierarchy.is_open
            else self.hierarchy.get_known_means()
        )
        moments = {
            level_key(level): Moments(mean[None]) for level, mean in means.items()
        }
        auxiliary = None
        if surrogates is not None:
            moments.update(surrogates.moments)
            stream = self.get_stream("auxiliary", N_AUXILIARY_NETS)
            auxiliary = Auxiliary(
                surrogates, stream, groups, self.hierarchy.output_size
            )
        return Estimator(groups, len(self.hierarchy) - 1, rule, moments, auxiliary)
