"""The posterior of one output: its scores, its limit, and where its curve ends."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._components import MinorScores, find_components
from gemseo_mlmc.emulator._convergence import MAX_MESHES, Convergence
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._limit import (
    Limit,
    Meshes,
    compute_own_corrections,
    smooth_steps,
)
from gemseo_mlmc.emulator._link import compute_rms
from gemseo_mlmc.emulator._linking import LevelRuns
from gemseo_mlmc.emulator._regimes import ScalarFitter
from gemseo_mlmc.emulator._scalar import ScalarPosterior
from gemseo_mlmc.emulator._sloped import MIN_GRADIENTS
from gemseo_mlmc.estimation._groups import divide
from gemseo_mlmc.regressors._reduction import MAX_UNREDUCED

_N_LEADING = 5
"""The number of principal components that get hyperparameters of their own."""

MAX_DIFFERENTIATED = 128
"""The most components whose gradients are used, as each then has a posterior of its own."""

_NEGLIGIBLE_STEP = 1e-3
"""A step below this, in deviations of the output, may be the solver's tolerance."""

Columns = Mapping[int, Array]
"""Values at the runs of each level, the reference last."""

ScoreBlock = ScalarPosterior | MinorScores


def continue_curves(curves: Array) -> Array:
    """Return curves, each continued past its end in step with those that go on.

    This keeps them smooth in the inputs, as holding their last value would not.
    """
    if not np.isnan(curves).any():
        return curves
    steps = np.diff(curves, axis=1, prepend=0)
    is_known = ~np.isnan(steps)
    usual = divide(np.nansum(steps, axis=0), is_known.sum(0))
    return np.where(is_known, curves, np.where(is_known, steps, usual).cumsum(1))


def _encode(outputs: Columns) -> tuple[Columns, Array, Array]:
    """Return the scores of a wide output as ``(run, score)``, its loadings and its mean.

    What the principal components leave of the reference is one more score, taken for noise.
    The last score is zero, and is kept for the limit of meshes.
    """
    *_, (top, reference) = outputs.items()
    encoder, loadings = find_components(list(outputs.values()))
    mean = reference.mean(0)
    scores = {
        k: np.pad((y - mean) @ encoder, [(0, 0), (0, 2)]) for k, y in outputs.items()
    }
    rest = reference - mean - scores[top][:, :-2] @ loadings
    sizes = np.linalg.norm(rest * np.linalg.norm(encoder, axis=1), axis=1)
    scores[top][:, -2] = np.random.default_rng(0).choice([-1, 1], len(sizes)) * sizes
    noise = rest.std(0) / (compute_rms(sizes) or 1.0)
    return scores, np.vstack([loadings, noise, np.zeros_like(mean)]), mean


def fit_limits(
    scalars: Sequence[ScalarPosterior], meshes: Meshes, sites: Sites
) -> list[ScalarPosterior]:
    """Return the limits of some scalars, with one law of convergence pooled over points."""
    levels = list(meshes.sizes)[-MAX_MESHES:]
    tables = [scalar.tabulate_meshes(levels, sites) for scalar in scalars]
    steps = np.hstack([smooth_steps(table) for table in tables])
    convergence = Convergence([meshes.sizes[k] for k in levels], steps, meshes.order)
    limit = Limit(convergence, levels)
    return [scalar.extrapolate(limit) for scalar in scalars]


