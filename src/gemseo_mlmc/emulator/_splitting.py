"""Which of two regimes each run of a level is in.

Many splits are tried, so linear regressions stand in for the Gaussian processes here.
"""

from __future__ import annotations

from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp
from scipy.stats import t as student

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._level import MIN_RUNS, LevelPosterior

_NOISES = np.logspace(-9, 2, 23)
"""The variances of a regression's noise that are tried, over that of its coefficients."""

_N_INTERACTING = 6
_N_WAVES = 16
_MAX_STEPS = 8

_MISFITS = np.array([0.003, 0.03, 0.1, 0.3])
"""The sizes of a level's distance to the one below that are tried, over the output's spread."""


class Split(NamedTuple):
    """The regime of each run, and minus the log-density of the outputs given these."""

    is_upper: Array
    misfit: float


def charge_location(outputs: Array, span: float) -> float:
    """Return minus the log-prior of a regime's place and scale, within a range of outputs.

    A regime of very few runs has no other misfit: each value is drawn from that range.
    """
    count = len(np.unique(outputs))
    if count == 1 and len(outputs) >= MIN_RUNS:
        return 0.0
    if count < MIN_RUNS:
        return count * float(np.log(2 * span))
    return 2 + float(np.log(span / np.ptp(outputs)))


def _tabulate(level: LevelPosterior) -> Array:
    """Return the regressors of a level's runs, each times its prior deviation."""
    observations = level.process.observations
    features = observations.sites.features
    shares = np.exp(level.process.kernel.relevance.log_shares)
    scaled = features * np.sqrt(shares + 1 / len(shares))
    leading = np.argsort(-shares)[:_N_INTERACTING]
    products = [scaled[:, i] * scaled[:, j] for i, j in combinations(leading, 2)]
    curved = np.column_stack([scaled * features / 2, *products])
    frequencies = np.random.default_rng(0).standard_normal((len(shares), _N_WAVES))
    phases = 0.7 * scaled @ frequencies
    waves = np.hstack([np.cos(phases), np.sin(phases)]) / _N_WAVES**0.5
    return np.hstack(
        [observations.regressors[:, 1:], scaled, 0.2 * curved, 0.1 * waves]
    )


def _regress(table: Array, targets: Array, rows: Array) -> tuple[Array, Array, float]:
    """Fit some runs, and return each run's error and its variance, then the misfit.

    The errors of the runs that are fitted are leave-one-out errors.
    """
    span = np.ptp(targets)
    location = charge_location(targets[rows], span)
    residuals = targets - targets[rows].mean()
    if len(np.unique(targets[rows])) < MIN_RUNS:
        return residuals, np.full(len(targets), (span / 100) ** 2), location
    table = table - table[rows].mean(0)
    left, values, right = np.linalg.svd(table[rows], full_matrices=False)
    loads = residuals[rows] @ left
    rest = max(residuals[rows] @ residuals[rows] - loads @ loads, 0)
    dof = rows.sum() - 1
    totals = values**2 + _NOISES[:, None]
    squares = (loads**2 / totals).sum(1) + rest / _NOISES
    logs = np.log(totals).sum(1) + (dof - len(values)) * np.log(_NOISES)
    misfits = (logs + dof * np.log(np.pi * squares)) / 2 - gammaln(dof / 2)
    best = misfits.argmin()
    projected = table @ right.T
    residuals = residuals - projected @ (loads * values / totals[best])
    unseen = (table**2).sum(1) - (projected**2).sum(1)
    leverages = (
        projected**2 @ (1 / totals[best]) + unseen / _NOISES[best] + 1 / (dof + 1)
    )
    factors = np.where(rows, 1 / np.maximum(1 - leverages, 1e-9), 1 + leverages)
    variances = squares[best] / dof * _NOISES[best] * factors
    misfit = misfits[best] + np.log(np.ptp(targets[rows])) + location
    return np.where(rows, residuals * factors, residuals), variances, float(misfit)


