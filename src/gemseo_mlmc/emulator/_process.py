"""A Gaussian process given its hyperparameters and some runs: its likelihood and its draws."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrf, dpotri, dpotrs
from scipy.special import gammaln

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._censoring import filter_censored
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._kernel import Kernel, list_blocks, pad
from gemseo_mlmc.emulator._warp import Warp


@dataclass(frozen=True)
class Sample:
    """What a process is fitted to."""

    sites: Sites

    regressors: Array
    """The h_b at each point, the constant first."""

    targets: Array

    scale: Warp
    """The range of the targets."""

    sides: Array
    """1 or -1 where the process is only known to be above or below its target; else 0."""

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, rows: Array) -> Sample:
        parts = self.sites[rows], self.regressors[rows], self.targets[rows]
        return Sample(*parts, self.scale, self.sides[rows])

    @property
    def is_centred(self) -> bool:
        """Whether nothing is known of the mean, as for a level with no cheaper one."""
        return self.regressors.shape[1] == 1


@dataclass(frozen=True)
class Coefficients:
    """The coefficient of each regressor as a function of the inputs, in several draws.

    The weights have a row a basis function, then an axis of regressors and one of draws.
    """

    kernel: Kernel
    centres: Array
    radial: Array
    polynomial: Array
    constant: Array
    frequencies: Array | None = None
    fourier: Array | None = None

    def __call__(self, sites: Sites) -> Array:
        """Return them as ``(regressor, draw, point)``."""
        points, size = self.kernel.embed(sites), self.constant.size
        values = sites.polynomials @ self.polynomial.reshape(-1, size)
        if len(self.centres):
            padded, radial = pad(points), self.radial.reshape(-1, size)
            for rows in list_blocks(len(points), len(radial)):
                values[rows] += (
                    self.kernel.correlate(padded[rows], self.centres) @ radial
                )
        if self.frequencies is not None and self.fourier is not None:
            first, second = self.fourier.reshape(2, -1, size)
            for rows in list_blocks(len(points), len(first)):
                # Single precision is thirty times faster, and still exact within the jitter.
                phases = (points[rows] @ self.frequencies).astype(np.float32)
                values[rows] += np.cos(phases) @ first + np.sin(phases) @ second
        values += self.constant.ravel()
        return values.T.copy().reshape(*self.constant.shape, len(points))


class Process:
    """A Gaussian process, whose variance is integrated out under Jeffreys' prior.

    Args:
        kernel: The hyperparameters.
        sample: The runs.
    """

    def __init__(self, kernel: Kernel, sample: Sample) -> None:
        self.kernel, self.sample = kernel, sample
        self.warp = replace(sample.scale, curvature=kernel.curvature)
        scores, log_slopes = self.warp(sample.targets)
        self._exact = rows = np.flatnonzero(sample.sides == 0)
        self.centre = scores.mean() * sample.is_centred
        self.scores = scores - self.centre
        self.dof = max(len(rows) - sample.is_centred, 1)
        matrix = kernel(
            sample.sites, sample.regressors, sample.sites, sample.regressors
        )
        self.noise = kernel.get_noise(sample.regressors)
        self._factorize(matrix, rows)
        self.variance = max(float(self.scores[rows] @ self.weights), 1e-30) / self.dof
        self.misfit = float(
            np.log(np.diag(self._factor)).sum()
            + self.dof / 2 * np.log(np.pi * self.dof * self.variance)
            - gammaln(self.dof / 2)
            - self.dof * log_slopes[rows].mean()
            + (len(rows) - self.dof) * np.log(sample.scale.span)
        )
        """Minus the logarithm of the density of the targets."""
        if len(rows) < len(sample):
            self._censor(matrix)

    def _factorize(self, matrix: Array, rows: Array) -> None:
        """Condition on some runs, with as much more noise as round-off demands."""
        block = matrix if len(rows) == len(matrix) else matrix[np.ix_(rows, rows)]
        while True:
            self._factor, info = dpotrf(block + np.diag(self.noise[rows]), lower=1)
            if not info:
                break
            self.noise = 10 * self.noise
        self.weights = self.solve(self.scores[rows])

    def _censor(self, matrix: Array) -> None:
        """Add the runs that rest on a bound, as noisy values of the process beyond it."""
        rows = np.flatnonzero(self.sample.sides)
        links = matrix[np.ix_(self._exact, rows)]
        whitened = solve_triangular(self._factor, links, lower=True, check_finite=False)
        covariance = matrix[np.ix_(rows, rows)] + np.diag(self.noise[rows])
        self.scores[rows], noise, log_probability = filter_censored(
            self.weights @ links,
            self.variance * (covariance - whitened.T @ whitened),
            self.scores[rows],
            self.sample.sides[rows],
        )
        self.noise[rows] += noise / self.variance
        self.misfit -= log_probability
        self._factorize(matrix, np.arange(len(matrix)))

    @property
    def fitted(self) -> Array:
        """The mean score at each run, without its noise."""
        return self.centre + self.scores - self.noise * self.weights

    @property
    def noise_share(self) -> float:
        """The variance of the noise, over that of the scores."""
        return float(
            self.variance * self.noise[self._exact].mean() / (self.scores.var() or 1.0)
        )

    @property
    def held_out_share(self) -> float:
        """The mean square of the held-out errors, over the variance of the scores."""
        return float(np.mean(self.leave_out()[0] ** 2) / (self.scores.var() or 1.0))

    def solve(self, values: Array) -> Array:
        """Return the inverse of the runs' covariance times some values."""
        return dpotrs(self._factor, values, lower=1)[0]

    def _invert(self) -> Array:
        lower = dpotri(self._factor, lower=1)[0]
        inverse = lower + lower.T
        inverse.flat[:: len(lower) + 1] /= 2
        return inverse

    def differentiate(self) -> Array:
        """Return the gradient of the misfit, in the order of :class:`.Prior`."""
        kernel, sample, weights = self.kernel, self.sample, self.weights
        h, basis, points = (
            sample.regressors,
            sample.sites.polynomials,
            kernel.embed(sample.sites),
        )
        pulls = (self._invert() - np.outer(weights, weights / self.variance)) / 2
        smooth, rough, decays = kernel.split(pad(points), pad(points, True))
        whole = smooth + kernel.roughness * rough + (basis * kernel.additive) @ basis.T
        scaled = pulls * ((h * kernel.varying) @ h.T)
        slopes = scaled * (smooth + 3 * kernel.roughness * decays)
        moves = 2 * (slopes @ points - slopes.sum(1)[:, None] * points)
        noises = kernel.varying * (kernel.nugget * np.diag(pulls) @ h**2)
        bends, log_slopes = self.warp.differentiate(sample.targets)
        return np.hstack(
            [
                (moves * points).sum(0)[:-1],
                kernel.additive * (basis * (scaled @ basis)).sum(0),
                kernel.constant * (h * (pulls @ h)).sum(0),
                kernel.varying * (h * ((pulls * whole) @ h)).sum(0) + noises,
                kernel.roughness * np.vdot(scaled, rough),
                noises.sum(),
                weights @ (bends - bends.mean()) / self.variance
                - self.dof * log_slopes[self._exact].mean(),
                moves[:, -1] @ sample.sites.features,
            ]
        )

    def leave_out(self) -> tuple[Array, Array]:
        """Return the error at each run of the process without it, and its variance."""
        precisions = np.diag(self._invert())
        return self.weights / precisions, self.variance / precisions

    def expand(self, weights: Array) -> Coefficients:
        """Return the sums of the covariances with the runs, for columns of weights."""
        kernel, sample = self.kernel, self.sample
        loads = sample.regressors[:, :, None] * weights[:, None]
        radial = loads * kernel.varying[:, None]
        return Coefficients(
            kernel,
            pad(kernel.embed(sample.sites), True),
            radial,
            np.tensordot((sample.sites.polynomials * kernel.additive).T, radial, 1),
            loads.sum(0) * kernel.constant[:, None],
        )

    @cached_property
    def mean(self) -> Coefficients:
        """The posterior mean."""
        return self.expand(self.weights[:, None])

    def predict(self, sites: Sites, regressors: Array) -> Array:
        """Return the mean score, given regressors as ``(regressor, draw, point)``."""
        return self.centre + (self.mean(sites) * regressors).sum(0)

    def draw(
        self,
        scales: Array,
        shifts: Array,
        n_features: int,
        generator: np.random.Generator,
    ) -> Coefficients:
        """Return the mean, then deviations from it, by Matheron's rule.

        Each is a draw of the prior, less the posterior mean that its values at the runs
        would give (Wilson et al., 2020).

        Args:
            scales: The size of each deviation, over that of the process.
            shifts: The error of each run's score in each, such as its noise; one a row.
            n_features: The number of frequencies of the prior's draws.
            generator: The source of randomness.
        """
        kernel, sample = self.kernel, self.sample
        scales = np.append(0, scales * self.variance**0.5)

        def get_weights(deviations: Array) -> Array:
            normals = generator.standard_normal((*deviations.shape, len(scales)))
            return deviations[..., None] * normals * scales

        frequencies, amplitudes = kernel.draw_features(n_features, generator)
        sizes = np.sqrt(kernel.varying)
        prior = Coefficients(
            kernel,
            np.empty(0),
            np.empty(0),
            get_weights(np.outer(np.sqrt(kernel.additive), sizes)),
            get_weights(np.sqrt(kernel.constant)),
            frequencies,
            get_weights(np.outer(np.tile(amplitudes, 2), sizes)).astype(np.float32),
        )
        values = np.einsum("nb,bjn->nj", sample.regressors, prior(sample.sites))
        values[:, 1:] += shifts.T
        weights = -self.solve(values)
        weights[:, 0] = self.weights
        update = self.expand(weights)
        return replace(
            update,
            polynomial=update.polynomial + prior.polynomial,
            constant=update.constant + prior.constant,
            frequencies=frequencies,
            fourier=prior.fourier,
        )

    def _whiten(self, sites: Sites, regressors: Array) -> Array:
        links = self.kernel(
            self.sample.sites, self.sample.regressors, sites, regressors
        )
        return solve_triangular(self._factor, links, lower=True, check_finite=False)

    def compute_variances(self, sites: Sites, regressors: Array) -> Array:
        """Return the posterior variance of the scores, without their noise."""
        explained = (self._whiten(sites, regressors) ** 2).sum(0)
        left = self.kernel.get_variances(sites, regressors) - explained
        return self.variance * np.maximum(left, 0)

    def compute_covariance(self, sites: Sites, regressors: Array) -> Array:
        """Return the posterior covariance of the scores, without their noise."""
        links = self._whiten(sites, regressors)
        prior = self.kernel(sites, regressors, sites, regressors)
        return self.variance * (prior - links.T @ links)
