"""Integrands: what a statistic that is linear in the levels needs from a column.

An integrand gives one value at each point of a column. The mean of these values estimates
the column's statistic, and their variance is that of the statistic's influence function.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import Group, Key, Moments, centre, divide, is_level


@dataclass(frozen=True)
class Integrand(ABC):
    """A statistic of some output components."""

    components: Array

    @abstractmethod
    def evaluate(self, group: Group, key: Key) -> Array:
        """Return the values on a column, shaped ``(n_components, n_points)``."""

    def get_known(self, moments: Moments) -> Array | None:
        """Return the statistic of a column, if its exact moments give it."""
        return None

    def smooth(self, group: Group) -> list[Array]:
        """Return smoothed versions of indicators, each shaped as :meth:`stack`."""
        return []

    def stack(self, group: Group) -> Array:
        """Return the values shaped ``(n_components, n_columns, n_points)``."""
        return np.stack([self._fill(group, key) for key in group.columns], axis=1)

    def _fill(self, group: Group, key: Key) -> Array:
        """Return a column's values, imputed at its failed points.

        A failed point gets the mean of the successes. The deviations of the successes are
        divided by their frequency, which gives the influence function of that mean.
        """
        if group.valid is None or not is_level(key):
            return self.evaluate(group, key)
        values = self.evaluate(group.get_successes(key), key)
        deviations = centre(values)
        filled = np.repeat(values[:, :1] - deviations[:, :1], group.size, axis=1)
        filled[:, group.valid[key]] += deviations / group.valid[key].mean()
        return filled


class Identity(Integrand):
    """The mean."""

    def evaluate(self, group: Group, key: Key) -> Array:
        return group.columns[key].take(self.components)

    def get_known(self, moments: Moments) -> Array | None:
        return moments.mean[:, self.components]


def multiply_deviations(group: Group, first: Array, second: Array) -> Array:
    """Return values whose mean is the unbiased covariance of two series."""
    first = centre(first)
    second = centre(second)
    return first * second + group.covary_means(first, second)[:, None]


@dataclass(frozen=True)
class CentredPower(Integrand):
    """A central moment: unbiased at order 2, and up to ``O(1/n^2)`` above."""

    order: int = 2

    def evaluate(self, group: Group, key: Key) -> Array:
        values = group.columns[key].take(self.components)
        order = self.order
        if order == 1:
            return np.zeros_like(values)
        if order == 2:
            return multiply_deviations(group, values, values)
        deviations = centre(values)
        powers = deviations**order
        lower = (deviations ** (order - 1)).mean(-1)
        lowest = (deviations ** (order - 2)).mean(-1)
        # The two leading terms of the bias that centring on the sample mean causes.
        spread = group.covary_means(deviations, deviations)
        coupling = group.covary_means(deviations, centre(deviations ** (order - 1)))
        bias = order * (order - 1) / 2 * lowest * spread - order * coupling
        return powers - order * lower[:, None] * deviations - bias[:, None]

    def get_known(self, moments: Moments) -> Array | None:
        if self.order != 2 or moments.variance is None:
            return None
        mean = moments.mean[:, self.components]
        return moments.variance[:, self.components] + (mean - mean.mean(0)) ** 2


@dataclass(frozen=True)
class CentredProduct(Integrand):
    """The covariance with one component of the inputs or of the outputs."""

    other: int
    is_input: bool

    def get_other(self, group: Group, key: Key) -> Array:
        """Return the other variable, as one row."""
        if self.is_input:
            return group.inputs[None, :, self.other]
        return group.columns[key].take(np.array([self.other]))

    def evaluate(self, group: Group, key: Key) -> Array:
        values = group.columns[key].take(self.components)
        return multiply_deviations(group, values, self.get_other(group, key))


@dataclass(frozen=True)
class Exceedance(Integrand):
    """The probability of reaching a threshold, from above or from below."""

    thresholds: Array
    """Shaped ``(n, n_components)``.

    The probability is that of the first row. The weights are fitted to all the rows
    together.
    """

    greater: bool | Array = True
    """The side, for all the components or for each."""

    def _get_margins(self, group: Group, key: Key, threshold: Array) -> Array:
        margins = group.columns[key].take(self.components) - threshold[:, None]
        margins *= np.where(self.greater, 1.0, -1.0).reshape(-1, 1)
        return margins

    def evaluate(self, group: Group, key: Key) -> Array:
        return (self._get_margins(group, key, self.thresholds[0]) >= 0).astype(float)

    def smooth(self, group: Group) -> list[Array]:
        # Two close levels seldom fall on either side of the threshold, so a small
        # group may never see it happen. A jittered threshold gives the rate anyway.
        smoothed = []
        for threshold in self.thresholds:
            margins = np.stack(
                [self._get_margins(group, key, threshold) for key in group.columns], 1
            )
            spread = centre(margins[:, len(group.levels) - 1]).std(-1)
            width = (0.4 * group.size ** (-1 / 3) * spread)[:, None, None]
            # The logistic function, which is several times quicker in this form.
            soft = np.tanh(margins * divide(0.5, width))
            soft += 1
            soft /= 2
            smoothed.append(
                soft if width.all() else np.where(width > 0, soft, margins >= 0)
            )
        return smoothed


@dataclass(frozen=True)
class JointExceedance(Exceedance):
    """The probability that all the components reach their thresholds."""

    scales: Array | float = 1.0
    """The spread of each component, which puts their margins in one unit."""

    is_any: bool = False
    """Whether one component is enough."""

    def _get_margins(self, group: Group, key: Key, threshold: Array) -> Array:
        margins = super()._get_margins(group, key, threshold)
        margins /= np.reshape(self.scales, (-1, 1))
        # If a curve ends early, the event concerns only the components before its end.
        pick, start = (np.max, -np.inf) if self.is_any else (np.min, np.inf)
        reached = group.columns[key].take_reached(self.components)
        return pick(margins, 0, keepdims=True, initial=start, where=reached)


@dataclass(frozen=True)
class Excess(Integrand):
    """The mean of ``t + factor * max(y - t, 0)``, with ``min`` for a lower tail."""

    thresholds: Array
    factor: float
    greater: bool

    def evaluate(self, group: Group, key: Key) -> Array:
        gaps = group.columns[key].take(self.components) - self.thresholds[:, None]
        beyond = np.maximum(gaps, 0) if self.greater else np.minimum(gaps, 0)
        return self.thresholds[:, None] + self.factor * beyond


@dataclass(frozen=True)
class IntegrandSum(Integrand):
    """A linear combination of integrands, with factors shaped ``(n_components,)``."""

    terms: Sequence[tuple[Array, Integrand]]

    def evaluate(self, group: Group, key: Key) -> Array:
        values = [
            factor[:, None] * integrand.evaluate(group, key)
            for factor, integrand in self.terms
        ]
        return np.sum(values, axis=0)
