"""Quantile functions as splines, for the millions of points at which an emulator is read.

Many laws find each quantile with a root finder, which would take minutes. A spline only
speeds up its law, to which it falls back; the points of the runs never come from one.
"""

from __future__ import annotations

from copy import copy
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr, ndtri

from gemseo_mlmc._typing import Array
from gemseo_mlmc.inputs._space import InputSpace, Marginal

_SCORES = np.linspace(-5.5, 5.5, 881)
_TOLERANCE = 1e-6
"""The error that is allowed between two nodes, over the law's scale there."""


class _SplineMarginal(Marginal):
    """A law whose quantiles are a spline of the normal score, wherever that is accurate."""

    def __init__(self, marginal: Marginal) -> None:
        vars(self).update(vars(marginal))

    @cached_property
    def _table(self) -> tuple[CubicSpline, Array]:
        """The spline, and which of its pieces are right at their middle."""
        values = np.nan_to_num(
            super().compute_quantiles(ndtr(_SCORES)), posinf=0, neginf=0
        )
        spline = CubicSpline(_SCORES[::2], values[::2])
        slopes = np.diff(values[::2]) / np.diff(_SCORES[::2])
        errors = np.abs(spline(_SCORES[1::2]) - values[1::2])
        return spline, errors <= _TOLERANCE * (slopes + np.median(slopes))

    def compute_quantiles(self, levels: Array) -> Array:
        if len(levels) < len(_SCORES) / 4:
            return super().compute_quantiles(levels)
        spline, is_right = self._table
        scores = ndtri(levels)
        pieces = np.searchsorted(_SCORES[::2], scores)
        is_exact = ~np.pad(is_right, 1)[pieces]
        values = spline(scores.clip(*_SCORES[[0, -1]]))
        if is_exact.any():
            values[is_exact] = super().compute_quantiles(levels[is_exact])
        return values


def speed_up(marginal: Marginal) -> Marginal:
    """Return a law whose quantiles are quick, and exact to about six digits of its scale."""
    is_quick = marginal.family in ("Uniform", "Normal", "LogNormal")
    if marginal.is_discrete or marginal.is_measured or is_quick:
        return marginal
    return _SplineMarginal(marginal)


def tabulate(space: InputSpace) -> InputSpace:
    """Return a space whose laws are sped up."""
    quick = copy(space)
    quick.marginals = list(map(speed_up, space.marginals))
    return quick
