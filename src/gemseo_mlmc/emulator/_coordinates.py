"""Points, in the coordinates that a Gaussian process takes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from gemseo_mlmc._interrupts import interruptible
from gemseo_mlmc._typing import Array
from gemseo_mlmc.inputs._space import InputSpace, Marginal

MAX_DEGREE = 12
"""The degree of the polynomials of one input, which let a kernel be additive."""

_SCORES = np.linspace(-7.5, 7.5, 601)
_REACH = 8.0
"""In deviations: a law that goes further has a long tail, and high degrees level off there."""

_FLAT_REACH = 2.0
"""The same for a law that is nearly uniform."""


@dataclass(frozen=True)
class Sites:
    """Points, one a row."""

    values: Array

    features: Array
    """Each input with zero mean and unit variance."""

    is_flat: Array
    """Whether the law of each input is nearly uniform."""

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Array | slice) -> Sites:
        return Sites(self.values[rows], self.features[rows], self.is_flat)

    @cached_property
    def polynomials(self) -> Array:
        """Legendre's or Hermite's orthonormal polynomials, by degree and then by input."""
        z, n = self.features, np.arange(1, MAX_DEGREE + 1)[:, None]
        norms = np.sqrt(np.where(self.is_flat, 3 * n**2 / (4 * n**2 - 1), n))
        x = np.where(
            self.is_flat,
            z.clip(-_FLAT_REACH, _FLAT_REACH),
            _REACH * np.tanh(z / _REACH),
        )
        table = np.ones((MAX_DEGREE + 1, *x.T.shape))
        table[1], norms = x.T, norms[..., None]
        for k in range(1, MAX_DEGREE):
            table[k + 1] = (table[1] * table[k] - norms[k - 1] * table[k - 1]) / norms[
                k
            ]
        table[1:3] = z.T, (z.T**2 - 1) / norms[1]
        return table[1:].reshape(MAX_DEGREE * len(z.T), len(z)).T


def _scale(marginal: Marginal) -> tuple[float, float, Array | None, bool]:
    """Return a variable's centre and spread, or the quantiles that map it; and if it is flat."""
    reach = np.inf
    if marginal.is_bounded or marginal.is_discrete or marginal.family == "Normal":
        mean, deviation = marginal.get_moments()
        ends = marginal.compute_quantiles(np.array([1e-9, 1 - 1e-9]))
        reach = np.abs(ends - mean).max() / (deviation or 1.0)
    if reach < _REACH or marginal.is_discrete:
        return mean, deviation or 1.0, None, reach < _FLAT_REACH
    return 0.0, 1.0, marginal.compute_quantiles(ndtr(_SCORES)), False


class Coordinates:
    """The map from the values of the inputs to features of unit variance.

    An input is only scaled if it is normal, discrete or has short tails. Any other is taken
    through its normal score, as a long tail would stretch distances.
    """

    @interruptible()
    def __init__(self, space: InputSpace) -> None:
        self.space = space
        self._scales = [_scale(marginal) for marginal in space.marginals]
        self._is_flat = np.array([is_flat for *_, is_flat in self._scales])

    @interruptible()
    def locate(self, values: Array) -> Sites:
        """Return the points that have some values."""
        columns = []
        for column, marginal, (mean, deviation, quantiles, _) in zip(
            values.T, self.space.marginals, self._scales
        ):
            if quantiles is None:
                scores = (column - mean) / deviation
            elif marginal.family == "LogNormal" and quantiles[0] > 0:
                logs = np.log(column.clip(quantiles[0]))
                scores = np.interp(logs, np.log(quantiles), _SCORES)
            else:
                scores = ndtri(marginal.compute_levels(column).clip(1e-15, 1 - 1e-15))
            columns.append(scores)
        return Sites(values, np.column_stack(columns), self._is_flat)

    def locate_inputs(self, values: Array) -> Sites:
        """Return the points that have some values of the uncertain variables."""
        return self.locate(values)

    def from_normal(self, normals: Array) -> Sites:
        """Return the points that have these independent standard normal coordinates."""
        return self.locate_inputs(self.space.from_unit(ndtr(normals)).values)
