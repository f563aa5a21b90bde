"""Taylor polynomials around the mean of the inputs."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.integrate import quad

from gemseo_mlmc._typing import Array
from gemseo_mlmc.inputs._space import InputSpace, Marginal, Points
from gemseo_mlmc.regressors._spectrum import Spectrum

TAYLOR_NAMES = ("Taylor", "Taylor2", "PiecewiseTaylor")

_STEP = 1e-3
"""The step of finite differences, in standard deviations: above a solver's noise."""


def _get_square_moments(marginal: Marginal) -> tuple[float, float, float]:
    """Return the mean of ``z**2``, its covariance with ``z``, and its mean square."""
    law = marginal.distribution
    if marginal.is_scipy:
        skewness, excess = law.stats("sk")
        return 1.0, float(skewness), float(excess) + 3
    try:
        return 1.0, law.getSkewness()[0], law.getKurtosis()[0]
    except (RuntimeError, TypeError):
        # This is how OpenTURNS says that a moment is infinite.
        return 1.0, np.nan, np.nan


def _get_kink_moments(marginal: Marginal) -> tuple[float, float, float]:
    """Return the mean of ``|z|``, its covariance with ``z``, and its mean square.

    The first two are NaN if their quadrature does not converge.
    """
    if marginal.is_discrete:
        return np.nan, np.nan, 1.0
    mean, deviation = marginal.get_moments()

    def get_depth(level: float, order: int) -> float:
        value = marginal.compute_quantiles(np.array([level]))[0]
        return ((mean - value) / deviation) ** order

    stop = marginal.compute_levels(np.array([mean]))[0]
    integrals = []
    for order in (1, 2):
        value, error, *_ = quad(
            get_depth, 0, stop, (order,), True, epsabs=1e-11, epsrel=1e-11, limit=100
        )
        integrals.append(value if error < 1e-9 else np.nan)
    return 2 * integrals[0], 1 - 2 * integrals[1], 1.0


@dataclass(frozen=True)
class TaylorPolynomial:
    """``value + slopes.z + kinks.|z| + z.curvatures.z / 2``, for standardised ``z``."""

    space: InputSpace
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

    @cached_property
    def spectrum(self) -> Spectrum | None:
        """Its coefficients on orthonormal functions, if the inputs' moments allow."""
        marginals = self.space.marginals
        is_coupled = self.space.copula is not None
        if is_coupled and self.curvatures is not None:
            return None
        mean = self.value
        rows: dict[Hashable, Array] = {}
        varying = [i for i, m in enumerate(marginals) if m.get_moments()[1] > 0]
        for i in varying:
            rows[i] = self.slopes[i]
            if self.curvatures is not None:
                factor = self.curvatures[i, i] / 2
                moments = _get_square_moments(marginals[i])
                for j in varying[: varying.index(i)]:
                    rows[i, j] = (self.curvatures[i, j] + self.curvatures[j, i]) / 2
            elif self.kinks is not None:
                factor = self.kinks[i]
                moments = _get_kink_moments(marginals[i])
            else:
                continue
            # Project z**2, or |z|, on 1 and z; the residual is a new orthonormal function.
            level, slope, square = moments
            mean = mean + level * factor
            with np.errstate(invalid="ignore"):
                rows[i] = rows[i] + slope * factor
                rest = np.sqrt(
                    np.maximum(np.float64(square) - level**2 - slope * slope, 0)
                )
                rows[i, i] = rest * factor
        if not np.isfinite(mean).all():
            return None
        if is_coupled or not all(np.isfinite(row).all() for row in rows.values()):
            return Spectrum(mean)
        return Spectrum(mean, "Taylor", rows)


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
        self._space = space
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
                slopes = (ahead - behind) / 2
                kinks = (ahead + behind) / 2
                if self._name == "Taylor2":
                    curvatures = np.eye(size)[..., None] * 2 * kinks / _STEP
                    i, j = np.triu_indices(size, 1)
                    cross = (changes[2 * size :] - ahead[i] - ahead[j]) / _STEP
                    curvatures[i, j] = curvatures[j, i] = cross
                    kinks = None
        return TaylorPolynomial(
            self._space, self._centre, self._scales, value, slopes, kinks, curvatures
        )
