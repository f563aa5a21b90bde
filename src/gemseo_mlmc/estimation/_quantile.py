"""Quantiles, by inverting the multilevel distribution function."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
from scipy.special import stdtrit

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._groups import divide, level_key
from gemseo_mlmc.estimation._integrands import Exceedance, Excess, Integrand
from gemseo_mlmc.estimation._linearization import Linearization
from gemseo_mlmc.estimation._statistics import Outcome, Statistic, create_outcome
from gemseo_mlmc.estimation._weights import Weights
from gemseo_mlmc.estimation.intervals._bounds import Interval

ANCHORS = (0.05, 0.25, 0.5, 0.75, 0.95)
"""The probabilities whose quantiles fit the weights, which all quantiles then share.

Two estimated quantiles therefore cannot cross.
"""

_FEW_RUNS = 10
_MANY_RUNS = 100

_MAX_SORTED = 2**24
"""The number of values that a quantile may sort, or a third of the study's if that is more.

A quantile then takes about as long as the study, in ``benchmarks/curves.py speed``.
"""

_STEPS = np.concatenate([np.arange(0, 4, 0.125), np.geomspace(4, 1024, 17)])
"""The distances from the level, in standard errors, at which quantiles are kept."""


class _Distribution:
    """The signed empirical distribution function of one component.

    Negative weights make it non-monotonic, so it is replaced by its increasing
    rearrangement (Chernozhukov, Fernandez-Val and Galichon).
    """

    def __init__(self, values: Array, weights: Array) -> None:
        order = np.argsort(values)
        values = values[order]
        heights = np.cumsum(weights[order])[:-1]
        order = np.argsort(heights)
        self._heights = heights[order]
        self._knots = values[0] + np.append(0, np.cumsum(np.diff(values)[order]))
        self._values = values

    def __len__(self) -> int:
        return len(self._values)

    def invert(self, levels: Array | float) -> Array:
        knots = self._knots[np.searchsorted(self._heights, np.subtract(levels, 1e-12))]
        # Return a value that was seen: an atom must not be missed by a rounding error.
        last = len(self._values) - 1
        above = np.clip(np.searchsorted(self._values, knots), 1, last)
        low = self._values[above - 1]
        high = self._values[above]
        return np.where(knots - low < high - knots, low, high)


@dataclass(frozen=True)
class QuantileInterval(Interval):
    """Woodruff's interval: that of the distribution function, mapped by its inverse."""

    table: Array = field(kw_only=True)
    """The quantiles below and above, shaped ``(2, len(_STEPS), n_components)``."""

    def compute(self, level: float) -> tuple[Array, Array]:
        t = stdtrit(self.error.dof, (1 + level) / 2)
        rows = np.minimum(np.searchsorted(_STEPS, t), len(_STEPS) - 1)
        lower, upper = self.table[:, rows, np.arange(len(t))]
        return lower, upper


def _measure_drag(
    estimator: Estimator,
    components: Array,
    weights: Weights,
    level: float,
    near: Array,
    value: Array,
) -> Array:
    """Return how far a single point of large weight may move the quantile ``value``.

    A point whose weight is at least half the tail's probability makes a spike in the signed
    distribution function, between the outputs of its levels. The quantile can move by the
    length of that spike, which its standard error does not show.

    Only the spikes that extend past ``near``, a quantile nearer the median, count. If none
    reaches ``value``, the longest is multiplied by 1 + their distance to it, in standard
    deviations.
    """
    sign = np.copysign(1, level - 0.5)
    drags = np.zeros(len(components))
    parts = estimator.iter_weighted_runs(components, weights)
    for group in estimator.groups:
        values, shares = map(np.array, zip(*islice(parts, len(group.columns))))
        is_heavy = np.abs(shares) >= min(level, 1 - level) / 2
        inner = (sign * values).min(0, where=is_heavy, initial=np.inf)
        outer = (sign * values).max(0, where=is_heavy, initial=-np.inf)
        beyond = np.maximum(sign * value - outer.max(1), 0)
        beyond = divide(np.nan_to_num(beyond, posinf=0), np.median(values.std(2), 0))
        counts = (outer >= sign * near[:, None]) | (beyond[:, None] > 0)
        gaps = (outer - inner).max(1, where=counts, initial=0)
        drags = np.maximum(drags, gaps * (1 + beyond))
    return drags


