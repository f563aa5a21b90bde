"""The covariance of one level, and the prior of its hyperparameters.

A level is a sum of regressors h_b(x), each times a coefficient that is a constant plus a
Gaussian process. So its covariance is the sum over b of h_b(x) h_b(x') (c_b + v_b k(x, x')).
The kernel k adds a squared exponential, a Matern 3/2 of the same distance, and
polynomials of each input.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp
from scipy.stats import gamma

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._coordinates import MAX_DEGREE, Sites
from gemseo_mlmc.emulator._warp import MAX_CURVATURE

_JITTER = 1e-12
"""What keeps the covariance of an exact model invertible."""

# The priors, as the mean and the deviation of a logarithm. They are wide, as the runs
# are meant to decide.
_RATE = -0.4, 1.0
_LINEAR = 0.0, 2.0
_CURVED = -4.0, 4.0
_DECAY = -1.5, 0.7
_ROUGHNESS = -4.0, 3.0
_NUGGET = -16.0, 5.0

_RELEVANCE = 1.3
"""The deviation of the logarithm of one input's rate, about that of all."""

_RIDGE = 0.3
"""The typical rate along the ridge."""

_BLOCK_VALUES = 15000

_SPREADS = np.array([1.0, 1.6, 2.5])
"""The factors on the frequencies of the squared exponential, in their proposal."""


