"""The emulator of one output through the levels, each informed by a cheaper one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from hashlib import sha256
from typing import Any

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.surrogates._cokriging import Cokriging, Parent
from gemseo_mlmc.surrogates._kriging import fit_kernel
from gemseo_mlmc.surrogates._level_model import MAX_KRIGED, LevelModel, LevelPaths
from gemseo_mlmc.surrogates._reach import Reach
from gemseo_mlmc.surrogates._sites import Sites

N_PAIRS = 16
"""Paths come in opposite pairs, so that their average has little noise."""

_SIZES = np.linspace(-1.6, 1.6, N_PAIRS)
_MAX_RANK = 128
_ACCURATE = 0.2
_SUSPICION = 8.0
"""The log-odds from which brought runs are taken to differ from the study's own."""


@dataclass(frozen=True)
class Observations:
    """One output of a level's runs."""

    sites: Sites
    outputs: Array
    is_own: Array
    """False for the runs that were brought, and that the others must vouch for."""

    def __getitem__(self, rows: Array) -> Observations:
        return Observations(self.sites[rows], self.outputs[rows], self.is_own[rows])


def _are_at_odds(runs: Observations, parents: Mapping[int, Parent]) -> bool:
    """Tell whether brought runs are better explained as those of another model."""
    own, n_own = runs.is_own[:MAX_KRIGED], int(runs.is_own.sum())
    if own.all() or not own.any():
        return False
    rows = np.concatenate([np.flatnonzero(own)[:60], np.flatnonzero(~own)[:90]])
    features, outputs, own = runs.sites.features[rows], runs.outputs[rows], own[rows]

    def fit(part: Array | slice) -> Cokriging:
        kept = {k: parent[rows][part] for k, parent in parents.items()}
        return Cokriging(features[part], outputs[part], kept)

    def miss(fitted: Cokriging, y: Array, part: Array | slice) -> float:
        warp = fitted.form.warp
        guesses = warp.invert(warp(y) - fitted.process.leave_out()[0])
        return float(np.sqrt(np.mean((y - guesses)[part] ** 2)))

    joint = fit(slice(None))
    inputs, trends, target = joint.get_data(joint.form)
    plain = fit_kernel(joint.kernel, inputs, trends, target)[1]
    # Another unit or another level shows as another trend.
    split = np.column_stack(
        [trends, trends * own[:, None]] if n_own > 3 else [trends, own]
    )
    starts = joint.kernel, joint.kernel.guess(False, inputs.shape[1])
    if (
        plain - min(fit_kernel(k, inputs, split, target)[1] for k in starts)
        > _SUSPICION
    ):
        return True
    floor = 1e-3 * outputs[own].std()
    return (
        n_own > 3
        and miss(joint, outputs, own)
        > 3 * miss(fit(own), outputs[own], slice(None)) + floor
    )


def _list_signs(model: LevelModel, scores: Array, below: Array | None) -> Array:
    """Return a level's scores and its step: where they are unusual, so is the next step."""
    steps = [] if below is None else [scores - model.slope * below]
    return np.column_stack([scores, *steps])


