"""The statistics that depend on which side of a limit an output is."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gemseo_mlmc._typing import Array


def compute_quantile(
    values: Array,
    weights: Array,
    tail: float,
    offsets: Array | float = 0.0,
    window: int = 0,
) -> Array:
    """Return the value that is exceeded with some probability, along a last axis.

    Args:
        values: The values.
        weights: Their probabilities.
        tail: The probability.
        offsets: The probability of exceedance that other points account for.
        window: The number of order statistics on each side that are averaged.
    """
    values, weights = np.broadcast_arrays(values, weights)
    order = np.argsort(-values, axis=-1)
    last = values.shape[-1] - 1
    weights = np.take_along_axis(weights, order, -1)
    masses = np.cumsum(weights, axis=-1) + np.asarray(offsets)[..., None]
    ranks = np.minimum((masses < tail).sum(-1, keepdims=True), last)
    reach = np.minimum(ranks, last - ranks) // 4
    near = ranks + np.arange(-window, window + 1).clip(-reach, reach)
    shares = np.take_along_axis(weights, near, -1) + 1e-300
    picked = np.take_along_axis(values, np.take_along_axis(order, near, -1), -1)
    centre = picked[..., window]
    return centre + ((picked - centre[..., None]) * shares).sum(-1) / shares.sum(-1)


def compute_excess(
    values: Array, weights: Array, quantile: Array, tail: float
) -> Array:
    """Return the mean beyond a quantile, by Rockafellar and Uryasev's formula."""
    return (
        quantile
        + (np.maximum(values - quantile[..., None], 0) * weights).sum(-1) / tail
    )


def _compute_probability(margins: Array, weights: Array, window: int) -> Array:
    """Return P(margin >= 0), with a linear ramp over the 2 ``window`` margins nearest to 0."""
    events = margins >= 0
    if not window:
        return (events * weights).sum(-1)
    count = events.sum(-1, keepdims=True)
    ranks = np.minimum(np.minimum(count, margins.shape[-1] - count) // 2, 2 * window)
    distances = np.abs(margins)
    last = min(2 * window, margins.shape[-1] - 1)
    nearest = np.sort(np.partition(distances, last)[..., : last + 1])
    widths = np.take_along_axis(nearest, ranks, -1)
    ramps = 0.5 + margins / (2 * np.where(widths > 0, widths, 1))
    return (np.where(distances < widths, ramps, events) * weights).sum(-1)


@dataclass(frozen=True)
class Tail:
    """The probability that components reach their thresholds, or a quantile of each."""

    components: tuple[int, ...]

    signs: tuple[float, ...]
    """For each, 1 for its upper tail and -1 for its lower one."""

    thresholds: tuple[float, ...]
    """For a quantile, zero until it is found."""

    probability: float = 0.0
    """For a quantile, the probability of its tail; zero if the statistic is a probability."""

    has_excess: bool = False
    """Whether the mean beyond the quantile is wanted."""

    joint: str = ""
    """``"any"`` or ``"all"``, if the components make one event."""

    power = 1
    """As ``Moment.power``: the interval of a tail statistic is not that of a root."""

    def __len__(self) -> int:
        return 1 if self.joint else len(self.components)

    def __getitem__(self, rows: Array | list[int]) -> Tail:
        if self.joint:
            return self
        return replace(
            self,
            components=tuple(self.components[row] for row in rows),
            signs=tuple(self.signs[row] for row in rows),
            thresholds=tuple(self.thresholds[row] for row in rows),
        )

    def split(self) -> list[Tail]:
        """Return one tail for each component, or this one alone if the event is joint."""
        return [self[[row]] for row in range(len(self))]

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of the statistic."""
        return (-np.inf, np.inf) if self.probability else (0.0, 1.0)

    def shift(self, margins: Array) -> Tail:
        """Return the event with each threshold moved by a margin further into its tail."""
        return replace(
            self, thresholds=tuple((self.thresholds + margins * self.signs).tolist())
        )

    def complement(self) -> Tail:
        """Return the opposite event."""
        signs = -np.array(self.signs)
        return replace(
            self,
            signs=tuple(signs.tolist()),
            thresholds=tuple(np.nextafter(self.thresholds, signs * np.inf).tolist()),
            joint={"any": "all", "all": "any"}.get(self.joint, ""),
        )

    def measure(self, values: Array, scales: Array | float = 1.0) -> Array:
        """Return the margins sign * (value - threshold) / scale, positive where an event holds.

        The components are along the first axis. A joint event has one margin: their largest
        for ``"any"``, and their least for ``"all"``.
        """
        margins = ((values.T - self.thresholds) * self.signs / scales).T
        if self.joint:
            return (np.max if self.joint == "any" else np.min)(
                margins, 0, keepdims=True
            )
        return margins

    def get_neutral(self, values: Array) -> Array:
        """Return a value for each component that leaves a joint event to the other components.

        It is three standard deviations of ``values`` past the threshold for ``"all"``, and
        as far short of it for ``"any"``.
        """
        sides = np.array(self.signs) * (1 if self.joint == "all" else -1)
        gaps = 3 * values.reshape(len(values), -1).std(1) + 1e-100
        neutral = np.nextafter(self.thresholds + sides * gaps, sides * np.inf)
        return neutral.reshape(-1, *[1] * (values.ndim - 1))

    def __call__(self, values: Array, weights: Array, window: int = 0) -> Array:
        """Return the statistic of weighted values, shaped (n_components, ..., n_points).

        Args:
            values: The components.
            weights: The probability of each point.
            window: The number of points on each side of the limit over which it is
                smoothed, so that it follows a small change of the values.
        """
        if not self.probability:
            scales = values.reshape(len(values), -1).std(1) if self.joint else 1.0
            margins = self.measure(values, np.where(scales > 0, scales, 1.0))
            return _compute_probability(margins, weights, window).round(15)
        sign = self.signs[0]
        tail = self.probability
        quantile = compute_quantile(sign * values, weights, tail, window=window)
        if self.has_excess:
            return sign * compute_excess(sign * values, weights, quantile, tail)
        return sign * quantile
