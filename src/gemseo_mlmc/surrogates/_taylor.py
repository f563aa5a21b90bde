"""Taylor polynomials around the mean of the inputs."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.sampling._space import InputSpace, Points

TAYLOR_NAMES = ("Taylor", "Taylor2", "PiecewiseTaylor")

_STEP = 1e-3
"""The step of finite differences, in standard deviations: above a solver's noise."""


@dataclass(frozen=True)
class TaylorPolynomial:
    """``value + slopes.z + kinks.|z| + z.curvatures.z / 2``, for standardised ``z``."""

    centre: Array
    scales: Array
    value: Array
    slopes: Array
    kinks: Array | None = None
    curvatures: Array | None = None

    def __call__(self, points: Points) -> Array:
        z = (points.values - self.centre) / self.scales
        outputs = self.value + z @ self.slopes
        if self.kinks is not None:
            outputs += np.abs(z) @ self.kinks
        if self.curvatures is not None:
            for column, curvature in zip(z.T, self.curvatures):
                outputs += column[:, None] * (z @ curvature) / 2
        return outputs


class Stencil:
    """The runs that give a Taylor polynomial.

    Args:
        name: One of :data:`TAYLOR_NAMES`. The piecewise polynomial has a slope for each
            side of the mean of each input, as in El Amri et al.'s Appendix D.
        space: The uncertain space.
        use_jacobian: Whether the runs come with their Jacobian.
    """

    def __init__(self, name: str, space: InputSpace, use_jacobian: bool) -> None:
        self._name = name
        # One-sided slopes cost as many runs either way, so no Jacobian is paid for.
        self.use_jacobian = use_jacobian and name != "PiecewiseTaylor"
        moments = np.array([marginal.get_moments() for marginal in space.marginals])
        if not np.isfinite(moments).all():
            msg = "A Taylor surrogate needs inputs with a finite mean and variance."
            raise ValueError(msg)
        self._centre = moments[:, 0]
        self._scales = np.where(moments[:, 1] > 0, moments[:, 1], 1.0)
        eye = np.eye(space.dimension)
        offsets = [np.zeros(space.dimension)]
        if name == "Taylor2" or not self.use_jacobian:
            offsets += list(eye)
        if name != "Taylor" and not self.use_jacobian:
            offsets += list(-eye)
            if name == "Taylor2":
                offsets += [one + other for one, other in combinations(eye, 2)]
        values = self._centre + _STEP * self._scales * np.array(offsets)
        self.points = Points(np.full_like(values, 0.5), values)

    def build(self, outputs: Array) -> TaylorPolynomial:
        """Return the polynomial, from the outputs of the runs."""
        size = len(self._centre)
        kinks = curvatures = None
        if self.use_jacobian:
            width = outputs.shape[1] // (1 + size)
            value = outputs[0, :width]
            jacobians = outputs[:, width:].reshape(-1, width, size) * self._scales
            slopes = jacobians[0].T
            if self._name == "Taylor2":
                curvatures = (jacobians[1:] - jacobians[0]).swapaxes(1, 2) / _STEP
        else:
            value = outputs[0]
            changes = (outputs[1:] - value) / _STEP
            slopes = ahead = changes[:size]
            if self._name != "Taylor":
                behind = changes[size : 2 * size]
                slopes, kinks = (ahead - behind) / 2, (ahead + behind) / 2
                if self._name == "Taylor2":
                    curvatures = np.eye(size)[..., None] * 2 * kinks / _STEP
                    i, j = np.triu_indices(size, 1)
                    cross = (changes[2 * size :] - ahead[i] - ahead[j]) / _STEP
                    curvatures[i, j] = curvatures[j, i] = cross
                    kinks = None
        return TaylorPolynomial(
            self._centre, self._scales, value, slopes, kinks, curvatures
        )
