"""What an algorithm works with: the problem, its runs, their cost and when to stop."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gemseo_mlmc._limits import MAX_BUDGET, get_max_points
from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._evidence import Evidence
from gemseo_mlmc.emulator._limit import Meshes
from gemseo_mlmc.estimation._catalog import create_statistic
from gemseo_mlmc.estimation._estimator import N_AUXILIARY_NETS, Estimator
from gemseo_mlmc.estimation._groups import Column, Group, Key, Moments, level_key
from gemseo_mlmc.estimation._statistics import Statistic
from gemseo_mlmc.estimation._weights import WeightRule
from gemseo_mlmc.execution._hierarchy import N_FIRST_LEVELS, Hierarchy
from gemseo_mlmc.execution._level import describe_meshes
from gemseo_mlmc.functionals._catalog import Functional, create_functionals
from gemseo_mlmc.functionals._layout import Layout
from gemseo_mlmc.inputs._designs import open_design
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.inputs._streams import RandomStream, Stream
from gemseo_mlmc.planning._allocation import SLACK
from gemseo_mlmc.regressors._columns import Auxiliary, Surrogates
from gemseo_mlmc.runs._table import Request, RunTable, SeriesKey, merge_requests
from gemseo_mlmc.samplers._settings import BaseMultilevelSettings


@dataclass(frozen=True)
class StoppingRule:
    """When a study ends."""

    budget: float | None
    rmse: float | None
    relative_rmse: bool

    def get_tolerances(self, values: Array) -> Array | None:
        """Return the error to reach for each of some values, if there is one."""
        if not self.rmse:
            return None
        return self.rmse * (
            np.abs(values) if self.relative_rmse else np.ones_like(values)
        )


@dataclass(frozen=True)
class SampleBlock:
    """Levels run at the first points of a stream, and the surrogates that go with them."""

    stream: Stream
    levels: tuple[int, ...]
    size: int
    surrogate_keys: Sequence[Key] = ()

    def get_requests(self) -> list[Request]:
        """Return the runs that it is made of."""
        stop = self.size * self.stream.n_rows
        return [Request(self.stream, level, stop) for level in self.levels]


class Context:
    """A problem and its table of runs, which an algorithm reads and never writes.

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
        self.table = RunTable()
        self.streams: dict[str, Stream] = {}
        self.stop = StoppingRule(settings.budget, settings.rmse, settings.relative_rmse)
        self.masks: Array | None = None
        """For Sobol' indices, the pick-freeze runs that make a point."""
        self.statistic: Statistic | None = None
        """The statistic to tune for, if it is not that of the settings."""
        self.batch_size = settings.batch_size
        self.n_workers = 1
        """How many runs can be made at once."""
        self.can_differentiate = True
        self.borrows_runs = False
        """Whether the runs of a store's other studies count as imported."""
        self.needs_sample = False
        """Whether the caller will use the unbiased estimator, so that there must be one."""
        self.gives_limit = False
        """Whether a value is that of the limit of any meshes, even if it is a sample's."""
        self.refresh()

    def refresh(self) -> None:
        """Count the table's rows again, with the levels that they call for."""
        hierarchy = self.hierarchy
        self.sizes = self.table.sizes
        """The number of rows that the study has asked of each series."""
        if hierarchy.is_open:
            n_levels = max([N_FIRST_LEVELS, *(key.level + 1 for key in self.sizes)])
            while len(hierarchy) != n_levels:
                hierarchy.grow() if len(hierarchy) < n_levels else hierarchy.shrink()
        self.meshes: Meshes | None = None
        """The meshes whose limit is the target."""
        if self.settings.extrapolate:
            sizes = [level.mesh_size for level in hierarchy.levels]
            order = self.settings.convergence_order
            self.meshes = Meshes.restore(
                describe_meshes(hierarchy.names, sizes, order, hierarchy.is_open)
            )
        runs, self.n_failures, jacobians = self.table.count(len(hierarchy))
        is_priced = ~np.isnan(hierarchy.jacobian_ratios)
        self.n_jacobians = jacobians * is_priced
        """The Jacobians of the levels that have a cost for them; another counts as a run."""
        self._counts = runs + jacobians * ~is_priced
        self._costs = np.empty(0)

    @property
    def n_rows(self) -> int:
        """The number of runs of a level that make a point."""
        return 1 if self.masks is None else len(self.masks)

    @property
    def has_figures(self) -> bool:
        """Whether the study reports moments, which a store keeps; pick-freeze runs do not."""
        return self.masks is None

    @property
    def n_evaluations(self) -> Array:
        """The number of runs of each level, failed ones included."""
        return np.pad(self._counts, (0, len(self.hierarchy) - len(self._counts)))

    @property
    def has_skipped_points(self) -> bool:
        """Whether one of the study's runs has failed for good."""
        return any(self.table[key].get_failed(n) for key, n in self.sizes.items())

    @property
    def costs(self) -> Array:
        """The cost of a run of each level, in the unit of the budget."""
        if len(self._costs) != len(self.hierarchy):
            costs = self.hierarchy.given_costs
            if costs is None:
                known: list[float] = []
                for level in range(len(self.hierarchy)):
                    # A level that is not yet run continues the trend.
                    trend = (
                        known[-1] * max(known[-1] / known[-2], 1) if level > 1 else 1
                    )
                    known.append(self.table.measure_cost(level) or trend)
                costs = np.array(known)
            costs = costs / costs[0 if self.hierarchy.is_open else -1]
            # Without this, the unit of the costs could tip the rounding of a count.
            self._costs = np.array([float(f"{cost:.13g}") for cost in costs])
        return self._costs

    @property
    def spent(self) -> float:
        """The cost of the runs so far."""
        spent = float(self.n_evaluations @ self.costs)
        for level in np.flatnonzero(self.n_jacobians):
            ratio = self.hierarchy.jacobian_ratios[level]
            spent += float(self.n_jacobians[level] * ratio * self.costs[level])
        return spent

    @property
    def left(self) -> float:
        """The budget that is left."""
        return (self.stop.budget or MAX_BUDGET) - self.spent

    @property
    def limit(self) -> float:
        """The most that the next batch may cost."""
        if self.hierarchy.given_costs is None and self.left < 0.01 * self.spent:
            return 0.0
        # Keep enough aside for every run to be tried again.
        return max(self.left, 0) / (1 + self.settings.n_retries)

    @property
    def max_size(self) -> int:
        """The largest number of points in a group."""
        size = get_max_points(self.space.dimension, self.hierarchy.output_size)
        return size // self.n_rows

    @property
    def layout(self) -> Layout:
        """The sizes of the variables."""
        return Layout(self.space.sizes, self.hierarchy.output_sizes)

    def get_functionals(self) -> Mapping[str, Functional]:
        """Return the statistic of the settings, by output."""
        settings = self.settings
        return create_functionals(
            settings.statistic, settings.statistic_arguments, self.layout
        )

    def get_target(self) -> tuple[Statistic, dict[str, Array]]:
        """Return the statistic to tune a sample for, and the columns of its outputs."""
        functionals = self.get_functionals()
        columns = {name: np.array(one.components) for name, one in functionals.items()}
        return self.statistic or create_statistic(*functionals.values()), columns

    def get_evidence(self) -> Evidence:
        """Return the runs that have ended."""
        sizes = self.hierarchy.output_sizes
        exceed = self.settings.on_failure == "exceed"
        return Evidence.read(self.table, len(self.hierarchy), sizes, exceed)

    def count_runs(self, imported: bool = False) -> int:
        """Return the number of the reference's runs that have outputs."""
        blocks = self.table.get_runs(len(self.hierarchy) - 1, imported)
        return sum(len(inputs) for inputs, _ in blocks)

    def find_new(self, level: int, points: Array) -> Array:
        """Return a mask of the points at which a level has not run, each counted once."""
        level %= len(self.hierarchy)
        blocks = [
            x for x, _ in self.table.get_runs(level)
        ] + self.table.get_failed_inputs(level)
        seen = {bytes(row) for block in blocks for row in block + 0.0}
        is_new = np.empty(len(points), dtype=bool)
        for row, name in enumerate(map(bytes, points + 0.0)):
            is_new[row] = name not in seen
            seen.add(name)
        return is_new

    def get_price(self, levels: Iterable[int]) -> float:
        """Return the cost of a point at which some levels are run."""
        return self.n_rows * float(self.costs[list(levels)].sum())

    def get_row_price(self, key: SeriesKey) -> float:
        """Return the cost of one row of a series."""
        return float(self.costs[key.level] * self.hierarchy.weigh(key))

    def get_price_of(self, requests: Iterable[Request]) -> float:
        """Return what requests add to the cost."""
        return sum(
            max(r.stop - self.sizes.get(r.key, 0), 0) * self.get_row_price(r.key)
            for r in merge_requests(requests)
        )

    def check_affordable(
        self, requests: Iterable[Request], what: str, advice: str
    ) -> None:
        """Refuse a budget that cannot pay for the first runs."""
        least = self.spent + self.get_price_of(requests)
        budget = self.stop.budget or MAX_BUDGET
        if least > budget + SLACK:
            least = np.ceil(least * 100 - 1e-6) / 100
            msg = (
                f"The budget of {budget:g} is below the {least:.10g} that {what} cost. "
                f"Raise the budget{advice}."
            )
            raise ValueError(msg)

    @property
    def seed(self) -> str:
        """The start of the names of the study's streams."""
        return f"{self.settings.seed}{self.table.salt}"

    def name_stream(self, name: object, n_nets: int = 0) -> str:
        """Return the origin of a stream's runs; algorithms that use it share them."""
        kind = f"nets{n_nets}" if n_nets else "random"
        if self.masks is not None:
            kind = f"pick-freeze{self.n_rows}-{kind}"
        return f"{self.seed}/{kind}/{name}"

    def get_stream(self, name: object, n_nets: int = 0) -> Stream:
        """Return a stream of random points, or of scrambled nets."""
        return self.open_stream(self.name_stream(name, n_nets))

    def open_stream(self, origin: str) -> Stream:
        """Return the stream or the design that an origin names."""
        if origin not in self.streams:
            kind = origin.split("/")[1]
            n_nets = int(kind.partition("nets")[2] or 0)
            self.streams[origin] = (
                open_design(origin, self.space)
                if kind == "design"
                else RandomStream(origin, self.space, n_nets, self.masks)
            )
        return self.streams[origin]

    def count_points(self, origin: str) -> dict[int, int]:
        """Return at how many points of an origin the study has asked for each level."""
        return {
            key.level: -(-size // self.n_rows)
            for key, size in sorted(self.sizes.items())
            if key.origin == origin
        }

    def read_block(
        self, stream: Stream, levels: Iterable[int], keys: Sequence[Key] = ()
    ) -> SampleBlock:
        """Return the block that holds all the study's runs of some levels in a stream."""
        counts = self.count_points(stream.name)
        levels = tuple(levels)
        return SampleBlock(stream, levels, max(counts.get(k, 0) for k in levels), keys)

    def get_successes(self, block: SampleBlock) -> dict[Key, Array]:
        """Return for each level of a block a mask of the points where it succeeded."""
        masks = {}
        for request in block.get_requests():
            rows = self.table[request.key].get_failed(request.stop)
            valid = masks[level_key(request.level)] = np.ones(block.size, dtype=bool)
            valid[[row // block.stream.n_rows for row in rows]] = False
        return masks

    def count_successes(self, block: SampleBlock) -> int:
        """Return the number of points of a block at which no run has failed."""
        return int(np.all(list(self.get_successes(block).values()), axis=0).sum())

    def get_group(
        self, block: SampleBlock, extra: Mapping[Key, Column] | None = None
    ) -> Group:
        """Return the runs of a block, with more columns that cover its points."""
        stream = block.stream
        stop = block.size * stream.n_rows
        series = {r.level: self.table[r.key] for r in block.get_requests()}
        columns = {
            level_key(k): Column.read(t.outputs[:stop]) for k, t in series.items()
        }
        for key, column in (extra or {}).items():
            columns[key] = column[:stop]
        inputs = series[block.levels[0]].inputs[:stop]
        indices = np.arange(block.size)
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
