"""A Gaussian process with a linear trend, on arrays.

The variance and the trend are integrated out, which leaves the restricted likelihood of
the length scales and of the nugget; it is maximised with its exact gradient.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.linalg.lapack import dpotrf, dpotri, dpstrf
from scipy.optimize import minimize
from scipy.special import gammaln

from gemseo_mlmc._pulse import pulse
from gemseo_mlmc._typing import Array

LEAST_NUGGET = 1e-10
"""What keeps the correlations of an exact model invertible."""

_LOG_NUGGETS = np.log(LEAST_NUGGET), np.log(30.0)
_LOG_SCALES = np.log(0.03), np.log(3e3)
_BLOCK_VALUES = 2**16
"""Correlations are computed by blocks that fit in a processor's cache."""

_SCALE_SPREADS = 1.0, 1.2
"""The prior deviations of the logarithms of the length scales: together, and apart.

Sharing a part lets a few runs set the scales of a hundred inputs.
"""


@dataclass(frozen=True)
class Kernel:
    """A correlation: the squared exponential if it is smooth, else Matern's 5/2."""

    is_smooth: bool

    logs: Array
    """The logarithms of the length scales, then that of the nugget."""

    @staticmethod
    def guess(
        is_smooth: bool, size: int, factor: float = 1.0, nugget: float = 1e-5
    ) -> Kernel:
        """Return a kernel for inputs of unit variance."""
        return Kernel(is_smooth, np.log([factor * 1.5 * size**0.5] * size + [nugget]))

    @property
    def nugget(self) -> float:
        """The variance of the noise, over that of the process."""
        return float(np.exp(self.logs[-1]))

    def measure(self, first: Array, second: Array) -> Array:
        """Return the squared distances, in length scales."""
        factors = np.exp(-self.logs[:-1])
        first, second = first * factors, second * factors
        squares = first @ (-2 * second.T)
        squares += (first * first).sum(1)[:, None]
        squares += (second * second).sum(1)
        return np.maximum(squares, 0, out=squares)

    def __call__(self, first: Array, second: Array) -> Array:
        squares = self.measure(first, second)
        if self.is_smooth:
            # Smaller correlations would be subnormal numbers, which are very slow.
            squares *= -0.5
            return np.exp(np.maximum(squares, -100, out=squares), out=squares)
        roots = np.sqrt(5 * squares)
        squares *= 5 / 3
        squares += roots
        squares += 1
        squares *= np.exp(
            np.negative(np.minimum(roots, 100, out=roots), out=roots), out=roots
        )
        return squares

    def apply(self, points: Array, centres: Array, weights: Array) -> Array:
        """Return the correlations of points with centres, times weights."""
        step = max(_BLOCK_VALUES // len(centres), 64)
        starts = range(0, max(len(points), 1), step)
        return np.concatenate(
            [self(points[i : i + step], centres) @ weights for i in starts]
        )


class Kriging:
    """A Gaussian process, given some runs.

    Args:
        kernel: The correlation.
        inputs: The points, one a row.
        trends: The regressors of the trend at these points, the constant first.
        outputs: The output at these points, of about unit variance.
    """

    def __init__(self, kernel: Kernel, inputs: Array, trends: Array, outputs: Array):
        self.kernel, self.inputs, self.trends = kernel, inputs, trends
        self._matrix = kernel(inputs, inputs)
        size, nugget, info = len(inputs), kernel.nugget, 1
        while info:
            self._factor, info = dpotrf(self._matrix + nugget * np.eye(size), lower=1)
            nugget *= 10
        self._solved = self._solve(trends)
        gram = trends.T @ self._solved
        gram += 1e-13 * np.diag(np.diag(gram)) + 1e-300 * np.eye(len(gram))
        self._trend_covariance = np.linalg.inv(gram)
        self.slopes = self._trend_covariance @ (self._solved.T @ outputs)
        residuals = outputs - trends @ self.slopes
        self.weights = self._solve(residuals)
        self.dof = dof = max(size - trends.shape[1], 1)
        self._energy = max(float(residuals @ self.weights), 1e-26)
        self.variance = self._energy / dof
        self.misfit = float(
            np.log(np.diag(self._factor)).sum()
            + (np.linalg.slogdet(gram)[1] + dof * np.log(np.pi * self._energy)) / 2
            - gammaln(dof / 2)
            + 0.9 * trends.shape[1]
        )
        """Minus the logarithm of the likelihood, for slopes of about unit size."""

    def _solve(self, values: Array) -> Array:
        return cho_solve((self._factor, True), values, check_finite=False)

    @cached_property
    def _precision(self) -> Array:
        """The inverse of the correlations, once the trend is projected out."""
        lower = dpotri(self._factor, lower=1)[0]
        inverse = lower + lower.T
        inverse.flat[:: len(lower) + 1] /= 2
        return inverse - self._solved @ self._trend_covariance @ self._solved.T

    def differentiate(self) -> Array:
        """Return the gradient of the misfit in the kernel's logarithms."""
        kernel = self.kernel
        pulls = self._precision - np.outer(self.weights, self.weights / self.variance)
        last = kernel.nugget * np.trace(pulls) / 2
        if kernel.is_smooth:
            pulls *= self._matrix
        else:
            roots = np.minimum(
                np.sqrt(5 * kernel.measure(self.inputs, self.inputs)), 100
            )
            pulls *= 5 / 3 * (1 + roots) * np.exp(-roots)
        scaled = self.inputs * np.exp(-kernel.logs[:-1])
        return np.append(
            pulls.sum(1) @ scaled**2 - (scaled * (pulls @ scaled)).sum(0), last
        )

    def leave_out(self) -> tuple[Array, Array]:
        """Return the error at each run of the process without it, and its deviation."""
        diagonal = np.maximum(np.diag(self._precision), 1e-12)
        errors = self.weights / diagonal
        energies = np.maximum(self._energy - errors * self.weights, 1e-3 * self._energy)
        return errors, np.sqrt(energies / max(self.dof - 1, 1) / diagonal)

    def predict(self, inputs: Array, trends: Array) -> Array:
        """Return the mean."""
        return (
            self.kernel.apply(inputs, self.inputs, self.weights) + trends @ self.slopes
        )

    def _whiten(self, inputs: Array, trends: Array) -> tuple[Array, Array]:
        links = self.kernel(self.inputs, inputs)
        gaps = trends.T - self._solved.T @ links
        return solve_triangular(
            self._factor, links, lower=True, check_finite=False
        ), gaps

    def predict_variance(self, inputs: Array, trends: Array) -> Array:
        """Return the variance of the process, without its noise."""
        blocks = []
        for start in range(0, len(inputs), 2048):
            rows = slice(start, start + 2048)
            links, gaps = self._whiten(inputs[rows], trends[rows])
            blocks.append(
                1 - (links**2).sum(0) + (gaps * (self._trend_covariance @ gaps)).sum(0)
            )
        return self.variance * np.maximum(np.concatenate(blocks), 0)

    def predict_covariance(self, inputs: Array, trends: Array) -> Array:
        """Return the covariance of the process between points, over its variance."""
        links, gaps = self._whiten(inputs, trends)
        covariance = self.kernel(inputs, inputs) - links.T @ links
        return covariance + gaps.T @ self._trend_covariance @ gaps

    def draw(self, inputs: Array, trends: Array, normals: Array) -> Deviations:
        """Return deviations from the mean, which hold best near some points.

        Each is drawn at the points in most doubt, and interpolated elsewhere; what that
        leaves at the other points is taken for noise.

        Args:
            inputs: The points.
            trends: The regressors there.
            normals: A column a deviation, and a row for each point that may be kept.
        """
        covariance = self.predict_covariance(inputs, trends)
        variances = np.maximum(np.diag(covariance), 0)
        least = max(1e-3 * variances.mean(), 1e-12)
        factor, pivots, rank, _ = dpstrf(covariance, tol=least, lower=1)
        rank = min(rank, len(normals)) * (variances.max() > least)
        factor, kept = np.tril(factor[:, :rank]), pivots[:rank] - 1
        rest = (variances[pivots - 1] - (factor**2).sum(1))[rank:]
        own = normals[:0]
        if rank:
            own = self.variance**0.5 * solve_triangular(factor[:rank].T, normals[:rank])
        links = self.kernel(self.inputs, inputs[kept]) @ own
        slopes = self._trend_covariance @ (
            trends[kept].T @ own - self._solved.T @ links
        )
        return Deviations(
            np.vstack([self.inputs, inputs[kept]]),
            np.vstack([-self._solve(links) - self._solved @ slopes, own]),
            slopes,
            self.variance * max(rest.sum() / max(len(rest), 1), 0),
        )


@dataclass(frozen=True)
class Deviations:
    """Functions in the form of a process's mean, one a column."""

    centres: Array
    weights: Array
    slopes: Array

    rest: float
    """The variance that they leave out."""


def _judge(logs: Array, n_runs: int) -> tuple[float, Array]:
    """Return minus the logarithm of the prior, and its gradient."""
    size, (shared, own) = len(logs) - 1, np.square(_SCALE_SPREADS)
    # With fewer runs than inputs, those that seem to stand out mostly do so by chance.
    own *= min(n_runs / size, 1)
    gaps = logs[:-1] - Kernel.guess(True, size).logs[:-1]
    pulls = (gaps - shared * gaps.sum() / (own + size * shared)) / own
    # A few runs cannot tell noise from a short length scale; most simulators have little.
    excess = max(logs[-1] - np.log(1e-6), 0)
    return gaps @ pulls / 2 + 0.01 * excess**2, np.append(pulls, 0.02 * excess)


def fit_kernel(
    start: Kernel, inputs: Array, trends: Array, outputs: Array, n_steps: int = 40
) -> tuple[Kernel, float]:
    """Return the most probable kernel near one, and minus its log-probability."""

    def evaluate(logs: Array) -> tuple[float, Array]:
        pulse()
        process = Kriging(Kernel(start.is_smooth, logs), inputs, trends, outputs)
        penalty, gradient = _judge(logs, len(outputs))
        # Scaled, as the first step of the search is as long as the gradient.
        return (process.misfit + penalty) / scale, (
            process.differentiate() + gradient
        ) / scale

    scale = max(len(outputs) / 4, 2.0)
    result = minimize(
        evaluate,
        start.logs,
        jac=True,
        method="L-BFGS-B",
        bounds=[_LOG_SCALES] * inputs.shape[1] + [_LOG_NUGGETS],
        options={"maxfun": n_steps, "ftol": 2e-5, "gtol": 0.02 / scale, "maxls": 8},
    )
    return Kernel(start.is_smooth, result.x), float(result.fun * scale)