def _count_affordable(estimator: Estimator) -> float:
    """Return the number of points of each group that a quantile may read."""
    groups = estimator.groups
    width = groups[0].columns[level_key(groups[0].levels[0])].scores.shape[1]
    n_runs = sum(group.size * len(group.levels) for group in groups)
    return max(_MAX_SORTED / width, n_runs / 3) / sum(len(g.columns) for g in groups)


@dataclass(frozen=True)
class _Ranked(Statistic):
    """A statistic that sorts the values of each component.

    For a wide output, it leaves out the last cheap runs and free points, but no reference run.
    """

    level: float

    def estimate(self, estimator: Estimator, components: Array) -> Outcome:
        groups = estimator.groups
        size = max(
            _count_affordable(estimator),
            _MANY_RUNS / max(min(self.level, 1 - self.level), 1e-9),
            *(group.size for group in groups if estimator.reference in group.levels),
        )
        # A power of two keeps nets whole.
        thinned = estimator.thin(2 ** int(np.ceil(np.log2(size))))
        return super().estimate(thinned, components)


class Quantile(_Ranked):
    """A quantile."""

    def _invert(
        self, estimator: Estimator, components: Array
    ) -> tuple[list[_Distribution], Weights, Exceedance]:
        anchors = np.quantile(estimator.get_runs(components), ANCHORS, axis=1)
        # The estimate is unbiased for any weights, so a subsample may fit them.
        head = estimator.thin(max(int(_count_affordable(estimator) / 4), 256))
        weights = head.fit(Exceedance(components, anchors, False))
        runs, shares = map(
            np.hstack, zip(*estimator.iter_weighted_runs(components, weights))
        )
        distributions = [_Distribution(*pair) for pair in zip(runs, shares)]
        value = np.array([[one.invert(self.level) for one in distributions]])
        return distributions, weights, Exceedance(components, value, False)

    def get_integrands(
        self, estimator: Estimator, components: Array
    ) -> list[Integrand]:
        return [self._invert(estimator, components)[2]]

    def _estimate(self, estimator: Estimator, components: Array) -> Outcome:
        distributions, weights, integrand = self._invert(estimator, components)
        value = integrand.thresholds[0]
        # Where two levels of a small group straddle the threshold, the distribution
        # function has a narrow spike, which hardly moves its inverse. So its error is
        # the least of three: at the quantile, and at two thresholds nearer the median.
        sizes = [group.size for group in estimator.groups]
        shift = np.sqrt(self.level * (1 - self.level) / max(sizes))
        shifts = np.copysign(shift, 0.5 - self.level) * np.array([0, 2, 4])
        trials = np.transpose(
            [one.invert(self.level + shifts) for one in distributions]
        )
        tried = [
            estimator.apply(replace(integrand, thresholds=row[None]), weights)
            for row in (trials if len(sizes) > 1 else trials[:1])
        ]
        calmest = np.argmin([one.assess().variance for one in tried], axis=0)
        terms = [(1.0 * (calmest == k), one) for k, one in enumerate(tried)]
        probability = Linearization.combine(value, terms)
        # In a tail that few of n runs reach, the probability's error is at least 0.5 / n.
        largest = int(np.argmax(sizes))
        floors = probability.floors.copy()
        runs = estimator.get_runs(components)
        counts = estimator.count_runs(components).clip(1)
        n_points = sizes[largest] * counts / runs.shape[1]
        tail = min(self.level, 1 - self.level)
        least = (n_points * tail < _FEW_RUNS) * (0.5 / n_points) ** 2
        floors[largest] = np.maximum(floors[largest], least)
        probability = replace(probability, floors=floors)
        error = probability.assess()
        # The error is also at least one step of the empirical distribution function.
        spread = np.maximum(
            np.sqrt(error.variance), [1 / len(one) for one in distributions]
        )
        # The error shrinks towards 0 and 1, so the bounds approach them exponentially.
        tails = np.array([self.level, 1 - self.level])[:, None, None]
        moves = np.outer(_STEPS, spread)
        tails = np.maximum(tails - moves, tails * np.exp(-divide(2 * moves, tails)))
        levels = np.array([tails[0], 1 - tails[1]])
        table = np.stack(
            [one.invert(levels[..., i]) for i, one in enumerate(distributions)], -1
        )
        row = np.searchsorted(_STEPS, 1.5)
        width = levels[1, row] - levels[0, row]
        slope = divide(table[1, row] - table[0, row], width)
        scaled = Linearization.combine(value, [(-slope, probability)]).assess()
        variance = (slope * spread) ** 2

        # Levels far apart leave plateaus in the distribution function, where its error
        # at one point says nothing. The reference's own runs then bound the quantile.
        step = np.sqrt(self.level * (1 - self.level) / counts)
        ranks = runs.shape[1] * (
            self.level + np.multiply.outer([-_STEPS, _STEPS], step)
        )
        ranks = np.ceil(ranks).clip(1, runs.shape[1]).astype(int) - 1
        own = np.sort(runs)[np.arange(len(runs)), ranks]
        margin = np.ptp(runs, axis=1)
        is_astray = (value < runs.min(1) - margin) | (value > runs.max(1) + margin)
        is_blurred = (spread > 2 * step) | (variance == 0)
        is_widened = (is_astray | is_blurred) & (own[1, row] > own[0, row])
        hull = np.array([np.minimum(table[0], own[0]), np.maximum(table[1], own[1])])
        table = np.where(is_widened, hull, table)
        widest = np.abs(table[:, row] - value).max(0) / _STEPS[row]
        scaled = replace(scaled, variance=np.where(is_widened, widest**2, variance))

        inward = np.copysign(min(1 / min(sizes), 0.5 - tail), 0.5 - self.level)
        near = np.array([one.invert(self.level + inward) for one in distributions])
        drag = _measure_drag(estimator, components, weights, self.level, near, value)
        table[0, row:] = np.minimum(table[0, row:], value - drag)
        table[1, row:] = np.maximum(table[1, row:], value + drag)

        varies = table[1, -1] > table[0, -1]
        is_beyond = (tails < 0.5 / n_points) & varies
        table[0][is_beyond[0]] = -np.inf
        table[1][is_beyond[1]] = np.inf
        interval = QuantileInterval(value, error, table=table)
        warnings = []
        if np.isinf(interval.compute(0.95)).any():
            warnings.append(
                f"The runs are too few to bound the quantile of level {self.level} on "
                "both sides, and its standard error is too small. Raise the budget."
            )
        return Outcome(value, scaled, [interval], warnings)


