"""The posterior of one output through the levels, in Le Gratiet's recursive form."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._level import N_DRAWS
from gemseo_mlmc.emulator._limit import Limit
from gemseo_mlmc.emulator._link import Response, compute_rms
from gemseo_mlmc.emulator._linking import LinkedLevels
from gemseo_mlmc.emulator._support import Rounding

_SURPRISE = 2.5
"""In posterior deviations, the held-out error that a process cannot account for."""

Responses = Mapping[int, Response]


class Chain:
    """One output of a level, or of the limit of meshes, through the levels that inform it.

    Args:
        linked: The levels; the last is the target.
        is_discrete: Whether every input is.
    """

    def __init__(self, linked: LinkedLevels, is_discrete: bool = False) -> None:
        self.linked, self.levels, self._is_discrete = linked, linked.levels, is_discrete
        self.sources: tuple[object, ...] = "runs", "mesh"
        """The sources of error that its draws hold."""
        self.aim(list(self.levels)[-1])

    def aim(self, level: int, limit: Limit | None = None) -> None:
        """Make a level the target, or else the limit beyond it."""
        self.level, self.top, self.limit = level, self.levels[level], limit
        self.path = self.trace(*(limit.levels if limit else [level]))
        """The levels that the target rests on, from the cheapest."""
        runs = self.linked.runs[level]
        self._round = Rounding(
            runs.sites.features, runs.outputs, self._is_discrete, len(self.path) == 1
        )
        # The limit keeps to the values of a discrete output only if the mesh does not move them.
        self._is_rounded = limit is None or bool(
            np.isin(runs.outputs, self.linked.runs[limit.levels[-2]].outputs).all()
        )

    def at_level(self, level: int) -> Chain:
        """Return the chain whose target is a level."""
        chain = copy(self)
        chain.aim(level)
        return chain

    def trace(self, *levels: int) -> list[int]:
        """Return some levels, and all that they follow."""
        needed = set(levels)
        for level, own in reversed(self.levels.items()):
            if level in needed and own.parent:
                needed.add(own.parent.level)
        return [level for level in self.levels if level in needed]

    @property
    def spike(self) -> float:
        """The held-out error of a run that defies a level which predicts the others, or zero.

        This is so at a jump or a pole. A process expects the same variations everywhere,
        and is then too sure of itself.
        """
        sizes = [0.0]
        for level in (self.levels[k] for k in self.path):
            errors = np.abs(level.held_out_errors)
            if errors.max() > 6 * compute_rms(errors) and np.ptp(level.outputs):
                gap, variance = (v[errors.argmax()] for v in level.process.leave_out())
                sizes.append(errors.max() * (gap**2 > _SURPRISE**2 * variance))
        return max(sizes)

    def climb(
        self,
        sites: Sites,
        generator: np.random.Generator | None = None,
        path: list[int] | None = None,
        known: Responses | None = None,
    ) -> dict[int, Response]:
        """Return the prediction of each level, or its draws if there is a generator.

        Args:
            sites: The points.
            generator: The source of the noise.
            path: The levels; by default, those that the target rests on.
            known: Those that are given, rather than predicted.
        """
        responses = dict(known or {})
        for level in path or self.path:
            if level not in responses:
                own = self.levels[level]
                below = responses[own.parent.level] if own.parent else None
                responses[level] = (
                    own.draw(sites, below, generator)
                    if generator
                    else own.predict(sites, below)
                )
        return responses

    def _read(self, responses: Responses, is_drawn: bool = False) -> Array:
        """Return the target, given the levels."""
        top = responses[self.level]
        if self.limit is None:
            return top.values
        meshes, free = self.limit.levels, [-np.inf, np.inf]
        # A bound that moves with the mesh is extrapolated, and any other is kept.
        bounds = np.array([self.levels[k].bounds for k in meshes])
        is_moving = np.isfinite(bounds[-2:]).all(0) & (bounds[-2] != bounds[-1])
        moving = np.where(is_moving, bounds, free)
        # Noise does not converge, and has no part in the step.
        values = [
            (responses[k].latent - responses[k].noise).clip(*ends)
            for k, ends in zip(meshes, moving)
        ]
        correction = self.limit.compute_correction(values, is_drawn)
        limit = top.latent.clip(*moving[-1]) + correction
        return limit.clip(*np.where(is_moving, free, bounds[-1]))

    def predict(self, sites: Sites) -> Array:
        """Return the target."""
        values = self._read(self.climb(sites))[0]
        return self._round(values) if self._round.is_constant else values

    def evaluate(self, sites: Sites, generator: np.random.Generator | None) -> Array:
        """Return the target as predicted, then in each draw if there is a generator."""
        responses = self.climb(sites)
        values = self._read(responses)
        if generator is not None:
            if "runs" in self.sources:
                responses = self.climb(sites, generator)
            draws = self._read(responses, "mesh" in self.sources)
            values = np.vstack([values, np.broadcast_to(draws, (N_DRAWS, len(sites)))])
        return self._round(values) if self._is_rounded else values

    def compute_variances(self, sites: Sites) -> Array:
        """Return the variance of the prediction's error, and that of the noise, as two rows."""
        table = np.zeros((2, len(sites)))
        if "runs" in self.sources and np.ptp(self.levels[self.path[0]].outputs):
            for level in self.linearize(sites).values():
                table += level.gains**2 * level.variances, level.noise
        if "mesh" in self.sources and self.limit is not None:
            table[0] += self._read(self.climb(sites), True).var(0)
        return table

    def linearize(self, sites: Sites) -> dict[int, Linearization]:
        """Return how the error of each level of the path bears on the target."""
        responses, found = self.climb(sites), {}
        for position, level in enumerate(self.path):
            own, response = self.levels[level], responses[level]
            below = responses[own.parent.level] if own.parent else None
            variances, noise = own.compute_variances(sites, below)
            # A secant over the error's own size sees past a kink or a bound.
            step = np.sqrt(variances) + 1e-6 * (own.outputs.std() or 1.0)
            shifts = np.array([step, -step, np.sqrt(noise), -np.sqrt(noise)])
            latent = response.latent + shifts
            steps = None if response.step is None else response.step + shifts
            known = {k: responses[k] for k in self.path[:position]}
            known[level] = Response(
                latent.clip(*own.bounds), latent, shifts * [[0], [0], [1], [1]], steps
            )
            moved = self._read(self.climb(sites, known=known))
            moved = np.broadcast_to(moved, shifts.shape)
            errors, jitter = (moved[::2] - moved[1::2]) / 2
            found[level] = Linearization(below, errors / step, variances, jitter**2)
        return found


@dataclass(frozen=True)
class Linearization:
    """One level of a chain, at some points."""

    below: Response | None
    """The prediction of the level that it follows."""

    gains: Array
    """The slope of the target in its error."""

    variances: Array
    """The variance of its error."""

    noise: Array
    """The variance that its noise gives to the target."""
