"""The scores of 95% intervals against an exact value.

The interval score of [l, u] is (u - l) + 40 max(l - t, t - u, 0) for an exact value t
(Gneiting and Raftery, 2007). It is proper: neither widening nor narrowing improves it.
"""

from typing import NamedTuple

import numpy as np

PENALTY = 2 / 0.05
NORMAL_WIDTH = 3.92
STUDENT_QUANTILE = 2.365
"""The 97.5% quantile for the eight replicates behind an exact value."""

FLOOR = 1e-5
"""The width that counts as exact, lest rounding errors rule a geometric mean."""


class Scores(NamedTuple):
    error: float
    """The root mean square error."""

    coverage: float
    """The share of the intervals that hold the exact value."""

    excess: float
    """The median width over 3.92 times the error.

    The error of a few seeds is mostly too low, so calibrated normal intervals have a
    pooled excess of 1.33 with two seeds, 1.14 with four and 1.07 with eight.
    """

    score: float
    """The mean interval score."""

    count: int
    """The number of estimates."""


def compute_scores(rows, exact, standard_error=0.0, unit=1.0):
    """Score the estimates of one statistic of one problem.

    Args:
        rows: A value and its lower and upper bounds for each seed. With bounds that are
            NaN, only the error has a meaning.
        exact: The exact value.
        standard_error: Its standard error. It is added in quadrature to the intervals,
            so that they are not blamed for what the exact value cannot tell.
        unit: The unit of the error and of the score, such as the output's deviation.
    """
    errors, lower, upper = (np.array(rows, float).reshape(-1, 3).T - exact) / unit
    # The exact value is also kept to twelve digits only.
    resolution = max(standard_error, 1e-11 * abs(exact)) / unit
    half, tolerance = (upper - lower) / 2, STUDENT_QUANTILE * resolution
    margin = np.where(np.isinf(half), 0, np.hypot(half, tolerance))
    margin -= np.where(np.isinf(half), 0, half)
    lower, upper = lower - margin, upper + margin
    widths = np.maximum(upper - lower, FLOOR)
    misses = np.maximum(np.maximum(lower, -upper), 0)
    error = max(np.sqrt(np.mean(errors**2)), resolution, FLOOR / NORMAL_WIDTH)
    return Scores(
        float(error),
        float(np.mean(np.where(np.isnan(misses), np.nan, misses == 0))),
        float(np.median(widths) / NORMAL_WIDTH / error),
        float(np.mean(widths + PENALTY * misses)),
        len(errors),
    )


def pool(scores):
    """Pool the coverage over the estimates, and take geometric means of the rest."""
    errors, coverages, excesses, values, counts = np.transpose(list(scores))
    error, excess, score = np.exp(np.log([errors, excesses, values]).mean(1)).tolist()
    coverage = float(np.average(coverages, weights=counts))
    return Scores(error, coverage, excess, score, int(counts.sum()))
