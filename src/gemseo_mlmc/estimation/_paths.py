"""Statistics of an emulator's paths, and the interval that their spread gives.

Values come as ``(..., n_paths, n_points)``: the prediction first, then functions that
the runs allow just as well. Weights are probabilities, and broadcast against them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import divide
from gemseo_mlmc.estimation.intervals._bounds import Estimate

MARGIN = 1.2
"""The factor on the paths' spread, which allows for a kernel of the wrong kind.

``benchmarks/small_budgets.py`` gives the coverage that it leads to.
"""

_LEAST_PROBABILITY = 1e-14


def average(values: Array, weights: Array) -> Array:
    """Return the weighted mean; that of a constant is exact."""
    first = values[..., :1]
    return first[..., 0] + ((values - first) * weights).sum(-1)


def measure_moments(
    name: str, arguments: Mapping[str, Any], mean: Array, variance: Array
) -> Array:
    """Return a statistic that depends on the mean and the variance alone."""
    root = np.sqrt(np.maximum(variance, 0))
    if name == "variation_coefficient":
        return np.where((mean == 0) & (root > 0), np.inf, divide(root, mean))
    margin = mean + arguments.get("std_factor", 0) * root
    return {"variance": root**2, "standard_deviation": root}.get(name, margin)


def measure_quantile(
    values: Array, weights: Array, tail: float, offset: Array | float = 0.0
) -> Array:
    """Return the value that is topped with a probability, given a part of that mass."""
    if np.ndim(offset) == 0 and weights.shape[-1] == 1:
        return np.quantile(values, 1 - tail, axis=-1, method="hazen")
    values, weights = np.broadcast_arrays(values, weights)
    order = np.argsort(-values, axis=-1)
    masses = np.cumsum(np.take_along_axis(weights, order, -1), axis=-1)
    ranks = (masses + np.reshape(offset, (-1, 1)) < tail).sum(-1, keepdims=True)
    rows = np.take_along_axis(order, np.minimum(ranks, order.shape[-1] - 1), -1)
    return np.take_along_axis(values, rows, -1)[..., 0]


def measure_excess(
    values: Array, weights: Array, quantile: Array, tail: float
) -> Array:
    """Return the mean beyond a quantile, by Rockafellar and Uryasev's formula."""
    return (
        quantile
        + (np.maximum(values - quantile[..., None], 0) * weights).sum(-1) / tail
    )


@dataclass(frozen=True)
class PathInterval:
    """Student's interval, with a spread on each side; of the normal score of a probability."""

    centre: Array
    spreads: tuple[Array, Array]
    dof: float
    lowest: float = -np.inf
    highest: float = np.inf
    is_probability: bool = False

    def compute(self, level: float) -> tuple[Array, Array]:
        """Return the bounds at a confidence level."""
        t = stdtrit(self.dof, (1 + level) / 2)
        lower, upper = (
            self.centre - t * self.spreads[0],
            self.centre + t * self.spreads[1],
        )
        return (ndtr(lower), ndtr(upper)) if self.is_probability else (lower, upper)


def summarize(
    table: Array,
    dof: float,
    sampling: Array | float = 0.0,
    bounds: tuple[float, float] = (-np.inf, np.inf),
    share: Array | float = 1.0,
    factor: float = 1.0,
) -> Estimate:
    """Return the estimate of a statistic from its value on each path.

    The prediction is smoother than the model, and the paths may be rougher: the gap
    between the two counts as an error.

    Args:
        table: The values, one row a component.
        dof: The degrees of freedom of the paths' spread.
        sampling: The error due to reading the paths at a finite number of points.
        bounds: The range of the statistic.
        share: The weight of the paths in the value, against the prediction.
        factor: A factor on the error.
    """
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(table[:, 1:] - table[:, :1], posinf=0, neginf=0)
    gap = gaps.mean(1)
    error = factor * np.hypot(MARGIN * np.sqrt(gaps.var(1) + gap**2 / 2), sampling)
    # Opposite paths cancel their noise, and one wild pair must not move the value.
    typical = np.median(gaps.reshape(len(gaps), 2, -1).mean(1), axis=1)
    value = np.clip(table[:, 0] + share * typical, *bounds)
    return Estimate(
        value,
        error,
        np.zeros(len(value)),
        [PathInterval(value, (error, error), dof, *bounds)],
    )


def lean_up(estimate: Estimate, dof: float) -> Estimate:
    """Lengthen the upper side of an even moment's interval, as its error nears its value.

    Runs that miss a tail make both the moment and its error too small.
    """
    value, error = estimate.value, estimate.standard_error
    upper = error * (1 + np.minimum(3 * divide(error, value), 2))
    return replace(estimate, _intervals=[PathInterval(value, (error, upper), dof, 0.0)])


def summarize_probability(
    table: Array, dof: float, sampling: Array, share: float
) -> Estimate:
    """Return the same for a probability, whose error is even only in its normal score."""
    scores = ndtri(table.clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY))
    middle = np.median(scores[:, 1:], axis=1)
    gap = middle - scores[:, 0]
    # A prediction that never fails says nothing against paths that do.
    is_seen = (table[:, 0] > 0) & (table[:, 0] < 1)
    centre = np.where(is_seen, scores[:, 0] + share * gap, middle)
    value = np.where(table.any(1) & (table < 1).any(1), ndtr(centre), table[:, 0])
    noise = (
        sampling
        * np.sqrt(2 * np.pi)
        * np.exp(ndtri(table.mean(1).clip(1e-14, 1 - 1e-14)) ** 2 / 2)
    )
    deviations = scores[:, 1:] - middle[:, None]
    sides = [2 * np.mean(np.maximum(sign * deviations, 0) ** 2, 1) for sign in (-1, 1)]
    # Few paths tell each side poorly: neither may be under the lesser of the mean and twice itself.
    sides = [
        np.maximum(side, np.minimum(np.mean(sides, 0), 2 * side)) for side in sides
    ]
    low, high = (
        np.hypot(MARGIN * np.sqrt(side + is_seen * gap**2 / 2), noise) for side in sides
    )
    error = (ndtr(centre + high) - ndtr(centre - low)) / 2
    interval = PathInterval(centre, (low, high), dof, 0.0, 1.0, True)
    return Estimate(value, error, np.zeros(len(value)), [interval])
