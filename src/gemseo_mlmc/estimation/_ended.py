"""Statistics at a point of a curve, conditional on the run not ending before it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._groups import Column, Group, Key, divide, level_key
from gemseo_mlmc.estimation._integrands import (
    CentredPower,
    CentredProduct,
    Exceedance,
    Identity,
    Integrand,
)
from gemseo_mlmc.estimation._linearization import Linearization
from gemseo_mlmc.estimation._weights import Weights

Values = Callable[[Group, Key], Array]
"""A function that returns a column's values, shaped ``(n_components, n_points)``."""


def condition(estimator: Estimator, components: Array) -> Estimator:
    """Return the estimator of some components, conditional on a curve reaching each one."""
    first = estimator.groups[0]
    # The runs of a pick-freeze point end at different places: hold their last values.
    if len(first.inputs) > first.size or not estimator.ends_early(components).any():
        return estimator
    # A surrogate, or a known mean, says nothing of where the curves end.
    plain = estimator.drop_surrogates()
    return _Conditional(plain.groups, plain.reference, plain.rule)


@dataclass(frozen=True)
class _Conditional(Estimator):
    """Each statistic is a ratio of two multilevel means, ``E[v r] / E[r]``.

    Here ``r`` is 1 if the run gets to the component, and else 0. To first order, the
    error is that of the mean of ``(v - ratio) r / E[r]``.
    """

    def _tabulate(self, values: Values) -> tuple[Estimator, Identity]:
        """Return an estimator whose outputs are ``values``, and the integrand of their mean."""
        plain = Estimator(self.groups, self.reference, self.rule)
        table = plain.map(lambda group, key: Column(values(group, key).T))
        width = next(iter(table.groups[0].columns.values())).scores.shape[1]
        return table, Identity(np.arange(width))

    def _centre(
        self, values: Values, components: Array, centres: Array
    ) -> tuple[Estimator, Identity]:
        """Return the estimator and the integrand of ``E[(values - centres) r]``."""
        return self._tabulate(
            lambda group, key: (
                (values(group, key) - centres[:, None])
                * group.columns[key].take_reached(components)
            )
        )

    def _get_share(self, components: Array) -> Array:
        """Return ``E[r]``, floored at its standard error so that a ratio stays bounded."""
        table, mean = self._tabulate(
            lambda group, key: 1.0 * group.columns[key].take_reached(components)
        )
        share = table.apply(mean)
        return np.maximum(share.value, np.sqrt(share.assess().variance))

    def _start(self, values: Values, components: Array) -> Array:
        """Return a first guess of ``E[v r] / E[r]``, from the largest group of the reference."""
        key = level_key(self.reference)
        group = max((g for g in self.groups if key in g.columns), key=lambda g: g.size)
        table = values(group, key)
        reached = group.columns[key].take_reached(components)
        gaps = (table - table[:, :1]) * reached
        return table[:, 0] + divide(gaps.sum(1), reached.sum(1))

    def _average(
        self, values: Values, components: Array, weights: Weights | None = None
    ) -> Linearization:
        """Estimate the mean of some values, over the runs that get to each component."""
        slope = divide(1.0, self._get_share(components))
        ratio = self._start(values, components)
        # The second step is taken from the estimate, where the linearisation holds.
        for _ in range(2):
            table, mean = self._centre(values, components, ratio)
            gap = table.apply(mean, weights)
            ratio = ratio + slope * gap.value
        # Two levels may end at different places with a probability of about 1/n, and
        # yet at none of a group's n points. That sets a floor on the variance.
        height = np.abs(table.get_runs(mean.components)).max(1)
        hidden = [(len(g.levels) > 1) * (height / g.size) ** 2 for g in self.groups]
        gap = replace(gap, floors=np.maximum(gap.floors, hidden))
        return Linearization.combine(ratio, [(slope, gap)])

    def _subtract_mean(self, values: Values, components: Array) -> tuple[Values, Array]:
        """Return the values minus their estimated mean, and the variance of that estimate."""
        mean = self._average(values, components)
        return lambda *at: values(*at) - mean.value[:, None], mean.assess().variance

    def apply(
        self, integrand: Integrand, weights: Weights | None = None
    ) -> Linearization:
        components = integrand.components
        if not isinstance(integrand, (CentredPower, CentredProduct)):
            return self._average(integrand.evaluate, components, weights)
        own, noise = self._subtract_mean(Identity(components).evaluate, components)
        if isinstance(integrand, CentredProduct):
            other = self._subtract_mean(
                lambda *at: integrand.get_other(*at).repeat(len(components), 0),
                components,
            )[0]
            return self._average(lambda *at: own(*at) * other(*at), components, weights)
        order = integrand.order
        if order == 2:
            # E[(y - m)^2] = Var(y) - Var(m), if m is the sample mean.
            return self._average(
                lambda *at: own(*at) ** 2 + noise[:, None], components, weights
            )
        lower = self._average(lambda *at: own(*at) ** (order - 1), components).value
        return self._average(
            lambda *at: own(*at) ** order - order * lower[:, None] * own(*at),
            components,
            weights,
        )

    def fit(self, integrand: Integrand, values: Sequence[Array] = ()) -> Weights:
        if isinstance(integrand, Exceedance):
            middle = integrand.thresholds[[len(integrand.thresholds) // 2]]
            integrand = replace(integrand, thresholds=middle)
        centres = self._start(integrand.evaluate, integrand.components)
        table, mean = self._centre(integrand.evaluate, integrand.components, centres)
        return table.fit(mean)

    def count_runs(self, components: Array) -> Array:
        return self._get_reached(components).sum(1)

    def _get_reached(self, components: Array) -> Array:
        """Return which of the reference's runs get to each component."""
        table, mean = self._tabulate(
            lambda group, key: group.columns[key].take_reached(components)
        )
        return table.get_runs(mean.components)

    def get_runs(self, components: Array, level: int | None = None) -> Array:
        """Return the reference runs that get to each component, repeated to fill its row."""
        runs = super().get_runs(components).copy()
        for row, mask in zip(runs, self._get_reached(components)):
            if mask.any():
                row[:] = np.resize(row[mask], len(row))
        return runs

    def iter_weighted_runs(
        self, components: Array, weights: Weights
    ) -> Iterator[tuple[Array, Array]]:
        masks = [
            c.take_reached(components) for g in self.groups for c in g.columns.values()
        ]
        parts = list(zip(super().iter_weighted_runs(components, weights), masks))
        total = np.sum([(shares * mask).sum(1) for (_, shares), mask in parts], axis=0)
        # Where the levels' weights nearly cancel out, only the reference runs are used.
        is_sound = (total > self._get_share(components) / 2)[:, None]
        keys = [key for group in self.groups for key in group.columns]
        owns = [mask * (key.level == self.reference) for key, mask in zip(keys, masks)]
        count = np.sum([own.sum(1, keepdims=True) for own in owns], axis=0)
        # An ended run takes the value of another run, so that it is never a quantile.
        filler = self.get_runs(components)[:, :1]
        for ((values, shares), mask), own in zip(parts, owns):
            kept = divide(shares * mask, total[:, None])
            yield (
                np.where(mask, values, filler),
                np.where(is_sound, kept, divide(own, count)),
            )
