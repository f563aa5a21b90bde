"""The best allocation of the multilevel best linear unbiased estimator, MLBLUE.

Schaden and Ullmann's estimator has the variance ``e' inv(sum n_g inv(C_g)) e``. Sharing
a budget among the groups is a c-optimal design, which a multiplicative update solves.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from math import comb

import numpy as np
from scipy.linalg import qr, solve_triangular

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import level_key
from gemseo_mlmc.estimation._weights import Coefficient
from gemseo_mlmc.planning._allocation import SLACK

Members = tuple[int, ...]
_MAX_GROUPS = 4095
_NUGGET = 1e-14
"""What is added to the correlations' diagonal, so that singular ones have an inverse."""


def list_mean_terms(sizes: Mapping[Members, float], level: int) -> list[Coefficient]:
    """Return the plain mean of a level over all the groups that hold it."""
    held = {i: size for i, (group, size) in enumerate(sizes.items()) if level in group}
    return [
        (i, level_key(level), size / sum(held.values())) for i, size in held.items()
    ]


def list_blue_contrasts(groups: Sequence[Members]) -> list[list[Coefficient]]:
    """Return all the contrasts: a level in one group against the same in another."""
    first: dict[int, int] = {}
    return [
        [(index, level_key(level), 1.0), (first[level], level_key(level), -1.0)]
        for index, group in enumerate(groups)
        for level in group
        if first.setdefault(level, index) != index
    ]


def get_max_group_size(n_levels: int) -> int:
    """Return the size up to which all groups are considered."""
    counts = np.cumsum([float(comb(n_levels, k + 1)) for k in range(n_levels)])
    return int((counts <= _MAX_GROUPS).sum())


def get_root(correlation: Array) -> Array:
    """Return ``A`` such that ``A' A`` is the correlation, made positive definite."""
    values, axes = np.linalg.eigh(correlation)
    return (axes * np.sqrt(np.maximum(values, 0) + _NUGGET)).T


