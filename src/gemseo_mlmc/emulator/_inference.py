"""The posterior of a model's hyperparameters: its mode, its evidence, and a sample of it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.optimize import minimize

from gemseo_mlmc._pulse import pulse
from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._model import Kernel, Model, Observations
from gemseo_mlmc.emulator._process import Process, differentiate_misfit
from gemseo_mlmc.emulator._relevance import SPARSITY

_MAX_EVALUATIONS = 50
"""The most gradients that one search for a mode takes."""


_ROUGH = 0.5
"""The latent variable of the roughness where a search starts."""

_RUNS_PER_LATENT = 4
"""The number of runs that it takes to determine one component of a vector."""

_DIFFERENCE_STEP = 0.03
"""The step of the Hessian's finite differences; round-off forbids a much smaller one."""

_MEASURED = 5, 24
"""The range of the length of the longest vector of latent variables in the Hessian."""

_N_LEAPS = 6
"""The number of leapfrog steps of one Hamiltonian trajectory."""

_ACCEPTANCE = 0.7
"""The share of the trajectories that the step is tuned to have accepted."""

_DIVERGENCE = 30.0
"""The gain of energy at which a trajectory is given up."""

_REACH = 6.0
"""The largest value of a latent variable."""


def guess_latents(model: Model, observations: Observations) -> Array:
    """Return where a search starts: a noisy ridge along the slope of a plane through the runs."""
    features = observations.sites.features
    dimension = features.shape[1]
    columns = np.column_stack([features, observations.regressors])
    gram = columns.T @ columns + 0.3 * np.eye(columns.shape[1])
    scores = Process(model.create_kernel(model.prior.arrange({})), observations).scores
    slopes = np.linalg.solve(gram, scores @ columns)[:dimension]
    ridge = slopes * dimension**0.5 / (np.linalg.norm(slopes) or 1.0)
    return model.prior.arrange({"ridge": ridge, "roughness": _ROUGH, "nugget": 2.7})


class Mode:
    """The most probable hyperparameters of a model, from which their sample starts.

    With a hyperparameter an input, a true mode interpolates few runs by picking inputs. So
    the search holds a vector of latent variables the closer to zero, the longer it is.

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
        restraint = (_RUNS_PER_LATENT * model.prior.lengths / len(observations)) ** 2
        # A larger spread of the relevances would undo that restraint.
        is_held = model.prior.arrange({SPARSITY: 1.0}) > 0

        def differentiate(latents: Array) -> tuple[float, Array]:
            misfit, gradient = self._differentiate(latents)
            pull = restraint * latents
            return (misfit + pull @ latents / 2) / scale, (gradient + pull) / scale

        result = minimize(
            differentiate,
            start / (1 + restraint),
            jac=True,
            method="L-BFGS-B",
            bounds=np.outer(~is_held, [-_REACH, _REACH]),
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
    def _laplace(self) -> tuple[Array, Array, Array]:
        """The latent variables that the runs can determine, and their Hessian.

        It comes as its eigenvalues, none flatter than the prior, and its eigenvectors.
        """
        longest = np.clip(len(self._observations) / _RUNS_PER_LATENT, *_MEASURED)
        columns = np.flatnonzero(self.model.prior.lengths <= longest)
        steps = _DIFFERENCE_STEP * (columns[:, None] == np.arange(len(self.latents)))
        gradients = np.array([self._differentiate(x)[1] for x in self.latents + steps])
        gradients -= self._differentiate(self.latents)[1]
        hessian = gradients[:, columns] / _DIFFERENCE_STEP
        values, vectors = np.linalg.eigh(hessian + hessian.T)
        return columns, np.maximum(values / 2, 1), vectors

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood of the model, by Laplace's approximation."""
        return -self.misfit - float(np.log(self._laplace[1]).sum()) / 2

    def _precondition(self, vector: Array) -> Array:
        """Multiply by the inverse square root of the Hessian."""
        columns, values, vectors = self._laplace
        result = vector.copy()
        result[columns] = vectors @ (vector[columns] @ vectors / np.sqrt(values))
        return result

    def draw(self, size: int, n_discarded: int, rng: np.random.Generator) -> Array:
        """Return latent variables from their posterior, one draw a row.

        This is Hamiltonian Monte Carlo (Neal, 2011), with the Hessian as its mass. The step
        follows the rate of acceptance. The first trajectories leave the mode, and are discarded.
        """
        latents = self.latents
        misfit, gradient = self._differentiate(latents)
        step = 0.4
        rows = []
        for _ in range(n_discarded + size):
            momentum = rng.standard_normal(len(latents))
            energy = misfit + momentum @ momentum / 2
            trial = latents
            slope = gradient
            for _ in range(_N_LEAPS):
                momentum -= step / 2 * self._precondition(slope)
                trial = (trial + step * self._precondition(momentum)).clip(
                    -_REACH, _REACH
                )
                height, slope = self._differentiate(trial)
                momentum -= step / 2 * self._precondition(slope)
                if (excess := height + momentum @ momentum / 2 - energy) > _DIVERGENCE:
                    break
            chance = np.exp(-np.maximum(excess, 0))
            if rng.random() < chance:
                latents = trial
                misfit = height
                gradient = slope
            step *= np.exp(0.6 * (chance - _ACCEPTANCE))
            rows.append(latents)
        return np.array(rows[n_discarded:])


def find_mode(model: Model, observations: Observations) -> Mode:
    """Search afresh, and try a rough mode against a smooth one: noise can pass for roughness."""
    start = guess_latents(model, observations)
    mode = Mode(model, observations, start)
    roughness = model.prior.arrange({"roughness": 1.0})
    if mode.latents @ roughness <= _ROUGH:
        return mode
    other = Mode(model, observations, start - 2 * _ROUGH * roughness)
    return min(mode, other, key=lambda one: one.misfit)
