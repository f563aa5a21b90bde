"""Recognising the same point in tables that were rounded differently."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from gemseo_mlmc._typing import Array

_MAX_ROUNDING = 1e-2
"""A step of more than this share of a column's range is a grid, not a rounding."""

_N_NEIGHBOURS = 4

_SINGLE = 2.4e-7
"""Two relative steps of single precision."""


def _is_single(column: Array) -> bool:
    return bool((column.astype(np.float32) == column).all() and column.std() > 0)


def get_rounding(values: Array) -> Array:
    """Return a bound on the rounding error of each value of a table, shaped (n, d).

    A file has a number of decimals or of significant digits: the fewest that leave a
    column unchanged give its rounding.
    """
    bounds = np.empty_like(values)
    for column, bound in zip(values.T, bounds.T):
        sizes = np.abs(column)
        orders = 10 ** np.floor(np.log10(np.where(sizes > 0, sizes, 1e-300)))
        bound[:] = 4e-15 * sizes
        if sizes.max(initial=0) < 1e38 and _is_single(column):
            bound[:] = 6e-8 * sizes
        top = orders.max(initial=1e-300)
        for units in (np.full_like(orders, top), orders):
            for digits in range(15):
                steps = units * 10.0**-digits
                if (
                    np.abs(column / steps - np.round(column / steps))
                    < 4e-16 * 10**digits * 50
                ).all():
                    np.maximum(bound, 0.500001 * steps, out=bound)
                    break
    return bounds


def _get_slack(values: Array, spans: Array, n_rows: int) -> Array:
    """Return how far each value may be from the same number, rounded another way.

    Each value has its own digits, as a column may mix formats. The slack is just under
    a whole step, which allows for digits that were cut rather than rounded, and keeps
    neighbours on a grid apart.
    """
    sizes = np.abs(values)
    orders = 10 ** np.floor(np.log10(np.where(sizes > 1e-290, sizes, 1e-290)))
    own = np.zeros_like(values)
    for digits in range(13, -1, -1):
        ratios = sizes / orders * 10.0**digits
        is_whole = np.abs(ratios - np.round(ratios)) <= 1e-15 * ratios
        own[is_whole] = orders[is_whole] * 10.0**-digits
    # In a column that counts, such as an id, the last zeros are digits too.
    is_counter = (values % 1 == 0).all(0) & (spans < 10 * n_rows)
    own[:, is_counter] = 1
    shared = 2 * get_rounding(values)
    own, shared = (np.where(x > 2 * _MAX_ROUNDING * spans, 0, x) for x in (own, shared))
    # Text may have gone through single precision, whatever its digits.
    single = np.minimum(_SINGLE * sizes, _MAX_ROUNDING * spans)
    is_short = ((own > 1e-10 * sizes) | (shared > 1e-10 * sizes)) & ~is_counter
    return 0.999 * np.maximum(own, shared) + is_short * single + 1e-13 * spans


def match_rows(inputs: Sequence[Array]) -> tuple[Array, Array]:
    """Return the distinct points of some tables, and where each table has them.

    Returns:
        The points, shaped (n, d), and their rows, shaped (n, n_tables), with -1 where a
        table lacks a point.
    """
    spans = np.ptp(np.vstack(inputs), axis=0)
    spans[spans == 0] = 1
    points = slack = np.empty((0, len(spans)))
    rows = np.empty((0, len(inputs)), dtype=int)
    for level, values in reversed(list(enumerate(inputs))):
        if not len(values):
            continue
        rounding = _get_slack(values, spans, sum(map(len, inputs)))
        is_new = np.ones(len(values), dtype=bool)
        if len(points):
            scales = np.maximum(rounding.max(0), slack.max(0))
            ranks = list(range(1, _N_NEIGHBOURS + 1))
            tree = KDTree(points / scales)
            distances, nearest = tree.query(
                values / scales, ranks, p=np.inf, distance_upper_bound=1
            )
            # The closest pairs first, and each point is taken once.
            pairs = np.argwhere(np.isfinite(distances))
            row = pairs[:, 0]
            point = nearest[tuple(pairs.T)]
            gaps = np.abs(values[row] - points[point])
            is_close = (gaps <= np.maximum(rounding[row], slack[point])).all(1)
            order = np.argsort(distances[tuple(pairs.T)][is_close], kind="stable")
            for one, other in zip(
                row[is_close][order].tolist(), point[is_close][order].tolist()
            ):
                if is_new[one] and rows[other, level] < 0:
                    is_new[one] = False
                    rows[other, level] = one
        added = np.full((int(is_new.sum()), len(inputs)), -1)
        added[:, level] = np.flatnonzero(is_new)
        rows = np.vstack([rows, added])
        points = np.vstack([points, values[is_new]])
        slack = np.vstack([slack, rounding[is_new]])
    return points, rows


def can_repeat(values: Array) -> bool:
    """Tell whether points have so few digits that two random draws could be equal."""
    distinct, counts = np.unique(values, axis=0, return_counts=True)
    # A table that was pasted twice has no point as often as random draws of a few values do.
    if 2 * len(distinct) < len(values) and counts.max() > 3 and np.ptp(counts):
        return True
    # The share of each column's values that lie within a few rounding steps of another.
    crowding = [
        np.mean(np.diff(np.sort(column)) < 10 * rounding.max())
        for column, rounding in zip(distinct.T, get_rounding(distinct).T)
        if len(column) > 1
    ]
    return bool(min(crowding, default=1) > 0.05)
