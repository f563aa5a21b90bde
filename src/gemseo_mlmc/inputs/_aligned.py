"""Quasi-Monte Carlo points that are turned towards the direction in which an output varies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from gemseo_mlmc._typing import Array
from gemseo_mlmc.inputs._random import draw_net

_SPREAD = 2.0


@dataclass(frozen=True, eq=False)
class AlignedLaw:
    """The standard normal law, widened along one direction.

    That direction takes the first coordinate of the net, which is its most even (Imai and
    Tan, 2006). A limit state is then nearly parallel to the net's cells, and a long tail
    gets many points.
    """

    direction: Array

    def draw(self, size: int, generator: np.random.Generator) -> tuple[Array, Array]:
        """Return points shaped (size, d), and their self-normalised importance weights."""
        dimension = len(self.direction)
        normals = ndtri(draw_net(size, dimension, generator))
        weights = np.exp((1 - _SPREAD**2) * normals[:, 0] ** 2 / 2)
        normals[:, 0] *= _SPREAD
        axes = np.linalg.qr(np.column_stack([self.direction, np.eye(dimension)]))[0]
        return (normals @ axes.T).clip(-8, 8), weights / weights.sum()