def list_blocks(n_rows: int, n_columns: int) -> list[slice]:
    """Return blocks of the rows of a matrix, which fit in a processor's cache."""
    step = max(_BLOCK_VALUES // n_columns, 8)
    return [slice(start, start + step) for start in range(0, max(n_rows, 1), step)]


def pad(points: Array, is_second: bool = False) -> Array:
    """Return rows whose products, first by second, are minus half their squared distances."""
    halves, ones = -(points * points).sum(1) / 2, np.ones(len(points))
    return np.column_stack([points, *((ones, halves) if is_second else (halves, ones))])


@dataclass(frozen=True)
class Kernel:
    """The hyperparameters of a level; variances are over that of the squared exponential."""

    rates: Array
    """The inverse of each input's length scale."""

    ridge: Array
    """One more direction along which distance counts, with its rate."""

    additive: Array
    """The variance of the coefficient of each polynomial."""

    constant: Array
    """The c_b."""

    varying: Array
    """The v_b."""

    roughness: float
    """The variance of the Matern process."""

    nugget: float
    curvature: float
    """That of the output's warp."""

    def embed(self, sites: Sites) -> Array:
        """Return coordinates in which the length scales are one."""
        return np.column_stack(
            [sites.features * self.rates, sites.features @ self.ridge]
        )

    def split(self, first: Array, second: Array) -> tuple[Array, Array, Array]:
        """Return the squared exponential, the Matern, and its exponential factor.

        The points are embedded and padded. This is where most of the time goes.
        """
        halves = first @ second.T
        roots = np.abs(halves)
        np.sqrt(roots, out=roots)
        roots *= -(6**0.5)
        decays = np.exp(roots)
        np.subtract(1, roots, out=roots)
        roots *= decays
        # Smaller correlations would be subnormal numbers, which are very slow.
        return np.exp(np.maximum(halves, -200, out=halves), out=halves), roots, decays

    def correlate(self, first: Array, second: Array) -> Array:
        """Return the stationary part of k, between such points."""
        smooth, rough, _ = self.split(first, second)
        rough *= self.roughness
        rough += smooth
        return rough

    def __call__(self, first: Sites, left: Array, second: Sites, right: Array) -> Array:
        """Return the covariance between two sets of points, each with its regressors."""
        points, centres = pad(self.embed(first)), pad(self.embed(second), True)
        matrix = np.vstack(
            [
                self.correlate(points[rows], centres)
                for rows in list_blocks(len(first), len(second))
            ]
        )
        matrix += (first.polynomials * self.additive) @ second.polynomials.T
        if len(self.varying) == 1:
            return matrix + self.constant
        matrix *= (left * self.varying) @ right.T
        matrix += (left * self.constant) @ right.T
        return matrix

    def get_variances(self, sites: Sites, regressors: Array) -> Array:
        """Return the diagonal of the covariance."""
        own = 1 + self.roughness + sites.polynomials**2 @ self.additive
        return own * (regressors**2 @ self.varying) + regressors**2 @ self.constant

    def get_noise(self, regressors: Array) -> Array:
        """Return the variance of the noise at points, which scales as the process does."""
        total = 1 + self.roughness + self.additive.sum()
        scales = regressors**2 @ self.varying
        return (self.nugget + _JITTER * total) * scales

    def draw_features(
        self, size: int, generator: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return the frequencies and the amplitudes of random Fourier features.

        The runs leave only the rare high frequencies unknown, and plain random features
        would miss them. So they come from an importance sample of each spectrum.
        """
        half, rates = size // 2, np.append(self.rates, np.linalg.norm(self.ridge))
        normals = generator.standard_normal((2, half, len(rates)))
        # Only the coordinates that vary fast need high frequencies.
        spreads = 1 + np.outer(_SPREADS - 1, rates / rates.max())
        smooth = normals[0] * np.resize(spreads, normals[0].shape)
        ratios = smooth**2 @ (1 - spreads**-2).T / 2 - np.log(spreads).sum(1)
        smooth_weights = len(spreads) / np.exp(logsumexp(ratios, axis=1)) / half
        # Matern's spectrum is Student's law: a normal over the root of a gamma variable.
        span = np.log([1e-5 * min(rates.max(), 1) ** 2, 6])
        places = (np.arange(half) + generator.random(half)) / half
        divisors = np.exp(span[0] + np.ptp(span) * places)
        rough_weights = gamma.pdf(divisors, 1.5, scale=1 / 1.5) * divisors
        rough_weights *= self.roughness * np.ptp(span) / half
        rough = normals[1] / np.sqrt(divisors)[:, None]
        weights = np.append(smooth_weights, rough_weights)
        return np.vstack([smooth, rough]).T, np.sqrt(weights)


class Prior:
    """Hyperparameters as an affine function of independent standard normal variables.

    Args:
        dimension: The number of inputs.
        n_runs: The number of runs.
        weights: The mean and the deviation of log c_b and of log v_b, a row a regressor.
        curvature: The mean and the deviation of the warp's curvature.
    """

    def __init__(
        self,
        dimension: int,
        n_runs: int,
        weights: Array,
        curvature: tuple[float, float],
    ) -> None:
        d, degrees = dimension, np.arange(MAX_DEGREE)[:, None]
        self._cuts = np.cumsum([d, d * MAX_DEGREE, len(weights), len(weights), 3])
        additive = np.where(degrees, _CURVED[0] + _DECAY[0] * (degrees - 1), _LINEAR[0])
        scalars = np.vstack(
            [weights[:, :2], weights[:, 2:], [_ROUGHNESS, _NUGGET, curvature]]
        )
        self._mean = np.concatenate(
            [
                np.full(d, _RATE[0] - np.log(d) / 2),
                np.repeat(additive - np.log(d), d),
                scalars[:, 0],
                np.zeros(d),
            ]
        )
        # The columns: each input's relevance, its curvature, the ridge, then shared ones.
        matrix = np.zeros((len(self._mean), 3 * d + 4 + len(scalars)))
        rates, polynomials, rest, ridge = np.split(matrix, self._cuts[[0, 1, 4]])
        polynomials, eye = polynomials.reshape(MAX_DEGREE, d, -1), np.eye(d)
        # With fewer runs than inputs, those that seem to stand out mostly do so by chance.
        relevance = _RELEVANCE * min(n_runs / d, 1) ** 0.5 * eye
        rates[:, :d], polynomials[:, :, :d] = relevance, 2 * relevance
        polynomials[1:, :, d : 2 * d] = _RELEVANCE * eye
        ridge[:, 2 * d : 3 * d] = _RIDGE / d**0.5 * eye
        rates[:, 3 * d] = _RATE[1]
        polynomials[0, :, 3 * d + 1] = _LINEAR[1]
        polynomials[1:, :, 3 * d + 2] = _CURVED[1]
        polynomials[1:, :, 3 * d + 3] = _DECAY[1] * (degrees[1:] - 1)
        rest[:, 3 * d + 4 :] = np.diag(scalars[:, 1])
        is_free = matrix.any(0)
        self._matrix, self._dimension = matrix[:, is_free], d
        self._is_free = np.asarray(is_free)

    def guess(self, slopes: Array, is_exact: bool = False) -> Array:
        """Return where a search starts.

        Args:
            slopes: Those of a plane through the runs.
            is_exact: Whether to start from fast variations, rather than from noise. A
                search finds its way down from either, and not from one to the other.
        """
        d, start = self._dimension, np.zeros(len(self._is_free))
        start[2 * d : 3 * d] = slopes * d**0.5 / (np.linalg.norm(slopes) or 1.0)
        start[3 * d : 3 * d + 4] = np.multiply([0.7, 0, 1, 1.3], is_exact)
        start[-3:-1] = 0.5, 1.0 if is_exact else 2.7
        return start[self._is_free]

    def __call__(self, normals: Array) -> Kernel:
        """Return the hyperparameters."""
        *logs, (rough, nugget, curvature), ridge = np.split(
            self._mean + self._matrix @ normals, self._cuts
        )
        rates, additive, constant, varying = map(np.exp, logs)
        curvature = float(np.clip(curvature, -MAX_CURVATURE, MAX_CURVATURE))
        return Kernel(
            rates,
            ridge,
            additive,
            constant,
            varying,
            np.exp(rough),
            np.exp(nugget),
            curvature,
        )

    def pull_back(self, gradient: Array) -> Array:
        """Return a gradient in the normal variables, from :meth:`.Process.differentiate`."""
        return gradient @ self._matrix
