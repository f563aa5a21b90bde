"""Several models of the same runs, averaged over their hyperparameters and by their evidence."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import softmax

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._inference import Mode, find_mode
from gemseo_mlmc.emulator._model import Kernel, Model, Observations
from gemseo_mlmc.emulator._process import Process
from gemseo_mlmc.emulator._validation import Validation, cross_validate
from gemseo_mlmc.inputs._random import create_generator

_MAX_SAMPLED = 128
"""With more runs than this, a level has one model, and its folds are fitted to this many."""

_MAX_FITTED = 256
"""The most runs that set the hyperparameters, as each step is cubic in them.

A level with more has one process, at their mean.
"""

_MAX_COMPARED = 80
"""The size of the subsample that selects a large level's model, or twice its inputs if more."""

_FEW_INPUTS = 16
"""With at most this many inputs, a large level takes the mode of its hyperparameters."""

_SURPRISE = 12.0
"""The error, in standard deviations, that no kernel of a smooth output makes."""

_NOISY = 0.01
"""The share of noise in the variance from which it is tried as a function of the inputs."""

_RUNS_PER_NOISE = 6
"""The runs that this takes for each input."""

_N_FOLDS = 4

_N_KERNELS = 8
"""The number of draws of the hyperparameters."""

_N_DISCARDED = 3, 12
"""The bounds of the chain's burn-in, which is one trajectory per input."""

_CLEAR_ODDS = 8.0
"""The log-odds from which one model rules another out."""


