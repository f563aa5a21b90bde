"""Active learning: a space-filling pilot, then rounds of runs where a goal gains the most."""

from __future__ import annotations

from functools import partial

import numpy as np

from gemseo_mlmc._errors import ModelFailureError
from gemseo_mlmc._typing import Array
from gemseo_mlmc.acquisition._acquisition import N_CANDIDATES, Acquisition
from gemseo_mlmc.acquisition._allocation import Waves
from gemseo_mlmc.emulator._sloped import MIN_GRADIENTS
from gemseo_mlmc.inputs._designs import name_design
from gemseo_mlmc.inputs._laws import find_inside
from gemseo_mlmc.inputs._random import create_generator
from gemseo_mlmc.planning._allocation import SLACK, list_levels
from gemseo_mlmc.runs._table import Request
from gemseo_mlmc.samplers._goal import Aim, Goal, GoalSampler, request_points
from gemseo_mlmc.samplers._pricing import choose_jacobians
from gemseo_mlmc.samplers._sampler import Proposal

_PILOT_SHARE = 0.35
"""The largest share of the budget that the pilot spends on points of the reference."""

_MAX_PAIRED = 6
"""The most such points if there is a cheaper level; rounds add more if the step needs them."""

_CHEAP_SHARE = 0.22
"""The share of the budget that the pilot gives to more runs of the cheaper levels."""

_MAX_PILOT = 128
"""The most runs of a level in the pilot."""

_NOMINAL_BUDGET = 40
"""The budget that sizes the pilot and the rounds of a study that has only an rmse."""

_LEAST_ROUND = 2.5


