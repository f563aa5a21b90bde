"""The fit of normal mixtures, which can follow a curved ridge or several modes."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from gemseo_mlmc._typing import Array
from gemseo_mlmc.inputs._mixture import NormalMixture

_N_ITERATIONS = 12
_N_NEIGHBOURS = 200


def count_effective(weights: Array) -> Array:
    """Return Kish's effective size of the weights along the last axis, which add up to 1."""
    return 1 / (weights**2).sum(-1)


def fit_mixture(
    points: Array,
    weights: Array,
    size: int,
    generator: np.random.Generator,
    n_iterations: int = _N_ITERATIONS,
) -> NormalMixture:
    """Fit at most ``size`` components to weighted points, by expectation-maximisation.

    The start is that of k-means++, in the metric of the steps between neighbours, which
    parts the modes. Each covariance is shrunk towards their mean, by as many points as
    there are dimensions, so that a small component cannot collapse.
    """
    dimension = points.shape[1]
    count = count_effective(weights)
    centred = points - weights @ points
    floor = np.diag(1e-9 * (weights @ centred**2) + 1e-24)

    def whiten(steps: Array) -> Array:
        root = np.linalg.cholesky(steps.T @ steps / len(steps) + floor)
        return np.linalg.solve(root, centred.T).T

    rows = np.unique(generator.choice(len(points), _N_NEIGHBOURS, p=weights))
    near = whiten(centred[rows])[rows]
    others = cdist(near, near).argsort(1)[:, : dimension + 3]
    steps = centred[rows, None] - centred[rows][others]
    whitened = whiten(steps.reshape(-1, dimension))
    squares = np.empty((0, len(points)))
    odds = weights
    while len(squares) < size and odds.any():
        centre = whitened[generator.choice(len(points), p=odds / odds.sum())]
        squares = np.vstack([squares, ((whitened - centre) ** 2).sum(1)])
        odds = weights * squares.min(0)
    shares = 1.0 * (squares == squares.min(0))
    for _ in range(n_iterations if size > 1 else 1):
        shares = shares * weights
        shares = shares[shares.sum(1) > 1e-6]
        masses = shares.sum(1)
        means = shares @ points / masses[:, None]
        gaps = points - means[:, None]
        scatters = (gaps * shares[..., None]).swapaxes(1, 2) @ gaps
        pull = dimension / count
        covariances = (scatters + pull * scatters.sum(0)) / (masses + pull)[
            :, None, None
        ]
        mixture = NormalMixture(masses / masses.sum(), means, covariances + floor)
        shares = softmax(mixture.compute_log_terms(points), axis=0)
    return mixture
