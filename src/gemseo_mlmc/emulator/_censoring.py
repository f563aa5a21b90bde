"""Runs that rest on a bound, and so only tell on which side of it a process is."""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr

from gemseo_mlmc._typing import Array

_SURE = 3.5
"""In deviations, the margin from which such a run tells nothing new."""

_VAGUE = 1e8
"""The noise of that run, over the largest variance."""


def filter_censored(
    means: Array, covariance: Array, bounds: Array, sides: Array
) -> tuple[Array, Array, float]:
    """Return noisy values that say of a normal vector about what some inequalities do.

    This is assumed density filtering (Minka, 2001): the least expected inequality comes
    first, and each is replaced by the value that leaves the same mean and variance.

    Args:
        means: Those of the vector.
        covariance: Its covariance.
        bounds: The bound of each component.
        sides: 1 where a component is above its bound, and -1 where it is below.

    Returns:
        The values, the variances of their noise, and the log-probability of the inequalities.
    """
    means, variances = means.copy(), np.diag(covariance).copy()
    least = 1e-12 * variances.max() + 1e-300
    values, noise = (
        np.full(len(means), np.nan),
        np.full(len(means), 1e12 * _VAGUE * least),
    )
    factors, log_probability = np.zeros_like(covariance), 0.0
    for count in range(len(means)):
        deviations = np.sqrt(np.maximum(variances, least))
        margins = np.where(
            np.isnan(values), sides * (means - bounds) / deviations, np.inf
        )
        row = int(margins.argmin())
        if margins[row] > _SURE:
            break
        margin, deviation = max(margins[row], -100.0), deviations[row]
        log_probability += (log := float(log_ndtr(margin)))
        hazard = np.exp(-(margin**2) / 2 - log) / np.sqrt(2 * np.pi)
        fall = hazard * (hazard + margin)
        values[row] = bounds[row] + sides[row] * deviation * (margin + hazard / fall)
        noise[row] = deviation**2 * (1 - fall) / fall
        links = covariance[row] - factors[:count, row] @ factors[:count]
        # Round-off can leave a correlation above one.
        links = (links / deviation).clip(-deviations, deviations)
        means += links * fall * (values[row] - means[row]) / deviation
        factors[count] = links * np.sqrt(fall)
        variances -= factors[count] ** 2
    return np.where(np.isnan(values), means, values), noise, log_probability