@dataclass(frozen=True, eq=False)
class OutputPosterior:
    """An output, as ``scores @ loadings + offsets`` with independent scores.

    A score is the component itself, or for a wide output a principal component.
    """

    columns: Array
    """Its components, among those of all the outputs."""

    scalars: Sequence[ScalarPosterior]
    minor: MinorScores | None
    loadings: Array
    offsets: Array

    end: ScalarPosterior | None
    """The number of components that a curve has, if it may end early."""

    is_reached: Array
    """Which components some run of the reference gets to."""

    fault: str = ""
    """How its meshes fail to converge, if they do."""

    may_diverge: Array | bool = False
    """Which components may have no limit."""

    @staticmethod
    def fit(
        columns: Array, runs: Mapping[int, LevelRuns], fitter: ScalarFitter
    ) -> OutputPosterior:
        """Fit some columns of the runs, which have NaN past the end of a curve."""

        def attach(values: Columns) -> dict[int, LevelRuns]:
            return {
                k: LevelRuns(runs[k].sites, y, runs[k].is_own)
                for k, y in values.items()
            }

        def select(own: LevelRuns, column: int) -> LevelRuns:
            slopes = None if own.slopes is None else own.slopes[:, column]
            return replace(own, outputs=own.outputs[:, column], slopes=slopes)

        size = len(columns)
        values = {level: own.outputs[:, columns] for level, own in runs.items()}
        lengths = {k: 1.0 * (~np.isnan(y)).sum(1) for k, y in values.items()}
        may_end = min(map(min, lengths.values())) < size
        end = fitter.fit_smooth(attach(lengths)) if may_end else None
        is_reached = np.arange(size) < list(lengths.values())[-1].max()
        few = columns[: size if size <= MAX_DIFFERENTIATED and not may_end else 0]
        parts = [{k: select(own, column) for k, own in runs.items()} for column in few]
        if parts and any(own.n_gradients >= MIN_GRADIENTS for own in parts[0].values()):
            scalars = list(map(fitter.fit, parts))
            return OutputPosterior(
                columns, scalars, None, np.eye(size), np.zeros(size), None, is_reached
            )
        scores: Columns = {level: continue_curves(y) for level, y in values.items()}
        if size > MAX_UNREDUCED:
            scores, loadings, offsets = _encode(scores)
            count = min(_N_LEADING, len(loadings) - 2)
        else:
            loadings = np.eye(size)
            offsets = np.zeros(size)
            count = size
        # The principal components of a curve would each need the same gate.
        fit = fitter.fit_smooth if size > MAX_UNREDUCED else fitter.fit
        scalars = [
            fit(attach({k: y[:, i] for k, y in scores.items()})) for i in range(count)
        ]
        minor = None
        if count < len(loadings):
            rest = attach({k: y[:, count:] for k, y in scores.items()})
            minor = MinorScores(scalars[0].smooth_parts[0], rest)
        return OutputPosterior(
            columns, scalars, minor, loadings, offsets, end, is_reached
        )

    @property
    def blocks(self) -> list[ScoreBlock]:
        """The posteriors of the scores, in order."""
        return [*self.scalars, self.minor] if self.minor else [*self.scalars]

    def _retarget(
        self, scalars: Sequence[ScalarPosterior], end: ScalarPosterior | None
    ) -> OutputPosterior:
        minor = self.minor and replace(self.minor, lead=scalars[0].smooth_parts[0])
        return replace(self, scalars=scalars, minor=minor, end=end)

    def test(self) -> OutputPosterior:
        """Return the posterior whose levels are tested."""
        return self._retarget([one.test() for one in self.scalars], self.end)

    def at_level(self, level: int) -> OutputPosterior:
        """Return the posterior whose target is a level."""
        end = self.end.at_level(level) if self.end else None
        return self._retarget([scalar.at_level(level) for scalar in self.scalars], end)

    def extrapolate(self, meshes: Meshes, sites: Sites) -> OutputPosterior:
        """Return the posterior of the limit; a wide output has one law for all its scores."""
        groups = [self.scalars] if self.minor else [[one] for one in self.scalars]
        scalars = [one for group in groups for one in fit_limits(group, meshes, sites)]
        end = self.end and fit_limits([self.end], meshes, sites)[0]
        return self._retarget(scalars, end)._review_components(meshes, sites)

    def _review_components(self, meshes: Meshes, sites: Sites) -> OutputPosterior:
        """Find how the components converge, and correct a wide output for their own orders."""
        levels = list(meshes.sizes)[-3:]
        tables = [
            np.vstack([b.predict(sites) for b in self.at_level(k).blocks]).T
            @ self.loadings
            for k in levels
        ]
        steps = np.diff(tables, axis=0)
        largest = np.abs(steps).max((0, 1))
        is_telling = largest > _NEGLIGIBLE_STEP * tables[-1].std(0)
        is_telling &= largest > 1e-9 * np.abs(self.offsets + tables[-1][0])
        laws = [scalar.limit.convergence for scalar in self.scalars if scalar.limit]
        faults = np.resize([law.fault for law in laws], len(is_telling))
        may_diverge = np.resize([law.may_diverge for law in laws], len(is_telling))
        loadings = self.loadings.copy()
        if self.minor and len(levels) > 2:
            sizes = [meshes.sizes[level] for level in levels]
            own, is_diverging = compute_own_corrections(sizes, steps)
            if not laws[0].fault:
                loadings[-1] = own - laws[0].factor * steps[1].mean(0)
            faults = np.where(is_diverging, "do not converge", faults)
            may_diverge |= is_diverging & (steps.prod(0).mean(0) > 0)
        fault = str(max(faults[is_telling], default=""))
        may_diverge &= is_telling
        return replace(self, loadings=loadings, fault=fault, may_diverge=may_diverge)

    @property
    def factors(self) -> Array:
        """The distance of each component to its limit, over its last step."""
        factors = [s.limit.convergence.factor if s.limit else 0.0 for s in self.scalars]
        return np.resize(factors, len(self.columns))
