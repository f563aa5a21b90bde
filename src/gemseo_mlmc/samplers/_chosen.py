"""The sampler of an algorithm that chooses its points through the public hook."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from pandas import DataFrame, to_numeric

from gemseo_mlmc._messages import quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.functionals._layout import name_columns
from gemseo_mlmc.planning._allocation import SLACK
from gemseo_mlmc.runs.files._cells import read_labels, write_labels
from gemseo_mlmc.samplers._context import Context
from gemseo_mlmc.samplers._goal import Goal, GoalSampler, request_points
from gemseo_mlmc.samplers._sampler import Proposal

_MARKS = ("level", "origin", "status")


class ChosenSampler(GoalSampler):
    """Runs the points that a function of the runs so far asks for.

    Args:
        context: The problem and its runs.
        choose: The algorithm's ``choose_points``.
    """

    def __init__(
        self, context: Context, choose: Callable[..., DataFrame | None]
    ) -> None:
        super().__init__(Goal(context))
        self._choose = choose
        self._columns = name_columns(context.space.sizes)

    def _tabulate(self) -> DataFrame:
        """Return all the runs, in an order that a resumed study finds again."""
        table = self.context.table
        sizes = self.context.hierarchy.output_sizes
        names = self._columns + name_columns(sizes)
        if taken := [name for name in names if name in _MARKS]:
            msg = f"The table of runs has its own column {quote(taken)}: rename the variable."
            raise ValueError(msg)
        stops = dict(table.imported)
        for batch in table.batches:
            stops.update(sorted(batch.stops.items()))
        marks = []
        blocks = [np.empty((0, len(names)))]
        for key, stop in stops.items():
            series = table[key]
            is_done = series.get_successes(stop)
            values = np.full((stop, len(names)), np.nan)
            values[:, : len(self._columns)] = series.inputs[:stop]
            if is_done.any():
                values[is_done] = np.hstack(table.get_block(key, stop))
            origin = key.kind if key.kind in ("brought", "chosen") else "random"
            marks += [(key.level, origin, "done" if k else "failed") for k in is_done]
            blocks.append(values)
        runs = DataFrame(marks, columns=list(_MARKS)).astype({"level": int})
        runs = runs.join(DataFrame(np.vstack(blocks), columns=names))
        return write_labels(runs, self.context.space.labels)

    def _read(self, answer: object) -> tuple[Array, Array]:
        """Return the levels and the points of an answer, once they are checked."""
        names = self.context.hierarchy.names
        if not isinstance(answer, DataFrame):
            msg = f"choose_points must return a DataFrame or None; got a {type(answer).__name__}."
            raise TypeError(msg)
        wanted = ["level", *self._columns]
        given = list(answer.columns)
        if any(given.count(name) != 1 for name in wanted):
            msg = (
                f"choose_points must return the columns {quote(wanted)}, once each; "
                f"got {quote(given)}."
            )
            raise ValueError(msg)
        indices = {key: k for k, name in enumerate(names) for key in (k, name)}
        if unknown := [level for level in answer["level"] if level not in indices]:
            msg = (
                f"choose_points asked for the level {unknown[0]!r}; give an index from 0 "
                f"to {len(names) - 1}, or one of {quote(names)}."
            )
            raise ValueError(msg)
        table = answer.copy()
        for name, labels in self.context.space.labels.items():
            place = f'the column "{name}" that choose_points returned'
            cells = table[name].tolist()
            table[name] = read_labels(cells, range(len(cells)), labels, place)
        points = table[self._columns].apply(to_numeric, errors="coerce")
        points = points.to_numpy(float, na_value=np.nan)
        for row, column in np.argwhere(~np.isfinite(points)):
            name = self._columns[column]
            msg = (
                f'choose_points asked for "{name}" = {answer[name].iloc[row]} in its row '
                f"{row}: an input must be a finite number."
            )
            raise ValueError(msg)
        return np.array([indices[level] for level in answer["level"]]), points

    def _ask(self) -> dict[int, Array]:
        """Return the next points of each level, as far as the budget pays for them."""
        context = self.context
        costs = context.costs
        if context.limit + SLACK < costs.min():
            return {}
        hierarchy = context.hierarchy
        levels = [
            replace(level, cost=float(cost), name=name)
            for level, cost, name in zip(hierarchy.levels, costs, hierarchy.names)
        ]
        answer = self._choose(
            self._tabulate(), levels, context.space.parameter_space, context.limit
        )
        if answer is None or (isinstance(answer, DataFrame) and not len(answer)):
            return {}
        indices, points = self._read(answer)
        is_paid = np.cumsum(costs[indices]) <= context.limit + SLACK
        return {
            k: points[is_paid & (indices == k)]
            for k in np.unique(indices[is_paid]).tolist()
        }

    def propose(self) -> Proposal | None:
        context = self.context
        if self.goal.excess <= 1 and not self.goal.count_missing_validation():
            return None
        if points := self._ask():
            return Proposal(request_points(points, len(context.table.batches)))
        if not self.goal.has_runs():
            msg = (
                f"The study ended with {context.count_runs()} successful runs of the reference, "
                f'"{context.hierarchy.names[-1]}", and an estimate needs two: have '
                "choose_points ask for them earlier, or raise the budget."
            )
            raise ValueError(msg)
        return None
