"""Auto at small budgets: runs that teach an emulator the whole space."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.algos._context import Context
from gemseo_mlmc.algos._emulated import EmulatedSampler, request_points
from gemseo_mlmc.algos._sampler import Proposal
from gemseo_mlmc.algos.auto._picking import Doubt, pick_points
from gemseo_mlmc.planning._allocation import SLACK
from gemseo_mlmc.planning._chains import list_levels, share_runs
from gemseo_mlmc.sampling._designs import name_design
from gemseo_mlmc.sampling._laws import find_inside
from gemseo_mlmc.sampling._space import Points
from gemseo_mlmc.surrogates._emulator import Emulator
from gemseo_mlmc.surrogates._kriging import Kernel
from gemseo_mlmc.surrogates._reading import Reader
from gemseo_mlmc.surrogates._sites import Sites

MAX_SPREAD = 200
"""The largest budget that a pilot and its rounds are sized for."""

_CHEAP_SHARE = 0.12
"""The part of the budget that the pilot gives to more runs of the cheaper levels."""

_MAX_PICKED = 128
_MAX_BLIND = 16
"""The points that are picked before anything is known of the model."""

_POOL = 512
_ROUGH = 0.2
"""From this held-out error, even points serve a mean better than picked ones."""

_MANY_INPUTS = 12
"""With more, the picked points crowd the centre, which is nothing like the rest."""


class SpreadSampler(EmulatedSampler):
    """Shares the budget between the levels, and picks nested points for them.

    Args:
        context: The problem and its runs.
        surrogates: The names or settings of the regressors to blend.
        doe_algo_name: The DOE algorithm of the points; by default, they are picked.
    """

    is_sample = True

    pilot_share = 0.6
    """The part of a small budget for the first points, as they alone check the reference."""

    def __init__(
        self, context: Context, surrogates: Sequence[Any], doe_algo_name: str = ""
    ) -> None:
        super().__init__(context, surrogates)
        self._doe_algo_name = doe_algo_name
        self.is_sample = type(self).is_sample and not doe_algo_name

    @property
    def largest_pilot(self) -> int:
        """The most runs of the reference in the pilot: a cheap level may deserve the rest."""
        return 6 + self.context.space.dimension // 2

    def plan_pilot(self, budget: float) -> dict[int, int]:
        """Return the first runs of each level."""
        context, costs = self.context, self.context.costs
        chain = list_levels(costs)
        size = context.settings.largest_pilot_size
        size = size or int(
            np.clip(
                self.pilot_share * budget / costs[chain].sum(), 4, self.largest_pilot
            )
        )
        # A tiny budget cannot try every level: the costliest of the cheap ones go.
        while len(chain) > 1 and size * costs[chain].sum() > 0.8 * budget:
            del chain[-2]
        size = max(min(size, int((self.limit + SLACK) // costs[chain].sum())), 2)
        counts = {self.reference: size}
        share = _CHEAP_SHARE * budget / max(len(chain) - 1, 1)
        for level in chain[-2::-1]:
            size = counts[level] = max(
                size, min(int(share / costs[level]), _MAX_PICKED)
            )
        return dict(reversed(counts.items()))

    def get_allowance(self) -> float:
        """Return the cost of the next round, or zero if the study is over."""
        context, limit, excess = self.context, self.limit, self.excess
        if excess <= 1:
            n_missing = self.count_missing_witnesses()
            return min(n_missing * float(context.costs.sum()), limit)
        allowance = max(
            0.8 * context.spent, 0.3 * min(context.goal.budget or 0, MAX_SPREAD)
        )
        if context.goal.rmse:
            allowance = min(allowance, max(context.spent * (excess ** (1 / 3) - 1), 4))
        allowance = max(allowance, context.batch_size or 0)
        return (
            limit
            if limit < 1.5 * allowance and not context.goal.rmse
            else min(allowance, limit)
        )

    def propose(self) -> Proposal | None:
        context, reader = self.context, self.get_reader()
        if reader is None or context.table.note.get("is_timing"):
            budget = min(context.left, MAX_SPREAD) if context.goal.budget else 40
            counts = self.plan_pilot(budget)
            proposal = self._follow_brought(self.place(counts, None), list(counts))
            if not context.table.batches:
                context.check_affordable(
                    proposal.requests, "2 runs of the reference", ""
                )
            if context.get_price_of(proposal.requests) <= context.left + SLACK:
                return proposal
            self.check_progress()
            return None
        allowance = self.get_allowance()
        if self.excess <= 1 and context.settings.statistic == "mean":
            # The emulator is on trial, so it has no say in where its witnesses go.
            outlook = reader.emulator.get_outlook()
            levels = [k for k in list_levels(context.costs) if k in outlook]
            count = min(
                self.count_missing_witnesses(),
                int((allowance + SLACK) // context.get_price(levels)),
            )
            counts = dict.fromkeys(levels, count)
            return self.place(counts, None, is_even=True) if count else None
        return self.extend(reader, allowance) if allowance > 0 else None

    def _follow_brought(self, pilot: Proposal, chain: list[int]) -> Proposal:
        """Add to a pilot the cheap levels at the points of the costly runs that were brought.

        Without them, the error of the cheap emulator there would pass for a step.
        """
        context, table = self.context, self.context.table
        room = (self.limit - context.get_price_of(pilot.requests)) / 2
        points: dict[int, Array] = {}
        upper = np.empty((0, context.space.dimension))
        for level in reversed(chain):
            own = np.vstack([upper[:0], *(x for x, _ in table.get_runs(level, True))])
            known = set(map(bytes, own + 0.0))
            new = upper[[bytes(row) not in known for row in upper + 0.0]]
            if len(new) and len(new) * context.costs[level] <= room:
                points[level] = new
                room -= len(new) * context.costs[level]
            upper = np.vstack([new, own[find_inside(context.space, own)]])[:_MAX_PICKED]
        return Proposal([*pilot.requests, *request_points(points, "brought")])

    def extend(self, reader: Reader, allowance: float) -> Proposal | None:
        """Return a batch of about some cost, unless nothing useful fits in it."""
        context, outlook = self.context, reader.emulator.get_outlook()
        counts = share_runs(outlook, context.costs, allowance, self.limit)
        # What is left for a few cheap runs alone is not worth another fit.
        if sum(n * context.costs[k] for k, n in counts.items()) < min(
            0.02 * context.spent, 1
        ):
            return None
        return self.place(counts, reader.emulator)

    def get_pool(self, size: int) -> Points:
        """Return the points to pick from: the first ones of a scrambled net."""
        return self.context.get_stream("pool", 1).get_rows(size)

    def _list_doubts(
        self, level: int, sites: Sites, emulator: Emulator | None
    ) -> list[Doubt]:
        """Return the doubts that runs of a level can lift; none if even points are better."""
        stakes = np.ones(len(sites))
        if self.context.space.dimension > _MANY_INPUTS:
            return []
        if emulator is None:
            features = sites.features
            return [
                Doubt(
                    Kernel.guess(False, features.shape[1], 0.7)(features, features),
                    0.01,
                    stakes,
                )
            ]
        doubts, is_alive = [], stakes > 0
        if (survival := emulator.survival) is not None:
            # The statistics hold where runs succeed, so the edge of that is in doubt too.
            scores, variances, _ = survival.predict_doubt(sites)
            is_alive, edge = scores > 0, np.exp(-(scores**2) / (2 * variances + 0.1))
            if level == self.reference:
                below = survival.weigh(sites)[1][level][0]
                covariance, noise = survival.top.predict_covariance(sites, below)
                total = edge @ np.diag(covariance) + 1e-300
                doubts.append(Doubt(covariance, noise, edge / total))
        for chain in emulator.chains[:4]:
            values, weighed = chain.weigh(sites)
            if level in weighed and (model := chain.models[level]).roughness < _ROUGH:
                below, gains = weighed[level]
                covariance, noise = model.predict_covariance(sites, below)
                stakes = (gains * chain.top.form.warp.differentiate(values)) ** 2
                stakes *= is_alive
                total = stakes @ np.diag(covariance)
                doubts += (
                    [Doubt(covariance, noise, stakes / total)] if total > 0 else []
                )
        return doubts

    def _list_known(self, levels: Iterable[int]) -> set[bytes]:
        """Return the points at which the study has run some levels."""
        table, blocks = self.context.table, []
        for level in levels:
            blocks += [x for x, _ in table.get_runs(level)] + table.get_failed_inputs(
                level
            )
        return {bytes(row) for block in blocks for row in block + 0.0}

    def place(
        self, counts: dict[int, int], emulator: Emulator | None, is_even: bool = False
    ) -> Proposal:
        """Return new runs of each level, each at the points of the costlier ones and more."""
        context, tag = self.context, len(self.context.table.batches)
        if self._doe_algo_name:
            # A sequence, such as Halton's, starts again at the same points: skip those.
            start = int(context.n_evaluations.max())
            size = start + max(counts.values())
            name = name_design(f"{context.seed}.{tag}", self._doe_algo_name, [size])
            values = context.open_stream(name).get_rows(size).values
            known = self._list_known(range(len(context.hierarchy)))
            values = values[
                np.argsort([bytes(row) in known for row in values + 0.0], kind="stable")
            ]
            return Proposal(
                request_points({k: values[:n] for k, n in counts.items()}, tag)
            )
        pool = self.get_pool(
            max(_POOL, 2 * max(context.n_evaluations[k] + n for k, n in counts.items()))
        )
        sites, names = (
            self.coordinates.locate(pool[:_POOL]),
            list(map(bytes, pool.values + 0.0)),
        )
        # Discrete inputs repeat points: a repeat is run only when no other is left.
        firsts = np.zeros(len(names), dtype=bool)
        firsts[np.unique(pool.values, axis=0, return_index=True)[1]] = True
        points: dict[int, Array] = {}
        rows: list[int] = []
        for level, count in reversed(counts.items()):
            known = self._list_known([level])
            is_new = np.array([name not in known for name in names])
            own = [row for row in rows if is_new[row]]
            is_free = is_new & firsts
            is_free[own] = False
            most = _MAX_PICKED if emulator else _MAX_BLIND
            if len(own) < count <= most and len(known) <= _MAX_PICKED and not is_even:
                doubts = self._list_doubts(level, sites, emulator)
                # An emulator has seen the earlier runs; a guess has not.
                seen = own + ([] if emulator else np.flatnonzero(~is_new).tolist())
                for doubt, row in product(doubts, seen):
                    if row < _POOL:
                        doubt.observe(row)
                if doubts:
                    taken = (firsts & ~is_free)[:_POOL]
                    own += pick_points(
                        doubts, count - len(own), is_free[:_POOL], sites.features, taken
                    )
                is_free[own] = False
            own += np.argsort(~is_free, kind="stable")[
                : max(count - len(own), 0)
            ].tolist()
            points[level], rows = pool.values[own], list(dict.fromkeys(rows + own))
        return Proposal(request_points(points, tag))
