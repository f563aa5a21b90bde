"""Allocations of the approximate control variates of Gorodetsky et al. (2020).

Each cheap level has a parent. Its contrast is its mean on the points that it shares
with its parent, minus its mean on other points. The families differ in the parents and
in these other points. Many structures are optimised at once, by a pattern search, as
the variance has kinks where two counts cross.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import level_key
from gemseo_mlmc.estimation._weights import Coefficient
from gemseo_mlmc.planning._allocation import SLACK
from gemseo_mlmc.planning._blue import Members

FAMILIES = ("MFMC", "W-RDiff", "ACV-IS", "ACV-MF", "ACV-KL")
_MAX_EXHAUSTIVE = 4
_MAX_KEPT = 12


@dataclass(frozen=True)
class Structure:
    """Which cheap levels are used, and how."""

    family: str
    reference: int

    parents: tuple[tuple[int, int], ...]
    """Each cheap level with its parent, which comes before it."""

    def list_contrasts(self, sizes: Mapping[Members, float]) -> list[list[Coefficient]]:
        """Return the contrasts for groups of given sizes."""
        contrasts = []
        for level, parent in self.parents:
            held = {
                i: n for i, (group, n) in enumerate(sizes.items()) if level in group
            }
            groups = list(sizes)
            shared = {i: n for i, n in held.items() if parent in groups[i]}
            if shared and len(shared) < len(held):
                if self.family == "W-RDiff":
                    held = {i: n for i, n in held.items() if i not in shared}
                contrasts.append(
                    [
                        (index, level_key(level), sign * size / sum(part.values()))
                        for sign, part in ((1, shared), (-1, held))
                        for index, size in part.items()
                    ]
                )
        return contrasts

    def get_groups(self, counts: Array) -> dict[Members, float]:
        """Return the disjoint groups, the reference's first, from counts by level."""
        levels = [self.reference, *(level for level, _ in self.parents)]
        if self.family == "W-RDiff":
            groups = [(levels[i : i + 2], counts[lvl]) for i, lvl in enumerate(levels)]
        elif self.family == "ACV-IS":
            groups = [(levels, counts[-1])]
            groups += [([level], counts[level] - counts[-1]) for level in levels[1:]]
        else:
            levels.sort(key=lambda level: counts[level])
            steps = np.diff(counts[levels], prepend=0)
            groups = [(levels[i:], step) for i, step in enumerate(steps)]
        return {tuple(sorted(group)): float(size) for group, size in groups}


def _list_structures(
    family: str, subset: Sequence[int], correlations: Array, costs: Array
) -> Iterator[Structure]:
    reference = len(costs) - 1
    if family in ("ACV-IS", "ACV-MF"):
        yield Structure(
            family, reference, tuple((i, reference) for i in sorted(subset))
        )
        return
    for ranking in (np.abs(correlations), costs):
        order = sorted(subset, key=lambda level: -ranking[level])
        if family != "ACV-KL":
            yield Structure(family, reference, tuple(zip(order, [reference, *order])))
            continue
        for k in range(1, len(order) + 1):
            for pivot in order[:k]:
                parents = [(i, reference) for i in sorted(order[:k])]
                parents += [(i, pivot) for i in sorted(order[k:])]
                yield Structure(family, reference, tuple(parents))


