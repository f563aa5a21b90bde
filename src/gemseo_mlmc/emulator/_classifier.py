"""Bayesian linear classification: a normal vector of weights w, given the signs of X w + noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import log_ndtr

from gemseo_mlmc._pulse import pulse
from gemseo_mlmc._typing import Array

_MAX_SWEEPS = 40
_DAMPING = 0.6

_TOLERANCE = 0.02
"""The sweeps stop when no margin moves by more than this share of its standard deviation."""


@dataclass(frozen=True)
class Weights:
    """A normal vector: ``mean + factor @ normals``."""

    mean: Array
    factor: Array

    def scale(self, ratio: float) -> Weights:
        """Return a multiple of the vector."""
        return Weights(ratio * self.mean, ratio * self.factor)


@dataclass(frozen=True)
class Classifier:
    """The normal approximation of the weights' posterior."""

    weights: Weights

    noise: float
    """The standard deviation of the noise in a margin."""

    log_evidence: float
    """The log-probability of the signs."""

    held_out: Array
    """The probability that each run is positive, given the signs of the others."""


def classify(
    prior: Weights, table: Array, signs: Array, noise: float, blur: Array | float = 0.0
) -> Classifier:
    """Condition weights on signs, by expectation propagation with parallel updates.

    Each sign is replaced by a normal factor exp(-precision f^2 / 2 + shift f) in its margin f,
    which gives the moments that the sign would (Minka, 2001; Rasmussen and Williams, 3.6).

    Args:
        prior: The prior of the weights.
        table: The matrix X, a row a run.
        signs: 1 or -1 for each run.
        noise: The standard deviation of the noise; near zero, a sign is an inequality.
        blur: That of a further noise in each run, whose sign is not sure.
    """
    offsets = signs * (table @ prior.mean)
    # The runs see no more directions of the weights than their number.
    axes, loads = np.linalg.qr((signs[:, None] * (table @ prior.factor)).T)
    identity = np.eye(len(loads))
    precisions = np.zeros(len(signs))
    shifts = np.zeros(len(signs))
    previous = np.inf
    for _ in range(_MAX_SWEEPS):
        pulse()
        lower = cholesky(identity + (loads * precisions) @ loads.T, True, False, False)
        whitened = solve_triangular(lower, loads, lower=True, check_finite=False)
        pull = whitened @ shifts
        means = pull @ whitened
        variances = (whitened**2).sum(0) + 1e-300
        # The cavity is the law of a margin without the factor of its own run.
        ratios = np.maximum(1 - precisions * variances, 1e-9)
        cavity_means = (means - shifts * variances) / ratios
        cavity_variances = variances / ratios
        spreads = np.sqrt(cavity_variances + noise**2 + blur**2)
        scores = ((offsets + cavity_means) / spreads).clip(-30, 30)
        logs = log_ndtr(scores)
        if (np.abs(means - previous) < _TOLERANCE * np.sqrt(variances)).all():
            break
        previous = means
        hazards = np.exp(-(scores**2) / 2 - logs) / np.sqrt(2 * np.pi)
        falls = hazards * (hazards + scores) / spreads**2
        gains = 1 / (1 - falls * cavity_variances)
        precisions += _DAMPING * (gains * falls - precisions)
        shifts += _DAMPING * (
            gains * (hazards / spreads + falls * cavity_means) - shifts
        )
    squares = cavity_means**2 / cavity_variances - means**2 / variances
    log_evidence = (logs + (squares - np.log(ratios)) / 2).sum()
    log_evidence += pull @ pull / 2 - np.log(lower.diagonal()).sum()
    root = solve_triangular(lower, identity, lower=True).T
    seen = prior.factor @ axes
    weights = Weights(
        prior.mean + seen @ (root @ pull),
        prior.factor + seen @ (root - identity) @ axes.T,
    )
    held_out = np.where(signs > 0, np.exp(logs), -np.expm1(logs))
    return Classifier(weights, noise, float(log_evidence), held_out)
