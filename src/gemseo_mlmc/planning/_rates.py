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
"""The largest order of convergence; beyond it, the bias is below round-off."""

_OBSERVED_ORDERS = 0.1, 8.0
"""The range of the orders that three meshes are taken to show."""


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
    """Return the weighted least-squares slope of ``log2(values)`` against ``places``.

    The values are shaped (len(places), m). A column with under two positive values gets 0.
    """
    weights = (values > 0) * weights
    logs = np.log2(np.where(values > 0, values, 1.0))
    places = places[:, None] - divide(places @ weights, weights.sum(0))
    return divide((weights * places * logs).sum(0), (weights * places**2).sum(0))


def _fit_orders(steps: Array, variances: Array, halvings: Array) -> Array:
    """Return the order p of each component, under the model error = c h^p.

    Between the meshes h = 2^-a and 2^-b, the step is 2 c 2^(-p (a + b) / 2) times
    sinh(p (b - a) log(2) / 2). So log2(step / sinh) has the slope -p against (a + b) / 2.

    Args:
        steps: The absolute differences between successive meshes, shaped (k - 1, m).
        variances: The variances of these steps.
        halvings: The value of -log2(h) for each of the k meshes.
    """
    # A step that is lost in its own noise says little of the order.
    weights = divide(steps**2, steps**2 + 25 * variances)
    lengths = np.diff(halvings)[:, None]
    middles = halvings[1:] - lengths[:, 0] / 2
    orders = np.ones(steps.shape[1])
    # Unequal ratios take fixed-point iterations.
    for _ in range(20 if np.ptp(lengths) else 1):
        factors = np.sinh(np.log(2) / 2 * lengths * orders.clip(1e-6, _MAX_RATE))
        orders = -_fit_slope(steps / factors, weights, middles)
    return orders


def observe_order(sizes: Sequence[float] | Array, ratios: Array | float) -> Array:
    """Return the observed order of convergence of three meshes; 0 if they do not converge.

    Args:
        sizes: The three mesh sizes, from the coarsest.
        ratios: The first step over the second, in any shape, which the result has too.
            It is negative if the meshes oscillate, as in Celik et al. (2008).
    """
    orders = np.linspace(*_OBSERVED_ORDERS, 800)
    coarse, _, fine = (np.array(sizes)[:, None] / sizes[1]) ** orders
    logs = np.log(np.abs(ratios) + 1e-300)
    # Each order gives one ratio with errors of one sign, and another with alternate signs.
    monotonic = np.interp(logs, np.log((coarse - 1) / (1 - fine)), orders, left=0)
    oscillating = np.interp(logs, np.log((coarse + 1) / (1 + fine)), orders, left=0)
    return np.where(np.less(ratios, 0), oscillating, monotonic)


def estimate_bias(error: ErrorBudget, sizes: Sequence[float] = ()) -> Array:
    """Return the distance from the last level to the limit, by Richardson's formula.

    Args:
        error: The error budget of a telescoping estimator.
        sizes: The sizes of the finest meshes; by default, each is half the one before.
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
    # The last step may be small by chance: the step before gives a second estimate.
    return (steps[-2:] / -np.diff(errors, axis=0)).max(0)


def fit_rates(error: ErrorBudget, sizes: Array, costs: Array) -> Rates:
    """Return the rates of a telescoping estimator; the median over the components."""
    levels = np.arange(len(sizes))
    variances = error.point_variances * sizes[:, None]
    steps = np.abs(error.group_values[1:])
    return Rates(
        float(np.median(_fit_orders(steps, error.group_variances[1:], levels))),
        float(np.median(-_fit_slope(variances[1:], 1.0, levels[1:]))),
        float(_fit_slope(costs[:, None], 1.0, np.arange(len(costs)))[0]),
    )
