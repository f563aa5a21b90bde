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

_PEAK_HEIGHT = 4
"""At a tail index of 1, one sample in five has a value this many times another's largest."""


def _fit_power_law(sizes: Array) -> tuple[Array, Array]:
    """Return the largest sizes in each row, falling, and their tail index.

    Hill's estimator is used without the widest spacing, as a few spikes are not a tail.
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

    Nets do nothing for a few extreme points. Their power law is read at the extreme
    that one sample in three would show.
    """
    if errors.shape[1] < 16:
        return np.zeros(len(errors))
    top, index = _fit_power_law(np.abs(errors))
    reach = top[:, -1] * (3.0 * (top.shape[1] - 1)) ** np.minimum(index, 3)
    unseen = np.minimum(reach - top[:, -1], 10 * top[:, 0])
    return ((top - top[:, -1:]) ** 2).sum(1) + unseen**2


def measure_steps(fine: Array, coarse: Array) -> Array:
    """Return how far each difference of two levels is from a typical one."""
    steps = fine - coarse
    head = np.sort(steps[:, :_MEDIAN_POINTS])
    steps -= head[:, [head.shape[1] // 2]]
    return np.abs(steps, out=steps)


def extrapolate_peak(sizes: Array) -> Array:
    """Return the size of a step that the sample may have missed, over the largest seen.

    It is zero up to a tail index of 1/2, where a power law loses its variance, and
    counts in full from 1, where it loses its mean.
    """
    if sizes.shape[1] < 8:
        return np.zeros(len(sizes))
    return _PEAK_HEIGHT * np.clip(2 * _fit_power_law(sizes)[1] - 1, 0, 1)
