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
        offsets: A part of it that is counted already.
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
    """Return that of a positive margin, with the nearest points counted in part."""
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
    """For a quantile, that of the tail."""

    has_excess: bool = False
    """Whether the mean beyond the quantile is wanted."""

    joint: str = ""
    """``"any"`` or ``"all"``, if the components make one event."""

    power = 1
    """That of the output's unit in it, as far as its interval goes."""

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
        """Return the tail behind each of its values."""
        return [self[[row]] for row in range(len(self))]

    @property
    def bounds(self) -> tuple[float, float]:
        """Its range."""
        return (-np.inf, np.inf) if self.probability else (0.0, 1.0)

    def shift(self, margins: Array) -> Tail:
        """Return it with each threshold moved further into its tail."""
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
        """Return by how much each event holds, in some units of the components.

        The values have the components along a first axis, and the result the events.
        """
        margins = ((values.T - self.thresholds) * self.signs / scales).T
        if self.joint:
            return (np.max if self.joint == "any" else np.min)(
                margins, 0, keepdims=True
            )
        return margins

    def get_neutral(self, values: Array) -> Array:
        """Return values of the components, like some, that do not decide a joint event."""
        sides = np.array(self.signs) * (1 if self.joint == "all" else -1)
        gaps = 3 * values.reshape(len(values), -1).std(1) + 1e-100
        neutral = np.nextafter(self.thresholds + sides * gaps, sides * np.inf)
        return neutral.reshape(-1, *[1] * (values.ndim - 1))

    def __call__(self, values: Array, weights: Array, window: int = 0) -> Array:
        """Return it, given components along a first axis and points along a last.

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
