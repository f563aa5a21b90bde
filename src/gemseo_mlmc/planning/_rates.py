"""Rates of convergence of a hierarchy, and the bias that they imply."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import divide
from gemseo_mlmc.estimation._linearization import ErrorBudget

# The slowest decays that are believed, which keep the extrapolated bias finite.
_MIN_CLEAR_RATE = 0.1
_MIN_NOISY_RATE = 0.5


@dataclass(frozen=True)
class Rates:
    """How fast the steps change from a level to the next, in powers of two."""

    bias: float
    """The mean of the step falls as ``2**(-bias * level)``."""

    variance: float
    """Its variance falls as ``2**(-variance * level)``."""

    cost: float
    """The cost grows as ``2**(cost * level)``."""


def fit_slope(values: Array, weights: Array | float = 1.0) -> Array:
    """Return the slope of ``log2(values)`` along the first axis; 0 if there is none."""
    weights = (values > 0) * weights
    logs = np.log2(np.where(values > 0, values, 1.0))
    levels = np.arange(len(values))[:, None]
    levels = levels - divide((weights * levels).sum(0), weights.sum(0))
    return divide((weights * levels * logs).sum(0), (weights * levels**2).sum(0))


def _fit_bias_rates(error: ErrorBudget) -> Array:
    steps = np.abs(error.group_values[1:])
    # A step that is lost in its own noise says little of the rate.
    weights = divide(steps**2, steps**2 + 25 * error.group_variances[1:])
    return -fit_slope(steps, weights)


def estimate_bias(error: ErrorBudget) -> Array:
    """Return the size of the steps beyond the last level, as a geometric series."""
    steps = np.abs(error.group_values[1:])
    is_clear = (steps**2 > 100 * error.group_variances[1:]).all(0)
    slowest = np.where(is_clear, _MIN_CLEAR_RATE, _MIN_NOISY_RATE)
    ratio = 2 ** np.maximum(_fit_bias_rates(error), slowest)
    # The last step may be small by chance: the one before has its say too.
    last = np.maximum(steps[-1], steps[-2] / ratio)
    return last / (ratio - 1)


def fit_rates(error: ErrorBudget, sizes: Array, costs: Array) -> Rates:
    """Return the rates of a telescoping estimator; the median over the components."""
    variances = error.point_variances * sizes[:, None]
    return Rates(
        float(np.median(_fit_bias_rates(error))),
        float(np.median(-fit_slope(variances[1:]))),
        float(fit_slope(costs[:, None])[0]),
    )