class ActiveSampler(GoalSampler):
    """Picks the points and the levels that most reduce a goal's posterior variance.

    Args:
        goal: The goal.
        doe_algo_name: The DOE algorithm of evenly spread points; by default, they are picked.
    """

    def __init__(self, goal: Goal, doe_algo_name: str = "") -> None:
        super().__init__(goal)
        self._doe_algo_name = doe_algo_name
        self.horizon = np.inf
        """The cost at which another sampler takes over."""
        self._differentiated = choose_jacobians(self.context)

    @property
    def _costs(self) -> Array:
        """The cost of a run of each level, with its Jacobian if that is bought."""
        ratios = self.context.hierarchy.jacobian_ratios
        return self.context.costs * np.where(self._differentiated, 1 + ratios, 1)

    def _request(self, points: dict[int, Array]) -> list[Request]:
        tag = len(self.context.table.batches)
        return request_points(points, tag, self._differentiated)

    @property
    def _waves(self) -> Waves:
        context = self.context
        price = self._costs[list_levels(context.costs)].sum()
        return Waves(context.n_workers, context.stop.budget or np.inf, price)

    def propose(self) -> Proposal | None:
        context = self.context
        self._differentiated = choose_jacobians(context)
        budget = context.left if context.stop.budget else _NOMINAL_BUDGET
        counts = self._plan_pilot(min(budget, self.horizon, self.goal.max_planned))
        if self.goal.needs_pilot(counts):
            return self._start(counts)
        if scouts := self.goal.scout():
            return scouts
        # What is left for a few cheap runs alone is not worth another fit.
        least = max(min(0.02 * context.spent, 1), context.costs.min()) - SLACK
        aim = self.goal.aim(self._size_round()) if context.limit >= least else None
        proposal = self._spend(aim) if isinstance(aim, Aim) else aim
        if proposal is None or context.get_price_of(proposal.requests) < least:
            return None
        return proposal

    def _size_round(self) -> float:
        """Return the cost of the next round."""
        context = self.context
        planned = min(context.stop.budget or _NOMINAL_BUDGET, self.goal.max_planned)
        allowance = self.goal.growth * max(context.spent, planned / 2)
        if context.stop.rmse:
            # The variance falls about as the cube of the cost.
            needed = context.spent * (self.goal.excess ** (1 / 3) - 1)
            allowance = min(allowance, max(needed, 4))
        allowance = max(
            allowance, _LEAST_ROUND, context.batch_size or 0, self._waves.least_cost
        )
        left = min(context.limit, self.horizon - context.spent)
        if left < 1.5 * allowance and not context.stop.rmse:
            return left
        return min(allowance, context.limit)

    def _plan_pilot(self, budget: float) -> dict[int, int]:
        """Return the first runs of each level."""
        context = self.context
        costs = self._costs
        levels = list_levels(context.costs)
        dimension = context.space.dimension
        # The separate regions of a local goal are found here or never.
        most = (
            12 + 2 * dimension
            if self.goal.is_local
            else min(4 + dimension // 2, _MAX_PAIRED)
        )
        if len(levels) == 1:
            most = max(most, int(0.25 * budget), dimension + 2)
        n_labels = max([0, *(len(c.labels) for c in context.space.categories.values())])
        affordable = _PILOT_SHARE * budget / costs[levels].sum()
        least = 3 if len(levels) > 1 else 4
        if self._differentiated[-1]:
            least = MIN_GRADIENTS
        size = int(np.clip(affordable, least, max(most, n_labels)))
        size = context.settings.largest_pilot_size or size
        # A tiny budget cannot try every level: the costliest of the cheap ones go.
        while len(levels) > 1 and size * costs[levels].sum() > 0.8 * budget:
            del levels[-2]
        size = max(min(size, int((context.limit + SLACK) // costs[levels].sum())), 2)
        counts = self._nest(levels, size, budget)
        waves = self._waves
        if context.settings.largest_pilot_size or waves.size == 1:
            return counts
        cost = sum(count * costs[level] for level, count in counts.items())
        most = max(size, int(budget / 2 / costs[levels].sum()))
        whole = waves.fill(max(size, waves.size // 2 + 1), most, cost=cost)
        return self._nest(levels, max(whole, min(size, n_labels)), budget)

    def _nest(self, levels: list[int], size: int, budget: float) -> dict[int, int]:
        """Return the runs of each level of a pilot, given those of the reference."""
        most = min(10 * max(self.context.space.dimension, 3), _MAX_PILOT)
        share = _CHEAP_SHARE * budget / max(len(levels) - 1, 1)
        counts = {levels[-1]: size}
        for level in levels[-2::-1]:
            size = counts[level] = max(size, min(int(share / self._costs[level]), most))
        return dict(reversed(counts.items()))

    def _start(self, counts: dict[int, int]) -> Proposal | None:
        context = self.context
        points = self._place(counts, self._deal_labels(self._draw_even_pool(counts)))
        requests = self._request(points)
        if context.get_price_of(requests) > context.left + SLACK:
            requests = request_points(points, len(context.table.batches))
        room = (context.limit - context.get_price_of(requests)) / 2
        requests += request_points(self._pair_imported(list(counts), room), "brought")
        if not context.table.batches:
            context.check_affordable(requests, "2 runs of the reference", "")
        if context.get_price_of(requests) <= context.left + SLACK:
            return Proposal(requests)
        if self.goal.has_runs():
            return None
        msg = (
            f'The budget is spent, and the level "{context.hierarchy.names[-1]}" has run '
            "without failing at fewer than two points. Fix it, or raise the budget."
        )
        raise ModelFailureError(msg)

    def _deal_labels(self, pool: Array) -> Array:
        """Return points at which each category takes its labels in turn, however rare."""
        pool = pool.copy()
        rng = create_generator(f"{self.context.seed}/labels")
        for column, category in self.context.space.categories.items():
            labels = np.flatnonzero(category.probabilities)
            turns = np.tile(labels, (len(pool) // len(labels) + 1, 1))
            pool[:, column] = rng.permuted(turns, axis=1).ravel()[: len(pool)]
        return pool

    def _pair_imported(self, levels: list[int], room: float) -> dict[int, Array]:
        """Return, for the cheap levels, the points of the costly runs that were imported.

        A step between two levels is seen exactly only where both have run.
        """
        context = self.context
        points = {}
        upper = np.empty((0, context.space.dimension))
        for level in reversed(levels):
            own = np.vstack(
                [upper[:0], *(x for x, _ in context.table.get_runs(level, True))]
            )
            known = set(map(bytes, own + 0.0))
            new = upper[[bytes(row) not in known for row in upper + 0.0]]
            if len(new) and len(new) * context.costs[level] <= room:
                points[level] = new
                room -= len(new) * context.costs[level]
            upper = np.vstack([new, own[find_inside(context.space, own)]])[:_MAX_PILOT]
        return points

    def _draw_even_pool(self, counts: dict[int, int]) -> Array:
        """Return enough points that do not depend on the outputs, for some new runs."""
        context = self.context
        size = int(context.n_evaluations.max()) + max(counts.values())
        if not self._doe_algo_name:
            return self.goal.draw_pool(max(N_CANDIDATES, 2 * size))
        name = f"{context.seed}.{len(context.table.batches)}"
        stream = context.open_stream(name_design(name, self._doe_algo_name, [size]))
        return stream.get_rows(size).values

    def _spend(self, aim: Aim) -> Proposal:
        """Return the runs of a round."""
        context = self.context
        self._differentiated = choose_jacobians(context, aim.posterior)
        acquisition = Acquisition(aim.posterior, aim.sensitivity, self._costs)
        price = self._costs[acquisition.levels].sum()
        limit = min(context.limit, 1.1 * aim.allowance) + SLACK
        pool = aim.sensitivity.sites.values
        probes = pool[:0] if aim.probes is None else aim.probes
        probes = probes[context.find_new(acquisition.levels[-1], probes)][
            : int(limit / price)
        ]
        if aim.is_check:
            counts = self._plan_check(
                acquisition.levels, int(limit / price) - len(probes)
            )
        else:
            fill = partial(self._waves.fill, taken=len(probes), cost=aim.allowance)
            spent = len(probes) * price
            counts = acquisition.allocate(aim.allowance - spent, limit - spent, fill)
        if aim.is_even:
            pool = self._draw_even_pool(counts)
        is_picked = not (aim.is_even and self._doe_algo_name)
        points = self._place(counts, pool, acquisition if is_picked else None)
        # A random simulator of discrete inputs must run again at the same points.
        for level, values in () if aim.is_even and not len(probes) else points.items():
            values = np.vstack([values, probes])
            points[level] = values[context.find_new(level, values)]
        return Proposal(self._request(points), aim.note)

    def _plan_check(self, levels: list[int], size: int) -> dict[int, int]:
        """Return as many runs of each level; what whole waves leave goes to the cheapest."""
        counts = dict.fromkeys(levels, size)
        if len(levels) > 1:
            counts[levels[-1]] = self._waves.fill(size, size)
            spare = (size - counts[levels[-1]]) * self._costs[-1]
            counts[levels[0]] += int(spare / self._costs[levels[0]])
        return counts

    def _place(
        self,
        counts: dict[int, int],
        pool: Array,
        acquisition: Acquisition | None = None,
    ) -> dict[int, Array]:
        """Return the points of each level's new runs: those of the costlier levels, and more.

        They come in the order of the pool, unless an acquisition picks them.
        """
        points = {}
        rows: list[int] = []
        for level, count in reversed(counts.items()):
            is_free = self.context.find_new(level, pool)
            own = [row for row in rows if is_free[row]]
            if acquisition is not None:
                own = acquisition.pick(level, count, own, is_free)
            is_free[own] = False
            own += np.argsort(~is_free, kind="stable")[
                : max(count - len(own), 0)
            ].tolist()
            points[level] = pool[own]
            rows = list(dict.fromkeys(rows + own))
        return points
