"""The posterior of a process's hyperparameters: its mode, its evidence, and a sample of it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.optimize import minimize

from gemseo_mlmc._pulse import pulse
from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._kernel import Kernel, Prior
from gemseo_mlmc.emulator._process import Process, Sample

_MAX_EVALUATIONS = 50
_THINNING = 3

_STEP = 0.03
"""That of the differences which give the Hessian; round-off forbids a much smaller one."""

_MAX_DIFFERENCES = 100
"""With more hyperparameters than this, the prior stands in for Laplace's approximation."""


class Mode:
    """The most probable hyperparameters.

    Args:
        prior: Their prior.
        sample: The runs.
        start: Where the search starts, in the prior's normal variables.
        is_exact: Without a start, whether the guess has no noise.
    """

    def __init__(
        self,
        prior: Prior,
        sample: Sample,
        start: Array | None = None,
        is_exact: bool = False,
    ) -> None:
        self.prior, self.sample = prior, sample
        if start is None:
            features = sample.sites.features
            columns = np.column_stack([features, sample.regressors])
            gram = columns.T @ columns + 0.3 * np.eye(columns.shape[1])
            scores = Process(prior(prior.guess(features[0])), sample).scores
            start = prior.guess(
                np.linalg.solve(gram, scores @ columns)[: len(features.T)], is_exact
            )
        # The first step of the search is as long as the gradient, which grows with the runs.
        scale = max(len(sample) / 8, 2.0)
        result = minimize(
            lambda x: tuple(part / scale for part in self._differentiate(x)),
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=[(-6, 6)] * len(start),
            options={
                "maxfun": _MAX_EVALUATIONS,
                "ftol": 1e-5,
                "gtol": 0.05 / scale,
                "maxls": 8,
            },
        )
        self.normals, self.misfit = result.x, float(result.fun * scale)

    @property
    def kernel(self) -> Kernel:
        """The hyperparameters."""
        return self.prior(self.normals)

    def _differentiate(self, normals: Array) -> tuple[float, Array]:
        """Return minus the logarithm of the posterior density, and its gradient."""
        pulse()
        process = Process(self.prior(normals), self.sample)
        gradient = self.prior.pull_back(process.differentiate())
        return process.misfit + normals @ normals / 2, gradient + normals

    @cached_property
    def _laplace(self) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of the Hessian, none flatter than the prior."""
        eye = np.eye(len(self.normals))
        if len(eye) > _MAX_DIFFERENCES:
            return np.diag(eye), eye
        gradients = [self._differentiate(self.normals + _STEP * e)[1] for e in eye]
        hessian = (gradients - self._differentiate(self.normals)[1]) / _STEP
        values, vectors = np.linalg.eigh(hessian + hessian.T)
        return np.maximum(values / 2, 1), vectors

    @property
    def log_evidence(self) -> float:
        """The logarithm of the density of the runs, by Laplace's approximation."""
        return -self.misfit - float(np.log(self._laplace[0]).sum()) / 2

    def draw(self, size: int, generator: np.random.Generator) -> list[Kernel]:
        """Return hyperparameters from their posterior.

        This is elliptical slice sampling (Murray et al., 2010) about Laplace's
        approximation, which needs no step size.
        """
        values, vectors = self._laplace
        root = vectors / np.sqrt(values)

        def weigh(point: Array) -> float:
            pulse()
            normals = self.normals + root @ point
            misfit = Process(self.prior(normals), self.sample).misfit
            return (point @ point - normals @ normals) / 2 - misfit

        point, height, kernels = 0 * values, -self.misfit, []
        for _ in range(size * _THINNING):
            other = generator.standard_normal(len(point))
            least = height - generator.exponential()
            high = generator.uniform(0, 2 * np.pi)
            low, angle = high - 2 * np.pi, high
            while high - low > 1e-3:
                trial = point * np.cos(angle) + other * np.sin(angle)
                if (new := weigh(trial)) > least:
                    point, height = trial, new
                    break
                low, high = (angle, high) if angle < 0 else (low, angle)
                angle = generator.uniform(low, high)
            kernels.append(self.prior(self.normals + root @ point))
        return kernels[_THINNING - 1 :: _THINNING]
