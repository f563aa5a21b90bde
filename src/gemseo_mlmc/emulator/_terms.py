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
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._parameters import Gaussian, Parameters, normal
from gemseo_mlmc.emulator._relevance import MANY_INPUTS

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


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """A covariance function of the features, whose fields are its hyperparameters."""

    log_shares: Array
    """How much each feature matters; see :class:`.Relevance`."""

    @staticmethod
    @abstractmethod
    def declare(sites: Sites) -> dict[str, Gaussian]:
        """Return the prior of each further field, given points of which only the shapes count."""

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

    log_rate: Array
    """The logarithm of the norm of the inverse length scales, whose squares are as the shares."""

    ridge: Array
    """One more direction along which distance counts, times its inverse length scale."""

    log_roughness: Array
    """The logarithm of the variance of the Matern process."""

    @staticmethod
    def declare(sites: Sites) -> dict[str, Gaussian]:
        dimension = sites.features.shape[1]
        return {
            "log_rate": 1.1 * normal("rate"),
            "ridge": 0.3 / dimension**0.5 * normal("ridge", dimension),
            "log_roughness": -4 + 3 * normal("roughness"),
        }

    @cached_property
    def _rates(self) -> Array:
        return np.exp(self.log_rate + self.log_shares / 2)

    @cached_property
    def _roughness(self) -> float:
        return float(np.exp(self.log_roughness))

    @property
    def mean_variance(self) -> float:
        return 1 + self._roughness

    def _embed(self, sites: Sites) -> Array:
        """Return coordinates in which the length scales are one."""
        scaled = sites.features * self._rates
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
            by_rates = (moves * points).sum(0)[:-1]
            return {
                "log_rate": by_rates.sum(),
                "log_shares": by_rates / 2,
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
        rates = np.append(self._rates, np.linalg.norm(self.ridge))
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


class _Expansion(Term):
    """A sum of functions of about unit variance, with independent normal coefficients."""

    @staticmethod
    @abstractmethod
    def _tabulate(sites: Sites) -> Array:
        """Return the functions, as ``(point, function)``."""

    @property
    @abstractmethod
    def _variances(self) -> Array:
        """The variance of each coefficient."""

    @abstractmethod
    def _pull_back(self, gradient: Array) -> Parameters:
        """Return the derivatives in the fields, given those in the log-variances."""

    @classmethod
    def _sum(cls, sites: Sites, weights: Array) -> Array:
        return cls._tabulate(sites) @ weights

    @property
    def mean_variance(self) -> float:
        return float(self._variances.sum())

    def compute_variances(self, sites: Sites) -> Array:
        return self._tabulate(sites) ** 2 @ self._variances

    def covary(self, first: Sites, second: Sites) -> Array:
        return (self._tabulate(first) * self._variances) @ self._tabulate(second).T

    def linearize(self, sites: Sites) -> tuple[Array, PullBack]:
        scaled = self._tabulate(sites) * np.sqrt(self._variances)

        def pull_back(adjoint: Array) -> Parameters:
            return self._pull_back((scaled * (adjoint @ scaled)).sum(0))

        return scaled @ scaled.T, pull_back

    def draw_basis(self, size: int, rng: np.random.Generator) -> tuple[Basis, Array]:
        return self._sum, np.sqrt(self._variances)

    def project(self, centres: Sites, weights: Array) -> tuple[Basis, Array]:
        return self._sum, (self._tabulate(centres) * self._variances).T @ weights


@dataclass(frozen=True, eq=False)
class Additive(_Expansion):
    """Polynomials of one input each."""

    log_variances: Array
    """The logarithm of each coefficient's variance over its share, as ``(degree, input)``."""

    @staticmethod
    def declare(sites: Sites) -> dict[str, Gaussian]:
        degrees = np.arange(1, sites.degree + 1)[:, None]
        linear = 1 + 2.2 * normal("linear")
        departures = 1.3 * normal("curvatures", sites.features.shape[1])
        curved = -3 + 4 * normal("curved") + departures
        decay = -1.5 + 0.7 * normal("decay")
        higher = curved + (degrees - 2) * decay
        return {"log_variances": (degrees == 1) * linear + (degrees > 1) * higher}

    @staticmethod
    def _tabulate(sites: Sites) -> Array:
        return sites.polynomials

    @cached_property
    def _variances(self) -> Array:
        return np.exp(self.log_variances + self.log_shares).T.ravel()

    def _pull_back(self, gradient: Array) -> Parameters:
        table = gradient.reshape(len(self.log_shares), -1).T
        return {"log_variances": table, "log_shares": table.sum(0)}


@dataclass(frozen=True, eq=False)
class Profile(_Expansion):
    """Slopes and curvatures that vary smoothly from one input to the next.

    Those of the tolerances along a part do, as do those of a field's values. The first mode
    is the same in all the inputs, like the curvature of an output at its optimum.
    """

    log_modes: Array
    """The logarithm of each mode's variance, for the slopes and then the curvatures."""

    @staticmethod
    def declare(sites: Sites) -> dict[str, Gaussian]:
        orders = np.log1p(np.arange(sites.profiles.shape[1] // 2))
        degrees = np.array([[1], [2]])
        sizes = (degrees == 1) * (-2 + 3 * normal("slopes"))
        sizes += (degrees == 2) * (-4 + 3 * normal("bends"))
        return {"log_modes": sizes + orders * (-2 + normal("smoothness"))}

    @staticmethod
    def _tabulate(sites: Sites) -> Array:
        return sites.profiles

    @cached_property
    def _variances(self) -> Array:
        return np.exp(self.log_modes).ravel()

    def _pull_back(self, gradient: Array) -> Parameters:
        return {"log_modes": gradient}


@dataclass(frozen=True, eq=False)
class Proportional(_Expansion):
    """Multiples of the inputs that have heavy tails, which the other terms take as scores.

    The least multiple would rule a moment. So this term is not in ``TERMS``: a model with it
    competes with one without.
    """

    log_slopes: Array
    """The logarithm of each multiple's variance."""

    @staticmethod
    def declare(sites: Sites) -> dict[str, Gaussian]:
        return {"log_slopes": 1 + 3 * normal("proportions", sites.tails.shape[1])}

    @staticmethod
    def _tabulate(sites: Sites) -> Array:
        return sites.tails

    @cached_property
    def _variances(self) -> Array:
        return np.exp(self.log_slopes)

    def _pull_back(self, gradient: Array) -> Parameters:
        return {"log_slopes": gradient}


TERMS: tuple[type[Term], ...] = (Stationary, Additive)


def list_terms(sites: Sites) -> list[type[Term]]:
    """Return the terms of a level that has some points."""
    return [*TERMS, Profile] if sites.features.shape[1] > MANY_INPUTS else [*TERMS]