def _refine(table: Array, targets: Array, is_upper: Array) -> Split:
    """Move each run to the regime that predicts it better, and return the best split seen."""
    best = Split(is_upper, np.inf)
    for _ in range(_MAX_STEPS):
        fits = [_regress(table, targets, rows) for rows in (~is_upper, is_upper)]
        if (misfit := fits[0][2] + fits[1][2]) >= best.misfit:
            break
        best = Split(is_upper, misfit)
        lower, upper = (np.log(v) + 5 * np.log1p(e**2 / v / 4) for e, v, _ in fits)
        is_upper = upper < lower
        if is_upper.all() or not is_upper.any() or (is_upper == best.is_upper).all():
            break
    return best


def _cut_at_gap(values: Array) -> Array:
    """Return a mask of the values above their widest gap."""
    ordered = np.sort(values)
    return values > ordered[np.diff(ordered).argmax()]


def _cut_in_clusters(values: Array) -> Array:
    """Return a mask of the upper of two clusters that leave the least variance (Otsu)."""
    ordered = np.sort(values)
    counts = np.arange(1, len(values))
    sums = (ordered - ordered.mean()).cumsum()[:-1]
    return values > ordered[(sums**2 / (counts * counts[::-1])).argmax()]


def propose_split(level: LevelPosterior) -> Split | None:
    """Return the likeliest split of a level's runs.

    The search starts from a gap in the outputs, for a large jump; from two clusters in the
    residuals, for a small one; and from the axis of their curvature, for a kink.
    """
    observations = level.process.observations
    table = _tabulate(level)
    scores, log_slopes = level.process.warp(observations.targets)
    features = level.sites.features
    plane = np.column_stack([observations.regressors, features])
    errors = _regress(table, scores, np.ones(len(scores), bool))[0]
    starts = [*map(_cut_at_gap, (level.outputs, errors)), _cut_in_clusters(errors)]
    if len(scores) > 2 * plane.shape[1]:
        residuals = scores - plane @ np.linalg.lstsq(plane, scores, rcond=None)[0]
        values, axes = np.linalg.eigh((features.T * residuals) @ features)
        across = features @ axes[:, np.abs(values).argmax()]
        starts += map(_cut_in_clusters, (scores, residuals, across))
    starts = [one for one in np.unique(starts, axis=0) if 0 < one.sum() < len(one)]
    splits = [_refine(table, scores, start) for start in starts]
    best = min(splits, key=lambda split: split.misfit, default=None)
    return best and Split(best.is_upper, best.misfit - log_slopes.sum())


def assign_regimes(
    outputs: Array, means: Array, variances: Array, chances: Array
) -> Array:
    """Return which runs of a level are in the upper regime, given the level below.

    The two levels may differ by an offset and by a scatter, which are fitted on a grid.

    Args:
        outputs: The runs.
        means: Each regime of the level below at their points, as two rows.
        variances: The variances of these predictions.
        chances: The probability of the upper regime there.
    """
    for row, (own, errors) in enumerate(zip(means, variances)):
        if not (np.ptp(own) or errors.any()) and (outputs == own[0]).any():
            # A regime that is one value holds the runs that have this value.
            return (outputs == own[0]) == bool(row)
    priors = np.log(np.array([1 - chances, chances]).clip(0.03, 0.97))
    expected = np.where(chances > 0.5, means[1], means[0])
    lines = [(0.0, 1.0), (np.median(outputs - expected), 1.0)]
    if np.ptp(expected) and np.ptp(outputs):
        slope = outputs.std() / expected.std()
        lines.append((np.median(outputs - slope * expected), slope))
    tables = []
    for (offset, slope), misfit in product(lines, _MISFITS * means.std()):
        scales = slope * np.sqrt(variances + misfit**2) + 1e-300
        logs = priors + student.logpdf(outputs, 4, offset + slope * means, scales)
        # Each fitted parameter of the line costs a little.
        tables.append(logs - (bool(offset) + (slope != 1)) * 2 / len(outputs))
    return max(tables, key=lambda logs: logsumexp(logs, axis=0).sum()).argmax(0) == 1
