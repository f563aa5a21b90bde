"""Wide outputs as principal components: the first few have a chain each, the others share one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._chain import Chain
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._level import N_DRAWS, N_PAIRS, LevelPosterior
from gemseo_mlmc.emulator._limit import draw_shares
from gemseo_mlmc.emulator._linking import match
from gemseo_mlmc.emulator._process import Coefficients
from gemseo_mlmc.estimation._groups import divide
from gemseo_mlmc.regressors._reduction import N_SAMPLE_ROWS

N_LEADING = 5
"""The components that get hyperparameters of their own."""

_MAX_RANK = 40
_LEAST_ENERGY = 1e-10
_STEP_WEIGHT = 0.01
"""That of the mean step to each level: enough to be spanned, and too little to lead."""


def find_components(blocks: Sequence[Array]) -> tuple[Array, Array]:
    """Return the matrices from centred outputs to their scores, and back.

    Each level counts as much as another. Each column is scaled by its range, not by its
    deviation, so that those which a front seldom reaches do not take a component each.

    Args:
        blocks: The runs of each level, the reference last.
    """
    heads = [block[:N_SAMPLE_ROWS] for block in blocks]
    ranges = np.array([np.ptp(head, axis=0) for head in heads])
    scales = divide(ranges, ranges.max(1, keepdims=True)).max(0)
    # A column that varies with the level alone must be spanned too.
    scales[(scales == 0) & (np.ptp([head[0] for head in heads], axis=0) > 0)] = 1
    factors = divide(1.0, scales) / (ranges.max() or 1.0)
    parts = [(head - head.mean(0)) * factors for head in heads]
    steps = np.diff([head.mean(0) for head in heads], axis=0) * factors
    matrix = np.vstack(
        [part / (np.linalg.norm(part) or 1.0) for part in parts]
        + [_STEP_WEIGHT * step / (np.linalg.norm(step) or 1.0) for step in steps]
    )
    leading = max(len(matrix) - _MAX_RANK, 0), len(matrix) - 1
    energies, axes = eigh(matrix @ matrix.T, subset_by_index=leading)
    rank = max(int((energies > _LEAST_ENERGY * energies[-1]).sum()), 1)
    axes = np.linalg.qr(matrix.T @ axes[:, ::-1][:, :rank])[0].T
    return (axes * factors).T, divide(axes, factors)


@dataclass(frozen=True)
class _SharedLevel:
    """What some scores add at one level to a multiple of the level before."""

    proxy: LevelPosterior
    """The posterior of a random sum of them, whose kernel they share."""

    slope: float
    centres: Array

    weights: Array
    """Those of the runs in each score's prediction, one column a score."""

    ratios: Array
    """The size of each score's process over the proxy's."""

    @cached_property
    def _mean(self) -> Coefficients:
        return self.proxy.process.expand(self.weights)

    def predict(self, sites: Sites) -> Array:
        """Return it as ``(score, point)``."""
        return self.centres[:, None] + self._mean(sites)[0]

    def draw_errors(self, sites: Sites, generator: np.random.Generator) -> Array:
        """Return errors as ``(score, draw, point)``: each score has the proxy's in turn."""
        errors = self.proxy.draw(sites, None, generator).latent
        errors = errors - self.proxy.predict(sites, None).latent
        draws = np.arange(N_DRAWS)
        turns = (draws + np.arange(len(self.ratios))[:, None]) % N_PAIRS
        return self.ratios[:, None, None] * errors[turns + draws // N_PAIRS * N_PAIRS]


class MinorScores:
    """The scores of a wide output beyond the leading ones, with one kernel a level.

    Forty then cost about as much as one (Gu and Berger, 2016). They go through the levels
    of the chain of the first score, which each method is given. The last score is zero at
    every level: in a limit, it carries what the components' own orders add to the pooled one.

    Args:
        sites: The points of each level's runs.
        scores: The scores there, one a row.
    """

    def __init__(self, sites: Mapping[int, Sites], scores: Mapping[int, Array]) -> None:
        self._sites, self._scores = sites, scores
        self._fits: dict[tuple[int, ...], _SharedLevel] = {}

    def _fit(self, path: Sequence[int]) -> _SharedLevel:
        """Return the last level of a path."""
        if (key := tuple(path)) not in self._fits:
            sites, targets, slope = self._sites[key[-1]], self._scores[key[-1]], 0.0
            if len(path) > 1:
                rows = match(self._sites[path[-2]], sites)
                below = self._climb(path[:-1], sites)[-1]
                below = np.where(rows >= 0, self._scores[path[-2]][:, rows], below)
                centred = below - below.mean(1, keepdims=True)
                slope = float(
                    divide(np.vdot(centred, targets), np.vdot(centred, centred))
                )
                targets = targets - slope * below
            centres = targets.mean(1)
            targets = targets - centres[:, None]
            signs = np.random.default_rng(0).choice([-1, 1], len(targets))
            proxy = LevelPosterior(sites, signs @ targets, is_warped=False)
            weights = proxy.process.solve(targets.T)
            squares = (targets.T * weights).sum(0)
            ratios = np.sqrt(divide(squares, signs @ targets @ weights @ signs).clip(0))
            self._fits[key] = _SharedLevel(proxy, slope, centres, weights, ratios)
        return self._fits[key]

    def _list_levels(self, path: Sequence[int]) -> list[tuple[_SharedLevel, float]]:
        """Return the levels of a path, each with its factor in the last."""
        levels = [self._fit(path[: count + 1]) for count in range(len(path))]
        slopes = [level.slope for level in levels]
        return [(v, float(np.prod(slopes[i + 1 :]))) for i, v in enumerate(levels)]

    def _climb(self, path: Sequence[int], sites: Sites) -> list[Array]:
        """Return the prediction of each level of a path."""
        tables = [np.zeros((1, 1))]
        for level, _ in self._list_levels(path):
            tables.append(level.slope * tables[-1] + level.predict(sites))
        return tables[1:]

    def evaluate(
        self, lead: Chain, sites: Sites, generator: np.random.Generator | None
    ) -> Array:
        """Return the target as predicted, then in any draws, as ``(score, draw, point)``."""
        tables = dict(zip(lead.path, self._climb(lead.path, sites)))
        table = np.repeat(tables[lead.level][:, None], 1 + N_DRAWS * bool(generator), 1)
        if lead.limit is not None:
            meshes = [tables[level][:, None] for level in lead.limit.levels]
            is_drawn = bool(generator) and "mesh" in lead.sources
            table[:, :1] += lead.limit.convergence.combine(meshes, False)
            table[:, 1:] += lead.limit.convergence.combine(meshes, is_drawn)
            table[-1] += draw_shares()[: 1 + N_DRAWS * is_drawn, None]
        if generator and "runs" in lead.sources:
            for level, gain in self._list_levels(lead.path):
                table[:, 1:] += gain * level.draw_errors(sites, generator)
        return table

    def compute_variances(self, lead: Chain, sites: Sites) -> Array:
        """Return those of the error and of the noise, as ``(score, 2, point)``."""
        return ("runs" in lead.sources) * np.sum(
            [
                (gain * level.ratios[:, None, None]) ** 2
                * np.array(level.proxy.compute_variances(sites, None))
                for level, gain in self._list_levels(lead.path)
            ],
            axis=0,
        )

    def hold_out(self, lead: Chain, level: int) -> Array:
        """Return the prediction of each of a level's runs without it, as ``(score, run)``."""
        fit = self._fit(lead.trace(level))
        process = fit.proxy.process
        errors = fit.weights.T * process.leave_out()[1] / process.variance
        return self._scores[level] - errors
