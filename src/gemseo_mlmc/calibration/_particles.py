"""Sampling a posterior whose prior is the standard normal law."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, ndtri, softmax

from gemseo_mlmc._pulse import pulse
from gemseo_mlmc._typing import Array
from gemseo_mlmc.inputs._mixture import NormalMixture
from gemseo_mlmc.inputs._random import draw_net

_N_ITERATIONS = 12
_N_NEIGHBOURS = 200

_DOF = 8.0
"""The Student proposals' degrees of freedom; their tails must outweigh the posterior's."""

_KEPT = 0.4
"""The effective sample size after a tempering step, over the number of particles."""

_MOVED = 0.65
"""The share of the particles that must accept a jump before the next tempering step."""

_PER_PARAMETER = 6
"""The points per parameter of a proposal. With 2, it overfits and the particles collapse."""

_WIDENING = 0.3
"""The jumps have 1 + c / sqrt(d) times the particles' spread, in d dimensions; this is c."""

_MAX_SWEEPS = 8
_MAX_STAGES = 100
_MAX_COMPONENTS = 16

_PASS_SIZE = 2048
_MAX_PASSES = 8

_FLATTENING = 1.0
"""The proposal is the density to the power 1 - c / sqrt(d + 1), in d dimensions; this is c."""

_MAX_DEPTH = 8.0
"""For the flattening, the log density is floored at this depth below its mean."""

_ENOUGH = 2000
"""The effective size at which the error of a mean is 2% of a deviation."""

_LEAST_PER_DRAW = 24
"""The least effective sample size for the posterior under one draw of the emulator."""

_SETTLED = 0.1
"""The most, in deviations, that the last pass may move a mean or a deviation."""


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
        shrunk = scatters + pull * scatters.sum(0)
        covariances = shrunk / (masses + pull)[:, None, None]
        mixture = NormalMixture(masses / masses.sum(), means, covariances + floor)
        shares = softmax(mixture.compute_log_terms(points), axis=0)
    return mixture


def resample(weights: Array, size: int, generator: np.random.Generator) -> Array:
    """Return the indices of a systematic resample of weighted points, in a random order."""
    places = (np.arange(size) + generator.random()) / size
    rows = np.searchsorted(weights.cumsum(), places).clip(max=len(weights) - 1)
    return generator.permutation(rows)


def _fit(
    points: Array, weights: Array, generator: np.random.Generator
) -> NormalMixture:
    """Return a proposal, with as many components as the points can determine."""
    n_parameters = (points.shape[1] + 1) * (points.shape[1] + 2) / 2
    size = np.clip(
        count_effective(weights) / (_PER_PARAMETER * n_parameters), 2, _MAX_COMPONENTS
    )
    rows = weights > 1e-3 / len(weights)
    return fit_mixture(
        points[rows], weights[rows] / weights[rows].sum(), int(size), generator
    )


def _find_powers(logs: Array, offsets: Array | float, count: float) -> Array:
    """Return the largest b <= 1 at which exp(b logs + offsets) has an effective size ``count``.

    ``logs`` holds log-likelihoods, (k, n), and the result is shaped (k, 1). The bisection
    is on log(b).
    """
    low = np.full((len(logs), 1), -40.0)
    high = np.zeros((len(logs), 1))
    for _ in range(11):
        middle = (low + high) / 2
        sizes = count_effective(softmax(np.exp(middle) * logs + offsets, axis=1))
        is_enough = (sizes >= count)[:, None]
        low = np.where(is_enough, middle, low)
        high = np.where(is_enough, high, middle)
    return np.exp(np.where(high < 0, low, 0))


def _get_log_prior(points: Array) -> Array:
    return -(points**2).sum(1) / 2


