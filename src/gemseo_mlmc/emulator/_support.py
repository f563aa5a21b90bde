"""The values that an output can take: it may be clipped, or be a count."""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr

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


def find_atoms(features: Array, outputs: Array) -> Array | None:
    """Return the values of an output that takes only a few, if it is one."""
    atoms, counts = np.unique(outputs, return_counts=True)
    is_discrete = (
        4 * len(atoms) <= len(outputs) and (counts > 1).sum() > 1 >= (counts == 1).sum()
    )
    is_shown = is_discrete and _are_tied(features[outputs == atoms[counts.argmax()]])
    return atoms if is_shown else None


def snap(values: Array, atoms: Array | None) -> Array:
    """Return the nearest of some atoms, if there are any."""
    if atoms is None:
        return values
    return atoms[np.searchsorted((atoms[1:] + atoms[:-1]) / 2, values)]


def expect_beyond(means: Array, variances: Array, bounds: Array, sides: Array) -> Array:
    """Return the means of normal variables, given that each is on one side of a bound."""
    deviations = np.sqrt(variances) + 1e-300
    margins = (sides * (means - bounds) / deviations).clip(-1e3, 1e3)
    hazards = np.exp(-(margins**2) / 2 - log_ndtr(margins)) / np.sqrt(2 * np.pi)
    return bounds + sides * np.maximum(
        sides * (means - bounds) + deviations * hazards, 0
    )
