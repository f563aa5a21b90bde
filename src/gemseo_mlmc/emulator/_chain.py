"""The posterior of one output through the levels, in Le Gratiet's recursive form."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from hashlib import sha256
from typing import Any

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._level import LevelPosterior, Parent
from gemseo_mlmc.emulator._link import Link, Response, compute_rms
from gemseo_mlmc.emulator._support import Rounding, expect_beyond, find_bounds
from gemseo_mlmc.inputs._streams import create_generator

MIN_RUNS = 3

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


class Chain:
    """One output of the reference, through the cheaper levels that inform it.

    Args:
        runs: The runs of the levels that have some, from the cheapest to the reference.
        cache: The levels of earlier chains of the same study, by their data.
        stack: What may add other regressors to a level.
        is_discrete: Whether every input is.
    """

    def __init__(
        self,
        runs: Mapping[int, Observations],
        cache: dict[bytes, Any],
        stack: Callable[[LevelPosterior], LevelPosterior] = lambda level: level,
        is_discrete: bool = False,
    ) -> None:
        self.levels: dict[int, LevelPosterior] = {}
        self.rejected: list[int] = []
        """The levels whose imported runs contradict the study's own, and are left out."""
        self.keys: list[bytes] = []
        history = sha256()
        for level, own in runs.items():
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
        self.path = self._trace(level)
        """The levels that the reference rests on, and then the reference."""
        self.top = self.levels[level]
        self._round = Rounding(
            own.sites.features, own.outputs, is_discrete, len(self.path) == 1
        )

    @property
    def worst_error(self) -> float:
        """The largest held-out error of a level of the path."""
        return max(
            float(np.abs(self.levels[k].held_out_errors).max()) for k in self.path
        )

    @property
    def misfit(self) -> float:
        """The held-out error of the first level of the path, over its deviation."""
        first = self.levels[self.path[0]]
        return compute_rms(first.held_out_errors) / first.spread

    @property
    def has_spikes(self) -> bool:
        """Whether a few runs defy a level that predicts the others, as at a jump or a pole.

        A process expects the same variations everywhere, and is then too sure of itself.
        """
        for level in (self.levels[k] for k in self.path):
            errors, deviation = np.abs(level.held_out_errors), level.outputs.std()
            if errors.max() > max(2 * deviation, 6 * compute_rms(errors)) and deviation:
                return True
        return False

    def _trace(self, level: int) -> list[int]:
        parent = self.levels[level].parent
        return [level] if parent is None else [*self._trace(parent.level), level]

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
        """Return a level; where it is clipped, it takes its expected value before that."""
        sites, outputs = runs.sites, runs.outputs
        low, high = find_bounds(sites.features, outputs)
        if cheaper is not None:
            # The bounds of a cheaper level hold until a run shows otherwise.
            below, bounds = (
                self._observe(cheaper, sites).values[0],
                self.levels[cheaper].bounds,
            )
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

        def create(sites: Sites, outputs: Array) -> LevelPosterior:
            parent = None
            if cheaper is not None:
                level, here = self.levels[cheaper], self._observe(cheaper, sites)
                link = Link(
                    level.runs, here, outputs, bool(np.isfinite([low, high]).any())
                )
                surprise = min(np.abs(level.held_out_errors).max() / level.spread, 1.0)
                parent = Parent(
                    cheaper, link, surprise, here, self._observe(cheaper, sites, "runs")
                )
            return LevelPosterior(sites, outputs, parent, (low, high))

        sides = 1.0 * (outputs == high) - (outputs == low)
        if sides.any() and len(np.unique(outputs[sides == 0])) >= MIN_RUNS:
            first, clipped = create(sites[sides == 0], outputs[sides == 0]), sides != 0
            here = None if cheaper is None else self._observe(cheaper, sites[clipped])
            means = first.predict(sites[clipped], here).latent[0]
            variances = np.add(*first.compute_variances(sites[clipped], here))
            outputs = outputs.copy()
            outputs[clipped] = expect_beyond(
                means, variances, outputs[clipped], sides[clipped]
            )
        return create(sites, outputs)

    def _match(self, level: int, sites: Sites) -> Array:
        """Return the row of a level's run at each point, or -1."""
        rows = {bytes(x): i for i, x in enumerate(self.levels[level].sites.values)}
        return np.array([rows.get(bytes(x), -1) for x in sites.values], dtype=int)

    def _observe(self, level: int, sites: Sites, name: str = "") -> Response:
        """Return a level's runs at some points; where it has none, its prediction or draws."""
        own, rows = self.levels[level], self._match(level, sites)
        below = self._observe(own.parent.level, sites, name) if own.parent else None
        guess = (
            own.draw(sites, below, create_generator(name))
            if name
            else own.predict(sites, below)
        )
        parts = {
            field: np.where(rows >= 0, getattr(own.runs, field)[:, rows], values)
            for field, values in vars(guess).items()
            if values is not None
        }
        # The noise of a run is what the rest of the draw leaves of it.
        noise = parts["latent"] - (guess.latent - guess.noise)
        return replace(guess, **{**parts, "noise": noise})

    def predict(self, sites: Sites) -> Array:
        """Return the reference's output."""
        values = self.climb(sites)[-1].values[0]
        return self._round(values) if self._round.is_constant else values

    def climb(self, sites: Sites) -> list[Response]:
        """Return the prediction of each level of the path."""
        responses: list[Any] = [None]
        for level in self.path:
            responses.append(self.levels[level].predict(sites, responses[-1]))
        return responses[1:]

    def evaluate(self, sites: Sites, generator: np.random.Generator | None) -> Array:
        """Return the reference's output as predicted, then in each draw if there is a generator."""
        values, response = self.climb(sites)[-1].values, None
        if generator is not None:
            for level in self.path:
                response = self.levels[level].draw(sites, response, generator)
            assert response is not None
            values = np.vstack([values, response.values])
        return self._round(values)

    def linearize(self, sites: Sites) -> dict[int, Linearization]:
        """Return how the error of each level of the path bears on the reference."""
        responses, found = self.climb(sites), {}
        for position, level in enumerate(self.path):
            own, response = self.levels[level], responses[position]
            below = responses[position - 1] if position else None
            variances, noise = own.compute_variances(sites, below)
            # A secant over the error's own size sees past a kink or a bound.
            step = np.sqrt(variances) + 1e-6 * (own.outputs.std() or 1.0)
            shifts = np.array([step, -step, np.sqrt(noise), -np.sqrt(noise)])
            latent = response.latent + shifts
            steps = None if response.step is None else response.step + shifts
            moved = Response(
                latent.clip(*own.bounds), latent, shifts * [[0], [0], [1], [1]], steps
            )
            for upper in self.path[position + 1 :]:
                moved = self.levels[upper].predict(sites, moved)
            errors, jitter = (moved.values[::2] - moved.values[1::2]) / 2
            found[level] = Linearization(below, errors / step, variances, jitter**2)
        return found


@dataclass(frozen=True)
class Linearization:
    """One level of a chain, at some points."""

    below: Response | None
    """The prediction of the level that it follows."""

    gains: Array
    """The slope of the reference in its error."""

    variances: Array
    """The variance of its error."""

    noise: Array
    """The variance that its noise gives to the reference."""
