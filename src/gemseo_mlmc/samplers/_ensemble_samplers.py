"""The samplers of the algorithms that choose their groups from a pilot."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._groups import Key, step_key, surrogate_key
from gemseo_mlmc.estimation._weights import Coefficient, ContrastRule
from gemseo_mlmc.planning._acv import AcvPlanner, Structure
from gemseo_mlmc.planning._allocation import SLACK
from gemseo_mlmc.planning._blue import (
    BluePlanner,
    Members,
    list_blue_contrasts,
    list_mean_terms,
)
from gemseo_mlmc.planning._planning import compute_least_variance, warn_of_group_limit
from gemseo_mlmc.regressors._columns import Sum
from gemseo_mlmc.samplers._context import Context, SampleBlock
from gemseo_mlmc.samplers._sampler import Conclusion
from gemseo_mlmc.samplers._state import State
from gemseo_mlmc.samplers._training import TrainedSampler, count_controls

_MIN_GROUP_SIZE = 4
"""A smaller group could not estimate its own variance."""


class EnsembleSampler(TrainedSampler):
    """A pilot on all the levels, then groups that are re-planned at each round."""

    def __init__(self, context: Context, sums: Mapping[Key, Sum] | None = None) -> None:
        super().__init__(context, sums)
        self._reference = len(context.hierarchy) - 1
        self._keys = self.list_keys(sums or ())

    def _get_sizes(self) -> dict[Members, int]:
        return {block.levels: block.size for block in self.blocks}

    def _set_sizes(self, sizes: Mapping[Members, int]) -> None:
        """Set the groups; the first holds the reference, and continues the pilot."""
        self.blocks = [
            SampleBlock(
                self.context.get_stream(list(group) if index else self._reference),
                group,
                min(size, self.context.max_size),
                self._keys,
            )
            for index, (group, size) in enumerate(sizes.items())
        ]

    def _get_known_levels(self) -> list[int]:
        hierarchy = self.context.hierarchy
        if self.context.settings.statistic != "mean" or self.context.statistic:
            return []
        means = hierarchy.get_known_means()
        return [
            k for k in means if k < self._reference and not np.isnan(means[k]).any()
        ]

    def _get_first_levels(self, counts: Mapping[int, int]) -> Members:
        """Return the levels that continue the pilot, given the points of each."""
        return tuple(range(self._reference + 1))

    def read(self) -> None:
        context = self.context
        stream = context.get_stream(self._reference)
        first = self._get_first_levels(context.count_points(stream.name))
        self.blocks = [context.read_block(stream, first, self._keys)]
        prefix = context.name_stream("[")
        for origin in dict.fromkeys(key.origin for key in context.sizes):
            if origin.startswith(prefix):
                levels = map(int, origin.removeprefix(prefix)[:-1].split(","))
                stream = context.open_stream(origin)
                self.blocks.append(context.read_block(stream, levels, self._keys))
        self.blocks[1:] = [replace(b, size=max(b.size, 2)) for b in self.blocks[1:]]
        self.settle()

    def start(self) -> None:
        levels = tuple(range(self._reference + 1))
        self.open_pilot(
            [levels],
            lambda size: self._set_sizes({levels: size}),
            max(30, 4 * (len(levels) + len(self._keys))),
        )

    def get_pilot(self) -> tuple[int, float]:
        return 1, self.context.get_price(self.blocks[0].levels)

    def build(self) -> Estimator:
        groups = self.get_groups()
        base, contrasts = self._get_terms({tuple(g.levels): g.size for g in groups})
        for index, group in enumerate(groups):
            contrasts += [
                [(index, key, 1.0)] for key in self._keys[: count_controls(group)]
            ]
        rule = ContrastRule(base, contrasts, pooled=True)
        return self.context.create_estimator(groups, rule, self.surrogates)

    def _get_correlation(self, state: State, levels: list[int]) -> Array:
        """Return the levels' correlation matrix, averaged over the output components.

        Each level is first given the sign that correlates it positively with the reference.
        """
        matrices = state.compute_correlations(state.estimator.groups, levels)
        signs = np.where(matrices[:, -1] < 0, -1, 1)
        return (matrices * signs[:, None] * signs[:, :, None]).mean(0)

    @abstractmethod
    def _get_terms(
        self, sizes: Mapping[Members, int]
    ) -> tuple[list[Coefficient], list[list[Coefficient]]]:
        """Return the unbiased part of the estimator, and its contrasts."""

    def explain(self, state: State, conclusion: Conclusion) -> None:
        super().explain(state, conclusion)
        names = self.context.hierarchy.names
        used = {level for block in self.blocks for level in block.levels}
        dropped = [name for level, name in enumerate(names) if level not in used]
        if dropped:
            conclusion.choice = (
                f"Dropped after the pilot, as not paying: {', '.join(dropped)}."
            )


class BlueSampler(EnsembleSampler):
    """Any groups, with all the weights free.

    Args:
        context: The problem and its runs.
        use_surrogates: Whether each group also holds the surrogates of the levels.
    """

    def __init__(self, context: Context, use_surrogates: bool) -> None:
        # The surrogate of a level is that of level 0 plus those of the steps, so that
        # the columns span both the levels and their differences.
        sums = {
            surrogate_key(level): {
                surrogate_key(0): 1.0,
                **{step_key(k + 1): 1.0 for k in range(level)},
            }
            for level in range(len(context.hierarchy))
        }
        super().__init__(context, sums if use_surrogates else None)
        warn_of_group_limit(len(context.hierarchy))

    def _get_terms(
        self, sizes: Mapping[Members, int]
    ) -> tuple[list[Coefficient], list[list[Coefficient]]]:
        return list_mean_terms(sizes, self._reference), list_blue_contrasts(list(sizes))

    def extend(self, state: State, allowance: float, limit: float) -> None:
        context = self.context
        sizes = self._get_sizes()
        correlation = self._get_correlation(state, list(range(self._reference + 1)))
        costs = context.costs * context.n_rows
        planner = BluePlanner(correlation, costs, self._get_known_levels())
        least_price = _MIN_GROUP_SIZE * costs.sum()
        budget = min(max(allowance, least_price), limit)
        for group, size in planner.extend(sizes, budget, _MIN_GROUP_SIZE).items():
            sizes[group] = sizes.get(group, 0) + size
        self._set_sizes(sizes)


class AcvSampler(EnsembleSampler):
    """The levels and their order are settled after the pilot, the sizes at each round.

    Args:
        context: The problem and its runs.
        family: The name of the algorithm.
    """

    def __init__(self, context: Context, family: str) -> None:
        super().__init__(context)
        self._family = family
        self._structure: Structure | None = None

    def get_note(self) -> dict[str, Any]:
        if self._structure is None:
            return {}
        return {"parents": self._structure.parents, "first": self.blocks[0].levels}

    def _get_first_levels(self, counts: Mapping[int, int]) -> Members:
        note = self.context.table.note
        self._structure = None
        if "parents" in note:
            parents = tuple(map(tuple, note["parents"]))
            self._structure = Structure(self._family, self._reference, parents)
            return tuple(note["first"])
        # Without a note, the levels that have stayed behind were dropped.
        least = 0.7 * counts.get(self._reference, 0)
        levels = range(self._reference + 1)
        return tuple(k for k in levels if counts.get(k, least) >= least)

    def _get_terms(
        self, sizes: Mapping[Members, int]
    ) -> tuple[list[Coefficient], list[list[Coefficient]]]:
        terms = list_mean_terms(sizes, self._reference)
        if self._structure is None:
            return terms, list_blue_contrasts(list(sizes))
        return terms, self._structure.list_contrasts(sizes)

    def _plan(self, state: State, total: float) -> dict[Members, float]:
        """Return the best sizes for a total cost, sunk runs included."""
        context = self.context
        known = self._get_known_levels()
        costs = context.costs
        first = self.blocks[0]
        held = sorted({level for block in self.blocks for level in block.levels})
        correlation = np.eye(len(costs))
        correlation[np.ix_(held, held)] = self._get_correlation(state, held)
        budget = total / context.n_rows
        planner = AcvPlanner(self._family, correlation, costs)
        structure, sizes = planner.optimize(
            budget, (first.size, np.inf), self._structure
        )
        is_new = self._structure is None
        if known and not (self._structure and self._structure.parents):
            # A known mean makes more runs of its level useless: the optimal control
            # variate is then the alternative to beat.
            links = correlation[known, -1]
            inverse = np.linalg.pinv(correlation[np.ix_(known, known)], hermitian=True)
            group = (*known, self._reference)
            size = budget / costs[list(group)].sum()
            alternative = compute_least_variance(
                correlation,
                sizes,
                list_mean_terms(sizes, self._reference),
                structure.list_contrasts(sizes),
            )
            is_chosen = (1 - links @ inverse @ links) / size < alternative
            if is_chosen if is_new else first.levels == group:
                structure = Structure(self._family, self._reference, ())
                sizes = {group: size}
        self._structure = self._structure or structure
        return sizes

    def extend(self, state: State, allowance: float, limit: float) -> None:
        context = self.context
        is_new = self._structure is None
        useful = sum(b.size * context.get_price(b.levels) for b in self.blocks)
        total = useful + (max(allowance, useful) if context.stop.rmse else limit)
        targets = self._plan(state, total)
        sizes = self._get_sizes()
        if is_new:
            size = sizes.pop(self.blocks[0].levels)
            sizes = {next(iter(targets)): size, **sizes}
            self._set_sizes(sizes)
        costs = context.costs * context.n_rows
        prices = {group: costs[list(group)].sum() for group in targets}
        lacks = {
            g: n - sizes.get(g, 0) for g, n in targets.items() if n > sizes.get(g, 0)
        }
        first = next(iter(sizes))
        lacks = lacks or {first: 1.0}
        prices[first] = costs[list(first)].sum()
        budget = min(
            max(allowance, _MIN_GROUP_SIZE * sum(prices[g] for g in lacks)), limit
        )
        for group in sorted(lacks, key=lambda group: -prices[group]):
            wanted = sum(lack * prices[g] for g, lack in lacks.items())
            size = round(lacks.pop(group) * budget / wanted)
            least = 1 if group in sizes else _MIN_GROUP_SIZE
            if size > 0:
                size = max(size, least)
            size = int(min(max(size, 0), (budget + SLACK) // prices[group]))
            if size >= least:
                sizes[group] = sizes.get(group, 0) + size
                budget -= size * prices[group]
        self._set_sizes(sizes)
