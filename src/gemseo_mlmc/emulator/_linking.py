"""The posteriors of one output at each level, each linked to the cheaper level that suits it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from hashlib import sha256
from typing import Any

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._level import MIN_RUNS, LevelPosterior, Parent
from gemseo_mlmc.emulator._link import Link, Response, compute_rms
from gemseo_mlmc.emulator._support import find_bounds
from gemseo_mlmc.inputs._streams import create_generator

_GOOD_LINK = 0.05
"""With a held-out error below this share of the deviation and a small step, a link stays."""

_TRUST = 2.0
"""The log-odds of the user's order of the levels, before any run."""

_SUSPICION = 8.0
"""The log-odds from which imported runs are taken to be those of another model."""


@dataclass(frozen=True)
class Observations:
    """One output of a level's runs."""

    sites: Sites
    outputs: Array

    is_own: Array
    """False for the runs that were imported."""

    def __getitem__(self, rows: Array) -> Observations:
        return Observations(self.sites[rows], self.outputs[rows], self.is_own[rows])


class LinkedLevels:
    """The levels of one output, fitted from the cheapest to the reference.

    Args:
        runs: The runs of the levels that have some, in that order.
        cache: The levels of earlier posteriors of the same study, by their data.
        stack: What may add other regressors to a level.
    """

    def __init__(
        self,
        runs: Mapping[int, Observations],
        cache: dict[bytes, Any],
        stack: Callable[[LevelPosterior], LevelPosterior] = lambda level: level,
    ) -> None:
        self.runs = runs
        self.levels: dict[int, LevelPosterior] = {}
        self.rejected: list[int] = []
        """The levels whose imported runs contradict the study's own, and are left out."""
        self.rows: dict[int, Array] = {}
        """The runs that each level is fitted to, but for those that are rejected."""
        self.keys: list[bytes] = []
        history = sha256()
        for level, own in runs.items():
            self.rows[level] = self._select(level)
            own = own[self.rows[level]]
            for array in (own.sites.values, own.outputs, own.is_own, np.array(level)):
                history.update(np.ascontiguousarray(array).tobytes())
            self.keys.append(key := history.digest())
            if key not in cache:
                is_rejected = self._are_at_odds(own)
                cache[key] = (
                    stack(self._choose(own[own.is_own] if is_rejected else own)),
                    is_rejected,
                )
            self.levels[level] = cache[key][0]
            self.rejected += [level] * cache[key][1]

    def _select(self, level: int) -> Array:
        """Return the rows that a level is fitted to.

        MLMC runs a middle level with the one below at some points, and with the one above
        at others. At these, the error of the prediction below would pass for its step.
        """
        order, sites = list(self.runs), self.runs[level].sites
        position, rows = order.index(level), np.arange(len(sites))
        if not 0 < position < len(order) - 1:
            return rows
        below, above = (
            match(self.runs[order[position + side]].sites, sites) >= 0
            for side in (-1, 1)
        )
        is_paired = below.sum() >= 2 * MIN_RUNS and not (below & above).any()
        return rows[~above] if is_paired else rows

    def _are_at_odds(self, runs: Observations) -> bool:
        """Tell whether imported runs are better explained apart from the study's own."""
        parts = [np.flatnonzero(runs.is_own == flag)[:60] for flag in (True, False)]
        if min(map(len, parts)) < 2:
            return False
        joint, *apart = (
            self._choose(runs[rows]).misfit for rows in (np.hstack(parts), *parts)
        )
        return joint > sum(apart) + _SUSPICION

    def _choose(self, runs: Observations) -> LevelPosterior:
        """Return a level that follows the one before it, or a likelier one, or none."""
        cheaper = [
            k
            for k, level in self.levels.items()
            if np.ptp(level.outputs) and 2 * len(level.outputs) >= len(runs.outputs)
        ]
        first, *others = [*cheaper[::-1][:2], None]
        best = self._fit(runs, first)
        error = compute_rms(best.held_out_errors)
        # A few equal runs do not outweigh a cheaper level that varies.
        is_telling = len(np.unique(runs.outputs)) > MIN_RUNS or len(runs.outputs) > 12
        spread = runs.outputs.std()
        is_good = error < _GOOD_LINK * spread and best.spread < spread / 2
        if not others or not is_telling or is_good:
            return best
        other = min((self._fit(runs, k) for k in others), key=lambda one: one.misfit)
        return other if other.misfit + _TRUST < best.misfit else best

    def _fit(self, runs: Observations, cheaper: int | None) -> LevelPosterior:
        """Return a level that follows a cheaper one, or none."""
        sites, outputs, parent = runs.sites, runs.outputs, None
        low, high = find_bounds(sites.features, outputs)
        if cheaper is not None:
            level, here = self.levels[cheaper], self._observe(cheaper, sites)
            # The bounds of a cheaper level hold until a run shows otherwise.
            below, bounds = here.values[0], level.bounds
            holds = [
                (side * outputs <= side * end).all()
                and ((outputs == end).any() or (below == end).sum() < 2)
                for side, end in zip((-1, 1), bounds)
            ]
            low, high = (
                np.where(holds, bounds, (low, high))
                if not np.isfinite([low, high]).any()
                else (low, high)
            )
            is_latent = bool(np.isfinite([low, high]).any())
            parent = Parent(
                cheaper,
                Link(level.runs, here, outputs, is_latent),
                min(np.abs(level.held_out_errors).max() / level.spread, 1.0),
                here,
                self._observe(cheaper, sites, "runs"),
            )
        return LevelPosterior(sites, outputs, parent, (low, high))

    def _observe(self, level: int, sites: Sites, name: str = "") -> Response:
        """Return a level's runs at some points; where it has none, its prediction or draws."""
        own, runs = self.levels[level], self.runs[level]
        rows = match(own.sites, sites)
        below = self._observe(own.parent.level, sites, name) if own.parent else None
        guess = (
            own.draw(sites, below, create_generator(name))
            if name
            else own.predict(sites, below)
        )
        # A run that rests on a bound does not tell how far beyond it the level is.
        is_known = (rows >= 0) & (own.sides[rows] == 0)
        parts = {
            field: np.where(is_known, getattr(own.runs, field)[:, rows], values)
            for field, values in vars(guess).items()
            if values is not None
        }
        others = match(runs.sites, sites)
        is_other = (rows < 0) & (others >= 0) & (level not in self.rejected)
        is_other &= (own.bounds[0] < runs.outputs[others]) & (
            runs.outputs[others] < own.bounds[1]
        )
        shifts = np.where(is_other, runs.outputs[others] - guess.latent, 0)
        parts["latent"] = parts["latent"] + shifts
        values = np.where(rows >= 0, own.outputs[rows], guess.values)
        parts["values"] = np.where(is_other, runs.outputs[others], values)
        # The noise of a run is what the rest of the draw leaves of it.
        noise = parts["latent"] - shifts - (guess.latent - guess.noise)
        return replace(guess, **{**parts, "noise": noise})


def match(runs: Sites, sites: Sites) -> Array:
    """Return the row of a run at each point, or -1."""
    rows = {bytes(x): i for i, x in enumerate(runs.values)}
    return np.array([rows.get(bytes(x), -1) for x in sites.values], dtype=int)
