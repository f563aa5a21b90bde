"""Where some statistics are sensitive to the reference: at which points, and how much."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._importance import ImportanceSample
from gemseo_mlmc.emulator._posterior import Posterior
from gemseo_mlmc.inputs._random import create_generator

_EDGE_SHARE = 0.6
"""The share of the candidates that is put where a gate is uncertain."""


@dataclass(frozen=True)
class Sensitivity:
    """Statistics, each linearised as a weighted sum of the posterior's scores at points."""

    sites: Sites

    weights: Array
    """The probability that each point stands for."""

    slopes: Array
    """The derivative of each statistic over that weight, as ``(statistic, score, point)``."""

    shares: Array
    """What the variance of each statistic counts for."""

    is_relative: bool = True
    """Whether each variance counts relative to itself."""

    failures: Array | float = 0.0
    """The change that a failed run makes to each statistic, over the weight of its point."""


def thin_pool(posterior: Posterior, pool: Sites, size: int) -> tuple[Sites, Array]:
    """Return some points of a large even pool, most of them on the gates, and their weights."""
    edges = np.mean([gate.weigh_edges(pool) for gate in posterior.gates], axis=0)
    odds = _EDGE_SHARE * edges + (1 - _EDGE_SHARE) / len(pool)
    chances = np.minimum(size * odds, 1)
    rng = create_generator("edges")
    rows = np.flatnonzero(np.diff(np.floor(chances.cumsum() + rng.random()), prepend=0))
    rows = rng.permutation(rows)
    return pool[rows], 1 / (len(pool) * chances[rows])


def sense_moments(
    posterior: Posterior, sites: Sites, weights: Array, outputs: Sequence[Array]
) -> Sensitivity:
    """Return the sensitivity of means and variances, at weighted points of the inputs' law.

    Each output is given by some of its components. A field counts for less than a scalar, by
    the root of their number: it would take half the budget for cheap runs of its own.
    """
    components = np.concatenate(outputs)
    values = posterior.predict(sites, components)
    gaps = values - np.average(values, 1, weights, keepdims=True)
    units = np.sqrt(np.average(gaps**2, 1, weights, keepdims=True))
    units[units == 0] = 1
    slopes = np.array([np.ones_like(values), gaps / units]) / units
    slopes = slopes[:, :, None] * posterior.loadings[:, components].T[..., None]
    shares = np.concatenate(
        [np.full(len(rows), len(rows) ** -1.5) for rows in outputs] * 2
    )
    return Sensitivity(sites, weights, slopes.reshape(-1, *slopes.shape[2:]), shares)


def sense_tails(samples: Sequence[ImportanceSample], size: int) -> Sensitivity:
    """Return the sensitivity of tails, at points whose side of the limit is uncertain."""
    posterior = samples[0].posterior
    count = size // len(samples)
    slopes = np.zeros((len(samples), len(posterior.loadings), len(samples), count))
    failures = np.zeros((len(samples), len(samples), count))
    values, weights = [], []
    for index, sample in enumerate(samples):
        # No closer to the limit than the points can resolve, or none would be uncertain.
        least = np.quantile(np.abs(sample.margins), count / len(sample.margins))
        spreads = np.maximum(np.hypot(sample.errors, sample.noise), least / 2) + 1e-12
        risks = ndtr(-np.abs(sample.margins) / spreads)
        if sample.tail.has_excess:
            risks = np.maximum(risks, 0.3 * (sample.margins > 0))
        # The root favours the unlikely regions, which a run may show to matter.
        odds = np.sqrt(risks * sample.weights + 1e-300)
        rows = np.argsort(
            -np.log(odds) - create_generator("pick").gumbel(size=len(odds))
        )[:count]
        values.append(sample.sites.values[rows])
        weights.append(
            sample.weights[rows] / np.minimum(count * odds[rows] / odds.sum(), 1)
        )
        leaders = sample.leaders[rows]
        loadings = (
            posterior.loadings[:, sample.components[leaders]] / sample.scales[leaders]
        )
        slopes[index, :, index] = loadings * (np.sqrt(risks) / spreads)[rows]
        slopes[index, :, index] *= ~sample.is_edge[rows]
        failures[index, index] = sample.is_edge[rows]
    # The tails take turns, as the first points are the candidates.
    sites = posterior.coordinates.locate(
        np.stack(values, 1).reshape(count * len(samples), -1)
    )
    table = slopes.swapaxes(2, 3).reshape(*slopes.shape[:2], -1)
    return Sensitivity(
        sites,
        np.stack(weights, 1).ravel(),
        table,
        np.ones(len(samples)),
        failures=failures.swapaxes(1, 2).reshape(len(samples), -1),
    )
