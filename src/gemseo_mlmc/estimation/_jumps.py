"""Jumps of a discontinuous output, which a small group can miss entirely.

When a jump moves a little from one level to the next, their difference is tiny except
at a few points. A group that holds none of them reports a tiny variance, wrongly. The
larger groups show that there is a jump, and how high it is.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import Group

_MAX_POINTS = 2048
_WINDOW = 8


def find_gap(values: Array) -> Array:
    """Return the height of the widest clear gap in each row's values, or zero."""
    gaps = np.diff(np.sort(values[:, :_MAX_POINTS]))
    if gaps.shape[1] <= 2 * _WINDOW:
        return np.zeros(len(values))
    # A gap is clear if it dwarfs the span of the next few points on both sides.
    spans = np.cumsum(np.pad(gaps, ((0, 0), (1, 0))), axis=1)
    spans = spans[:, _WINDOW:] - spans[:, :-_WINDOW]
    inner = gaps[:, _WINDOW:-_WINDOW]
    around = np.maximum(spans[:, : -_WINDOW - 1], spans[:, _WINDOW + 1 :])
    return np.where(inner > 4 * around, inner, 0.0).max(1)


def find_spikes(steps: Array) -> tuple[Array, Array]:
    """Return the height and frequency of the points that stand far from the others."""
    steps = steps[:, :_MAX_POINTS]
    size = steps.shape[1]
    if size < 2 * _WINDOW:
        return np.zeros(len(steps)), np.zeros(len(steps))
    deviations = np.abs(steps - np.median(steps, axis=1, keepdims=True))
    upper = np.sort(deviations)[:, 3 * size // 4 :]
    is_spike = np.logical_or.accumulate(upper[:, 1:] > 4 * upper[:, :-1], axis=1)
    counts = is_spike.sum(1)
    heights = (upper[:, 1:] * is_spike).sum(1) / np.maximum(counts, 1)
    return heights, counts / size


def compute_jump_variances(
    groups: Sequence[Group], values: Sequence[Array]
) -> list[Array]:
    """Return for each group the least variance of a point that unseen jumps imply.

    A group of ``n`` points may hide jumps as frequent as ``1 / n``, but they are no
    more frequent than in the step before.
    """
    largest = max(range(len(groups)), key=lambda index: groups[index].size)
    height = find_gap(values[largest][:, 0])
    frequency = np.ones_like(height)
    variances = [np.zeros_like(height) for _ in groups]
    for index in sorted(range(len(groups)), key=lambda index: -groups[index].size):
        last, size = len(groups[index].levels) - 1, groups[index].size
        if last:
            variances[index] = height**2 * np.minimum(frequency, 1 / size)
            spike, rate = find_spikes(
                values[index][:, last] - values[index][:, last - 1]
            )
            height = np.maximum(height, spike)
            frequency = np.where(rate > 0, rate, frequency)
    return variances
