"""The posterior of one scalar through the levels, in Le Gratiet's recursive form."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._level import N_DRAWS, LevelPosterior
from gemseo_mlmc.emulator._likelihood import Rounding
from gemseo_mlmc.emulator._limit import Limit
from gemseo_mlmc.emulator._link import Response, compute_rms
from gemseo_mlmc.emulator._linking import LevelPosteriors

_SURPRISE = 2.5
"""In posterior deviations, the held-out error that a process cannot account for."""

Responses = Mapping[int, Response]

ErrorSource = str | tuple[str, str]
"""``"runs"``, ``"mesh"``, or ``"inputs"`` with the name of a measured input."""

ErrorSources = Collection[ErrorSource]


@dataclass(frozen=True)
class LevelEffect:
    """How the error of one level bears on the target, at some points."""

    parent: Response | None
    """The prediction of the level's parent."""

    gains: Array
    """The derivative of the target in the level's error."""

    variances: Array
    """The variance of the level's error."""

    noise: Array
    """The variance that the level's noise gives to the target."""


@dataclass(frozen=True, eq=False)
class ScalarPosterior:
    """The posterior of a *target*: one scalar output of a level, or its limit in the mesh."""

    levels: LevelPosteriors

    level: int
    """The level that is the target, or the finest mesh of the limit."""

    is_discrete: bool = False
    """Whether every input is discrete."""

    limit: Limit | None = None

    def __len__(self) -> int:
        return 1

    @property
    def top(self) -> LevelPosterior:
        """The posterior of :attr:`level`."""
        return self.levels[self.level]

    @cached_property
    def path(self) -> list[int]:
        """The levels that the target depends on, from the cheapest."""
        return self.trace(*(self.limit.levels if self.limit else [self.level]))

    def trace(self, *levels: int) -> list[int]:
        """Return some levels with all their ancestors, from the cheapest."""
        needed = set(levels)
        for level, own in reversed(list(self.levels.items())):
            if level in needed and own.parent:
                needed.add(own.parent.level)
        return [level for level in self.levels if level in needed]

    def at_level(self, level: int) -> ScalarPosterior:
        """Return the posterior whose target is a level."""
        return ScalarPosterior(self.levels, level, self.is_discrete)

    @cached_property
    def _rounding(self) -> Rounding | None:
        """What keeps draws to the values of a discrete output, unless the mesh moves them."""
        top = self.top
        if self.limit is not None:
            coarser = self.levels[self.limit.levels[-2]]
            if not np.isin(top.outputs, coarser.outputs).all():
                return None
        is_alone = len(self.path) == 1
        return Rounding(top.sites.features, top.outputs, self.is_discrete, is_alone)

    @property
    def spike(self) -> float:
        """The held-out error of a run that is an outlier among those of its level, or zero.

        A jump or a pole gives one. A stationary process is then too sure of itself.
        """
        sizes = [0.0]
        for level in (self.levels[k] for k in self.path):
            errors = np.abs(level.held_out_errors)
            if errors.max() > 6 * compute_rms(errors) and np.ptp(level.outputs):
                gap, variance = (v[errors.argmax()] for v in level.process.leave_out())
                if gap**2 > _SURPRISE**2 * variance:
                    sizes.append(errors.max())
        return max(sizes)

    def climb(
        self,
        sites: Sites,
        rng: np.random.Generator | None = None,
        path: list[int] | None = None,
        known: Responses | None = None,
    ) -> dict[int, Response]:
        """Return the prediction of each level, or its draws if there is a generator.

        Args:
            sites: The points.
            rng: The source of the simulator's noise.
            path: The levels; by default, :attr:`path`.
            known: The levels that are given, rather than predicted.
        """
        responses = dict(known or {})
        for level in path or self.path:
            if level not in responses:
                own = self.levels[level]
                parent = responses[own.parent.level] if own.parent else None
                if rng is None:
                    responses[level] = own.predict(sites, parent)
                else:
                    responses[level] = own.draw(sites, parent, rng)
        return responses

    def _read(self, responses: Responses, has_mesh_error: bool = False) -> Array:
        """Return the target, given the levels."""
        top = responses[self.level]
        if self.limit is None:
            return top.values
        # A bound that moves with the mesh is extrapolated, and any other is kept.
        free = [-np.inf, np.inf]
        bounds = np.array([self.levels[k].bounds for k in self.limit.levels])
        is_moving = np.isfinite(bounds[-2:]).all(0) & (bounds[-2] != bounds[-1])
        moving = np.where(is_moving, bounds, free)
        # Noise does not converge, and has no part in the steps.
        values = [
            (responses[k].latent - responses[k].noise).clip(*ends)
            for k, ends in zip(self.limit.levels, moving)
        ]
        correction = self.limit.convergence.combine(values, has_mesh_error)
        limit = top.latent.clip(*moving[-1]) + correction
        return limit.clip(*np.where(is_moving, free, bounds[-1]))

    def predict(self, sites: Sites) -> Array:
        """Return the prediction of the target, as ``(1, point)``."""
        values = self._read(self.climb(sites))
        rounding = self._rounding
        return rounding(values) if rounding and rounding.is_constant else values

    def evaluate(
        self, sites: Sites, sources: ErrorSources, rng: np.random.Generator | None
    ) -> Array:
        """Return the prediction, then the draws if there is a generator: ``(1, draw, point)``."""
        responses = self.climb(sites)
        values = self._read(responses)
        if rng is not None:
            if "runs" in sources:
                responses = self.climb(sites, rng)
            draws = self._read(responses, "mesh" in sources)
            values = np.vstack([values, np.broadcast_to(draws, (N_DRAWS, len(sites)))])
        return (self._rounding(values) if self._rounding else values)[None]

    def compute_variances(self, sites: Sites, sources: ErrorSources) -> Array:
        """Return the variances of the prediction's error and of the noise: ``(1, 2, point)``."""
        table = np.zeros((2, len(sites)))
        if "runs" in sources and np.ptp(self.levels[self.path[0]].outputs):
            for effect in self.linearize(sites).values():
                table += effect.gains**2 * effect.variances, effect.noise
        if "mesh" in sources and self.limit is not None:
            table[0] += self._read(self.climb(sites), True).var(0)
        return table[None]

    def weigh_levels(self, sites: Sites) -> dict[int, float]:
        """Return what each level adds to the variance of the target's error, over some points."""
        effects = self.linearize(sites).items()
        return {k: float(np.mean(one.gains**2 * one.variances)) for k, one in effects}

    def linearize(self, sites: Sites) -> dict[int, LevelEffect]:
        """Return the effect of each level of the path."""
        responses = self.climb(sites)
        effects = {}
        for position, level in enumerate(self.path):
            own = self.levels[level]
            parent = responses[own.parent.level] if own.parent else None
            variances, noise = own.compute_variances(sites, parent)
            # A secant over the error's own size sees past a kink or a bound.
            size = np.sqrt(variances) + 1e-6 * (own.outputs.std() or 1.0)
            shifts = np.array([size, -size, np.sqrt(noise), -np.sqrt(noise)])
            latent = responses[level].latent + shifts
            step = responses[level].step
            known = {k: responses[k] for k in self.path[:position]}
            known[level] = Response(
                latent.clip(*own.bounds),
                latent,
                shifts * [[0], [0], [1], [1]],
                None if step is None else step + shifts,
            )
            moved = self._read(self.climb(sites, known=known))
            moved = np.broadcast_to(moved, shifts.shape)
            by_error, by_noise = (moved[::2] - moved[1::2]) / 2
            effects[level] = LevelEffect(
                parent, by_error / size, variances, by_noise**2
            )
        return effects

    def hold_out(self, level: int) -> Array:
        """Return a level's held-out predictions and their variances, as ``(2, 1, run)``."""
        own = self.levels[level]
        return np.array([own.held_out, own.validation.variances])[:, None]