class ChainModel:
    """One output of the reference, through the cheaper levels that inform it.

    Args:
        runs: The runs of the levels that have some, from the cheapest to the reference.
        surrogates: The names or settings of the regressors to blend.
        is_sample: Whether the study's own runs follow the law of the inputs.
        cache: The fits of earlier emulators of the same study, by their data.
    """

    def __init__(
        self,
        runs: Mapping[int, Observations],
        surrogates: Sequence[Any],
        is_sample: bool,
        cache: dict[bytes, Any],
    ) -> None:
        self.models: dict[int, LevelModel] = {}
        self.rejected: list[int] = []
        """The levels whose brought runs contradict the study's own, and are left out."""
        self._is_sample = {
            k: is_sample and bool(r.is_own[MAX_KRIGED:].all()) for k, r in runs.items()
        }
        self.names: list[bytes] = []
        history = sha256()
        for level, own in runs.items():
            for array in (own.sites.values, own.outputs, own.is_own, np.array(level)):
                history.update(np.ascontiguousarray(array).tobytes())
            self.names.append(name := history.digest())
            if name not in cache:
                if is_rejected := _are_at_odds(own, self._list_parents(own.sites)):
                    own = own[np.flatnonzero(own.is_own)]
                parents = self._list_parents(own.sites)
                model = LevelModel(
                    own.sites, own.outputs, parents, surrogates, own.is_own, is_sample
                )
                cache[name] = model, is_rejected
            self.models[level] = cache[name][0]
            self.rejected += [level] * bool(cache[name][1])
        self.chain = self._trace(level)
        """The levels that the reference's emulator rests on, and then the reference."""
        self.top = self.models[level]
        self._reaches: dict[int, Reach] = {}

    def _trace(self, level: int) -> list[int]:
        parent = self.models[level].parent
        return [level] if parent is None else [*self._trace(parent), level]

    def _list_parents(self, sites: Sites) -> dict[int, Parent]:
        parents = {}
        for level, model in self.models.items():
            known = dict(zip(map(bytes, model.sites.values), model.outputs))
            values = np.array([known.get(bytes(row), np.nan) for row in sites.values])
            rows = np.flatnonzero(np.isnan(values))
            # A level that was dropped after the first points would only add its doubt.
            is_outrun = len(known) <= len(sites) - len(rows) < len(rows)
            if np.ptp(model.outputs) and not is_outrun:
                if len(rows):
                    values[rows] = self.predict(sites[rows], level)
                error = max(self.models[k].error for k in self._trace(level))
                parents[level] = Parent(
                    values,
                    model.outputs,
                    model.form.warp.sign,
                    error < _ACCURATE,
                    max(self.models[k].jump for k in self._trace(level)),
                    self.predict(sites, level) if model.is_noisy else None,
                )
        return parents

    def _get_shift(self, level: int) -> float:
        return self.models[level].get_shift() * self._is_sample[level]

    def climb(
        self, sites: Sites, top: int | None = None
    ) -> list[tuple[LevelModel, Any, Array]]:
        """Return each level's model, with the cheaper level's scores and its own outputs."""
        steps: list[tuple[LevelModel, Any, Array]] = []
        for level in self.chain if top is None else self._trace(top):
            model = self.models[level]
            below = model.score_parent(steps[-1][2] if steps else None)
            scores = model.predict(sites, below) + self._get_shift(level)
            steps.append((model, below, model.form.warp.invert(scores)))
        return steps

    def predict(self, sites: Sites, level: int | None = None) -> Array:
        """Return the output of a level, by default the reference."""
        if level is None and self.top.is_constant:
            return np.full(len(sites), self.top.outputs[0])
        return self.climb(sites, level)[-1][2]

    def weigh(self, sites: Sites) -> tuple[Array, dict[int, tuple[Any, Array]]]:
        """Return the reference's output, and by level the cheaper scores and the gains.

        A gain is the slope of the reference's scores in those of a level.
        """
        steps, gain, weighed = self.climb(sites), np.ones(len(sites)), {}
        for position in reversed(range(len(steps))):
            model, below, _ = steps[position]
            weighed[self.chain[position]] = below, gain
            if position:
                lower, _, values = steps[position - 1]
                stretch = lower.form.warp.differentiate(values)
                stretch /= np.maximum(
                    model.form.parent_warp.differentiate(values), 1e-300
                )
                gain = gain * model.differentiate(sites, below) * stretch
        return steps[-1][2], weighed

    def predict_doubt(self, sites: Sites) -> tuple[Array, Array, Array]:
        """Return the reference's output, and the variances of its doubt and of its noise."""
        values, weighed = self.weigh(sites)
        stretch = self.top.form.warp.differentiate(values) ** 2 * (
            not self.top.is_constant
        )
        doubt, noise = np.zeros((2, len(sites)))
        for level, (below, gains) in weighed.items():
            doubt += gains**2 * self.models[level].predict_variance(sites, below)
            noise += gains**2 * self.models[level].noise
        return values, stretch * doubt, stretch * noise

    def draw(self, anchors: Sites, generator: np.random.Generator) -> list[LevelPaths]:
        """Return the deviations of each level of the chain, which hold near some points."""
        paths = []
        for level, (model, below, _) in zip(self.chain, self.climb(anchors)):
            normals = generator.standard_normal((_MAX_RANK + 3, N_PAIRS))
            # A few paths then give the doubt about a linear statistic more exactly.
            normals /= np.sqrt((normals**2).mean(1, keepdims=True))
            paths.append(model.draw(anchors, below, normals, self._is_sample[level]))
        return paths

    def _get_reach(self, level: int) -> Reach:
        """Return how far the runs of a level go, in the inputs and in the cheaper level."""
        if level not in self._reaches:
            model = self.models[level]
            sites, signs = model.sites[:MAX_KRIGED], np.empty((0, 0))
            if model.parent is not None:
                lower, below, values = self.climb(sites, model.parent)[-1]
                signs = _list_signs(lower, lower.form.warp(values), below)
            self._reaches[level] = Reach(sites.features, signs)
        return self._reaches[level]

    def follow(
        self, paths: Sequence[LevelPaths], sites: Sites, generator: np.random.Generator
    ) -> Array:
        """Return the output at points: as predicted, then along each path."""
        if self.top.is_constant:
            return np.full((1 + 2 * N_PAIRS, len(sites)), self.top.outputs[0])
        values: Any = None
        signs = np.empty((0, 0))
        for level, own in zip(self.chain, paths):
            model = self.models[level]
            lower = model.score_parent(values)
            below = None if lower is None else lower[0]
            scores, deviations = model.follow(own, sites, below)
            noise = np.sqrt(model.noise + own.deviations.rest)
            deviations += noise * generator.standard_normal(
                deviations.shape, np.float32
            )
            scores = scores + self._get_shift(level)
            if self._is_sample[level]:
                deviations *= self._get_reach(level).stretch(sites.features, signs)
            signs = _list_signs(model, scores, below)
            # The size of the deviations is known only as well as the runs tell it.
            sizes = np.exp(_SIZES[:, None] * min(1.8 / len(model.outputs) ** 0.5, 0.4))
            table = np.vstack(
                [np.zeros(len(sites)), deviations * sizes, -deviations / sizes]
            )
            if lower is not None:
                table += model.differentiate(sites, lower[0]) * (lower - below)
            values = model.form.warp.invert(scores + model.form.warp.temper(table))
        return values
