"""The emulator of a whole hierarchy: every output, and where the reference fails."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import compute_q2
from gemseo_mlmc.sampling._laws import find_inside
from gemseo_mlmc.sampling._streams import create_generator
from gemseo_mlmc.surrogates._chain_model import N_PAIRS, ChainModel, Observations
from gemseo_mlmc.surrogates._level_model import DEFAULT_SURROGATES, KRIGING, LevelPaths
from gemseo_mlmc.surrogates._reduction import Reduction
from gemseo_mlmc.surrogates._sites import Coordinates, Sites

Blocks = Sequence[tuple[Array, Array]]
MIN_RUNS = 3
_MAX_RUNS = 16384
_N_ANCHORS = 512


@dataclass(frozen=True)
class Evidence:
    """The runs of each level, at any points."""

    own: Sequence[Blocks]
    brought: Sequence[Blocks]

    failed: Sequence[Sequence[Array]]
    """The points at which runs failed."""

    is_sample: bool = False
    """Whether the many runs of a cheap level follow the law of the inputs."""

    @staticmethod
    def read(table: Any, n_levels: int, is_sample: bool) -> Evidence:
        """Return the runs of a table of runs."""
        levels = range(n_levels)
        own, brought = (
            [table.get_runs(k, flag) for k in levels] for flag in (False, True)
        )
        return Evidence(
            own, brought, [table.get_failed_inputs(k) for k in levels], is_sample
        )


def _gather(
    evidence: Evidence, level: int, coordinates: Coordinates
) -> tuple[Array, Array, Array] | None:
    """Return the distinct runs of a level that bear on the space, and which are its own."""
    blocks = [(x, y, True) for x, y in evidence.own[level]]
    for x, y in evidence.brought[level]:
        is_near = find_inside(coordinates.space, x, 1.0)
        blocks.append((x[is_near], y[is_near], False))
    if not blocks:
        return None
    share = (
        _MAX_RUNS // len(blocks) + 1
        if sum(len(b[0]) for b in blocks) > _MAX_RUNS
        else None
    )
    inputs = np.vstack([x[:share] for x, _, _ in blocks])
    outputs = np.vstack([y[:share] for _, y, _ in blocks])
    is_own = np.concatenate([np.full(len(x[:share]), flag) for x, _, flag in blocks])
    # A copy of a run would seem to predict it.
    rows = np.sort(
        np.unique(np.hstack([inputs, outputs[:, :8]]), axis=0, return_index=True)[1]
    )
    old = rows[~is_own[rows]]
    # A table may be sorted, and a Gaussian process takes the first rows.
    rows = np.append(rows[is_own[rows]], np.random.default_rng(0).permutation(old))
    return inputs[rows] + 0.0, outputs[rows], is_own[rows]


class Emulator:
    """Predicts the reference from the runs of all the levels, with its doubt.

    Args:
        coordinates: Those of the uncertain space.
        evidence: The runs; the reference needs a few.
        order: The levels, from the cheapest to the reference.
        surrogates: The names or settings of the regressors to blend.
        cache: The fits of the study's last emulator, which this one replaces.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        evidence: Evidence,
        order: Sequence[int],
        surrogates: Sequence[Any] = DEFAULT_SURROGATES,
        cache: dict[bytes, Any] | None = None,
    ) -> None:
        self.coordinates, self._evidence, self._order = coordinates, evidence, order
        gathered = {level: _gather(evidence, level, coordinates) for level in order}
        self.runs = runs = {
            k: r
            for k, r in gathered.items()
            if r and len(r[0]) >= (1 if k == order[-1] else MIN_RUNS)
        }
        if order[-1] not in runs:
            msg = (
                "No run of the reference is near the uncertain space: check the units."
            )
            raise ValueError(msg)
        self.reference = reference = runs[order[-1]][1]
        """The outputs of the reference's runs."""
        self.reduction = Reduction.fit(
            [reference, *(y for _, y, _ in list(runs.values())[:-1])], 10
        )
        sites = {level: coordinates.locate(x) for level, (x, _, _) in runs.items()}
        scores = {level: self.reduction.encode(y) for level, (_, y, _) in runs.items()}
        cache = {} if cache is None else cache
        self.chains = [
            ChainModel(
                {
                    k: Observations(sites[k], scores[k][:, i].copy(), runs[k][2])
                    for k in runs
                },
                surrogates,
                evidence.is_sample,
                cache,
            )
            for i in range(scores[order[-1]].shape[1])
        ]
        for name in cache.keys() - {
            name for chain in self.chains for name in chain.names
        }:
            del cache[name]
        self.rest = reference - self.reduction.decode(scores[order[-1]])
        """What the principal components of a wide output leave of the reference's runs."""
        self.n_runs = min(len(chain.top.outputs) for chain in self.chains)
        self.dof = max(min(chain.top.process.dof for chain in self.chains), 1)

    @cached_property
    def survival(self) -> ChainModel | None:
        """The emulator of the reference's success, as 1 against -1, if a run has failed."""
        runs = {}
        for level, (inputs, _, _) in self.runs.items():
            failed = np.vstack([inputs[:0], *self._evidence.failed[level]])
            failed = failed[find_inside(self.coordinates.space, failed, 1.0)]
            if len(failed):
                labels = np.append(np.ones(len(inputs)), -np.ones(len(failed)))
                rows = np.random.default_rng(0).permutation(len(labels))[:512]
                sites = self.coordinates.locate(np.vstack([inputs, failed])[rows])
                runs[level] = Observations(
                    sites, labels[rows], np.ones(len(rows), bool)
                )
        return (
            ChainModel(runs, [KRIGING], False, {}) if self._order[-1] in runs else None
        )

    @property
    def rejected(self) -> list[int]:
        """The levels whose brought runs contradict the study's own."""
        return sorted({level for chain in self.chains for level in chain.rejected})

    def _list_scores(self, components: Array) -> Iterable[int]:
        """Return the scores that some output components are made of."""
        return (
            components.tolist()
            if self.reduction.basis is None
            else range(len(self.chains))
        )

    def get_loadings(self, components: Array) -> Array:
        """Return the slope of output components in each score, one row a score."""
        basis = self.reduction.basis
        return (
            np.eye(len(self.chains))[:, components]
            if basis is None
            else basis[1:, components]
        )

    def decode(self, scores: Mapping[int, Array] | Array, components: Array) -> Array:
        """Return output components along a first axis, given the scores along theirs."""
        values, basis = (
            np.array([scores[i] for i in self._list_scores(components)]),
            self.reduction.basis,
        )
        if basis is None:
            return values
        offsets = basis[0, components] + self.rest[:, components].mean(0)
        return (values.T @ basis[1:, components] + offsets).T

    def decode_products(self, products: Array, components: Array) -> Array:
        """Return the variances of components, given covariances of the scores on two last axes."""
        if self.reduction.basis is None:
            return np.einsum("...kk->...k", products)[..., components]
        axes = self.reduction.basis[1:, components]
        return ((products @ axes) * axes).sum(-2)

    def decode_moments(self, means: Array, covariances: Array) -> tuple[Array, Array]:
        """Return the means and variances of all the outputs, one row for each of the scores'."""
        components = np.arange(self.reference.shape[1])
        variances = self.decode_products(covariances, components)
        # The prediction leaves the rest out and the paths count it thrice, as it is in doubt.
        variances[1:] += 3 * self.rest.var(0) * (len(means) == 1 + 2 * N_PAIRS)
        return self.decode(means.T, components).T, variances

    def predict(self, sites: Sites, components: Array | None = None) -> Array:
        """Return outputs of the reference, by default all, one row a point."""
        components = (
            np.arange(self.reference.shape[1]) if components is None else components
        )
        scores = {
            i: self.chains[i].predict(sites) for i in self._list_scores(components)
        }
        return self.decode(scores, components).T

    def predict_doubt(
        self, sites: Sites, components: Array
    ) -> tuple[Array, Array, Array]:
        """Return outputs, their doubt and their noise, as deviations; one row a point."""
        parts = {
            i: self.chains[i].predict_doubt(sites)
            for i in self._list_scores(components)
        }
        values = self.decode({i: part[0] for i, part in parts.items()}, components).T
        doubts, noises = (
            np.column_stack([part[k] for part in parts.values()]) for k in (1, 2)
        )
        if self.reduction.basis is not None:
            squares = self.reduction.basis[1:, components] ** 2
            doubts, noises = (
                doubts @ squares,
                noises @ squares + self.rest[:, components].var(0),
            )
        return values, np.sqrt(doubts), np.sqrt(noises)

    def snap(self, values: Array, components: Array) -> Array:
        """Keep components to the values that their runs take, where these repeat.

        An output may be a count, or be clipped; a Gaussian process would blur that.
        """
        snapped = []
        for row, runs in zip(values, self.reference[:, components].T):
            atoms, counts = np.unique(runs, return_counts=True)
            if (
                4 * len(atoms) <= len(runs)
                and (counts > 1).sum() > 1 >= (counts == 1).sum()
            ):
                row = atoms[np.searchsorted((atoms[1:] + atoms[:-1]) / 2, row)]
            elif len(atoms) > 1 and max(counts[0], counts[-1]) > 2:
                row = row.clip(
                    *np.where(counts[[0, -1]] > 2, atoms[[0, -1]], [-np.inf, np.inf])
                )
            snapped.append(row)
        return np.array(snapped)

    def hold_out(self, level: int) -> tuple[Array, Array]:
        """Return a level's runs, and their predictions by an emulator trained without each."""
        models = [chain.models[level] for chain in self.chains]
        size = min(len(model.outputs) for model in models)
        scores = np.column_stack([model.held_out[:size] for model in models])
        return self.runs[level][1][:size], self.reduction.decode(scores)

    def gauge_tail(self, component: int, threshold: float) -> float:
        """Return the doubt about the shape of a tail, as a shift of an output near a threshold.

        Paths are Gaussian where the emulator is in doubt, and a real tail need not be. The
        held-out errors nearest the threshold gauge that, unless many runs lie beyond it.
        """
        runs, guesses = (part[:, component] for part in self.held_out)
        near = np.argsort(np.abs(runs - threshold))[: max(len(runs) // 5, 3)]
        n_beyond = min((runs > threshold).sum(), (runs < threshold).sum())
        # The less that the emulator explains, the less that is known of the tail's length.
        lost = np.mean((runs - guesses) ** 2) / (runs.var() or 1.0)
        squares = (runs - guesses)[near] ** 2
        # Among many runs aimed at the limit, a few lone ones say little of the rest.
        square = np.median(squares) if n_beyond >= 8 else squares.mean()
        return float(
            np.sqrt(square / (1 + n_beyond)) * (1 + 5 * min(lost, 1) / (1 + n_beyond))
        )

    @cached_property
    def held_out(self) -> tuple[Array, Array]:
        """The runs of the reference, and their held-out predictions."""
        return self.hold_out(self._order[-1])

    def compute_q2(self, level: int) -> Array:
        """Return the share of each output's variance that held-out runs find explained."""
        return compute_q2(*self.hold_out(level))

    def get_outlook(self) -> dict[int, tuple[int, float, float]]:
        """Return, for each level in use: its runs, the variance that a run leaves, and a rate.

        The variance of the mean is the sum of the levels' over their runs, and falls as
        the runs to the minus their rate: the more a level has learnt, the faster it learns.
        """
        sites = self.coordinates.sample(256)
        totals: dict[int, list[Any]] = {}
        for chain in self.chains:
            values, weighed = chain.weigh(sites)
            stretch = chain.top.form.warp.differentiate(values)
            parts = {
                k: np.mean((gains * stretch) ** 2) * chain.models[k].spread + 1e-300
                for k, (_, gains) in weighed.items()
            }
            whole = sum(
                part / len(chain.models[k].own_errors) for k, part in parts.items()
            )
            for level, part in parts.items():
                model = chain.models[level]
                totals.setdefault(level, []).append(
                    [len(model.own_errors), part / whole, model.rate]
                )
        return {
            k: (
                int(rows[0][0]),
                sum(r[1] for r in rows),
                np.average([r[2] for r in rows], weights=[r[1] + 1e-300 for r in rows]),
            )
            for k, rows in totals.items()
        }

    def get_anchors(self) -> Sites:
        """Return points that cover the law of the inputs, a part of them in its tails."""
        unit = self.coordinates.get_points(_N_ANCHORS).unit
        return self.coordinates.from_normal(
            ndtri(unit) * np.resize([1.0, 1.0, 1.5], (len(unit), 1))
        )

    def draw(self, anchors: Sites | None = None) -> Paths:
        """Return functions that the runs allow, which hold best near some points."""
        anchors = self.get_anchors() if anchors is None else anchors[:_N_ANCHORS]
        generator = create_generator("paths")
        return Paths(
            self, anchors, [chain.draw(anchors, generator) for chain in self.chains]
        )


@dataclass(frozen=True)
class Paths:
    """The emulator's prediction, then other functions that would give the same runs."""

    emulator: Emulator
    anchors: Sites
    deviations: list[list[LevelPaths]]

    def follow(self, index: int, sites: Sites, name: str = "") -> Array:
        """Return one score at points, one row a function; the name seeds its noise."""
        generator = create_generator(f"noise/{index}/{name}")
        return self.emulator.chains[index].follow(
            self.deviations[index], sites, generator
        )

    def get_values(self, sites: Sites, components: Array) -> Array:
        """Return output components at points, as ``(component, path, point)``."""
        scores = {
            i: self.follow(i, sites) for i in self.emulator._list_scores(components)
        }
        return self.emulator.decode(scores, components)

    def survive(self, sites: Sites) -> Array | None:
        """Return where the reference succeeds, one row a function, if a run has failed."""
        model, generator = self.emulator.survival, create_generator("survival")
        if model is None:
            return None
        return model.follow(model.draw(self.anchors, generator), sites, generator) > 0
