"""The posterior of a model's hyperparameters: its mode, its evidence, and a sample of it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.optimize import minimize

from gemseo_mlmc._pulse import pulse
from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._model import Kernel, Model, Observations
from gemseo_mlmc.emulator._process import Process, differentiate_misfit

_MAX_EVALUATIONS = 50
_THINNING = 3

_DIFFERENCE_STEP = 0.03
"""The step of the Hessian's finite differences; round-off forbids a much smaller one."""

_MAX_DIFFERENCES = 100
"""With more hyperparameters than this, the prior stands in for Laplace's approximation."""


def guess_latents(model: Model, observations: Observations) -> Array:
    """Return where a search starts: a noisy ridge along the slope of a plane through the runs."""
    features = observations.sites.features
    dimension = features.shape[1]
    columns = np.column_stack([features, observations.regressors])
    gram = columns.T @ columns + 0.3 * np.eye(columns.shape[1])
    scores = Process(model.create_kernel(model.prior.arrange({})), observations).scores
    slopes = np.linalg.solve(gram, scores @ columns)[:dimension]
    ridge = slopes * dimension**0.5 / (np.linalg.norm(slopes) or 1.0)
    return model.prior.arrange({"ridge": ridge, "roughness": 0.5, "nugget": 2.7})


class Mode:
    """The most probable hyperparameters of a model.

    Args:
        model: The model.
        observations: The runs.
        start: The latent variables from which the search starts.
    """

    def __init__(self, model: Model, observations: Observations, start: Array) -> None:
        self.model = model
        self._observations = observations
        # The first step of the search is as long as the gradient, which grows with the runs.
        scale = max(len(observations) / 8, 2.0)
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
        self.latents = result.x
        self.misfit = float(result.fun * scale)
        """Minus the logarithm of the joint density of the runs and the latent variables."""

    @property
    def kernel(self) -> Kernel:
        """The kernel at the mode."""
        return self.model.create_kernel(self.latents)

    def _differentiate(self, latents: Array) -> tuple[float, Array]:
        """Return minus the logarithm of the posterior density, and its gradient."""
        pulse()
        kernel = self.model.create_kernel(latents)
        misfit, gradients = differentiate_misfit(kernel, self._observations)
        gradient = self.model.prior.pull_back(gradients)
        return misfit + latents @ latents / 2, gradient + latents

    @cached_property
    def _laplace(self) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of the Hessian, none flatter than the prior."""
        eye = np.eye(len(self.latents))
        if len(eye) > _MAX_DIFFERENCES:
            return np.diag(eye), eye
        shifted = self.latents + _DIFFERENCE_STEP * eye
        gradients = np.array([self._differentiate(point)[1] for point in shifted])
        hessian = (gradients - self._differentiate(self.latents)[1]) / _DIFFERENCE_STEP
        values, vectors = np.linalg.eigh(hessian + hessian.T)
        return np.maximum(values / 2, 1), vectors

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood of the model, by Laplace's approximation."""
        return -self.misfit - float(np.log(self._laplace[0]).sum()) / 2

    def draw(self, size: int, rng: np.random.Generator) -> list[Kernel]:
        """Return kernels from their posterior.

        This is elliptical slice sampling (Murray et al., 2010) about Laplace's
        approximation, which needs no step size.
        """
        values, vectors = self._laplace
        root = vectors / np.sqrt(values)

        def weigh(point: Array) -> float:
            """Return the log-ratio of the posterior to its approximation."""
            pulse()
            latents = self.latents + root @ point
            process = Process(self.model.create_kernel(latents), self._observations)
            return (point @ point - latents @ latents) / 2 - process.misfit

        point = np.zeros(len(values))
        height = -self.misfit
        kernels = []
        for _ in range(size * _THINNING):
            other = rng.standard_normal(len(point))
            least = height - rng.exponential()
            angle = high = rng.uniform(0, 2 * np.pi)
            low = high - 2 * np.pi
            while high - low > 1e-3:
                trial = point * np.cos(angle) + other * np.sin(angle)
                if (new := weigh(trial)) > least:
                    point = trial
                    height = new
                    break
                low, high = (angle, high) if angle < 0 else (low, angle)
                angle = rng.uniform(low, high)
            kernels.append(self.model.create_kernel(self.latents + root @ point))
        return kernels[_THINNING - 1 :: _THINNING]
