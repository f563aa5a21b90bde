"""Active learning: rounds of runs at the points and levels that the acquisition picks."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from gemseo_mlmc._typing import Array
from gemseo_mlmc.acquisition._acquisition import (
    N_CANDIDATES,
    Acquisition,
)
from gemseo_mlmc.acquisition._exploration import REACH, explore
from gemseo_mlmc.acquisition._sensitivity import sense_moments, sense_tails
from gemseo_mlmc.algos._context import Context
from gemseo_mlmc.algos._emulated import EmulatedSampler, request_points
from gemseo_mlmc.algos._sampler import Conclusion, Proposal
from gemseo_mlmc.algos._state import thin
from gemseo_mlmc.algos.auto._tail_samples import TailSamples
from gemseo_mlmc.algos.auto._waves import Waves
from gemseo_mlmc.emulator._reader import Reader
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.functionals._catalog import TAILS
from gemseo_mlmc.functionals._tails import Tail
from gemseo_mlmc.inputs._designs import name_design
from gemseo_mlmc.inputs._laws import find_inside
from gemseo_mlmc.inputs._streams import create_generator
from gemseo_mlmc.planning._allocation import SLACK
from gemseo_mlmc.planning._chains import list_levels

_MAX_PLANNED = 200
"""The largest budget that a pilot and its rounds are sized for."""

_PILOT_SHARE = 0.35
"""The most of a small budget that the pilot spends on points of the reference."""

_MAX_PAIRED = 6
"""The most of these points above a cheaper level; the rounds add more if the step needs them."""

_CHEAP_SHARE = 0.22
"""The part of the budget that it gives to more runs of the cheaper levels, up to ten an input."""

_MAX_PILOT = 128
_MAX_TAILS = 4
"""The number of limits that one round works on."""

_MIN_TAIL_ROUNDS = 2
"""A posterior that has not been tried at a limit does not know its own error there."""


class ActiveSampler(EmulatedSampler):
    """A space-filling pilot, then rounds that reduce the variance of the tuned statistic.

    Args:
        context: The problem and its runs.
        surrogates: The names or settings of the regressors to stack.
        doe_algo_name: The DOE algorithm of the points; by default, they are picked.
    """

    def __init__(
        self, context: Context, surrogates: Sequence[Any], doe_algo_name: str = ""
    ) -> None:
        super().__init__(context, surrogates)
        self._doe_algo_name = doe_algo_name
        self.is_local = context.settings.statistic in TAILS
        """Whether the statistic depends on a small part of the space, which must be found."""
        self.horizon = np.inf
        """The cost at which another sampler takes over."""

    @property
    def _tail_samples(self) -> TailSamples:
        return TailSamples(self.context, self._list_tails())

    @property
    def waves(self) -> Waves:
        """The sizes of rounds that suit the workers."""
        return Waves(self.context)

    def _list_tails(self) -> list[Tail]:
        functionals = self.list_functionals() if self.is_local else []
        return [
            tail for one in functionals if isinstance(one, Tail) for tail in one.split()
        ]

    def read(self, reader: Reader) -> Estimate:
        return self._tail_samples.estimate() or super().read(reader)

    def conclude(self) -> Conclusion | None:
        conclusion = super().conclude()
        if conclusion is not None:
            conclusion.fields["checks"] = self._tail_samples.describe()
        return conclusion

    def plan_pilot(self, budget: float) -> dict[int, int]:
        """Return the first runs of each level."""
        context, costs = self.context, self.context.costs
        chain, dimension = list_levels(costs), context.space.dimension
        # A cheap level may deserve the rest; but separate regions are found here or never.
        share, most = (
            (0.3, 12 + 2 * dimension)
            if self.is_local
            else (_PILOT_SHARE, min(4 + dimension // 2, _MAX_PAIRED))
        )
        if len(chain) == 1:
            most = max(most, int(0.25 * budget), dimension + 2)
        n_labels = max([0, *(len(c.labels) for c in context.space.categories.values())])
        most = max(most, n_labels)
        size = context.settings.largest_pilot_size or int(
            np.clip(
                share * budget / costs[chain].sum(),
                3 + (len(chain) == 1),
                most,
            )
        )
        # A tiny budget cannot try every level: the costliest of the cheap ones go.
        while len(chain) > 1 and size * costs[chain].sum() > 0.8 * budget:
            del chain[-2]
        size = max(min(size, int((self.limit + SLACK) // costs[chain].sum())), 2)
        counts = self._nest(chain, size, budget)
        cost = sum(count * costs[level] for level, count in counts.items())
        if context.settings.largest_pilot_size or self.waves.size == 1:
            return counts
        most = max(size, int(budget / 2 / costs[chain].sum()))
        whole = self.waves.fill(max(size, self.waves.size // 2 + 1), most, cost=cost)
        return self._nest(chain, max(whole, min(size, n_labels)), budget)

    def _nest(self, chain: list[int], size: int, budget: float) -> dict[int, int]:
        """Return the runs of each level of a pilot, given those of the reference."""
        costs, dimension = self.context.costs, self.context.space.dimension
        counts = {self.reference: size}
        share = _CHEAP_SHARE * budget / max(len(chain) - 1, 1)
        for level in chain[-2::-1]:
            size = counts[level] = max(
                size, min(int(share / costs[level]), 10 * dimension, _MAX_PILOT)
            )
        return dict(reversed(counts.items()))

    def get_pool(self, size: int) -> Array:
        """Return points of the inputs' law; for a tail, two in three are drawn further out."""
        space, points = (
            self.context.space,
            self.context.get_stream("pool", 1).get_rows(size),
        )
        if not self.is_local:
            return points.values
        scale = np.clip(3 / space.dimension**0.22, 1.15, 2.5)
        normals = ndtri(points.unit) * np.resize([1, scale, scale], (size, 1))
        return space.from_unit(ndtr(REACH * np.tanh(normals / REACH))).values

    def get_allowance(self) -> float:
        """Return the cost of the next round, or zero if the study is over."""
        context, excess, spent = self.context, self.excess, self.context.spent
        limit, budget = min(self.limit, self.horizon - spent), context.goal.budget or 40
        if self.is_local:
            n_rounds = sum("is_aimed" in batch.note for batch in context.table.batches)
            if excess <= 1 and n_rounds >= _MIN_TAIL_ROUNDS:
                return 0.0
            growth = 0.15 if spent < 400 and budget <= 500 else 0.4
            allowance = max(min(budget, 400) / 10, growth * spent, 2.5)
        elif excess <= 1:
            return min(
                self.count_missing_validation() * float(context.costs.sum()), self.limit
            )
        else:
            allowance = max(0.8 * spent, 0.3 * min(budget, _MAX_PLANNED))
            if context.goal.rmse:
                allowance = min(allowance, max(spent * (excess ** (1 / 3) - 1), 4))
        least = self.waves.least_cost
        allowance = max(allowance, context.batch_size or 0, least)
        is_last = limit < allowance + max(0.4 * allowance, 0.75 * least)
        return (
            limit if is_last and not context.goal.rmse else min(allowance, self.limit)
        )

    def propose(self) -> Proposal | None:
        context, reader = self.context, self.get_reader()
        if reader is None or context.table.note.get("is_timing"):
            return self._start()
        allowance = self.get_allowance()
        proposal = self.extend(reader, allowance) if allowance > 0 else None
        # What is left for a few cheap runs alone is not worth another fit.
        price = context.get_price_of(proposal.requests) if proposal else 0
        return proposal if price >= min(0.02 * context.spent, 1) else None

    def _start(self) -> Proposal | None:
        context = self.context
        budget = (
            min(context.left, self.horizon, _MAX_PLANNED) if context.goal.budget else 40
        )
        counts = self.plan_pilot(budget)
        points = self.place(counts, self._deal_labels(self._get_even_pool(counts)))
        requests = request_points(points, len(context.table.batches))
        room = (self.limit - context.get_price_of(requests)) / 2
        requests += request_points(self._follow_imported(list(counts), room), "brought")
        if not context.table.batches:
            context.check_affordable(requests, "2 runs of the reference", "")
        if context.get_price_of(requests) <= context.left + SLACK:
            return Proposal(requests)
        self.check_progress()
        return None

    def _deal_labels(self, pool: Array) -> Array:
        """Return points at which each category takes its labels in turn, however rare."""
        pool, generator = pool.copy(), create_generator(f"{self.context.seed}/labels")
        for column, category in self.context.space.categories.items():
            labels = np.flatnonzero(category.probabilities)
            turns = np.tile(labels, (len(pool) // len(labels) + 1, 1))
            pool[:, column] = generator.permuted(turns, axis=1).ravel()[: len(pool)]
        return pool

    def _follow_imported(self, chain: list[int], room: float) -> dict[int, Array]:
        """Return, for the cheap levels, the points of the costly runs that were imported.

        Without runs there, the error of the cheap level's emulator would pass for a step.
        """
        context, table = self.context, self.context.table
        points: dict[int, Array] = {}
        upper = np.empty((0, context.space.dimension))
        for level in reversed(chain):
            own = np.vstack([upper[:0], *(x for x, _ in table.get_runs(level, True))])
            known = set(map(bytes, own + 0.0))
            new = upper[[bytes(row) not in known for row in upper + 0.0]]
            if len(new) and len(new) * context.costs[level] <= room:
                points[level] = new
                room -= len(new) * context.costs[level]
            upper = np.vstack([new, own[find_inside(context.space, own)]])[:_MAX_PILOT]
        return points

    def _get_even_pool(self, counts: dict[int, int]) -> Array:
        """Return enough points that do not depend on the outputs, for some new runs."""
        context = self.context
        size = int(context.n_evaluations.max()) + max(counts.values())
        if not self._doe_algo_name:
            return self.get_pool(max(N_CANDIDATES, 2 * size))
        name = f"{context.seed}.{len(context.table.batches)}"
        return (
            context.open_stream(name_design(name, self._doe_algo_name, [size]))
            .get_rows(size)
            .values
        )

    def extend(self, reader: Reader, allowance: float) -> Proposal | None:
        """Return a batch of about some cost."""
        if self.is_local:
            return self._tail_samples.propose(reader, self.limit) or self._aim(
                reader, allowance
            )
        context, posterior = self.context, reader.posterior
        functionals = self.list_functionals()
        outputs = [
            thin(np.array(functionals[k].components))
            for k in thin(np.arange(len(functionals)))
        ]
        sites = self.coordinates.locate(self.get_pool(2 * N_CANDIDATES))
        acquisition = Acquisition(
            posterior, sense_moments(posterior, sites, outputs), context.costs
        )
        counts = acquisition.allocate(
            allowance,
            min(self.limit, 1.1 * allowance),
            partial(self.waves.fill, cost=allowance),
        )
        is_met = self.excess <= 1
        if is_met:
            count = int((allowance + SLACK) // context.get_price(counts))
            counts = dict.fromkeys(counts, min(count, self.count_missing_validation()))
        # Validation points come from the stream, so that they are independent of the emulator.
        is_picked = not (is_met or self._doe_algo_name)
        points = self.place(
            counts, self._get_even_pool(counts), acquisition if is_picked else None
        )
        return Proposal(request_points(points, len(context.table.batches)))

    def _aim(self, reader: Reader, allowance: float) -> Proposal:
        """Return runs near the limits, and a few that look for other ways of failing."""
        context, tails, tag = (
            self.context,
            self._list_tails(),
            len(self.context.table.batches),
        )
        # Several limits take turns.
        rows = np.roll(thin(np.arange(len(tails))), -_MAX_TAILS * tag)[:_MAX_TAILS]
        samples = [reader.get_sample(tails[row]) for row in rows]
        sensitivity = sense_tails(samples, 2 * N_CANDIDATES)
        acquisition = Acquisition(reader.posterior, sensitivity, context.costs)
        levels = acquisition.levels
        price, limit = context.get_price(levels), min(self.limit, 1.2 * allowance)
        failed = context.table.get_failed_inputs(self.reference)
        probes = explore(
            samples,
            failed,
            allowance / price,
            create_generator(f"{context.seed}/probes/{tag}"),
        )
        probes = probes[self._find_new(self.reference, probes)][: int(limit / price)]
        spent = len(probes) * price
        fill = partial(self.waves.fill, taken=len(probes), cost=allowance)
        counts = acquisition.allocate(allowance - spent, limit - spent, fill)
        points = self.place(counts, sensitivity.sites.values, acquisition)
        for level in levels:
            values = np.vstack([points[level], probes])
            points[level] = values[self._find_new(level, values)]
        return Proposal(request_points(points, tag), {"is_aimed": True})

    def _find_new(self, level: int, values: Array) -> Array:
        """Return a mask of the points at which a level has not run; discrete inputs repeat."""
        table = self.context.table
        blocks = [x for x, _ in table.get_runs(level)] + table.get_failed_inputs(level)
        seen, is_new = {bytes(row) for block in blocks for row in block + 0.0}, []
        for name in map(bytes, values + 0.0):
            is_new.append(name not in seen)
            seen.add(name)
        return np.array(is_new, dtype=bool)

    def place(
        self,
        counts: dict[int, int],
        pool: Array,
        acquisition: Acquisition | None = None,
    ) -> dict[int, Array]:
        """Return the points of each level's new runs: those of the costlier levels, and more.

        They come in the order of the pool, which is an even one, unless an acquisition on
        its first points picks them.
        """
        points: dict[int, Array] = {}
        rows: list[int] = []
        for level, count in reversed(counts.items()):
            is_free = self._find_new(level, pool)
            own = [row for row in rows if is_free[row]]
            if acquisition is not None:
                own = acquisition.pick(level, count, own, is_free)
            is_free[own] = False
            own += np.argsort(~is_free, kind="stable")[
                : max(count - len(own), 0)
            ].tolist()
            points[level], rows = pool[own], list(dict.fromkeys(rows + own))
        return points
