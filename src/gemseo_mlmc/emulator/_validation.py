"""Every run as a test: its prediction by hyperparameters that have not seen it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._model import Kernel, Observations
from gemseo_mlmc.emulator._process import Process
from gemseo_mlmc.estimation._groups import divide

STRETCH = 1.35
"""The least factor on the error of a statistic, as no simulator is a draw of the prior.

Without it, the 95% intervals of ``benchmarks/judge.py`` hold about 85% of the time.
"""

_PRIOR_RUNS = 6
"""The prior degrees of freedom that shrink the errors' estimated scale towards 1."""

_USUAL_BREADTH = 1.7
"""The factor on the predictive standard deviation before any cross-validation."""

_OUTLIER = 5.0
"""The most that an error counts for, over its deviation or over the median error."""

_DOUBT = 0.05
"""The chance that the runs contradict a posterior which is right."""


@dataclass(frozen=True)
class Validation:
    """The held-out predictions of some runs. Each array has a value a run."""

    errors: Array
    """The run less its prediction."""

    own: Array
    """The variance of that error, given the hyperparameters that made the prediction."""

    mixed: Array
    """Its variance over the posterior of the hyperparameters."""

    weights: Array
    """How much the run tells of the posterior's width; they add up to one, or to zero."""

    noise_share: float
    """The part of these variances that is the simulator's noise."""

    def revise(self, errors: Array) -> Validation:
        """Return the test of another prediction, whose draws are scaled to its own errors."""
        return replace(
            self, errors=errors, mixed=np.full_like(errors, self.weights @ errors**2)
        )

    @cached_property
    def _count(self) -> float:
        """The effective sample size of the weights (Kish)."""
        return float(divide(self.weights.sum(), self.weights @ self.weights))

    @cached_property
    def _sum_of_squares(self) -> float:
        """The weighted chi-squared statistic of the standardised errors, with outliers clipped."""
        squares = divide(self.errors**2, self.mixed)
        most = _OUTLIER**2 * max(float(np.median(squares)), 1.0)
        return self._count * float(self.weights @ squares.clip(max=most))

    @cached_property
    def contradiction(self) -> float:
        """The factor by which the errors are surely larger than the posterior's, or else 1.

        A factor that followed them more closely would be noisy, and scores worse.
        """
        most = chdtri(max(self._count, 1), _DOUBT)
        return max(float(np.sqrt(self._sum_of_squares / most)), 1.0)

    @property
    def stretch(self) -> float:
        """The factor on the error of a statistic. Noise averages out as theory says."""
        return self.contradiction * (STRETCH - (STRETCH - 1) * self.noise_share)

    @property
    def variances(self) -> Array:
        """The calibrated variance of each held-out error, as in ``y_std``."""
        return self.breadth**2 * self.own

    @cached_property
    def breadth(self) -> float:
        """The factor that makes the deviation of the predicting process that of its errors."""
        if not self._count:
            return _USUAL_BREADTH
        scale = (_PRIOR_RUNS + self._sum_of_squares) / (_PRIOR_RUNS + self._count)
        return float(np.sqrt(scale * self.weights @ divide(self.mixed, self.own)))


def _leave_out(process: Process) -> Array:
    """Return the leave-one-out errors of the targets, and their variances, as two rows."""
    errors, variances = process.leave_out()
    scores = process.centre + process.scores
    warp = process.warp
    deviations = np.sqrt(variances)
    low, high = (warp.invert(scores - errors + sign * deviations) for sign in (-1, 1))
    return np.array(
        [warp.invert(scores) - warp.invert(scores - errors), ((high - low) / 2) ** 2]
    )


def leave_out(process: Process) -> Validation:
    """Return the errors at hyperparameters that have seen the runs, which test nothing."""
    errors, variances = _leave_out(process)
    noise = process.variance * process.noise / process.leave_out()[1]
    share = float(np.median(noise.clip(max=1)))
    return Validation(errors, variances, variances, np.zeros(len(errors)), share)


def cross_validate(
    process: Process, fit: Callable[[Observations], list[Kernel]], n_folds: int
) -> Validation:
    """Predict each run from all the others, with hyperparameters fitted without its fold.

    Args:
        process: The process to test.
        fit: What fits some runs afresh, and returns the kernel that predicts, then others
            from the posterior, if these differ.
        n_folds: The number of folds.
    """
    runs = process.observations
    folds = np.random.default_rng(0).permutation(len(runs)) % n_folds
    table = np.empty((3, len(runs)))
    for fold in np.unique(folds):
        is_held = folds == fold
        kernels = fit(runs[~is_held])
        (errors, own), *others = (_leave_out(Process(one, runs)) for one in kernels)
        mixed = np.mean([v + (e - errors) ** 2 for e, v in others] or [own], axis=0)
        table[:, is_held] = np.array([errors, own, mixed])[:, is_held]
    # A run beside another tells little of the error elsewhere, and a clipped one nothing.
    weights = process.leave_out()[1] * (runs.sides == 0)
    errors, own, mixed = table
    # The process has seen more runs than a fold: in part it knows more, and in part it overfits.
    seen = leave_out(process)
    own = np.sqrt(own) * np.sqrt(seen.own)
    return Validation(
        errors, own, mixed, divide(weights, weights.sum()), seen.noise_share
    )