def temper(
    log_likelihood: Callable[[Array], Array],
    dimension: int,
    size: int,
    generator: np.random.Generator,
    power: float = 1.0,
) -> Array:
    """Return particles of the prior times a power of the likelihood.

    This is sequential Monte Carlo with adaptive tempering (Del Moral et al., 2006). Most
    Metropolis moves are jumps to a mixture that is fitted to the particles, which crosses
    between modes and along ridges. The others are the steps of differential evolution
    (ter Braak, 2006), which need no fit.
    """
    points = ndtri(draw_net(4 * size, dimension, generator))
    logs = log_likelihood(points)
    reached = 0.0
    for _ in range(_MAX_STAGES):
        left = power - reached
        rise = left * _find_powers(left * logs[None], 0.0, _KEPT * size).item()
        reached += rise
        weights = softmax(rise * logs)
        mixture = _fit(points, weights, generator)
        rows = resample(weights, size, generator)
        points = points[rows]
        logs = logs[rows]
        has_jumped = np.zeros(size, dtype=bool)
        widening = 1 + _WIDENING / dimension**0.5
        mixture = replace(mixture, covariances=mixture.covariances * widening**2)
        for sweep in range(_MAX_SWEEPS):
            pulse()
            # Steps take over where the mixture fits too badly for jumps to be accepted.
            is_jump = generator.random(size) < (0.5 if sweep > 1 else 1.0)
            first, second = points[generator.integers(size, size=(2, size))]
            steps = (first - second) * 10 ** generator.uniform(-1.5, 0, (size, 1))
            trials = np.where(
                is_jump[:, None], mixture.draw(size, _DOF, generator), points + steps
            )
            new = log_likelihood(trials)
            after = reached * new + _get_log_prior(trials)
            before = reached * logs + _get_log_prior(points)
            # Hastings's correction; the steps are symmetric, and need none.
            after -= is_jump * mixture.compute_log_pdf(trials, _DOF)
            before -= is_jump * mixture.compute_log_pdf(points, _DOF)
            is_taken = after - before > -generator.exponential(size=size)
            points[is_taken] = trials[is_taken]
            logs[is_taken] = new[is_taken]
            has_jumped |= is_taken & is_jump
            if has_jumped.mean() >= _MOVED:
                break
        if rise == left:
            break
    return points


@dataclass(frozen=True)
class Mixed:
    """The posteriors of several likelihoods, as weights of the same points."""

    points: Array

    offsets: Array
    """The log of the prior's density over the proposal's, at each point."""

    rows: Array
    """The weights under each likelihood; each row adds up to 1."""

    has_converged: bool

    @property
    def weights(self) -> Array:
        """The weights under the even mixture of these posteriors."""
        return self.rows.mean(0)


def compute_moments(points: Array, weights: Array) -> Array:
    """Return the mean and the standard deviation of each column."""
    means = weights @ points
    return np.array([means, np.sqrt(weights @ (points - means) ** 2)])


def weigh(logs: Array, offsets: Array) -> Array:
    """Return the weights of points under some likelihoods, as ``(likelihood, point)``.

    A likelihood is tempered if its effective sample size is below ``_LEAST_PER_DRAW``.
    """
    rows = softmax(logs + offsets, axis=1)
    if (is_thin := count_effective(rows) < _LEAST_PER_DRAW).any():
        powers = _find_powers(logs[is_thin], offsets, _LEAST_PER_DRAW)
        rows[is_thin] = softmax(powers * logs[is_thin] + offsets, axis=1)
    return rows


def mix(
    log_likelihoods: Callable[[Array], Array],
    particles: Array,
    generator: np.random.Generator,
) -> Mixed:
    """Sample the mixture of the normalised posteriors of several likelihoods.

    This is adaptive multiple importance sampling (Cornuet et al., 2012). It has converged
    once the effective size is large, and a new pass no longer moves the moments.

    Args:
        log_likelihoods: A function of points, whose result is ``(likelihood, point)``.
        particles: A rough sample of that mixture, for the first proposal.
        generator: The source of randomness.
    """
    points = particles
    weights = np.full(len(particles), 1 / len(particles))
    proposals = []
    blocks = []
    tables = []
    for _ in range(_MAX_PASSES):
        before = compute_moments(points, weights)
        # The proposal is fitted to a flattened density, to explore along the ridges.
        heights = _fit(points, weights, generator).compute_log_pdf(points, _DOF)
        heights = np.maximum(heights - weights @ heights, -_MAX_DEPTH)
        flatter = weights * np.exp(
            -_FLATTENING / (points.shape[1] + 1) ** 0.5 * heights
        )
        proposals.append(_fit(points, flatter / flatter.sum(), generator))
        blocks.append(proposals[-1].draw(_PASS_SIZE, _DOF, generator))
        tables.append(log_likelihoods(blocks[-1]))
        points = np.vstack(blocks)
        offsets = _get_log_prior(points) - logsumexp(
            [one.compute_log_pdf(points, _DOF) for one in proposals], axis=0
        )
        rows = weigh(np.hstack(tables), offsets)
        weights = rows.mean(0)
        is_settled = (
            np.abs(compute_moments(points, weights) - before) < _SETTLED * before[1]
        )
        if len(blocks) > 1 and is_settled.all() and count_effective(weights) >= _ENOUGH:
            return Mixed(points, offsets, rows, True)
    has_converged = is_settled.all() and count_effective(weights) > _ENOUGH / 4
    return Mixed(points, offsets, rows, bool(has_converged))
