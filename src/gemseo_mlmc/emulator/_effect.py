"""How one source of a posterior's error bears on its target, which is what runs are chosen by."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._validation import Validation

ErrorSource = str | tuple[str, str]
"""``"runs"``, ``"mesh"``, or ``"inputs"`` with the name of a measured input."""

ErrorSources = Collection[ErrorSource]

Covary = Callable[[slice], tuple[Array, Array]]


def _thin_out(covary: Covary, chances: Array, rows: slice) -> tuple[Array, Array]:
    """Return a covariance, with the noise of runs that only have some chance to tell of it."""
    covariance, noise = covary(rows)
    odds = 1 / np.maximum(chances[rows], 1e-3) - 1
    return covariance, noise + odds * (noise + np.abs(covariance.diagonal()))


@dataclass(frozen=True)
class Effect:
    """An error that the runs of one level reduce. Each array has a value a point."""

    level: int

    gains: Array
    """The derivative of the target in this error."""

    variances: Array
    """The variance of this error."""

    noise: Array
    """The variance that the level's noise gives to the target."""

    rate: float
    """The r for which the variance of this error's mean falls as n^-r with n runs."""

    draw: Callable[[], Array]
    """Returns draws of this error, as ``(draw, point)``."""

    covary: Covary
    """Returns its covariance between some of the points, and the variance of a run's noise."""

    validation: Validation | None = None

    def restrict(self, chances: Array) -> Effect:
        """Return the effect of a regime that the points are in with some probabilities."""
        return replace(
            self,
            gains=chances * self.gains,
            covary=partial(_thin_out, self.covary, chances),
        )
