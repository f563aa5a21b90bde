"""The terms whose sum is the covariance function of a level.

To add one, subclass :class:`Term` and list it in ``TERMS``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.special import logsumexp
from scipy.stats import gamma

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._coordinates import MAX_DEGREE, Sites
from gemseo_mlmc.emulator._parameters import Gaussian, Parameters, normal

Basis = Callable[[Sites, Array], Array]
"""Maps points and weights ``(function, column)`` to weighted sums ``(point, column)``."""

PullBack = Callable[[Array], Parameters]
"""Maps a derivative in a covariance matrix to the derivatives in its hyperparameters."""

_CACHE_SIZE = 15000
"""The number of values in a block of a matrix that stays in the processor's cache."""

_FREQUENCY_SPREADS = np.array([1.0, 1.6, 2.5])
"""The factors on the frequencies of the squared exponential, in their proposal."""


def _list_blocks(n_rows: int, n_columns: int) -> list[slice]:
    step = max(_CACHE_SIZE // n_columns, 8)
    return [slice(start, start + step) for start in range(0, max(n_rows, 1), step)]


def _get_relevance(dimension: int, n_runs: int) -> Gaussian:
    """Return the logarithm of how much more each input matters than the others."""
    # With fewer runs than inputs, those that seem to stand out mostly do so by chance.
    return 1.3 * min(n_runs / dimension, 1) ** 0.5 * normal("relevance", dimension)


class Term(ABC):
    """A covariance function of the features, whose fields are its hyperparameters."""

    @staticmethod
    @abstractmethod
    def declare(dimension: int, n_runs: int) -> dict[str, Gaussian]:
        """Return the prior of each field, given the numbers of features and of runs."""

    @property
    @abstractmethod
    def mean_variance(self) -> float:
        """The variance, averaged over the law of the inputs."""

    @abstractmethod
    def covary(self, first: Sites, second: Sites) -> Array:
        """Return the covariance between two sets of points."""

    @abstractmethod
    def linearize(self, sites: Sites) -> tuple[Array, PullBack]:
        """Return the covariance of some points, and what differentiates through it."""

    @abstractmethod
    def draw_basis(self, size: int, rng: np.random.Generator) -> tuple[Basis, Array]:
        """Return a basis, and the deviations of normal weights that make it a prior draw."""

    def compute_variances(self, sites: Sites) -> Array | float:
        """Return the variance at some points."""
        return self.mean_variance

    def project(self, centres: Sites, weights: Array) -> tuple[Basis, Array]:
        """Return ``x -> covary(x, centres) @ weights``, as a basis and its weights."""
        return partial(self._sum_covariances, centres), weights

    def _sum_covariances(self, centres: Sites, sites: Sites, weights: Array) -> Array:
        return self.covary(sites, centres) @ weights


def _pad(points: Array) -> tuple[Array, Array]:
    """Return matrices A and B such that (A B')_ij = -|x_i - x_j|^2 / 2."""
    halves = -(points * points).sum(1, keepdims=True) / 2
    ones = np.ones_like(halves)
    return np.hstack([points, halves, ones]), np.hstack([points, ones, halves])


def _correlate(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Return exp(-r^2 / 2), (1 + s) exp(-s) and exp(-s), with s = sqrt(3) r.

    The points come from :func:`_pad`. Most of the emulator's time is spent here.
    """
    exponents = first @ second.T
    matern = np.abs(exponents)
    np.sqrt(matern, out=matern)
    matern *= -(6**0.5)
    decays = np.exp(matern)
    np.subtract(1, matern, out=matern)
    matern *= decays
    # Smaller correlations would be subnormal numbers, which are very slow.
    np.maximum(exponents, -200, out=exponents)
    return np.exp(exponents, out=exponents), matern, decays


@dataclass(frozen=True, eq=False)
class Stationary(Term):
    """A squared exponential of unit variance, plus a Matern 3/2 of the same distance."""

    log_rates: Array
    """The logarithm of the inverse of each input's length scale."""

    ridge: Array
    """One more direction along which distance counts, times its inverse length scale."""

    log_roughness: Array
    """The logarithm of the variance of the Matern process."""

    @staticmethod
    def declare(dimension: int, n_runs: int) -> dict[str, Gaussian]:
        shared = -0.4 - np.log(dimension) / 2 + normal("rate")
        return {
            "log_rates": shared + _get_relevance(dimension, n_runs),
            "ridge": 0.3 / dimension**0.5 * normal("ridge", dimension),
            "log_roughness": -4 + 3 * normal("roughness"),
        }

    @cached_property
    def _roughness(self) -> float:
        return float(np.exp(self.log_roughness))

    @property
    def mean_variance(self) -> float:
        return 1 + self._roughness

    def _embed(self, sites: Sites) -> Array:
        """Return coordinates in which the length scales are one."""
        scaled = sites.features * np.exp(self.log_rates)
        return np.hstack([scaled, sites.features @ self.ridge[:, None]])

    def _covary_padded(self, first: Array, second: Array) -> Array:
        smooth, matern, _ = _correlate(first, second)
        matern *= self._roughness
        matern += smooth
        return matern

    def covary(self, first: Sites, second: Sites) -> Array:
        points = _pad(self._embed(first))[0]
        centres = _pad(self._embed(second))[1]
        blocks = _list_blocks(len(first), len(second))
        return np.vstack(
            [self._covary_padded(points[rows], centres) for rows in blocks]
        )

    def _sum_covariances(self, centres: Sites, sites: Sites, weights: Array) -> Array:
        points = _pad(self._embed(sites))[0]
        padded = _pad(self._embed(centres))[1]
        blocks = _list_blocks(len(sites), len(centres))
        return np.vstack(
            [self._covary_padded(points[k], padded) @ weights for k in blocks]
        )

    def linearize(self, sites: Sites) -> tuple[Array, PullBack]:
        points = self._embed(sites)
        smooth, matern, decays = _correlate(*_pad(points))

        def pull_back(adjoint: Array) -> Parameters:
            # The derivative of the covariance in -r^2 / 2, then that in each point.
            slopes = adjoint * (smooth + 3 * self._roughness * decays)
            moves = 2 * (slopes @ points - slopes.sum(1)[:, None] * points)
            return {
                "log_rates": (moves * points).sum(0)[:-1],
                "ridge": moves[:, -1] @ sites.features,
                "log_roughness": self._roughness * np.vdot(adjoint, matern),
            }

        return smooth + self._roughness * matern, pull_back

    def draw_basis(self, size: int, rng: np.random.Generator) -> tuple[Basis, Array]:
        """Return random Fourier features.

        The runs leave only the rare high frequencies unknown, and plain random features
        would miss them. So the frequencies are an importance sample of each spectrum.
        """
        half = size // 2
        rates = np.append(np.exp(self.log_rates), np.linalg.norm(self.ridge))
        smooth, rough = rng.standard_normal((2, half, len(rates)))

        # Only the coordinates that vary fast need high frequencies.
        spreads = 1 + np.outer(_FREQUENCY_SPREADS - 1, rates / rates.max())
        smooth *= np.resize(spreads, smooth.shape)
        log_ratios = smooth**2 @ (1 - spreads**-2).T / 2 - np.log(spreads).sum(1)
        smooth_weights = len(spreads) / np.exp(logsumexp(log_ratios, axis=1))

        # Matern's spectrum is Student's law: a normal over the root of a gamma variable.
        span = np.log([1e-5 * min(rates.max(), 1) ** 2, 6])
        strata = (np.arange(half) + rng.random(half)) / half
        divisors = np.exp(span[0] + np.ptp(span) * strata)
        rough /= np.sqrt(divisors)[:, None]
        densities = gamma.pdf(divisors, 1.5, scale=1 / 1.5) * divisors * np.ptp(span)

        variances = np.append(smooth_weights, self._roughness * densities) / half
        basis = partial(self._sum_waves, np.vstack([smooth, rough]).T)
        return basis, np.tile(np.sqrt(variances), 2)

    def _sum_waves(self, frequencies: Array, sites: Sites, weights: Array) -> Array:
        # Single precision is thirty times faster, and still exact within the jitter.
        cosines, sines = np.split(weights.astype(np.float32), 2)
        points = self._embed(sites)
        values = np.empty((len(points), weights.shape[1]))
        for rows in _list_blocks(len(points), len(sines)):
            phases = (points[rows] @ frequencies).astype(np.float32)
            values[rows] = np.cos(phases) @ cosines + np.sin(phases) @ sines
        return values


def _sum_polynomials(sites: Sites, weights: Array) -> Array:
    return sites.polynomials @ weights


@dataclass(frozen=True, eq=False)
class Additive(Term):
    """A sum of orthonormal polynomials of one input each, with normal coefficients."""

    log_variances: Array
    """The logarithm of each coefficient's variance, as ``(degree, input)``."""

    @staticmethod
    def declare(dimension: int, n_runs: int) -> dict[str, Gaussian]:
        degrees = np.arange(1, MAX_DEGREE + 1)[:, None]
        linear = 2 * normal("linear")
        curved = -4 + 4 * normal("curved") + 1.3 * normal("curvatures", dimension)
        decay = -1.5 + 0.7 * normal("decay")
        by_degree = (degrees == 1) * linear + (degrees > 1) * (
            curved + (degrees - 2) * decay
        )
        by_input = -np.log(dimension) + 2 * _get_relevance(dimension, n_runs)
        return {"log_variances": by_degree + by_input}

    @cached_property
    def _variances(self) -> Array:
        return np.exp(self.log_variances).T.ravel()

    @property
    def mean_variance(self) -> float:
        return float(self._variances.sum())

    def compute_variances(self, sites: Sites) -> Array:
        return sites.polynomials**2 @ self._variances

    def covary(self, first: Sites, second: Sites) -> Array:
        return (first.polynomials * self._variances) @ second.polynomials.T

    def linearize(self, sites: Sites) -> tuple[Array, PullBack]:
        scaled = sites.polynomials * np.sqrt(self._variances)

        def pull_back(adjoint: Array) -> Parameters:
            gradient = (scaled * (adjoint @ scaled)).sum(0)
            return {"log_variances": gradient.reshape(-1, MAX_DEGREE).T}

        return scaled @ scaled.T, pull_back

    def draw_basis(self, size: int, rng: np.random.Generator) -> tuple[Basis, Array]:
        return _sum_polynomials, np.sqrt(self._variances)

    def project(self, centres: Sites, weights: Array) -> tuple[Basis, Array]:
        return _sum_polynomials, (centres.polynomials * self._variances).T @ weights


TERMS: tuple[type[Term], ...] = (Stationary, Additive)
