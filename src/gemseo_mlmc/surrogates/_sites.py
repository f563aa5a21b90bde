"""Points, in the coordinates that each kind of surrogate needs."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from gemseo_mlmc._interrupts import interruptible
from gemseo_mlmc._typing import Array
from gemseo_mlmc.sampling._space import InputSpace, Marginal, Points
from gemseo_mlmc.sampling._streams import RandomStream
from gemseo_mlmc.surrogates._polynomials import Basis

_SCORES = np.linspace(-7.5, 7.5, 601)


def _scale(marginal: Marginal) -> tuple[float, float, Array | None]:
    """Return the centre and the spread of a variable, or the quantiles that map it."""
    if marginal.is_bounded or marginal.is_discrete or marginal.family == "Normal":
        mean, deviation = marginal.get_moments()
        return mean, deviation or 1.0, None
    return 0.0, 1.0, marginal.compute_quantiles(ndtr(_SCORES))


class Coordinates:
    """The maps from the values of the inputs to what the surrogates work with.

    A Gaussian process takes each input with unit variance: as it is if it is bounded or
    normal, and else through its normal score, as a long tail would stretch distances.
    """

    @interruptible()
    def __init__(self, space: InputSpace) -> None:
        self.space = space
        self._scales = [_scale(marginal) for marginal in space.marginals]
        self._sample = RandomStream("emulator", space, 1)

    @cached_property
    def basis(self) -> Basis:
        """The orthonormal polynomials."""
        return Basis(self.space)

    @interruptible()
    def standardize(self, values: Array) -> Array:
        """Return the inputs of a Gaussian process."""
        columns = []
        for column, marginal, (mean, deviation, quantiles) in zip(
            values.T, self.space.marginals, self._scales
        ):
            if quantiles is None:
                columns.append((column - mean) / deviation)
            elif marginal.family == "LogNormal" and quantiles[0] > 0:
                columns.append(
                    np.interp(
                        np.log(column.clip(quantiles[0])), np.log(quantiles), _SCORES
                    )
                )
            else:
                columns.append(
                    ndtri(marginal.compute_levels(column).clip(1e-15, 1 - 1e-15))
                )
        return np.column_stack(columns)

    def locate(self, points: Points | Array) -> Sites:
        """Return points, or rows of values, with their coordinates."""
        if isinstance(points, Points):
            return Sites(self, points.values, points)
        return Sites(self, points)

    def from_normal(self, normals: Array) -> Sites:
        """Return the points that have these independent standard normal coordinates."""
        return self.locate(self.space.from_unit(ndtr(normals)))

    def get_points(self, size: int) -> Points:
        """Return the points of :meth:`sample`, in this space."""
        return self._sample.get_rows(size)

    def sample(self, size: int) -> Sites:
        """Return the first points of a scrambled net, on which no level is ever run."""
        return self.locate(self.get_points(size))


class Sites:
    """Points, whose coordinates are computed once."""

    def __init__(
        self, coordinates: Coordinates, values: Array, points: Points | None = None
    ):
        self.coordinates, self.values = coordinates, values
        if points is not None:
            self.points = points

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Array | slice) -> Sites:
        part = Sites(self.coordinates, self.values[rows])
        for name in vars(self).keys() & {"points", "features"}:
            setattr(part, name, getattr(self, name)[rows])
        return part

    @cached_property
    def points(self) -> Points:
        """The points, with their uniform coordinates."""
        return self.coordinates.space.from_values(self.values)

    @cached_property
    def features(self) -> Array:
        """The inputs of a Gaussian process."""
        return self.coordinates.standardize(self.values)
