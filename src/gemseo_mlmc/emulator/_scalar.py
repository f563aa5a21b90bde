"""The posterior of one scalar through the levels."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._effect import Effect, ErrorSources
from gemseo_mlmc.emulator._gate import Gate
from gemseo_mlmc.emulator._level import N_DRAWS, LevelPosterior
from gemseo_mlmc.emulator._likelihood import Rounding
from gemseo_mlmc.emulator._limit import Limit
from gemseo_mlmc.emulator._link import Response
from gemseo_mlmc.emulator._linking import LevelPosteriors, LevelRuns
from gemseo_mlmc.emulator._sloped import SlopedLevel
from gemseo_mlmc.inputs._random import create_generator

Responses = Mapping[int, Response]


@dataclass(frozen=True, eq=False)
class ScalarPosterior(ABC):
    """The posterior of a *target*: one scalar output of a level, or its limit in the mesh."""

    runs: Mapping[int, LevelRuns]
    """The runs that it is fitted to, from the cheapest level."""

    level: int
    """The level that is the target, or the finest mesh of the limit."""

    limit: Limit | None = field(default=None, kw_only=True)

    contradicted: Collection[int] = field(default=(), kw_only=True)
    """The levels whose gradients are left out, as their values contradict them."""

    def __len__(self) -> int:
        return 1

    @property
    @abstractmethod
    def path(self) -> list[int]:
        """The levels that the target depends on, from the cheapest."""

    @property
    @abstractmethod
    def smooth_parts(self) -> list[SmoothPosterior]:
        """The posteriors of its regimes."""

    @property
    def sloped_levels(self) -> set[int]:
        """The levels that are fitted to their gradients."""
        levels = (pair for part in self.smooth_parts for pair in part.levels.items())
        return {level for level, own in levels if isinstance(own, SlopedLevel)}

    @property
    @abstractmethod
    def gates(self) -> list[Gate]:
        """The gates between these."""

    @abstractmethod
    def at_level(self, level: int) -> ScalarPosterior:
        """Return the posterior whose target is a level."""

    @abstractmethod
    def test(self) -> ScalarPosterior:
        """Return the posterior that is as wide as its held-out runs show that it must be."""

    @abstractmethod
    def tabulate_meshes(self, levels: Sequence[int], sites: Sites) -> Array:
        """Return values, as ``(mesh, point)``, whose steps show how some meshes converge."""

    @abstractmethod
    def extrapolate(self, limit: Limit) -> ScalarPosterior:
        """Return the posterior whose target is a limit."""

    @abstractmethod
    def predict(self, sites: Sites) -> Array:
        """Return the prediction of the target, as ``(1, point)``."""

    @abstractmethod
    def evaluate(
        self, sites: Sites, sources: ErrorSources, rng: np.random.Generator | None
    ) -> Array:
        """Return the prediction, then the draws if there is a generator: ``(1, draw, point)``."""

    @abstractmethod
    def compute_variances(self, sites: Sites, sources: ErrorSources) -> Array:
        """Return the variances of the prediction's error and of the noise: ``(1, 2, point)``."""

    @abstractmethod
    def linearize(self, sites: Sites) -> list[Effect]:
        """Return the errors that the target's is made of."""

    @abstractmethod
    def hold_out(self, level: int) -> Array:
        """Return a level's held-out predictions and their variances, as ``(2, 1, run)``."""


def _draw_errors(level: LevelPosterior, sites: Sites, parent: Response | None) -> Array:
    draws = level.draw(sites, parent, create_generator("shares"))
    return np.subtract(*np.split(draws.latent - draws.noise, 2)) / 2


def _covary_errors(
    level: LevelPosterior, sites: Sites, parent: Response | None, rows: slice
) -> tuple[Array, Array]:
    return level.compute_covariance(sites[rows], parent and parent[:, rows])


@dataclass(frozen=True, eq=False)
class SmoothPosterior(ScalarPosterior):
    """One Gaussian process a level, each linked to a cheaper one in Le Gratiet's recursive form."""

    levels: LevelPosteriors

    is_discrete: bool = False
    """Whether every input is discrete."""

    @property
    def smooth_parts(self) -> list[SmoothPosterior]:
        return [self]

    @property
    def gates(self) -> list[Gate]:
        return []

    @property
    def top(self) -> LevelPosterior:
        """The posterior of :attr:`level`."""
        return self.levels[self.level]

    @cached_property
    def path(self) -> list[int]:
        return self.trace(*(self.limit.levels if self.limit else [self.level]))

    def trace(self, *levels: int) -> list[int]:
        """Return some levels with all their ancestors, from the cheapest."""
        needed = set(levels)
        for level, own in reversed(list(self.levels.items())):
            if level in needed and own.parent:
                needed.add(own.parent.level)
        return [level for level in self.levels if level in needed]

    def at_level(self, level: int) -> SmoothPosterior:
        return replace(self, level=level, limit=None)

    def test(self) -> SmoothPosterior:
        return replace(self, levels={k: one.tested for k, one in self.levels.items()})

    def tabulate_meshes(self, levels: Sequence[int], sites: Sites) -> Array:
        responses = self.climb(sites, path=self.trace(*levels))
        return np.vstack([responses[k].values for k in levels])

    def extrapolate(self, limit: Limit) -> SmoothPosterior:
        return replace(self, level=limit.levels[-1], limit=limit)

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
        values = self._read(self.climb(sites))
        rounding = self._rounding
        return rounding(values) if rounding and rounding.is_constant else values

    def evaluate(
        self, sites: Sites, sources: ErrorSources, rng: np.random.Generator | None
    ) -> Array:
        responses = self.climb(sites)
        values = self._read(responses)
        if rng is not None:
            if "runs" in sources:
                responses = self.climb(sites, rng)
            draws = self._read(responses, "mesh" in sources)
            values = np.vstack([values, np.broadcast_to(draws, (N_DRAWS, len(sites)))])
        return (self._rounding(values) if self._rounding else values)[None]

    def compute_variances(self, sites: Sites, sources: ErrorSources) -> Array:
        table = np.zeros((2, len(sites)))
        if "runs" in sources and np.ptp(self.levels[self.path[0]].outputs):
            for effect in self.linearize(sites):
                table += effect.gains**2 * effect.variances, effect.noise
        if "mesh" in sources and self.limit is not None:
            table[0] += self._read(self.climb(sites), True).var(0)
        return table[None]

    def linearize(self, sites: Sites) -> list[Effect]:
        responses = self.climb(sites)
        effects = []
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
            effect = Effect(
                level,
                by_error / size,
                variances,
                by_noise**2,
                own.rate,
                partial(_draw_errors, own, sites, parent),
                partial(_covary_errors, own, sites, parent),
                own.validation,
            )
            effects.append(effect)
        return effects

    def hold_out(self, level: int) -> Array:
        own = self.levels[level]
        return np.array([own.held_out, own.validation.variances])[:, None]
