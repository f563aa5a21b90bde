"""The fit of one scalar output at every level, each linked to the parent that suits it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from hashlib import sha256

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._level import MIN_RUNS, LevelPosterior, Parent
from gemseo_mlmc.emulator._likelihood import find_bounds
from gemseo_mlmc.emulator._link import Link, Response, compute_rms
from gemseo_mlmc.emulator._sloped import MIN_GRADIENTS, Ancestry, SlopedLevel
from gemseo_mlmc.inputs._random import create_generator

_GOOD_LINK = 0.05
"""No other parent is tried if the held-out error is below this share of the deviation."""

_ORDER_ODDS = 2.0
"""The prior log-odds that a level's best parent is the level just below it, if that is learnt."""

_CONTRADICTION_ODDS = 8.0
"""The log-odds from which imported runs are taken to be those of another model."""

_STEP = 1e-2
"""The step of central differences on a prediction, whose round-off forbids a smaller one."""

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

    slopes: Array | None = None
    """The gradient of each value in the features, on a last axis; NaN for a run that has none."""

    def __getitem__(self, rows: Array) -> LevelRuns:
        slopes = None if self.slopes is None else self.slopes[rows]
        return LevelRuns(
            self.sites[rows], self.outputs[rows], self.is_own[rows], slopes
        )

    @property
    def n_gradients(self) -> int:
        """The number of runs that have a gradient."""
        if self.slopes is None:
            return 0
        return int((~np.isnan(self.slopes)).reshape(len(self.sites), -1).any(1).sum())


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

    def fit(
        self, runs: Mapping[int, LevelRuns], pooled: Sites | None = None
    ) -> LevelPosteriors:
        """Fit some levels, from the cheapest; imported runs that contradict one are left out.

        Args:
            runs: The runs.
            pooled: Points that follow the law of the inputs, if gradients are to be used.
        """
        levels: dict[int, LevelPosterior] = {}
        history = sha256()
        for level, own in runs.items():
            for array in (own.sites.values, own.outputs, own.is_own, np.array(level)):
                history.update(np.ascontiguousarray(array).tobytes())
            is_sloped = pooled is not None and own.n_gradients >= MIN_GRADIENTS
            history.update(np.asarray(own.slopes if is_sloped else 0).tobytes())
            key = history.digest()
            fit = self._fits.get(key) or self._earlier.get(key)
            if fit is None and pooled is not None and is_sloped:
                fit = _fit_slopes(own, levels, pooled)
            if fit is None:
                kept = own[own.is_own] if _are_contradictory(own, levels) else own
                fit = self._stack(_choose_parent(kept, levels))
            levels[level] = self._fits[key] = fit
        return levels


def _fit_slopes(
    runs: LevelRuns, cheaper: LevelPosteriors, pooled: Sites
) -> SlopedLevel | None:
    """Fit a level to its gradients, unless its values contradict them."""
    assert runs.slopes is not None
    fit = partial(SlopedLevel, runs.sites, runs.outputs, runs.slopes, pooled)
    candidates = _list_parents(runs, cheaper)
    if not candidates:
        best = fit()
    else:
        level = candidates[-1]
        slopes = _observe_slopes(cheaper, level, runs.sites)
        step = slopes
        if below := cheaper[level].parent:
            step = slopes - _observe_slopes(cheaper, below.level, runs.sites)
        ancestry = Ancestry(
            cheaper[level], np.array([slopes, step]), observe(cheaper, level, pooled)
        )
        best = fit(_describe_parent(runs, cheaper, level)[0], ancestry)
    return None if best.is_contradicted else best


def _observe_slopes(levels: LevelPosteriors, level: int, sites: Sites) -> Array:
    """Return a level's gradients at some points; where it has none, those of its prediction."""
    own = levels[level]
    slopes: Array = np.full(sites.features.shape, np.nan)
    if isinstance(own, SlopedLevel):
        rows = own.sites.find(sites)
        slopes[rows >= 0] = own.slopes[rows[rows >= 0]]
    steps = _STEP * np.eye(slopes.shape[1])
    for row in np.flatnonzero(np.isnan(slopes[:, 0])):
        copies = sites[np.full(2 * len(steps), row)]
        moved = replace(copies, features=copies.features + np.vstack([steps, -steps]))
        ahead, behind = np.split(_predict(levels, level, moved).latent[0], 2)
        slopes[row] = (ahead - behind) / (2 * _STEP)
    return slopes


def _predict(levels: LevelPosteriors, level: int, sites: Sites) -> Response:
    own = levels[level]
    parent = _predict(levels, own.parent.level, sites) if own.parent else None
    return own.predict(sites, parent)


def _list_parents(runs: LevelRuns, cheaper: LevelPosteriors) -> list[int]:
    """Return the cheaper levels that vary, and have enough runs to teach a level."""
    return [
        level
        for level, own in cheaper.items()
        if np.ptp(own.outputs) and 2 * len(own.outputs) >= len(runs.outputs)
    ]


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
    candidates = _list_parents(runs, cheaper)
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
    if parent is None:
        bounds = find_bounds(runs.sites.features, runs.outputs)
        return LevelPosterior(runs.sites, runs.outputs, None, bounds)
    return LevelPosterior(
        runs.sites, runs.outputs, *_describe_parent(runs, cheaper, parent)
    )


def _describe_parent(
    runs: LevelRuns, cheaper: LevelPosteriors, parent: int
) -> tuple[Parent, tuple[float, float]]:
    """Return a cheaper level at the runs of another, and the bounds of that other."""
    below = cheaper[parent]
    here = observe(cheaper, parent, runs.sites)
    bounds = find_bounds(runs.sites.features, runs.outputs)
    if not np.isfinite(bounds).any():
        bounds = _inherit_bounds(below.bounds, here.values[0], runs.outputs)
    link = Link(below.runs, here, runs.outputs, bool(np.isfinite(bounds).any()))
    draws = observe(cheaper, parent, runs.sites, is_drawn=True)
    return Parent(parent, link, below.log_shares, here, draws), bounds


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
