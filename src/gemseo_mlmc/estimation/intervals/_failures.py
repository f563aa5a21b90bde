"""Tails of an output whose runs may fail, from the tails of the runs that succeed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation.intervals._bounds import DerivedInterval, Estimate
from gemseo_mlmc.functionals._tails import Tail


def span(is_open: Array, own: Array, below: Array, above: Array) -> Array:
    """Return the hull of some intervals, which is infinite on the sides that are open."""
    bounds = np.array([np.minimum(own[0], below[0]), np.maximum(own[1], above[1])])
    return np.where(is_open[:, None], [[-np.inf], [np.inf]], bounds)


@dataclass(frozen=True)
class Failures:
    """The probability that a run of the reference fails, with its 95% bounds."""

    share: float = 0.0
    least: float = 0.0
    most: float = 0.0

    fill_region: bool = False
    """Whether they depend on the inputs, so that the other runs are no fair sample."""

    exceed: bool = False
    """Whether a run that fails has passed every limit."""

    @property
    def are_counted(self) -> bool:
        """Whether the value of a tail counts them as past its limit."""
        return self.exceed or self.fill_region

    def _bound_probability(self, value: Array, bounds: Array) -> Array:
        lower, upper = bounds
        if not self.exceed:
            lower = lower * (1 - self.most)
            # Where the failures begin is uncertain too, and may be next to the limit.
            lower = np.maximum(lower - (self.most - self.share), lower / 2)
            return np.array([lower, self.most + (1 - self.most) * upper])
        below, above = np.hypot(
            (1 - self.share) * (bounds - value),
            np.outer([self.least - self.share, self.most - self.share], 1 - value),
        )
        return self.share + (1 - self.share) * value + np.array([-below, above])

    def include(
        self, tail: Tail, estimate: Estimate, read: Callable[[Tail], Estimate]
    ) -> Estimate:
        """Return a tail of all the runs.

        Unless the failures exceed the limits, its interval holds wherever they would be.

        Args:
            tail: The statistic.
            estimate: Its estimate among the runs that succeed.
            read: What estimates another quantile among these.
        """
        if not self.most:
            return estimate
        if tail.probability:
            return self._include_in_quantile(tail, estimate, read)
        value = estimate.value
        combine = partial(self._bound_probability, value)
        estimate = replace(
            estimate, _intervals=[DerivedInterval(combine, [estimate], 0, 1)]
        )
        if not self.are_counted:
            return estimate
        errors = np.hypot(estimate.standard_error, (self.most - self.least) / 3.92)
        value = self.share + (1 - self.share) * value
        return replace(estimate, value=value, standard_error=errors)

    def _include_in_quantile(
        self, tail: Tail, estimate: Estimate, read: Callable[[Tail], Estimate]
    ) -> Estimate:
        def read_at(share: float, within: float) -> Estimate | None:
            """Return the quantile if some of a share of failures are within the tail."""
            chance = (tail.probability - within) / max(1 - share, 1e-12)
            if not 0 < chance < 1 or (within and tail.has_excess):
                return None
            return read(replace(tail, probability=chance))

        near = read_at(self.least, self.least) if self.exceed else read_at(self.most, 0)
        far = read_at(self.most, self.most)
        side = int(tail.signs[0])
        is_open = np.array([near is None and not self.exceed, far is None])
        ends = [near or estimate, far or estimate]
        interval = DerivedInterval(
            partial(span, is_open[::side]), [ends[0], *ends[::side]]
        )
        value = estimate.value
        # The middle of a distribution has no side that a failure would be on.
        if self.exceed or (self.fill_region and tail.probability < 0.25):
            centre = read_at(self.share, self.share)
            value = centre.value if centre else np.full_like(value, side * np.inf)
        return replace(estimate, value=value, _intervals=[interval])
