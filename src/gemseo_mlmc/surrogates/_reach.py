"""The growth of an emulator's doubt beyond the reach of its runs.

A Gaussian process expects the same variations everywhere. A simulator varies most in the
tails of its inputs, and where its cheaper levels peak or part ways.
"""

from __future__ import annotations

import numpy as np

from gemseo_mlmc._typing import Array

_N_LEADING = 3
"""The inputs that are taken to matter, among many."""

_SIGN_WEIGHT = 0.7
"""The factor for each deviation by which the cheaper level goes beyond the runs."""

_MAX_STRETCH = 15.0


def _measure_excess(values: Array, known: Array) -> Array:
    """Return the distance of values to the range of the known ones, by column."""
    return np.abs(values - values.clip(known.min(0), known.max(0)))


class Reach:
    """The range of a level's runs.

    Args:
        features: Their inputs, of unit variance.
        signs: What the cheaper level shows at each, one column a sign; empty with none.
    """

    def __init__(self, features: Array, signs: Array) -> None:
        self._features, self._signs = features, signs

    def stretch(self, features: Array, signs: Array) -> Array:
        """Return the factor on the doubt at some points: one within the range."""
        squares = _measure_excess(features, self._features) ** 2
        factors = 1 + squares.mean(1) * min(squares.shape[1], _N_LEADING)
        if signs.size:
            spreads = np.maximum(self._signs.std(0), 1e-6)
            excess = (_measure_excess(signs, self._signs) / spreads).max(1)
            factors = np.hypot(factors, _SIGN_WEIGHT * excess)
        return np.minimum(factors, _MAX_STRETCH)
