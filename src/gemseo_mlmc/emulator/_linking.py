"""The fit of one scalar output at every level, each linked to the parent that suits it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from hashlib import sha256

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._level import MIN_RUNS, LevelPosterior, Parent
from gemseo_mlmc.emulator._likelihood import find_bounds
from gemseo_mlmc.emulator._link import Link, Response, compute_rms
from gemseo_mlmc.inputs._random import create_generator

_GOOD_LINK = 0.05
"""No other parent is tried if the held-out error is below this share of the deviation."""

_ORDER_ODDS = 2.0
"""The prior log-odds that a level's best parent is the level just below it, if that is learnt."""

_CONTRADICTION_ODDS = 8.0
"""The log-odds from which imported runs are taken to be those of another model."""

LevelPosteriors = Mapping[int, LevelPosterior]
"""Posteriors by level, from the cheapest."""


@dataclass(frozen=True)
class LevelRuns:
    """The runs of a level."""

    sites: Sites

    outputs: Array
    """A value or a row of values a run."""

    is_own: Array
    """False for the runs that were imported."""

    def __getitem__(self, rows: Array) -> LevelRuns:
        return LevelRuns(self.sites[rows], self.outputs[rows], self.is_own[rows])


class LevelFitter:
    """Fits levels, and keeps them for the next posterior of the same study.

    Args:
        stack: What may add other regressors to a level.
    """

    def __init__(
        self, stack: Callable[[LevelPosterior], LevelPosterior] = lambda level: level
    ) -> None:
        self._stack = stack
        self._fits: dict[bytes, LevelPosterior] = {}
        self._earlier: dict[bytes, LevelPosterior] = {}

    def age(self) -> None:
        """Forget the fits that no call has used since the last call of this method."""
        self._earlier = self._fits
        self._fits = {}

    def fit(self, runs: Mapping[int, LevelRuns]) -> LevelPosteriors:
        """Fit some levels, from the cheapest; imported runs that contradict one are left out."""
        levels: dict[int, LevelPosterior] = {}
        history = sha256()
        for level, own in runs.items():
            for array in (own.sites.values, own.outputs, own.is_own, np.array(level)):
                history.update(np.ascontiguousarray(array).tobytes())
            key = history.digest()
            fit = self._fits.get(key) or self._earlier.get(key)
            if fit is None:
                kept = own[own.is_own] if _are_contradictory(own, levels) else own
                fit = self._stack(_choose_parent(kept, levels))
            levels[level] = self._fits[key] = fit
        return levels


def _are_contradictory(runs: LevelRuns, cheaper: LevelPosteriors) -> bool:
    """Tell whether imported runs are better explained apart from the study's own."""
    parts = [np.flatnonzero(runs.is_own == flag)[:60] for flag in (True, False)]
    if min(map(len, parts)) < 2:
        return False
    joint = _choose_parent(runs[np.hstack(parts)], cheaper).misfit
    apart = sum(_choose_parent(runs[rows], cheaper).misfit for rows in parts)
    return joint > apart + _CONTRADICTION_ODDS


def _choose_parent(runs: LevelRuns, cheaper: LevelPosteriors) -> LevelPosterior:
    """Fit a level to the level below it, unless the next one or none is more likely."""
    candidates = [
        level
        for level, own in cheaper.items()
        if np.ptp(own.outputs) and 2 * len(own.outputs) >= len(runs.outputs)
    ]
    first, *others = [*candidates[::-1][:2], None]
    best = _fit_level(runs, cheaper, first)
    # A few equal runs do not outweigh a cheaper level that varies.
    is_telling = len(np.unique(runs.outputs)) > MIN_RUNS or len(runs.outputs) > 12
    spread = runs.outputs.std()
    is_good = compute_rms(best.held_out_errors) < _GOOD_LINK * spread
    if not others or not is_telling or (is_good and best.spread < spread / 2):
        return best
    other = min((_fit_level(runs, cheaper, k) for k in others), key=lambda x: x.misfit)
    below = cheaper[candidates[-1]]
    learnt = 1 - min(compute_rms(below.held_out_errors) / below.outputs.std(), 1)
    return other if other.misfit + _ORDER_ODDS * learnt < best.misfit else best


def _fit_level(
    runs: LevelRuns, cheaper: LevelPosteriors, parent: int | None
) -> LevelPosterior:
    bounds = find_bounds(runs.sites.features, runs.outputs)
    if parent is None:
        return LevelPosterior(runs.sites, runs.outputs, None, bounds)
    here = observe(cheaper, parent, runs.sites)
    if not np.isfinite(bounds).any():
        bounds = _inherit_bounds(cheaper[parent].bounds, here.values[0], runs.outputs)
    link = Link(
        cheaper[parent].runs, here, runs.outputs, bool(np.isfinite(bounds).any())
    )
    draws = observe(cheaper, parent, runs.sites, is_drawn=True)
    shares = cheaper[parent].process.kernel.relevance.log_shares[
        : runs.sites.features.shape[1]
    ]
    return LevelPosterior(
        runs.sites, runs.outputs, Parent(parent, link, shares, here, draws), bounds
    )


def _inherit_bounds(
    bounds: tuple[float, float], below: Array, outputs: Array
) -> tuple[float, float]:
    """Return the bounds of a parent that a level's runs do not refute."""
    ends = []
    for side, end in zip((-1, 1), bounds):
        is_within = (side * outputs <= side * end).all()
        is_reached = (outputs == end).any() or (below == end).sum() < 2
        ends.append(end if is_within and is_reached else side * np.inf)
    return ends[0], ends[1]


def observe(
    levels: LevelPosteriors, level: int, sites: Sites, is_drawn: bool = False
) -> Response:
    """Return a level's runs at some points; where it has none, its prediction or its draws."""
    own = levels[level]
    parent = observe(levels, own.parent.level, sites, is_drawn) if own.parent else None
    if is_drawn:
        guess = own.draw(sites, parent, create_generator("runs"))
    else:
        guess = own.predict(sites, parent)
    rows = own.sites.find(sites)
    runs = own.runs[:, rows]
    # A run that rests on a bound does not tell how far beyond it the level is.
    is_known = (rows >= 0) & (own.sides[rows] == 0)
    latent = np.where(is_known, runs.latent, guess.latent)
    step = None
    if runs.step is not None and guess.step is not None:
        step = np.where(is_known, runs.step, guess.step)
    # The noise of a run is its distance from the noiseless guess.
    noise = latent - (guess.latent - guess.noise)
    return Response(np.where(rows >= 0, runs.values, guess.values), latent, noise, step)
