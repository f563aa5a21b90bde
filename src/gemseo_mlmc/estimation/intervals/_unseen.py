"""What a sample can miss entirely, and so leave out of its own error bar.

When a jump moves a little from one level to the next, their difference is tiny except
at a few points. A small group that holds none of them reports a tiny variance. The
larger groups show that there is a jump, and how high it is.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import Column, Group, centre, divide, level_key

_MAX_POINTS = 1024
_WINDOW = 8
_MAX_NEIGHBOUR_INPUTS = 10
_FEW_EVENTS = 5


def find_gap(values: Array) -> Array:
    """Return the height of the widest clear gap in each row's values, or zero."""
    gaps = np.diff(np.sort(values))
    if gaps.shape[1] <= 2 * _WINDOW:
        return np.zeros(len(values))
    # A gap is clear if it dwarfs the span of the next few points on both sides.
    spans = np.cumsum(np.hstack([np.zeros((len(gaps), 1)), gaps]), axis=1)
    spans = spans[:, _WINDOW:] - spans[:, :-_WINDOW]
    inner = gaps[:, _WINDOW:-_WINDOW]
    around = np.maximum(spans[:, : -_WINDOW - 1], spans[:, _WINDOW + 1 :])
    return np.where(inner > 4 * around, inner, 0.0).max(1)


