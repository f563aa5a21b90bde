"""Principal components of a wide output, and the posterior of the minor ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import eigh

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._effect import ErrorSources
from gemseo_mlmc.emulator._level import N_DRAWS, N_PAIRS, LevelPosterior
from gemseo_mlmc.emulator._limit import draw_shares
from gemseo_mlmc.emulator._link import compute_rms
from gemseo_mlmc.emulator._linking import LevelRuns
from gemseo_mlmc.emulator._process import Paths
from gemseo_mlmc.emulator._scalar import SmoothPosterior
from gemseo_mlmc.estimation._groups import divide
from gemseo_mlmc.regressors._reduction import N_SAMPLE_ROWS

_MAX_RANK = 40
_LEAST_ENERGY = 1e-10

_STEP_WEIGHT = 0.01
"""The weight of the mean step to each level: enough to be spanned, too little to lead."""


def find_components(blocks: Sequence[Array]) -> tuple[Array, Array]:
    """Return the matrices from centred outputs to their scores, and back.

    Each level counts as much as another. Each column is scaled by its range, not by its
    deviation, so that the columns which a front seldom reaches do not take a component each.

    Args:
        blocks: The outputs of each level's runs, the reference last.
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
    """The posterior of a random sum of the scores, whose kernel they share."""

    slope: float
    centres: Array

    weights: Array
    """The weights of the runs in the predictions, as ``(run, score)``."""

    ratios: Array
    """The standard deviation of each score's process, over the proxy's."""

    @cached_property
    def _mean(self) -> Paths:
        return self.proxy.process.expand(self.weights)

    def predict(self, sites: Sites) -> Array:
        """Return the addition, as ``(score, point)``."""
        return self.centres[:, None] + self._mean(sites)[0]

    def draw_errors(self, sites: Sites, rng: np.random.Generator) -> Array:
        """Return errors as ``(score, draw, point)``: the proxy's, in another order each."""
        errors = self.proxy.draw(sites, None, rng).latent
        errors = errors - self.proxy.predict(sites, None).latent
        draws = np.arange(N_DRAWS)
        pairs = (draws + np.arange(len(self.ratios))[:, None]) % N_PAIRS
        return self.ratios[:, None, None] * errors[pairs + draws // N_PAIRS * N_PAIRS]


@dataclass(frozen=True, eq=False)
class MinorScores:
    """The posterior of many scores that share one kernel a level (Gu and Berger, 2016).

    Forty then cost about as much as one. The methods are those of
    :class:`.ScalarPosterior`, with a row a score. The last score is zero at every level: in
    a limit, it carries what the components' own orders add to the pooled one.
    """

    lead: SmoothPosterior
    """The posterior of the first score, whose levels and target these take."""

    runs: Mapping[int, LevelRuns]
    _fits: dict[tuple[int, ...], _SharedLevel] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.runs[self.lead.level].outputs.shape[1]

    def at_level(self, level: int) -> MinorScores:
        return replace(self, lead=self.lead.at_level(level))

    def _fit(self, path: Sequence[int]) -> _SharedLevel:
        """Return the last level of a path."""
        key = tuple(path)
        if key in self._fits:
            return self._fits[key]
        sites = self.runs[path[-1]].sites
        targets = self.runs[path[-1]].outputs.T
        slope = 0.0
        if len(path) > 1:
            parent = self.runs[path[-2]]
            rows = parent.sites.find(sites)
            predicted = self._climb(path[:-1], sites)[-1]
            below = np.where(rows >= 0, parent.outputs[rows].T, predicted)
            centred = below - below.mean(1, keepdims=True)
            slope = float(divide(np.vdot(centred, targets), np.vdot(centred, centred)))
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

    def predict(self, sites: Sites) -> Array:
        return self.evaluate(sites, (), None)[:, 0]

    def evaluate(
        self, sites: Sites, sources: ErrorSources, rng: np.random.Generator | None
    ) -> Array:
        lead = self.lead
        tables = dict(zip(lead.path, self._climb(lead.path, sites)))
        table = np.repeat(tables[lead.level][:, None], 1 + N_DRAWS if rng else 1, 1)
        if lead.limit is not None:
            meshes = [tables[level][:, None] for level in lead.limit.levels]
            is_drawn = rng is not None and "mesh" in sources
            table[:, :1] += lead.limit.convergence.combine(meshes, False)
            table[:, 1:] += lead.limit.convergence.combine(meshes, is_drawn)
            table[-1] += draw_shares()[: None if is_drawn else 1, None]
        if rng and "runs" in sources:
            for level, gain in self._list_levels(lead.path):
                table[:, 1:] += gain * level.draw_errors(sites, rng)
        return table

    def compute_variances(self, sites: Sites, sources: ErrorSources) -> Array:
        table = np.zeros((len(self), 2, len(sites)))
        if "runs" in sources:
            for level, gain in self._list_levels(self.lead.path):
                factors = (gain * level.ratios[:, None, None]) ** 2
                table += factors * level.proxy.compute_variances(sites, None)
        return table

    def hold_out(self, level: int) -> Array:
        fit = self._fit(self.lead.trace(level))
        process = fit.proxy.process
        errors = fit.weights.T * process.leave_out()[1] / process.variance
        # These errors are as much too small as the proxy's, whose kernel has seen the runs.
        proxy = fit.proxy.tested if self.lead.top.is_tested else fit.proxy
        errors *= compute_rms(proxy.held_out_errors) / (
            compute_rms(fit.proxy.held_out_errors) or 1.0
        )
        variances = np.outer(fit.ratios**2, proxy.validation.variances)
        return np.array([self.runs[level].outputs.T - errors, variances])
