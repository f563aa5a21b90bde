"""The values that an output can take: it may be clipped, or be a count."""

from __future__ import annotations

import numpy as np

from gemseo_mlmc._typing import Array

_LEAST_TIES = 3


def _are_tied(features: Array) -> bool:
    """Tell whether equal outputs at some points are too many to come from a symmetry."""
    n_distinct = max(len(np.unique(np.abs(column))) for column in features.T)
    return n_distinct >= max(_LEAST_TIES, len(features) / 2)


def find_bounds(features: Array, outputs: Array) -> tuple[float, float]:
    """Return the values at which an output is clipped, as ties at its ends show."""
    low, high = (
        end if np.ptp(outputs) and _are_tied(features[outputs == end]) else free
        for end, free in ((outputs.min(), -np.inf), (outputs.max(), np.inf))
    )
    return low, high


class Rounding:
    """Keeps draws to the values that a discrete output takes, as its runs show them.

    Args:
        features: The points of the runs.
        outputs: The output there.
        is_discrete: Whether every input is, so that points come again.
        is_alone: Whether no cheaper level can tell of other values.
    """

    def __init__(
        self, features: Array, outputs: Array, is_discrete: bool, is_alone: bool
    ) -> None:
        self._atoms, counts = np.unique(outputs, return_counts=True)
        is_few = (
            4 * len(counts) <= len(outputs)
            and (counts > 1).sum() > 1 >= (counts == 1).sum()
        )
        is_few = is_few and _are_tied(features[outputs == self._atoms[counts.argmax()]])
        self.is_constant = is_alone and len(counts) == 1
        # A draw within this of a run's value takes it: round-off must not split a tie.
        self._reach = (
            np.inf if is_few or self.is_constant else 1e-3 * outputs.std() * is_discrete
        )
        # Whole outputs at the points of a grid show nothing.
        is_whole = len(counts) > 1 and (outputs == outputs.round()).all()
        self._is_whole = is_whole and (is_discrete or _are_tied(features))

    def __call__(self, values: Array) -> Array:
        if self._reach:
            atoms = self._atoms
            nearest = atoms[np.searchsorted((atoms[1:] + atoms[:-1]) / 2, values)]
            values = np.where(np.abs(values - nearest) <= self._reach, nearest, values)
        return values.round() if self._is_whole else values