class BluePlanner:
    """Plans for one covariance; the reference is last.

    Args:
        correlation: The correlations of the levels.
        costs: Their costs.
        known: The levels whose mean is known.
    """

    def __init__(self, correlation: Array, costs: Array, known: Iterable[int] = ()):
        n_levels = len(costs)
        levels = range(n_levels)
        by_cost = [int(i) for i in np.argsort(costs[:-1], kind="stable")] + [levels[-1]]
        groups = [
            group
            for size in range(1, get_max_group_size(n_levels) + 1)
            for group in combinations(levels, size)
        ]
        groups += [tuple(sorted(by_cost[: k + 1])) for k in levels]
        groups += [(*sorted(by_cost[:k]), levels[-1]) for k in levels]
        self.groups = list(dict.fromkeys(groups))
        self.prices = np.array([costs[list(group)].sum() for group in self.groups])
        self._has_reference = np.array([g[-1] == levels[-1] for g in self.groups])
        # Square roots of the matrices are used throughout, as these may be ill-conditioned.
        root = get_root(correlation)
        blocks = []
        for group in self.groups:
            block = np.zeros((len(group), n_levels))
            block[:, group] = np.linalg.inv(np.linalg.qr(root[:, group], mode="r")).T
            blocks.append(block)
        unknown = [level for level in levels if level not in set(known) - {levels[-1]}]
        self._rows = np.vstack(blocks)[:, unknown]
        self._owners = np.repeat(np.arange(len(blocks)), [len(b) for b in blocks])

    def _assess(self, counts: Array) -> tuple[float, Array]:
        """Return the variance, and for each group -d(variance) / d(cost spent on that group)."""
        weights = counts[self._owners]
        used = weights > 0
        size = self._rows.shape[1]
        matrix = self._rows[used] * np.sqrt(weights[used])[:, None]
        matrix = np.vstack([matrix, 1e-9 * np.eye(size)])
        upper = qr(matrix, mode="r", check_finite=False)[0][:size]
        target = np.zeros(size)
        target[-1] = 1 / upper[-1, -1]
        dual = solve_triangular(upper, target, check_finite=False)
        falls = np.bincount(self._owners, (self._rows @ dual) ** 2)
        return float(dual[-1]), falls / self.prices

    def optimize(
        self, budget: float, fixed: Array, start: Array, n_iterations: int = 3000
    ) -> tuple[Array, float]:
        """Share a budget among groups, in fractional counts.

        Args:
            budget: The budget to share.
            fixed: The counts that are there anyway.
            start: The first shares; a group with none gets none.
            n_iterations: The largest number of updates.

        Returns:
            The counts to add, and a variance that no plan can beat when nothing is
            fixed, from the equivalence theorem.
        """
        shares = start / start.sum()
        bound = 0.0
        for iteration in range(n_iterations):
            variance, falls = self._assess(fixed + budget * shares / self.prices)
            top = falls[start > 0].max()
            if top <= 0:
                break
            bound = max(bound, variance**2 / (falls.max() * budget))
            if budget * (top - shares @ falls) < 1e-3 * variance:
                break
            shares = shares * np.sqrt(falls / top)
            shares /= shares.sum()
            if iteration % 10 == 9:
                # Negligible groups are dropped for speed, and return if their gain is high.
                is_wanted = (falls > shares @ falls) & (start > 0)
                shares = np.where(shares < 1e-7, 1e-7 * is_wanted, shares)
        return budget * shares / shares.sum() / self.prices, bound

    def _round(self, counts: Array, budget: float, fixed: Array, least: int) -> Array:
        """Round the counts, from the costliest group; the rest are optimised again each time."""
        counts = counts.copy()
        added = np.zeros_like(counts)
        # Several mixes of groups can be equally good: keep the few that matter.
        spent = counts * self.prices
        counts[spent < 1e-4 * spent.max()] = 0
        counts[np.argsort(-spent)[4 * self._rows.shape[1] :]] = 0
        while counts.any() and budget > SLACK:
            shares = counts * self.prices
            counts = self.optimize(budget, fixed + added, shares, 15)[0]
            is_pending = counts > 0
            needs_reference = not (fixed + added)[self._has_reference].any()
            if needs_reference and (is_pending & self._has_reference).any():
                is_pending &= self._has_reference
            costliest = self.prices[is_pending].max()
            peers = np.flatnonzero(is_pending & (self.prices > 0.7 * costliest))
            # Of groups that cost alike, a small one goes first, as others absorb it.
            index = peers[np.argmin(counts[peers])]
            room = (budget + SLACK) // self.prices[index]
            count = least if counts[index] > least / 2 else 0
            if needs_reference and is_pending.sum() == 1:
                count = least
            count = max(count, round(counts[index])) if count else 0
            if is_pending.sum() < (counts > 0).sum() or len(peers) < is_pending.sum():
                # Leave something to the cheaper groups.
                room = min(room, max((0.999 * budget) // self.prices[index], least))
            added[index] = min(count, room) if room >= least else 0
            budget -= added[index] * self.prices[index]
            counts[index] = 0
        return added

    def plan(
        self, budget: float, n_reference: int | None = None
    ) -> tuple[dict[Members, int], float]:
        """Return whole counts within a budget, and a lower bound on any plan's variance."""
        nothing = np.zeros(len(self.groups))
        counts, bound = self.optimize(budget, nothing, nothing + 1)
        plans = []
        if n_reference is None:
            plans.append(self._round(counts, budget, nothing, 1))
        if n_reference is not None or counts[self._has_reference].sum() < 3:
            # So few runs of the reference are best all put in one group.
            size = n_reference or max(int(counts[self._has_reference].sum()), 1)
            is_possible = self._has_reference & (size * self.prices <= budget + SLACK)
            options = np.flatnonzero(is_possible)
            lengths = np.array([len(self.groups[index]) for index in options])
            tried = {options[0], options[np.argmax(lengths)]}
            tried.update(options[np.argsort(-counts[options])[:2]])
            for index in sorted(tried):
                fixed = nothing.copy()
                fixed[index] = size
                left = budget - size * self.prices[index]
                plans.append(fixed + self._extend(fixed, left, ~self._has_reference, 1))
        plans = [plan for plan in plans if plan[self._has_reference].any()]
        plans.append(nothing.copy())
        plans[-1][np.argmax(self._has_reference)] = n_reference or int(budget + SLACK)
        best = min(plans, key=lambda plan: self._assess(plan)[0])
        return self._to_mapping(best), bound

    def _extend(self, fixed: Array, budget: float, allowed: Array, least: int) -> Array:
        allowed = allowed & (least * self.prices <= budget + SLACK)
        if not allowed.any():
            return np.zeros_like(fixed)
        counts = self.optimize(budget, fixed, allowed.astype(float), 200)[0]
        return self._round(counts, budget, fixed, least)

    def extend(
        self, sizes: Mapping[Members, int], budget: float, least: int
    ) -> dict[Members, int]:
        """Return the points to add to a study, by ``least`` or more in a group."""
        fixed = np.array([sizes.get(group, 0) for group in self.groups], dtype=float)
        allowed = np.ones(len(fixed), dtype=bool)
        return self._to_mapping(self._extend(fixed, budget, allowed, least))

    def _to_mapping(self, counts: Array) -> dict[Members, int]:
        return {self.groups[i]: int(counts[i]) for i in np.flatnonzero(counts)}