class _Batch:
    """Structures of one family, padded to one width; position 0 is the reference."""

    def __init__(
        self, structures: Sequence[Structure], correlation: Array, costs: Array
    ) -> None:
        self.structures = structures
        self.family = structures[0].family
        width = max(len(structure.parents) for structure in structures)
        self.levels = np.full((len(structures), width), len(costs) - 1)
        self.parents = np.zeros_like(self.levels)
        for row, structure in enumerate(structures):
            order = [structure.reference, *(level for level, _ in structure.parents)]
            for column, (level, parent) in enumerate(structure.parents):
                self.levels[row, column] = level
                self.parents[row, column] = order.index(parent)
        self.used = self.levels < len(costs) - 1
        self.costs = (costs[self.levels] * self.used)[:, None]
        self.links = (correlation[self.levels, -1] * self.used)[:, None]
        matrices = correlation[self.levels[:, :, None], self.levels[:, None]]
        self.matrices = (matrices * self.used[:, None] * self.used[:, :, None])[:, None]

    def get_counts(
        self, logs: Array, budget: float, bounds: tuple[float, float]
    ) -> tuple[Array, Array, Array]:
        """Return the counts of the reference, of the levels and of their parents.

        ``logs``, shaped ``(n_structures, n_trials, width)``, sets their proportions;
        they then spend the budget with the reference's count within its bounds.
        """
        is_chain = self.family == "W-RDiff"
        ratios = np.ones((*logs.shape[:2], logs.shape[2] + 1))
        rows = np.arange(len(logs))
        factors = np.exp(logs) + (not is_chain)
        for column in range(logs.shape[2]):
            parent = ratios[rows, :, self.parents[:, column]]
            ratios[..., column + 1] = parent * factors[..., column]
        # A count is a part that follows the reference's, plus a part that is scaled.
        tied = np.ones(ratios.shape[-1])
        tied[1:] = not is_chain
        free = ratios - tied
        parents = self.parents[:, None]
        tied_cost = 1 + (self.costs * (tied[1:] + is_chain * tied[parents])).sum(-1)
        free_parents = np.take_along_axis(free, parents, -1)
        free_cost = (self.costs * (free[..., 1:] + is_chain * free_parents)).sum(-1)
        size = np.clip(budget / (tied_cost + free_cost), *bounds)
        scale = ((budget - size * tied_cost) / free_cost)[..., None]
        size = np.where(scale[..., 0] > 0, size, np.nan)[..., None]
        scale = np.abs(scale)
        own = size * tied[1:] + scale * free[..., 1:]
        return size, own, size * tied[parents] + scale * free_parents

    def compute_variances(self, size: Array, own: Array, shared: Array) -> Array:
        """Return the variances with the best weights; infinite if over the budget."""
        is_feasible = ~np.isnan(size[..., 0])
        a, b, top = (np.nan_to_num(1 / x, nan=1.0) for x in (shared, own, size))
        eye = np.eye(own.shape[-1])
        if self.family == "W-RDiff":
            below = -a[..., None] * np.eye(len(eye), k=-1)
            overlap = (a + b)[..., None] * eye + below + below.swapaxes(-1, -2)
            gains = top * eye[0]
        elif self.family == "ACV-IS":
            gains = a - b
            overlap = gains[..., None] * gains[..., None, :] / top[..., None]
            overlap = np.where(eye > 0, gains[..., None], overlap)
        else:
            # Two prefixes of one stream: their means covary as 1 / the longer one.
            gains = a - b
            overlap = np.minimum(a[..., None], a[..., None, :])
            overlap -= np.maximum(b[..., None], b[..., None, :])
            np.maximum(overlap, 0, out=overlap)
        hessian = overlap * self.matrices
        hessian *= 1 + 1e-12 * eye
        hessian += 1e-150 * eye
        gradient = gains * self.links
        weights = np.linalg.solve(hessian, gradient[..., None])[..., 0]
        variances = np.maximum(top[..., 0] - (weights * gradient).sum(-1), 0)
        return np.where(is_feasible, variances, np.inf)

    def search(
        self, logs: Array, step: float, last: float, budget: float, bounds: tuple
    ) -> tuple[Array, Array]:
        """Minimise the variance by a pattern search, from the step ``step`` down to ``last``.

        Return the log-proportions, ``(n_structures, width)``, and the variance of each
        structure.
        """
        width = logs.shape[1]
        eye = np.eye(width)
        moves = [*eye, np.ones(width)]
        if last < 0.1:
            pairs = list(combinations(eye, 2))
            moves += [one + other for one, other in pairs]
            moves += [one - other for one, other in pairs if width <= _MAX_EXHAUSTIVE]
        pattern = np.vstack([np.zeros(width), moves, np.negative(moves)])
        steps = np.full(len(logs), step)
        rows = np.arange(len(logs))
        drift = np.zeros_like(logs)
        for _ in range(60 if last < 0.1 else 8):
            trials = logs[:, None] + steps[:, None, None] * pattern
            trials = np.concatenate([trials, (logs + drift)[:, None]], axis=1)
            trials = np.clip(trials, -12, 30)
            values = self.compute_variances(*self.get_counts(trials, budget, bounds))
            # The moves that pay alone are tried together next.
            slopes = values[:, 1 : width + 1] < values[:, :1]
            back = values[:, len(moves) + 1 : len(moves) + 1 + width] < values[:, :1]
            best = values.argmin(1)
            best[values[rows, best] >= values[:, 0] * (1 - 1e-6)] = 0
            drift = (slopes * 1.0 - back) * steps[:, None]
            logs = trials[rows, best]
            steps[best == 0] /= 2
            if (steps < last).all():
                break
        return logs, values[rows, best]