def _thin(
    observations: Observations, most: int, first: Array | None = None
) -> Observations:
    """Return a random subset of runs, as a study's first runs are unlike its last.

    Clipped runs tell less than the others, and get at most half of the places.
    The rows ``first`` are always kept.
    """
    keys = np.random.default_rng(0).random(len(observations))
    if first is not None:
        keys[first] -= 1
    clipped = np.flatnonzero(observations.sides)
    keys[clipped[keys[clipped].argsort()[most // 2 :]]] += 1
    return observations[np.sort(keys.argsort()[:most])]


def _find_surprises(
    kernel: Kernel, few: Observations, runs: Observations
) -> Array | None:
    """Return the rows of the runs that refute a kernel which was fitted to a few, if any do.

    A smooth kernel that is made to pass through a jump oscillates wildly.
    """
    process = Process(kernel, few)
    predicted = process.predict(runs.sites, runs.regressors.T[:, None])[0]
    variances = process.compute_variances(runs.sites, runs.regressors)
    variances += process.variance * kernel.compute_noise(runs.sites, runs.regressors)
    errors = np.abs(process.warp(runs.targets)[0] - predicted) * (runs.sides == 0)
    rows = np.flatnonzero(
        errors > _SURPRISE * np.sqrt(variances + runs.inherited * process.variance)
    )
    return rows[np.argsort(-errors[rows])[: len(few) // 8]] if len(rows) else None


def _is_noisy(mode: Mode, runs: Observations) -> bool:
    process = Process(mode.kernel, runs)
    return bool(process.variance * process.noise.mean() > _NOISY * process.scores.var())


def _is_scatter(mode: Mode, runs: Observations) -> bool:
    """Tell whether many runs share a mode's noise; that of a lone peak is not noise."""
    process = Process(mode.kernel, runs)
    residuals = runs.targets - process.warp.invert(process.fitted)
    squares = np.sort(residuals**2)
    return bool(squares[:-2].sum() > 0.1 * squares.sum())


def _vary_noise(mode: Mode, runs: Observations) -> Mode:
    """Return the mode of the same model with a noise that depends on the inputs."""
    model = mode.model.vary_noise()
    start = np.pad(mode.latents, (0, model.prior.size - len(mode.latents)))
    return Mode(model, runs, start)


class Mixture:
    """Gaussian processes, whose models and hyperparameters are drawn from their posterior.

    Args:
        models: The models, which differ in their warp or in their terms.
        observations: The runs.
    """

    def __init__(self, models: Sequence[Model], observations: Observations) -> None:
        self._observations = observations
        self._is_large = len(observations) > _MAX_SAMPLED
        dimension = observations.sites.features.shape[1]
        self._n_discarded = int(np.clip(dimension, *_N_DISCARDED))
        self._is_determined = self._is_large and dimension <= _FEW_INPUTS
        most = min(max(_MAX_COMPARED, 2 * dimension), _MAX_FITTED)
        few = _thin(observations, most) if self._is_large else observations
        modes = [find_mode(model, few) for model in models]
        self._surprises = None
        if self._is_large:
            best = min(modes, key=lambda mode: mode.misfit)
            self._surprises = _find_surprises(best.kernel, few, observations)
        if self._surprises is not None:
            few = _thin(observations, most, self._surprises)
            modes = [find_mode(model, few) for model in models]
        if len(observations) >= _RUNS_PER_NOISE * max(dimension, 4):
            noisy = [mode for mode in modes if _is_noisy(mode, few)]
            modes += [_vary_noise(one, few) for one in noisy if _is_scatter(one, few)]
        self._modes = sorted(modes, key=lambda mode: mode.misfit)
        if self._modes[0].kernel.noise_slopes.size:
            self._is_determined = False
        self.misfit = self._modes[0].misfit
        """Minus the logarithm of the joint density of the runs and the best hyperparameters."""

    @cached_property
    def _samples(self) -> list[tuple[Model, Array]]:
        """Draws of the latent variables, for the models that have some; the likeliest first."""
        modes = [one for one in self._modes if one.misfit < self.misfit + _CLEAR_ODDS]
        if self._is_large:
            runs = _thin(self._observations, _MAX_FITTED, self._surprises)
            modes = [Mode(modes[0].model, runs, modes[0].latents)]
        if self._is_determined:
            return [(modes[0].model, modes[0].latents[None])]
        modes.sort(key=lambda mode: -mode.log_evidence)
        shares = softmax([mode.log_evidence for mode in modes]).cumsum()
        counts = np.diff(np.round(_N_KERNELS * shares).astype(int), prepend=0)
        rng = create_generator("hyperparameters")
        return [
            (mode.model, mode.draw(n, self._n_discarded, rng))
            for mode, n in zip(modes, counts)
            if n
        ]

    @cached_property
    def process(self) -> Process:
        """The process at the mean of the hyperparameters, which makes the predictions."""
        model, latents = self._samples[0]
        return Process(model.create_kernel(latents.mean(0)), self._observations)

    @property
    def whole_misfit(self) -> float:
        """The misfit of all the runs, whereas that of a large level is a subsample's."""
        if not self._is_large:
            return self.misfit
        latents = self._samples[0][1].mean(0)
        return self.process.misfit + float(latents @ latents) / 2

    @cached_property
    def processes(self) -> list[Process]:
        """Processes whose hyperparameters are drawn from their posterior."""
        if len(self._observations) > _MAX_FITTED or self._is_determined:
            return [self.process]
        return [
            Process(model.create_kernel(latents), self._observations)
            for model, table in self._samples
            for latents in table
        ]

    def _refit(self, runs: Observations) -> list[Kernel]:
        """Return the kernel that would predict from some of the runs, then a few draws."""
        model = self._samples[0][0]
        runs = _thin(runs, _MAX_SAMPLED)
        mode = find_mode(model, runs)
        if self._is_determined:
            return [mode.kernel]
        table = mode.draw(
            _N_KERNELS // 2, self._n_discarded // 3, create_generator("folds")
        )
        return list(map(model.create_kernel, [table.mean(0), *table]))

    def validate(self) -> Validation:
        """Test :attr:`process` on folds that are fitted afresh."""
        n_folds = _N_FOLDS if len(self._observations) <= _MAX_FITTED else 2
        return cross_validate(self.process, self._refit, n_folds)
