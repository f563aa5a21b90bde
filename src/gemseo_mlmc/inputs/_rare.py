"""Importance sampling of the regions where a cheap function of normal variables is high.

Subset simulation resamples its chains, and so loses separate regions or weighs them
wrongly. Here, a wide sample finds the regions, chains that are never resampled walk to
their likeliest parts, and a mixture of normal laws is fitted there by cross-entropy.
Its density is known, so the weights are right whatever the search has found.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtri

from gemseo_mlmc._typing import Array
from gemseo_mlmc.inputs._random import draw_net

Score = Callable[[Array], Array]
"""A function from n points of d standard normal variables, (n, d), to n values."""

_REACH = 8.0
"""Beyond this normal score, the distribution function rounds to one."""

_N_CHAINS = 192
_N_STEPS = 16
_N_ELITES = 40
_MAX_CENTRES = 16
_MAX_ROUNDS = 12
_MANY_INPUTS = 25

_SPREAD = 2.0
"""The standard deviation of :class:`AlignedLaw` along its direction."""


@dataclass(frozen=True, eq=False)
class ImportanceLaw:
    """An importance law for d standard normal variables: a mixture of k isotropic normal laws.

    The centres are shaped (k, d), and the scales and the shares (k,). Its density costs
    O(k d) a point, against O(k d^2) for full covariances.
    """

    centres: Array
    scales: Array
    shares: Array

    @staticmethod
    def create_wide(dimension: int) -> ImportanceLaw:
        """Return a defensive mixture: the standard law, and centred laws of other scales."""
        scales = np.array(
            [1, 1.5, 2, 3] if dimension <= _MANY_INPUTS else [1, 1, 0.85, 1.2]
        )
        return ImportanceLaw(np.zeros((4, dimension)), scales, np.full(4, 0.25))

    @staticmethod
    def join(parts: Sequence[tuple[float, ImportanceLaw]]) -> ImportanceLaw:
        """Return the mixture of mixtures."""
        shares = np.concatenate([share * part.shares for share, part in parts])
        centres = np.vstack([part.centres for _, part in parts])
        return ImportanceLaw(
            centres, np.concatenate([p.scales for _, p in parts]), shares / shares.sum()
        )

    def _log_terms(self, normals: Array) -> Array:
        squares = (normals**2).sum(1)[:, None] - 2 * normals @ self.centres.T
        squares += (self.centres**2).sum(1)
        sizes = normals.shape[1] * np.log(self.scales)
        return np.log(self.shares + 1e-300) - sizes - squares / (2 * self.scales**2)

    def draw(self, size: int, generator: np.random.Generator) -> tuple[Array, Array]:
        """Return points shaped (size, d), and their importance weights over ``size``."""
        unit = draw_net(size, self.centres.shape[1] + 1, generator)
        labels = np.minimum(
            np.searchsorted(np.cumsum(self.shares), unit[:, 0]), len(self.shares) - 1
        )
        normals = self.centres[labels] + self.scales[labels, None] * ndtri(unit[:, 1:])
        terms = self._log_terms(normals)
        top = terms.max(1)
        logs = (
            -(normals**2).sum(1) / 2 - top - np.log(np.exp(terms - top[:, None]).sum(1))
        )
        return normals.clip(-_REACH, _REACH), np.exp(logs) / size

    def refit(self, normals: Array, weights: Array) -> ImportanceLaw:
        """Return the mixture after a step of expectation and maximisation."""
        terms = self._log_terms(normals)
        parts = (
            np.exp(terms - logsumexp(terms, axis=1, keepdims=True))
            * (weights / weights.sum())[:, None]
        )
        masses = parts.sum(0) + 1e-300
        counts = masses**2 / ((parts**2).sum(0) + 1e-300)
        dimension = normals.shape[1]
        # The step of a centre is shrunk if its effective sample size is small.
        trust = (counts / (counts + dimension / 2))[:, None]
        centres = self.centres + trust * (
            parts.T @ normals / masses[:, None] - self.centres
        )
        scales = self.scales
        if dimension > _MANY_INPUTS:
            # In high dimension, the weights are sensitive to the scale and to noise in the
            # centre: fit the scale, and zero the coordinates that are not significant.
            centres *= centres**2 > 6 / np.maximum(counts, 1)[:, None]
            squares = ((normals[:, None] - centres) ** 2).mean(2)
            scales = np.sqrt((parts * squares).sum(0) / masses).clip(0.6, 1.5)
        return ImportanceLaw(
            centres, scales, 0.9 * masses / masses.sum() + 0.1 / len(masses)
        )


def relax(
    score: Score, normals: Array, least: float, generator: np.random.Generator
) -> Array:
    """Run preconditioned Crank-Nicolson chains on the normal law, given score >= least."""
    normals = normals.copy()
    steps = np.full((len(normals), 1), 0.5)
    for _ in range(_N_STEPS):
        trials = np.sqrt(1 - steps**2) * normals + steps * generator.standard_normal(
            normals.shape
        )
        is_kept = score(trials) >= least
        normals[is_kept] = trials[is_kept]
        steps = np.minimum(steps * np.where(is_kept, 1.25, 0.85)[:, None], 0.9)
    return normals


def _cluster(normals: Array) -> ImportanceLaw:
    """Return unit normal laws at k-means centres, seeded by farthest-point traversal."""
    size, dimension = normals.shape
    most = 1 if dimension > _MANY_INPUTS else _MAX_CENTRES
    count = np.clip(size // (dimension + 4), 1, most)
    centres = normals[[np.argmin((normals**2).sum(1))]]
    while len(centres) < count:
        distances = ((normals[:, None] - centres) ** 2).sum(2).min(1)
        centres = np.vstack([centres, normals[distances.argmax()]])
    for _ in range(4):
        labels = ((normals[:, None] - centres) ** 2).sum(2).argmin(1)
        centres = np.array([normals[labels == k].mean(0) for k in np.unique(labels)])
    return ImportanceLaw(
        centres, np.ones(len(centres)), np.full(len(centres), 1 / len(centres))
    )


def find_regions(
    score: Score,
    dimension: int,
    generator: np.random.Generator,
    threshold: float | None = None,
    tail: float = 0.0,
) -> tuple[ImportanceLaw, float]:
    """Return a law that covers the points where a score reaches a threshold.

    Args:
        score: The function, of rows of independent standard normal values.
        dimension: The number of normal variables.
        generator: The source of randomness.
        threshold: The threshold; by default, that which has the probability ``tail``.
        tail: The probability that the score exceeds the default threshold.

    Returns:
        The law, and the threshold.
    """
    wide = law = ImportanceLaw.create_wide(dimension)
    last = -np.inf
    n_settled = 0
    target = 0.0
    for count in range(_MAX_ROUNDS):
        normals, weights = ImportanceLaw.join([(0.9, law), (0.1, wide)]).draw(
            2048 if count else 4096, generator
        )
        scores = score(normals)
        order = np.argsort(-scores)
        rank = np.searchsorted(np.cumsum(weights[order])[:-1], tail)
        target = scores[order[rank]] if threshold is None else threshold
        n_elites = 4 * _N_ELITES if count else _N_ELITES
        least = min(target, np.sort(scores)[-n_elites])
        elites = np.flatnonzero(scores >= least)
        if count:
            law = law.refit(normals[elites], weights[elites] + 1e-300)
        else:
            # The weights are tempered, so that unlikely regions get chains too.
            odds = (weights[elites] + 1e-300) ** 0.15
            starts = generator.choice(elites, _N_CHAINS, p=odds / odds.sum())
            law = _cluster(relax(score, normals[starts], least, generator))
        n_settled += bool(count and (least >= target or least <= last))
        last = least if count else last
        if n_settled >= 2:
            break
    return law, float(target)


@dataclass(frozen=True, eq=False)
class AlignedLaw:
    """The standard normal law, widened along one direction.

    That direction takes the first coordinate of the net, which is its most even (Imai and
    Tan, 2006). A limit state is then nearly parallel to the net's cells, and a long tail
    gets many points.
    """

    direction: Array

    def draw(self, size: int, generator: np.random.Generator) -> tuple[Array, Array]:
        """Return points shaped (size, d), and their self-normalised importance weights."""
        dimension = len(self.direction)
        normals = ndtri(draw_net(size, dimension, generator))
        weights = np.exp((1 - _SPREAD**2) * normals[:, 0] ** 2 / 2)
        normals[:, 0] *= _SPREAD
        # Householder's reflection takes the first axis to the direction, or to its opposite.
        mirror = self.direction.copy()
        mirror[0] += np.copysign(np.linalg.norm(mirror) or 1.0, mirror[0])
        normals -= np.outer(normals @ mirror, 2 * mirror / (mirror @ mirror))
        return normals.clip(-_REACH, _REACH), weights / weights.sum()