class AcvPlanner:
    """Plans of one family for one covariance; the reference is last and costs 1."""

    def __init__(self, family: str, correlation: Array, costs: Array) -> None:
        self._family = family
        self._correlation = correlation
        self._costs = costs

    def _guess(self, batch: _Batch) -> Array:
        """Return the first log-proportions: 1 + log(cost of the parent / cost of the level) / 2."""
        costs = np.column_stack([np.ones(len(batch.levels)), self._costs[batch.levels]])
        ratios = np.take_along_axis(costs, batch.parents, 1) / costs[:, 1:]
        return 0.5 * np.log(ratios) + 1

    def _screen(
        self, subsets: Sequence[Sequence[int]], budget: float, bounds: tuple
    ) -> list[tuple[float, Structure, Array]]:
        """Optimise roughly all the structures of some sets of levels."""
        arguments = self._correlation[-1], self._costs
        structures = dict.fromkeys(
            structure
            for subset in subsets
            for structure in _list_structures(self._family, subset, *arguments)
        )
        batch = _Batch(list(structures), self._correlation, self._costs)
        logs, values = batch.search(self._guess(batch), 1.0, 0.4, budget, bounds)
        return list(zip(values, structures, logs))

    def _explore(
        self, budget: float, bounds: tuple
    ) -> list[tuple[float, Structure, Array]]:
        """Screen every set of levels if they are few, else grow the best one."""
        levels = range(len(self._costs) - 1)
        if len(levels) <= _MAX_EXHAUSTIVE:
            subsets = [s for size in levels for s in combinations(levels, size + 1)]
            return self._screen(subsets, budget, bounds)
        found: list[tuple[float, Structure, Array]] = []
        chosen: list[int] = []
        while len(chosen) < min(len(levels), _MAX_KEPT):
            subsets = [(*chosen, level) for level in levels if level not in chosen]
            trials = self._screen(subsets, budget, bounds)
            value, structure, _ = min(trials, key=lambda trial: trial[0])
            is_worse = bool(found) and value > 1.05 * min(trial[0] for trial in found)
            found += trials
            if is_worse:
                break
            chosen = [level for level, _ in structure.parents]
        return found

    def optimize(
        self,
        budget: float,
        bounds: tuple[float, float] = (1, np.inf),
        structure: Structure | None = None,
    ) -> tuple[Structure, dict[Members, float]]:
        """Return the best structure and the fractional sizes of its groups.

        Args:
            budget: The budget.
            bounds: The least and the most runs of the reference.
            structure: The structure, if it is settled.
        """
        reference = len(self._costs) - 1
        size = min(budget, bounds[1])
        sizes: dict[Members, float] = {(reference,): size}
        alone = Structure(self._family, reference, ()), sizes
        if not reference or structure == alone[0]:
            return alone
        if structure is None:
            trials = self._explore(budget, bounds)
            found = sorted(trials, key=lambda trial: trial[0])[:4]
            batch = _Batch(
                [trial[1] for trial in found], self._correlation, self._costs
            )
            width = batch.levels.shape[1]
            logs = np.array([np.pad(trial[2], (0, width))[:width] for trial in found])
        else:
            batch = _Batch([structure], self._correlation, self._costs)
            logs = self._guess(batch)
        logs, values = batch.search(logs, 0.5, 0.02, budget, bounds)
        best = int(np.argmin(values))
        if not values[best] < (1 / size if structure is None else np.inf):
            return alone
        top, own, _ = batch.get_counts(logs[:, None], budget, bounds)
        counts = np.zeros(reference + 1)
        counts[batch.levels[best]] = own[best, 0]
        counts[-1] = top[best, 0, 0]
        return batch.structures[best], batch.structures[best].get_groups(counts)


def round_sizes(
    sizes: Mapping[Members, float], costs: Array, budget: float, least: int = 0
) -> dict[Members, int]:
    """Return whole sizes within a budget.

    The first group is rounded, then the others from the costliest, each time rescaled
    to what is left. All get ``least`` points at least, and the first gets one.
    """
    prices = {group: float(costs[list(group)].sum()) for group in sizes}
    first, *others = sizes
    pending = [first, *sorted(others, key=lambda group: -prices[group])]
    rounded = {}
    while pending:
        total = sum(sizes[group] * prices[group] for group in pending)
        group = pending.pop(0)
        size = sizes[group] * budget / total if total > 0 else 0
        owed = sum(max(least, 0.25 * min(sizes[g], 4)) * prices[g] for g in pending)
        size = min(round(size), (budget - owed + SLACK) // prices[group])
        rounded[group] = int(max(size, least, group == first))
        budget -= rounded[group] * prices[group]
    return {group: rounded[group] for group in sizes if rounded[group]}
