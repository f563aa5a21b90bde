"""The runs that most reduce the posterior variance of some statistics, for their cost."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.acquisition._allocation import allocate
from gemseo_mlmc.acquisition._sensitivity import Sensitivity
from gemseo_mlmc.emulator._effect import Effect
from gemseo_mlmc.emulator._posterior import Posterior

N_CANDIDATES = 512
"""The first points of a sensitivity, among which runs are picked one by one."""

_MAX_PICKED = 0.4
"""The share of the free candidates beyond which there is too little to choose from."""

_SPREADING = 1.0
"""The integrated variance in the criterion of a point, over that of the statistics."""

_MAX_EFFECTS = 4
"""The number of effects, the largest, that have a say in the points."""


class VarianceReduction:
    """The variance of some weighted sums of a process, as runs are added.

    The statistics' variances alone would trust the kernel too much. So the integrated variance
    of their terms counts too (Cohn, 1996), which spreads the runs.

    Args:
        covariance: The posterior covariance between some points.
        noise: The variance of a run's noise.
        sums: The weight of each point in each sum, one sum a row.
        weights: Its weight in the integrated variance.
    """

    def __init__(
        self, covariance: Array, noise: Array | float, sums: Array, weights: Array
    ) -> None:
        self._covariance = covariance
        self._sums = sums
        self._weights = weights
        least = 1e-6 * np.abs(np.diag(covariance)).mean() + 1e-300
        self._noise = noise + np.full(len(weights), least)

    def compute(self) -> Array:
        """Return the fall that a run at each point would bring."""
        variances = np.maximum(np.diag(self._covariance), 0) + self._noise
        falls = ((self._sums @ self._covariance) ** 2).sum(0)
        return (falls + self._weights @ self._covariance**2) / variances

    def observe(self, row: int) -> None:
        """Take a run at a point into account; its value does not matter."""
        # Round-off can leave a correlation above one, which would then grow without end.
        roots = np.sqrt(np.maximum(np.diag(self._covariance), 0))
        links = self._covariance[row].clip(-roots[row] * roots, roots[row] * roots)
        self._covariance -= np.outer(
            links, links / (max(links[row], 0) + self._noise[row])
        )


def _attribute(effects: Array) -> Array:
    """Return what each of some errors adds to the variance of their sum, given their draws.

    The runs of a costlier level can make up for a part of a cheaper level's error, which
    then does not count.
    """
    # A level of few runs has heavy tails, which a mean square would overrate.
    alone = np.abs(effects).mean(-1) ** 2 + 1e-200
    others = effects.sum(0) - effects
    slopes = (effects * others).mean(-1) / ((effects**2).mean(-1) + 1e-200)
    ratios = (others**2).mean(-1) / ((effects**2).mean(-1) + 1e-200)
    is_clear = slopes < -3 * np.sqrt(ratios / effects.shape[-1])
    return alone * np.where(is_clear, np.maximum(1 + slopes, 0.01), 1)


class Acquisition:
    """What each level's posterior variance adds to that of some statistics.

    Args:
        posterior: The posterior.
        sensitivity: The statistics.
        costs: The cost of a run of each level.
    """

    def __init__(
        self, posterior: Posterior, sensitivity: Sensitivity, costs: Array
    ) -> None:
        self._posterior = posterior
        self._sites = sites = sensitivity.sites
        self._masses = weights = sensitivity.weights
        self._costs = costs
        # One more statistic and one more score: whether the reference fails.
        slopes = np.pad(sensitivity.slopes, [(0, 1), (0, 1), (0, 0)])
        slopes[:-1, -1] = sensitivity.failures
        self._parts: list[tuple[int, Effect]] = []
        if survival := posterior.survival:
            # A run that fails tells nothing of the outputs.
            chances = survival.compute_chances(sites)
            slopes[-1, -1] = 1
            for effect in survival.linearize(sites, np.ones(len(sites))):
                self._parts.append((len(posterior.loadings), effect))
        for score, scalar in posterior.leading.items():
            if slopes[:, score].any() or not sensitivity.slopes.any():
                for effect in scalar.linearize(sites):
                    self._parts.append(
                        (score, effect.restrict(chances) if survival else effect)
                    )
        used = {effect.level for _, effect in self._parts}
        self.levels = [k for k in posterior.runs if k in used]
        """The levels that the statistics rest on, from the cheapest."""
        changes = [
            (slopes[:, score] * weights * effect.gains) @ effect.draw().T
            for score, effect in self._parts
        ]
        variances = _attribute(np.array(changes))
        totals = variances.sum(0)
        importances = sensitivity.shares / (
            totals[:-1] if sensitivity.is_relative else 1
        )
        # Unless they are a part of the statistics, the failures count as much as these.
        is_apart = survival and not np.any(sensitivity.failures)
        crashes = importances @ totals[:-1] / totals[-1] if is_apart else 0
        importances = np.append(importances, crashes)
        self._slopes = slopes * np.sqrt(importances)[:, None, None]
        self._variances = variances @ importances + 1e-200

    def _list_parts(self, level: int) -> list[int]:
        """Return the rows of a level's effects, from the largest."""
        rows = np.argsort(-self._variances, kind="stable")
        return [row for row in rows if self._parts[row][1].level == level]

    def allocate(
        self, allowance: float, limit: float, fill: Callable[[int, int], int] = min
    ) -> dict[int, int]:
        """Return the new runs of each level that is in use, from the cheapest."""
        rows = []
        for level in self.levels:
            own = self._list_parts(level)
            variances = self._variances[own]
            rate = np.average([self._parts[k][1].rate for k in own], weights=variances)
            rows.append([variances.sum(), len(self._posterior.runs[level].sites), rate])
        totals, sizes, rates = np.array(rows).T
        counts = allocate(
            totals, sizes, rates, self._costs[self.levels], allowance, limit, fill
        )
        return dict(zip(self.levels, counts.tolist()))

    def _list_criteria(
        self, level: int, factor: float = 1.0
    ) -> list[VarianceReduction]:
        """Return what the runs of a level are picked by."""
        criteria = []
        head = slice(N_CANDIDATES)
        for row in self._list_parts(level)[:_MAX_EFFECTS]:
            score, part = self._parts[row]
            covariance, noise = part.covary(head)
            # The criterion squares the covariance, which in some units would overflow.
            unit = np.abs(np.diag(covariance)).mean() or 1.0
            covariance, noise = covariance / unit, noise / unit
            masses = self._masses[head] * len(self._sites) / len(noise)
            slopes = (factor * unit) ** 0.5 * (self._slopes[:, score] * part.gains)[
                :, head
            ]
            sums = slopes * masses
            weights = (slopes**2).sum(0) * masses
            # The two parts of the criterion start in a set ratio.
            ratio = abs(np.vdot(sums @ covariance, sums)) / (
                abs(weights @ np.diag(covariance)) + 1e-300
            )
            criteria.append(
                VarianceReduction(covariance, noise, sums, _SPREADING * ratio * weights)
            )
        return criteria

    def pick(
        self, level: int, count: int, taken: Sequence[int], is_free: Array
    ) -> list[int]:
        """Return the rows of points at which to run a level, one after the other.

        Args:
            level: The level.
            count: The number of runs; if it is large, none is picked.
            taken: The rows of the first ones.
            is_free: Which points it may be run at.
        """
        rows = list(taken)
        is_free = is_free[:N_CANDIDATES].copy()
        if not len(rows) < count <= _MAX_PICKED * is_free.sum():
            return rows
        criteria = self._list_criteria(level)
        if index := self.levels.index(level):
            # The level below is run there too, which is worth what it costs. If the step
            # looks exact, this sends the runs to the kinks and the jumps, where it may not be.
            below = self.levels[index - 1]
            criteria += self._list_criteria(
                below, self._costs[below] / self._costs[level]
            )
        for position in range(count):
            if position == len(rows):
                gains = sum(criterion.compute() for criterion in criteria)
                rows.append(int(np.where(is_free, gains, -1).argmax()))
            if rows[position] < len(is_free):
                is_free[rows[position]] = False
                for criterion in criteria:
                    criterion.observe(rows[position])
        return rows
