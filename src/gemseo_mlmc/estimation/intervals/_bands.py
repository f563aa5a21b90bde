"""Bands that hold at all the components at once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import divide

_N_DRAWS = 4000
_MAX_COMPONENTS = 1024
"""The components that are simulated at once, which bounds the memory."""


def _list_terms(interval: Any) -> list[Array | None]:
    """Return tables whose columns are correlated as the errors of an interval's values."""
    if parts := getattr(interval, "estimates", ()):
        return [terms for one in parts[0]._intervals for terms in _list_terms(one)]
    return [getattr(getattr(interval, "error", interval), "terms", None)]


def find_pointwise_level(intervals: Sequence[Any], level: float, size: int) -> float:
    """Return the level of the intervals that hold all together at a given level.

    It comes from the largest of Gaussian errors with the same correlations, as in the
    sup-t band (Montiel Olea and Plagborg-Moller, 2019). Each interval thus keeps its own
    tails and skewness. Without correlations, or if it is smaller, Bonferroni's holds.

    Args:
        intervals: The intervals of the components, end to end.
        level: The level of the band.
        size: The number of components.
    """
    if not 0 < level < 1:
        return level
    bonferroni = 1 - (1 - level) / size
    tables: list[Any] = [terms for one in intervals for terms in _list_terms(one)]
    if any(terms is None for terms in tables) or (1 - level) * _N_DRAWS < 10:
        return bonferroni
    # Tables of one height come from the same runs or draws, and others from other ones.
    largest, generator = np.zeros(_N_DRAWS), np.random.default_rng(0)
    for height in sorted(set(map(len, tables))):
        terms = np.nan_to_num(np.hstack([t for t in tables if len(t) == height]))
        terms = divide(terms, np.abs(terms).max(0))
        terms = divide(terms, np.linalg.norm(terms, axis=0))
        normals = generator.standard_normal((_N_DRAWS, height))
        for start in range(0, terms.shape[1], _MAX_COMPONENTS):
            errors = normals @ terms[:, start : start + _MAX_COMPONENTS]
            largest = np.maximum(largest, np.abs(errors).max(1))
    return float(np.clip(2 * ndtr(np.quantile(largest, level)) - 1, level, bonferroni))
