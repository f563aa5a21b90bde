"""The statistics that are averages over the whole law of an output."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gemseo_mlmc._typing import Array


def average(values: Array, weights: Array) -> Array:
    """Return the weighted mean along a last axis; that of a constant is exact."""
    first = values[..., :1]
    return first[..., 0] + ((values - first) * weights).sum(-1)


def _centre(values: Array, weights: Array) -> Array:
    return values - average(values, weights)[..., None]


@dataclass(frozen=True)
class Moment(ABC):
    """A statistic of each of some output components, from their moments."""

    components: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.components)

    def __getitem__(self, rows: Array | list[int]) -> Moment:
        return replace(self, components=tuple(self.components[row] for row in rows))

    @property
    def degree(self) -> int:
        """The order of the highest moment that it takes."""
        return 2

    @property
    def power(self) -> int:
        """The order of an even moment, whose interval is a power of that of its root; else 1."""
        return 1

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of the statistic."""
        return 0.0 if self.power > 1 else -np.inf, np.inf

    @abstractmethod
    def __call__(self, values: Array, weights: Array) -> Array:
        """Return the statistic of values that have some probabilities, along a last axis."""


class Dispersion(Moment):
    """A function of the mean and the standard deviation.

    A subclass gives :meth:`differentiate`, and any sample or posterior can then estimate it.
    """

    @abstractmethod
    def differentiate(self, mean: Array, deviation: Array) -> tuple[Array, Any, Any]:
        """Return the function, and its derivatives in the mean and in the deviation."""

    def combine(self, mean: Array, variance: Array) -> Array:
        """Return the function, given the mean and the variance."""
        return self.differentiate(mean, np.sqrt(np.maximum(variance, 0)))[0]

    def __call__(self, values: Array, weights: Array) -> Array:
        variance = (_centre(values, weights) ** 2 * weights).sum(-1)
        return self.combine(average(values, weights), variance)


class Mean(Dispersion):
    """The mean."""

    degree = 1

    def differentiate(self, mean: Array, deviation: Array) -> tuple[Array, Any, Any]:
        return mean, 1.0, 0.0


class Variance(Dispersion):
    """The variance."""

    power = 2

    def differentiate(self, mean: Array, deviation: Array) -> tuple[Array, Any, Any]:
        return deviation**2, 0.0, 2 * deviation


class StandardDeviation(Dispersion):
    """The standard deviation."""

    bounds = 0.0, np.inf

    def differentiate(self, mean: Array, deviation: Array) -> tuple[Array, Any, Any]:
        return deviation, 0.0, 1.0


@dataclass(frozen=True)
class Margin(Dispersion):
    """The mean plus a multiple of the standard deviation."""

    factor: float

    def differentiate(self, mean: Array, deviation: Array) -> tuple[Array, Any, Any]:
        return mean + self.factor * deviation, 1.0, self.factor


class VariationCoefficient(Dispersion):
    """The standard deviation over the mean."""

    def differentiate(self, mean: Array, deviation: Array) -> tuple[Array, Any, Any]:
        inverse = np.divide(1.0, mean, out=np.zeros_like(mean), where=mean != 0)
        value = np.where((mean == 0) & (deviation > 0), np.inf, deviation * inverse)
        return value, -deviation * inverse**2, inverse


@dataclass(frozen=True)
class CentralMoment(Moment):
    """A central moment of another order than two."""

    order: int

    @property
    def degree(self) -> int:
        return self.order

    @property
    def power(self) -> int:
        return 1 if self.order % 2 else self.order

    def __call__(self, values: Array, weights: Array) -> Array:
        moment = (_centre(values, weights) ** self.order * weights).sum(-1)
        return moment if self.order > 1 else np.zeros_like(moment)


@dataclass(frozen=True)
class Covariance(Moment):
    """The covariance with a scalar input or output."""

    other: int
    """The column of that variable."""

    is_input: bool

    def __call__(self, values: Array, weights: Array, other: Any = None) -> Array:
        """Return the covariance, given the values of the other variable too."""
        return (_centre(values, weights) * _centre(other, weights) * weights).sum(-1)