@dataclass(frozen=True)
class _OpenInterval(Interval):
    """The interval of a superquantile: the hull of Student's and of its quantile's, shifted.

    It is thus unbounded on a side where the interval of the quantile is.
    """

    quantile: Interval = field(kw_only=True)

    def compute(self, level: float) -> tuple[Array, Array]:
        lower, upper = super().compute(level)
        low, high = self.quantile.compute(level)
        shift = self.value - self.quantile.value
        return np.minimum(lower, low + shift), np.maximum(upper, high + shift)


@dataclass(frozen=True)
class Superquantile(_Ranked):
    """The mean beyond a quantile; the quantile's error has no first-order effect on it."""

    greater: bool

    def _get_integrand(self, components: Array, quantile: Array) -> Integrand:
        tail = 1 - self.level if self.greater else self.level
        return Excess(components, quantile, 1 / tail, self.greater)

    def get_integrands(
        self, estimator: Estimator, components: Array
    ) -> list[Integrand]:
        quantile = Quantile(self.level).estimate(estimator, components)
        return [self._get_integrand(components, quantile.value)]

    def _estimate(self, estimator: Estimator, components: Array) -> Outcome:
        quantile = Quantile(self.level)._estimate(estimator, components)
        outcome = create_outcome(
            estimator.apply(self._get_integrand(components, quantile.value))
        )
        interval = _OpenInterval(
            outcome.value, outcome.error, quantile=quantile.intervals[0]
        )
        return replace(outcome, intervals=[interval], warnings=quantile.warnings)
