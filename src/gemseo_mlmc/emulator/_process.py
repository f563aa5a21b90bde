"""A Gaussian process given its hyperparameters and some runs: its likelihood and its draws."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrf, dpotri, dpotrs
from scipy.special import gammaln

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._likelihood import filter_censored
from gemseo_mlmc.emulator._model import Kernel, Observations
from gemseo_mlmc.emulator._parameters import Parameters
from gemseo_mlmc.emulator._terms import Basis


@dataclass(frozen=True)
class Paths:
    """Several realisations of the coefficients c_b + g_b(x), as sums of basis functions."""

    constant: Array
    """The c_b, as ``(regressor, path)``."""

    weights: dict[Basis, Array]
    """The weights of each basis, a row a function and a column a value of ``constant``."""

    def __add__(self, other: Paths) -> Paths:
        weights = dict(self.weights)
        for basis, own in other.weights.items():
            weights[basis] = weights.get(basis, 0) + own
        return Paths(self.constant + other.constant, weights)

    def __call__(self, sites: Sites) -> Array:
        """Return the coefficients as ``(regressor, path, point)``."""
        values = self.constant.ravel()
        for basis, weights in self.weights.items():
            values = values + basis(sites, weights)
        return values.T.copy().reshape(*self.constant.shape, len(sites))


class Process:
    """A Gaussian process, whose variance is integrated out under Jeffreys' prior.

    It models the *scores*, which are the warped targets less :attr:`centre`.

    Args:
        kernel: The hyperparameters.
        observations: The runs.
        matrix: Their prior covariance without the noise, if it is at hand.
    """

    def __init__(
        self, kernel: Kernel, observations: Observations, matrix: Array | None = None
    ) -> None:
        self.kernel = kernel
        self.observations = observations
        self.warp = observations.warp.bend(kernel.curvature)
        scores, log_slopes = self.warp(observations.targets)
        self.centre = scores.mean() if observations.is_centred else 0.0
        self.scores = scores - self.centre
        self._exact = rows = np.flatnonzero(observations.sides == 0)
        self.dof = max(len(rows) - observations.is_centred, 1)
        if matrix is None:
            points = observations.sites, observations.regressors
            matrix = kernel.covary(*points, *points)
        self.noise = kernel.compute_noise(observations.sites, observations.regressors)
        self.noise += kernel.inheritance * observations.inherited
        self._factorize(matrix, rows)
        self.variance = max(float(self.scores[rows] @ self.weights), 1e-30) / self.dof
        self.misfit = float(
            np.log(self._factor.diagonal()).sum()
            + self.dof / 2 * np.log(np.pi * self.dof * self.variance)
            - gammaln(self.dof / 2)
            - self.dof * log_slopes[rows].mean()
            + (len(rows) - self.dof) * np.log(self.warp.span)
        )
        """Minus the log marginal likelihood of the targets."""
        if len(rows) < len(observations):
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
        sides = self.observations.sides
        rows = np.flatnonzero(sides)
        cross = matrix[np.ix_(self._exact, rows)]
        whitened = solve_triangular(self._factor, cross, lower=True, check_finite=False)
        covariance = matrix[np.ix_(rows, rows)] + np.diag(self.noise[rows])
        self.scores[rows], noise, log_probability = filter_censored(
            self.weights @ cross,
            self.variance * (covariance - whitened.T @ whitened),
            self.scores[rows],
            sides[rows],
        )
        self.noise[rows] += noise / self.variance
        self.misfit -= log_probability
        self._factorize(matrix, np.arange(len(matrix)))

    @property
    def fitted(self) -> Array:
        """The posterior mean of the warped output at each run, without its noise."""
        return self.centre + self.scores - self.noise * self.weights

    def solve(self, values: Array) -> Array:
        """Return the inverse of the runs' covariance times some values."""
        return dpotrs(self._factor, values, lower=1)[0]

    def _invert(self) -> Array:
        lower = dpotri(self._factor, lower=1)[0]
        inverse = lower + lower.T
        inverse.flat[:: len(lower) + 1] /= 2
        return inverse

    def differentiate(self) -> tuple[Array, Array]:
        """Return the derivatives of the misfit in the covariance matrix and in the curvature."""
        weights = self.weights
        adjoint = (self._invert() - np.outer(weights, weights / self.variance)) / 2
        bends, log_slopes = self.warp.differentiate(self.observations.targets)
        by_scores = weights @ (bends - bends.mean()) / self.variance
        return adjoint, by_scores - self.dof * log_slopes[self._exact].mean()

    @cached_property
    def _precisions(self) -> Array:
        """The diagonal of the inverse of the runs' covariance."""
        return self._invert().diagonal().copy()

    def leave_out(self) -> tuple[Array, Array]:
        """Return the leave-one-out error of each score, and its variance."""
        return self.weights / self._precisions, self.variance / self._precisions

    def expand(self, weights: Array) -> Paths:
        """Return the sums of the covariances with the runs, for weights ``(run, path)``."""
        kernel = self.kernel
        loads = self.observations.regressors[:, :, None] * weights[:, None]
        varying = (loads * kernel.varying[:, None]).reshape(len(loads), -1)
        parts = (
            term.project(self.observations.sites, varying) for term in kernel.terms
        )
        return Paths(loads.sum(0) * kernel.constant[:, None], dict(parts))

    @cached_property
    def _mean(self) -> Paths:
        return self.expand(self.weights[:, None])

    def predict(self, sites: Sites, regressors: Array) -> Array:
        """Return the mean warped output, given regressors as ``(regressor, draw, point)``."""
        return self.centre + (self._mean(sites) * regressors).sum(0)

    def draw(
        self, scales: Array, shifts: Array, n_features: int, rng: np.random.Generator
    ) -> Paths:
        """Return the posterior mean as the first path, then draws of the error.

        By Matheron's rule, the error is a draw of the prior less the posterior mean that
        its values at the runs would give (Wilson et al., 2020).

        Args:
            scales: The factor on the prior's standard deviation in each draw.
            shifts: The error of each score, such as its noise, as ``(draw, run)``.
            n_features: The number of random features that approximate a term.
            rng: The source of randomness.
        """
        kernel = self.kernel
        scales = np.append(0, scales * self.variance**0.5)

        def draw_weights(deviations: Array) -> Array:
            normals = rng.standard_normal((*deviations.shape, len(scales)))
            return deviations[..., None] * normals * scales

        prior = Paths(draw_weights(np.sqrt(kernel.constant)), {})
        for term in kernel.terms:
            basis, deviations = term.draw_basis(n_features, rng)
            table = draw_weights(np.outer(deviations, np.sqrt(kernel.varying)))
            prior.weights[basis] = table.reshape(len(deviations), -1)
        at_runs = prior(self.observations.sites)
        values = np.einsum("nb,bjn->nj", self.observations.regressors, at_runs)
        values[:, 1:] += shifts.T
        weights = -self.solve(values)
        weights[:, 0] = self.weights
        return prior + self.expand(weights)

    def _whiten(self, sites: Sites, regressors: Array) -> Array:
        runs = self.observations
        cross = self.kernel.covary(runs.sites, runs.regressors, sites, regressors)
        return solve_triangular(self._factor, cross, lower=True, check_finite=False)

    def compute_variances(self, sites: Sites, regressors: Array) -> Array:
        """Return the posterior variance of the scores, without their noise."""
        explained = (self._whiten(sites, regressors) ** 2).sum(0)
        left = self.kernel.compute_variances(sites, regressors) - explained
        return self.variance * np.maximum(left, 0)

    def compute_covariance(self, sites: Sites, regressors: Array) -> Array:
        """Return the posterior covariance of the scores, without their noise."""
        whitened = self._whiten(sites, regressors)
        prior = self.kernel.covary(sites, regressors, sites, regressors)
        return self.variance * (prior - whitened.T @ whitened)


def differentiate_misfit(
    kernel: Kernel, observations: Observations
) -> tuple[float, Parameters]:
    """Return minus the log marginal likelihood, and its gradient in the hyperparameters."""
    matrix, pull_back = kernel.linearize(observations)
    process = Process(kernel, observations, matrix)
    adjoint, by_curvature = process.differentiate()
    return process.misfit, {**pull_back(adjoint), "curvature": by_curvature}
