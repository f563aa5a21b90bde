"""The posterior of one output: its scores, its limit, and where its curve ends."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import copy

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._chain import Chain
from gemseo_mlmc.emulator._components import N_LEADING, MinorScores, find_components
from gemseo_mlmc.emulator._convergence import MAX_MESHES, Convergence
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._limit import (
    Limit,
    Meshes,
    compute_own_corrections,
    smooth_steps,
)
from gemseo_mlmc.emulator._link import compute_rms
from gemseo_mlmc.estimation._groups import divide
from gemseo_mlmc.regressors._reduction import MAX_UNREDUCED

_NEGLIGIBLE = 1e-3
"""A correction below this, in deviations of the output, may be the solver's tolerance."""

Columns = Mapping[int, Array]
"""Values at the runs of each level, the reference last."""


def _continue(curves: Array) -> Array:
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
    """Return the scores of a wide output, one a row; then its slopes in them, and its mean.

    What the principal components leave of the reference is one more score, taken for noise.
    The last is kept for the limit of meshes.
    """
    *_, (top, reference) = outputs.items()
    (encoder, loadings), mean = (
        find_components(list(outputs.values())),
        reference.mean(0),
    )
    scores = {level: (y - mean) @ encoder for level, y in outputs.items()}
    rest = reference - mean - scores[top] @ loadings
    sizes = np.linalg.norm(rest * np.linalg.norm(encoder, axis=1), axis=1)
    noise = np.random.default_rng(0).choice([-1, 1], len(sizes)) * sizes
    scores = {
        level: np.vstack(
            [table.T, noise if level == top else 0 * table[:, 0], 0 * table[:, 0]]
        )
        for level, table in scores.items()
    }
    return (
        scores,
        np.vstack([loadings, rest.std(0) / (compute_rms(sizes) or 1.0), 0 * mean]),
        mean,
    )


def extrapolate(
    chains: Sequence[Chain], meshes: Meshes, sites: Sites, seed: int = 0
) -> None:
    """Aim some chains at the limit of the meshes, with one law that is pooled over points."""
    levels, tables = list(meshes.sizes)[-MAX_MESHES:], []
    for chain in chains:
        responses = chain.climb(sites, path=chain.trace(*levels))
        tables.append(np.vstack([responses[k].values for k in levels]))
    steps = np.hstack([smooth_steps(table) for table in tables])
    convergence = Convergence([meshes.sizes[k] for k in levels], steps, meshes.order)
    for index, (chain, table) in enumerate(zip(chains, tables), seed):
        chain.aim(levels[-1], Limit(convergence, levels, table, index))


class Output:
    """An output whose components are linear combinations of independent scores.

    A score is the component itself, or for a wide output a principal component.

    Args:
        columns: Its components, among those of all the outputs.
        sites: The points of each level's runs.
        values: The output there, with NaN past the end of a curve.
        fit: What gives the chain of a score.
    """

    def __init__(
        self,
        columns: Array,
        sites: Mapping[int, Sites],
        values: Columns,
        fit: Callable[[Columns], Chain],
    ) -> None:
        self.columns, size = columns, len(columns)
        lengths = {k: 1.0 * (~np.isnan(y)).sum(1) for k, y in values.items()}
        self.end = fit(lengths) if min(map(min, lengths.values())) < size else None
        """The number of components that a curve has, if it may end early."""
        self.is_reached = np.arange(size) < list(lengths.values())[-1].max()
        """Which components some run of the reference gets to."""
        self.runs = outputs = {level: _continue(y) for level, y in values.items()}
        self.minor, count = None, size
        if size > MAX_UNREDUCED:
            scores, self.loadings, self.offsets = _encode(outputs)
            count = min(N_LEADING, len(self.loadings) - 2)
            self.minor = MinorScores(sites, {k: v[count:] for k, v in scores.items()})
        else:
            scores = {level: y.T.copy() for level, y in outputs.items()}
            self.loadings, self.offsets = np.eye(size), np.zeros(size)
        self.chains = [fit({k: v[i] for k, v in scores.items()}) for i in range(count)]
        self.fault = ""
        """How its meshes fail to converge, if they do."""

    def extrapolate(self, meshes: Meshes, sites: Sites) -> None:
        """Aim it at the limit, as some points show it; a wide output has one law for all."""
        for group in [self.chains] if self.minor else [[c] for c in self.chains]:
            seed = self.columns[0] + self.chains.index(group[0])
            extrapolate(group, meshes, sites, seed)
        if self.end is not None:
            extrapolate([self.end], meshes, sites, self.columns[-1])
        levels, lead, tables = list(meshes.sizes)[-3:], self.chains[0], []
        for level in levels:
            scores = [chain.at_level(level).predict(sites) for chain in self.chains]
            if self.minor is not None:
                scores += list(
                    self.minor.evaluate(lead.at_level(level), sites, None)[:, 0]
                )
            tables.append(np.transpose(scores) @ self.loadings)
        steps = np.diff(tables, axis=0)
        largest = np.abs(steps).max((0, 1))
        is_telling = largest > _NEGLIGIBLE * tables[-1].std(0)
        is_telling &= largest > 1e-9 * np.abs(self.offsets + tables[-1][0])
        limits = [c.limit for c in self.chains if c.limit]
        faults = np.resize(
            [limit.convergence.fault for limit in limits], len(is_telling)
        )
        if self.minor is not None and len(levels) > 2:
            sizes = [meshes.sizes[level] for level in levels]
            own, is_diverging = compute_own_corrections(sizes, steps)
            factor = limits[0].convergence.factor
            self.loadings[-1] = (own - factor * steps[1].mean(0)) * (not faults[0])
            faults = np.where(is_diverging, "do not converge", faults)
        self.fault = str(max(faults[is_telling], default=""))

    @property
    def factors(self) -> Array:
        """The distance of each component to its limit, over its last step."""
        limits = [chain.limit for chain in self.chains]
        factors = [limit.convergence.factor if limit else 0.0 for limit in limits]
        return np.resize(factors, len(self.columns))

    def convert(self, convert: Callable[[Chain], Chain]) -> Output:
        """Return a copy with other chains."""
        other = copy(self)
        other.chains = list(map(convert, self.chains))
        other.end = self.end and convert(self.end)
        return other

    def list_chains(self) -> list[Chain]:
        """Return those of its scores, and that of its end."""
        return [*self.chains, *filter(None, [self.end])]

    def hold_out(self, level: int) -> Array:
        """Return the prediction of runs of a level by a posterior that lacks each.

        They are the first that it is fitted to.
        """
        scores = [chain.levels[level].held_out for chain in self.chains]
        size = min(map(len, scores))
        scores = [row[:size] for row in scores]
        if self.minor is not None:
            rows = self.chains[0].linked.rows[level][:size]
            scores += list(self.minor.hold_out(self.chains[0], level)[:, rows])
        return np.transpose(scores) @ self.loadings + self.offsets
