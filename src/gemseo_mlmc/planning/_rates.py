"""Rates of convergence of a hierarchy, and the bias that they imply."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import divide
from gemseo_mlmc.estimation._linearization import ErrorBudget

# The slowest decays that are believed, which keep the extrapolated bias finite.
_MIN_CLEAR_RATE = 0.1
_MIN_NOISY_RATE = 0.5

_MAX_RATE = 50
"""A faster decay leaves nothing that a float can hold."""

_N_ITERATIONS = 20
"""Those that find the order if the meshes are refined by unequal ratios."""


@dataclass(frozen=True)
class Rates:
    """How fast the steps change from a level to the next, in powers of two."""

    bias: float
    """The mean of the step falls as ``2**(-bias * level)``."""

    variance: float
    """Its variance falls as ``2**(-variance * level)``."""

    cost: float
    """The cost grows as ``2**(cost * level)``."""


def _fit_slope(values: Array, weights: Array | float, places: Array) -> Array:
    """Return the slope of ``log2(values)`` in their places, a row each; 0 if there is none."""
    weights = (values > 0) * weights
    logs = np.log2(np.where(values > 0, values, 1.0))
    places = places[:, None] - divide(places @ weights, weights.sum(0))
    return divide((weights * places * logs).sum(0), (weights * places**2).sum(0))


def _fit_orders(steps: Array, variances: Array, halvings: Array) -> Array:
    """Return the order at which steps shrink, given how often each level has halved the mesh."""
    # A step that is lost in its own noise says little of the order.
    weights = divide(steps**2, steps**2 + 25 * variances)
    lengths, orders = np.diff(halvings)[:, None], np.ones(steps.shape[1])
    middles = halvings[1:] - lengths[:, 0] / 2
    # A step is a power of the size at its middle, times a factor that its length sets.
    for _ in range(_N_ITERATIONS if np.ptp(lengths) else 1):
        factors = np.sinh(np.log(2) / 2 * lengths * orders.clip(1e-6, _MAX_RATE))
        orders = -_fit_slope(steps / factors, weights, middles)
    return orders


def estimate_bias(error: ErrorBudget, sizes: Sequence[float] = ()) -> Array:
    """Return the distance from the last level to the limit, by Richardson's formula.

    Args:
        error: That of a telescoping estimator.
        sizes: Those of the finest meshes; by default, each level halves the one before.
    """
    count = len(sizes) or len(error.group_values)
    halvings = -np.log2(sizes) if sizes else np.arange(count)
    steps = np.abs(error.group_values[1 - count :])
    variances = error.group_variances[1 - count :]
    is_clear = (steps**2 > 100 * variances).all(0)
    slowest = np.where(is_clear, _MIN_CLEAR_RATE, _MIN_NOISY_RATE)
    orders = _fit_orders(steps, variances, halvings).clip(slowest, _MAX_RATE)
    # The error of each of the last three levels, over that of the last.
    errors = 2 ** np.outer(halvings[-1] - halvings[-3:], orders)
    # The last step may be small by chance: the one before has its say too.
    return (steps[-2:] / -np.diff(errors, axis=0)).max(0)


def fit_rates(error: ErrorBudget, sizes: Array, costs: Array) -> Rates:
    """Return the rates of a telescoping estimator; the median over the components."""
    levels, variances = np.arange(len(sizes)), error.point_variances * sizes[:, None]
    steps = np.abs(error.group_values[1:])
    return Rates(
        float(np.median(_fit_orders(steps, error.group_variances[1:], levels))),
        float(np.median(-_fit_slope(variances[1:], 1.0, levels[1:]))),
        float(_fit_slope(costs[:, None], 1.0, np.arange(len(costs)))[0]),
    )
