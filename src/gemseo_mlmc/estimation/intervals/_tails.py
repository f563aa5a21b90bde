"""Heavy tails: the decay of the largest values shows how large the next could be.

A very good surrogate is wrong only in the far corners of the space. Two levels may also
part ways in a small region, as near a resonance, whose edge is all that a sample shows.
"""

from __future__ import annotations

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import divide

_N_EXTREMES = 16
_MEDIAN_POINTS = 63
_INDEX_MARGIN = 0.1

_PEAK_HEIGHT = 4
"""The ratio of an unobserved step to the largest observed one, at a tail index of 1.

The maximum of one sample exceeds that of another by this factor with probability 1/5.
"""


def _fit_power_law(sizes: Array) -> tuple[Array, Array]:
    """Return the upper order statistics of each row, largest first, and their tail index.

    The index is Hill's estimator without the widest log-spacing, so that a few outliers are
    not taken for a heavy tail.
    """
    count = min(_N_EXTREMES, sizes.shape[1] // 4)
    top = np.sort(np.partition(sizes, -count - 1)[:, -count - 1 :])[:, ::-1]
    ratios = np.maximum(divide(top[:, :-1], top[:, 1:]), 1)
    ranks = np.arange(1, count + 1)
    spacings = ranks * np.log(ratios)
    index = (spacings.sum(1) - spacings.max(1)) / (count - (1 / ranks).sum())
    return top, index


def extrapolate_tail(errors: Array) -> Array:
    """Return the variance due to the largest errors, and to the next that may come.

    Scrambled nets do not reduce the variance due to a few extreme points. A power law
    is fitted to the largest of the n errors, and extrapolated to the probability 1 / (3 n).
    """
    if errors.shape[1] < 16:
        return np.zeros(len(errors))
    top, index = _fit_power_law(np.abs(errors))
    reach = top[:, -1] * (3.0 * (top.shape[1] - 1)) ** np.minimum(index, 3)
    unseen = np.minimum(reach - top[:, -1], 10 * top[:, 0])
    return ((top - top[:, -1:]) ** 2).sum(1) + unseen**2


def measure_deviations(values: Array) -> Array:
    """Return the distance of each value from the median of its row's first values."""
    head = np.sort(values[:, :_MEDIAN_POINTS])
    return np.abs(values - head[:, [head.shape[1] // 2]])


def extrapolate_peak(fine: Array, coarse: Array) -> Array:
    """Return the ratio of a step that the sample may have missed to the largest observed.

    It is 0 up to a tail index of 1/2, where a power law's variance becomes infinite, and
    rises linearly to ``_PEAK_HEIGHT`` at 1, where its mean does. If the output itself is
    heavy-tailed, the ramp starts above the output's index: a step with the same tail is
    only a relative error.
    """
    if fine.shape[1] < 8:
        return np.zeros(len(fine))
    index = _fit_power_law(measure_deviations(fine - coarse))[1]
    bar = np.full(len(index), 0.5)
    if (is_heavy := index > bar).any():
        own = _fit_power_law(measure_deviations(coarse[is_heavy]))[1]
        bar[is_heavy] = np.maximum(own + _INDEX_MARGIN, 0.5)
    return _PEAK_HEIGHT * np.clip(2 * (index - bar), 0, 1)
