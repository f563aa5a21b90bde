"""The statistics that are averages over the whole law."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gemseo_mlmc._typing import Array


def average(values: Array, weights: Array) -> Array:
    """Return the weighted mean along a last axis; that of a constant is exact."""
    first = values[..., :1]
    return first[..., 0] + ((values - first) * weights).sum(-1)


@dataclass(frozen=True)
class Moment:
    """A statistic of each of some output components, from their moments."""

    components: tuple[int, ...]

    name: str = "mean"
    """Or ``"variance"``, ``"standard_deviation"``, ``"margin"``,
    ``"variation_coefficient"``, ``"moment"`` or ``"covariance"``."""

    parameter: float = 0
    """The factor of a margin, the order of a moment, or the column of a covariance."""

    is_with_input: bool = False
    """Whether that column is an input's."""

    def __len__(self) -> int:
        return len(self.components)

    def __getitem__(self, rows: Array | list[int]) -> Moment:
        return replace(self, components=tuple(self.components[row] for row in rows))

    @property
    def is_quadratic(self) -> bool:
        """Whether the mean and the variance are all that it needs."""
        return self.name not in ("moment", "covariance")

    @property
    def power(self) -> int:
        """The order of an even moment, and else 1."""
        is_even = self.name == "moment" and self.parameter % 2 == 0
        return int(self.parameter) if is_even else 1 + (self.name == "variance")

    @property
    def bounds(self) -> tuple[float, float]:
        """Its range."""
        is_positive = self.power > 1 or self.name == "standard_deviation"
        return 0.0 if is_positive else -np.inf, np.inf

    def combine(self, mean: Array, variance: Array) -> Array:
        """Return a quadratic statistic."""
        root = np.sqrt(np.maximum(variance, 0))
        if self.name == "variation_coefficient":
            ratio = np.where(root > 0, np.inf, 0.0)
            return np.divide(root, mean, out=ratio, where=mean != 0)
        margin = mean + self.parameter * root
        return {"variance": root**2, "standard_deviation": root}.get(self.name, margin)

    def __call__(
        self, values: Array, weights: Array, other: Array | None = None
    ) -> Array:
        """Return it, given values with the points along a last axis.

        Args:
            values: The components.
            weights: The probability of each point.
            other: For a covariance, the other variable.
        """
        mean = average(values, weights)
        centred = values - mean[..., None]
        if other is not None:
            return (
                centred * (other - average(other, weights)[..., None]) * weights
            ).sum(-1)
        if self.is_quadratic:
            return self.combine(mean, (centred**2 * weights).sum(-1))
        return (centred ** int(self.parameter) * weights).sum(-1) * (self.parameter > 1)