def find_spikes(deviations: Array, ratio: float, least: int) -> tuple[Array, Array]:
    """Return the height and frequency of the few values that stand above the others.

    Args:
        deviations: The values, shaped ``(n_components, n_points)``.
        ratio: The least ratio of the lowest spike to the next value.
        least: The least number of spikes.
    """
    size = deviations.shape[1]
    if size < _WINDOW * (1 + least):
        return np.zeros(len(deviations)), np.zeros(len(deviations))
    upper = np.sort(np.abs(deviations))[:, 3 * size // 4 :]
    is_break = upper[:, 1:] > ratio * upper[:, :-1]
    is_break[:, is_break.shape[1] - least + 1 :] = False
    is_spike = np.logical_or.accumulate(is_break, axis=1)
    if least > 1:
        # The spikes of one jump are alike; those of a heavy tail are not.
        lowest = np.where(is_spike, upper[:, 1:], np.inf).min(1, keepdims=True)
        is_spike &= upper[:, -1:] < 2.5 * lowest
    counts = is_spike.sum(1)
    return divide((upper[:, 1:] * is_spike).sum(1), counts), counts / size


@lru_cache(maxsize=2)
def _survey(data: bytes, size: int) -> tuple[Array, Array]:
    """Return an orthonormal basis of trends, (size, p), and pairs of neighbours, (2, k).

    The trends are the inputs, and their squares if the points are many. ``data`` holds the
    points as bytes, so that they can key the cache.
    """
    trends = centre(np.frombuffer(data).reshape(size, -1).T)
    trends = divide(trends, trends.std(1, keepdims=True))
    pairs = np.empty((2, 0), dtype=int)
    if len(trends) <= _MAX_NEIGHBOUR_INPUTS:
        # In few dimensions, too few nearest pairs would straddle a jump.
        ranks = list(range(2, 2 + max(8 // len(trends), 1)))
        distances, nearest = KDTree(trends.T).query(trends.T, ranks)
        close = np.argsort(distances[:, -1])[: 3 * size // 4]
        ends = [np.repeat(close, len(ranks)), nearest[close].ravel()]
        pairs = np.array(
            np.divmod(np.unique(np.sort(ends, axis=0).T @ [size, 1]), size)
        )
    if size > 16 * len(trends):
        trends = np.vstack([trends, centre(trends**2)])
    return np.linalg.qr(trends.T)[0], pairs


def find_jump(inputs: Array, values: Array) -> Array:
    """Return the height of a jump in each row's values, or zero.

    A jump leaves a gap in the values, unless a smooth trend fills it. Two tests see past
    the trend: close neighbours that differ far more than the others do, and a gap
    between the two clusters of a regression with two intercepts, fitted as in k-means.
    """
    values = centre(values)
    size = values.shape[1]
    height = find_gap(values)
    if size < max(4 * inputs.shape[1], 4 * _WINDOW):
        return height
    axes, (one, other) = _survey(inputs.tobytes(), size)
    rough = values - (values @ axes) @ axes.T
    height = np.maximum(height, find_spikes(rough[:, one] - rough[:, other], 1.7, 5)[0])
    flat = values
    for _ in range(3):
        middle = np.zeros((len(values), 1))
        for _ in range(2):
            is_high = flat > middle
            count = is_high.sum(1, keepdims=True)
            total = (flat * is_high).sum(1, keepdims=True)
            middle = total * size / np.maximum(count * (size - count), 1)
            middle *= 0.5 - count / size
        sides = is_high - count / size
        explained = (sides @ axes) @ axes.T
        own = sides - explained
        # If the trends explain the clusters, as with a binary input, there is no jump.
        squares = (own * own).sum(1)
        jump = divide((own * rough).sum(1), squares * (squares > 1e-6))
        flat = rough + jump[:, None] * explained
    is_split = find_gap(flat) > 0.1 * np.abs(jump)
    return np.maximum(height, is_split * np.abs(jump))


@lru_cache(maxsize=4)
def _recall_jump(inputs: bytes, values: bytes, size: int) -> Array:
    points = np.frombuffer(inputs).reshape(size, -1)
    return find_jump(points, np.frombuffer(values).reshape(-1, size))


def _find_rare_events(
    columns: Sequence[Column], components: Array
) -> tuple[Array, Array]:
    """Return the root mean square of the departures from an atom, and their counts.

    The atom is a value that over half of the runs take exactly; without one, the first
    result is 0. The counts are shaped ``(n_columns, n_components)``.
    """
    heads = [np.sort(column[:63].take(components)) for column in columns]
    atoms = [head[:, [head.shape[1] // 2]] for head in heads]
    is_atom = np.hstack([head == atom for head, atom in zip(heads, atoms)])
    is_sparse = is_atom.mean(1) > 0.5
    if not is_sparse.any():
        return np.zeros(len(is_sparse)), np.zeros((len(columns), len(is_sparse)))
    blocks = [column.take(components) for column in columns]
    counts = np.array([(block != atom).sum(1) for block, atom in zip(blocks, atoms)])
    squares = np.sum([((b - a) ** 2).sum(1) for b, a in zip(blocks, atoms)], axis=0)
    return is_sparse * np.sqrt(divide(squares, counts.sum(0))), counts


def find_hidden_jumps(
    groups: Sequence[Group], components: Array
) -> tuple[Array, Array]:
    """Return the height and the frequency of the jumps that each group may have missed.

    A group of ``n`` points may hide jumps as frequent as ``1 / n``, but they are no
    more frequent than in the step before. An output that is constant but for rare
    events is treated alike, in the groups that have seen few of them.
    """
    heights = np.zeros((len(groups), len(components)))
    frequencies = np.zeros_like(heights)
    if all(len(group.levels) == 1 for group in groups):
        return heights, frequencies
    order = sorted(range(len(groups)), key=lambda index: -groups[index].size)
    largest = groups[order[0]].get_successes()
    # The size is a power of two, so that a growing study mostly hits the cache.
    size = min(2 ** (largest.size.bit_length() - 1), _MAX_POINTS)
    runs = next(iter(largest.columns.values()))[:size].take(components)
    height = _recall_jump(largest.inputs[:size].tobytes(), runs.tobytes(), size)
    own = [group.columns[level_key(group.levels[-1])] for group in groups]
    rare, counts = _find_rare_events(own, components)
    frequency = np.ones_like(height)
    for index in order:
        group = groups[index].get_successes()
        if rare.any():
            heights[index] = rare * (counts[index] < _FEW_EVENTS)
            frequencies[index] = (heights[index] > 0) / group.size
        if len(group.levels) > 1:
            heights[index] = np.maximum(heights[index], height)
            hidden = np.minimum(frequency, 1 / group.size) * (height > 0)
            frequencies[index] = np.maximum(frequencies[index], hidden)
            below, above = map(level_key, group.levels[-2:])
            coarse = group.columns[below][:_MAX_POINTS].take(components)
            fine = group.columns[above][:_MAX_POINTS].take(components)
            steps = np.sort(fine - coarse)
            spike, rate = find_spikes(steps - steps[:, [steps.shape[1] // 2]], 4, 1)
            height = np.maximum(height, spike)
            frequency = np.where(rate > 0, rate, frequency)
    return heights, frequencies
