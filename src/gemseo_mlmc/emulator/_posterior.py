"""The posterior of a whole hierarchy: every output, and where the reference fails."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._chain import Chain
from gemseo_mlmc.emulator._coordinates import Coordinates, Sites
from gemseo_mlmc.emulator._evidence import Evidence
from gemseo_mlmc.emulator._level import N_PAIRS
from gemseo_mlmc.emulator._limit import Convergence, Limit, Meshes
from gemseo_mlmc.emulator._linking import MIN_RUNS, LinkedLevels, Observations
from gemseo_mlmc.emulator._stacking import DEFAULT_SURROGATES, stack
from gemseo_mlmc.estimation._groups import compute_q2, divide
from gemseo_mlmc.functionals._curves import hold
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.inputs._laws import find_inside
from gemseo_mlmc.inputs._streams import create_generator
from gemseo_mlmc.regressors._reduction import Reduction

_MAX_RANK = 10
_BLOCK = 2048
"""Points are evaluated by blocks, which bounds the memory."""

Source = str | tuple[str, str]
"""``"runs"``, ``"mesh"``, or ``"inputs"`` with the name of a measured one."""


class Posterior:
    """What the runs of all the levels tell of the reference, or of the limit of its mesh.

    Each output component is a linear combination of independent scores. A score is the
    component itself, or for a wide output a principal component. What these leave of a
    wide output is one more score, which has no chain and is taken for noise.

    Args:
        coordinates: Those of the uncertain space.
        evidence: The runs; the reference needs a few.
        order: The levels, from the cheapest to the reference.
        sizes: The size of each output.
        surrogates: The names or settings of the regressors to stack.
        cache: The levels of the study's last posterior, which this one replaces.
        meshes: The meshes whose limit is the target.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        evidence: Evidence,
        order: Sequence[int],
        sizes: Mapping[str, int],
        surrogates: Sequence[Any] = DEFAULT_SURROGATES,
        cache: dict[bytes, Any] | None = None,
        meshes: Meshes | None = None,
    ) -> None:
        self.coordinates, self._evidence, self._top = coordinates, evidence, order[-1]
        gathered = {level: evidence.gather(level, coordinates.space) for level in order}
        self.runs = runs = {
            k: (r[0], hold(r[1]), r[2])
            for k, r in gathered.items()
            if r and len(r[0]) >= (1 if k == self._top else MIN_RUNS)
        }
        if self._top not in runs:
            msg = (
                "No run of the reference is near the uncertain space: check the units."
            )
            raise ValueError(msg)
        self.reference = runs[self._top][1]
        """The outputs of the reference's runs."""
        sites = {level: coordinates.locate(x) for level, (x, _, _) in runs.items()}
        cache = {} if cache is None else cache
        self.chains: list[Chain | None] = []
        self.mesh_sizes = {
            k: h for k, h in (meshes.sizes if meshes else {}).items() if k in runs
        }
        """The meshes that have runs, if there are enough for a limit."""
        if len(self.mesh_sizes) < 2:
            self.mesh_sizes, meshes = {}, None
        self.has_runs = True
        """Whether the error that the runs leave is in its draws."""
        self.laws: Sequence[str] | None = None
        """The measured inputs whose laws are drawn; by default, all."""
        self.ends: list[tuple[Array, Chain]] = []
        """For each curve that may end early: its components, and how many of them it has."""
        is_there = {k: ~np.isnan(r[1]) for k, r in gathered.items() if r and k in runs}
        self.is_reached: Any = is_there[self._top].any(0)
        """Which components some run of the reference gets to."""
        loadings, offsets = [], []
        is_discrete = all(m.is_discrete for m in coordinates.space.marginals)
        stacker = partial(stack, surrogates, coordinates.space)
        for columns in locate(sizes).values():
            if not all(mask[:, columns].all() for mask in is_there.values()):
                lengths = {
                    k: Observations(sites[k], 1.0 * mask[:, columns].sum(1), runs[k][2])
                    for k, mask in is_there.items()
                }
                self.ends.append((columns, Chain(LinkedLevels(lengths, cache))))
            outputs = {level: y[:, columns] for level, (_, y, _) in runs.items()}
            reduction = Reduction.fit(list(outputs.values())[::-1], _MAX_RANK)
            scores = {
                level: reduction.encode(y).T.copy() for level, y in outputs.items()
            }
            chains = []
            for i in range(len(scores[self._top])):
                own = {
                    k: Observations(sites[k], scores[k][i], runs[k][2]) for k in runs
                }
                chains.append(Chain(LinkedLevels(own, cache, stacker), is_discrete))
            # The scores of a wide output share one order.
            for group in [[c] for c in chains] if reduction.basis is None else [chains]:
                if meshes is not None:
                    self._extrapolate(group, meshes.order)
            self.chains += chains
            if reduction.basis is None:
                loadings.append(np.eye(len(columns)))
                offsets.append(np.zeros(len(columns)))
            else:
                rest = outputs[self._top] - reduction.decode(scores[self._top].T)
                self.chains.append(None)
                loadings.append(np.vstack([reduction.basis[1:], rest.std(0)]))
                offsets.append(reduction.basis[0] + rest.mean(0))
        self.loadings, self.offsets = block_diag(*loadings), np.concatenate(offsets)
        """The slope of each component in each score, one row a score; and its intercept."""
        used = [*self.list_chains(), *(chain for _, chain in self.ends)]
        for key in cache.keys() - {k for chain in used for k in chain.linked.keys}:
            del cache[key]

    def _extrapolate(self, chains: Sequence[Chain], order: float | None) -> None:
        """Aim some chains at the limit of the finest meshes."""
        levels = list(self.mesh_sizes)[-3:]
        tables = []
        for chain in chains:
            responses = chain.climb(chain.top.sites, path=chain.trace(*levels))
            tables.append(np.vstack([responses[k].latent for k in levels]))
        sizes = [self.mesh_sizes[level] for level in levels]
        convergence = Convergence(
            sizes, list(np.diff(np.hstack(tables), axis=0)), order
        )
        for seed, (chain, table) in enumerate(zip(chains, tables), len(self.chains)):
            limit = Limit(convergence, levels, table[-1], table[-1] - table[-2], seed)
            chain.aim(self._top, limit)

    def list_measured(self) -> list[Any]:
        """Return the measured inputs whose laws are drawn with the function."""
        measured = self.coordinates.space.measured
        return [m for m in measured if self.laws is None or m.name in self.laws]

    def list_sources(self) -> list[Source]:
        """Return the sources of the error of its draws."""
        inputs = [("inputs", one.name) for one in self.list_measured()]
        return ["runs", *["mesh"] * bool(self.mesh_sizes), *inputs]

    def isolate(self, source: Source) -> Posterior:
        """Return the posterior whose draws have one source of error alone."""
        part = self._copy(copy)
        part.laws = source[1:] if source[0] == "inputs" else ()
        part.mesh_sizes = self.mesh_sizes if source == "mesh" else {}
        for chain in part.list_chains():
            chain.sources = (source,)
        part.has_runs = source == "runs"
        return part

    def at_level(self, level: int) -> Posterior:
        """Return the posterior whose target is a level."""
        other = self._copy(lambda chain: chain.at_level(level))
        other.mesh_sizes = {}
        return other

    def _copy(self, convert: Callable[[Chain], Chain]) -> Posterior:
        other = copy(self)
        other.survival = self.survival
        other.chains = [chain and convert(chain) for chain in self.chains]
        return other

    def find_spikes(self) -> Array:
        """Return a mask of the components of which a run defies the posterior."""
        sizes = np.array([chain.spike if chain else 0.0 for chain in self.chains])
        return (sizes[:, None] * np.abs(self.loadings)).max(0) > 2 * self._deviations

    def compute_misfits(self) -> Array:
        """Return the held-out error of each component's first level, over its deviation."""
        errors = np.array([chain.misfit if chain else 0.0 for chain in self.chains])
        return divide(np.sqrt(errors**2 @ self.loadings**2), self._deviations)

    @property
    def _deviations(self) -> Array:
        """That of each component, at the level of the path that has the most runs."""
        level = max(self.list_chains()[0].path, key=lambda k: len(self.runs[k][1]))
        return self.runs[level][1].std(0)

    def list_chains(self) -> list[Chain]:
        """Return the chains of the scores that have one."""
        return [chain for chain in self.chains if chain is not None]

    def may_end(self, components: Array) -> bool:
        """Tell whether a curve may end before one of some components."""
        return any(np.isin(components, columns[1:]).any() for columns, _ in self.ends)

    def list_scores(self, components: Array) -> Array:
        """Return the scores that some components are made of."""
        scores = np.flatnonzero(self.loadings[:, components].any(1))
        return scores if len(scores) else np.zeros(1, dtype=int)

    @property
    def n_runs(self) -> int:
        """The number of runs of the reference that it rests on."""
        return min(len(chain.top.outputs) for chain in self.list_chains())

    def count_centres(self, components: Array) -> int:
        """Return the number of correlations that the prediction of one point takes."""
        chains = (self.chains[index] for index in self.list_scores(components))
        return sum(len(c.levels[k].outputs) + 50 for c in chains if c for k in c.path)

    @cached_property
    def survival(self) -> Chain | None:
        """The posterior of a margin that is positive where the reference succeeds, if it can fail.

        The margin of a run is its distance to the nearest that had the other outcome. Unlike
        a label, it goes on falling beyond the runs that have failed.
        """
        runs = {}
        for level, (inputs, _, _) in self.runs.items():
            failed = np.vstack([inputs[:0], *self._evidence.failed[level]])
            failed = failed[find_inside(self.coordinates.space, failed, 1.0)]
            if len(failed):
                sites = self.coordinates.locate(np.vstack([inputs, failed]))
                gaps = cdist(*np.split(sites.features, [len(inputs)]))
                margins = np.append(gaps.min(1), -gaps.min(0))
                rows = np.random.default_rng(0).permutation(len(margins))[:512]
                runs[level] = Observations(
                    sites[rows], margins[rows], np.ones(len(rows), bool)
                )
        return Chain(LinkedLevels(runs, {})) if self._top in runs else None

    def decode(self, scores: Any, components: Array) -> Array:
        """Return components along a first axis, given their scores along theirs."""
        loadings = self.loadings[np.ix_(self.list_scores(components), components)]
        values = np.tensordot(loadings.T, scores, 1)
        return values + self.offsets[components].reshape(-1, *[1] * (values.ndim - 1))

    def decode_products(self, products: Array, components: Array) -> Array:
        """Return variances as ``(component, draw)``, given the scores' covariance in each draw."""
        loadings = self.loadings[np.ix_(self.list_scores(components), components)]
        return ((products @ loadings) * loadings).sum(-2).T

    def predict(self, sites: Sites, components: Array | None = None) -> Array:
        """Return components of the reference, by default all, as ``(component, point)``."""
        components = np.arange(len(self.offsets)) if components is None else components
        scores = [
            np.hstack([chain.predict(part) for part in _split(sites)])
            if chain
            else np.zeros(len(sites))
            for chain in (self.chains[index] for index in self.list_scores(components))
        ]
        return self.decode(scores, components)

    def compute_deviations(
        self, sites: Sites, components: Array
    ) -> tuple[Array, Array]:
        """Return the deviation of that prediction's error, and that of the noise."""
        scores = self.list_scores(components)
        table = np.zeros((2, len(scores), len(sites)))
        for row, index in enumerate(scores):
            chain, table[1, row] = self.chains[index], 1
            if chain is not None:
                table[:, row] = np.hstack(
                    list(map(chain.compute_variances, _split(sites)))
                )
        errors, noise = np.sqrt(
            self.loadings[np.ix_(scores, components)].T ** 2 @ table
        )
        return errors, noise

    def hold_out(self, level: int) -> tuple[Array, Array]:
        """Return a level's runs, and their predictions by a posterior that lacks each."""
        size = min(len(chain.levels[level].outputs) for chain in self.list_chains())
        scores = [
            c.levels[level].held_out[:size] if c else np.zeros(size)
            for c in self.chains
        ]
        rows = self.list_chains()[0].linked.rows[level][:size]
        predictions = np.transpose(scores) @ self.loadings + self.offsets
        return self.runs[level][1][rows], predictions

    def compute_q2(self, level: int) -> Array:
        """Return the share of each component's variance that held-out runs find explained."""
        return compute_q2(*self.hold_out(level))


def _split(sites: Sites) -> list[Sites]:
    return [
        sites[start : start + _BLOCK] for start in range(0, max(len(sites), 1), _BLOCK)
    ]


class Draws:
    """The reference at some points: as predicted, then in each posterior draw.

    Args:
        posterior: The posterior.
        sites: The points.
        noise: What seeds the noise at these points; with none, there is the prediction alone.
    """

    def __init__(self, posterior: Posterior, sites: Sites, noise: str = "") -> None:
        self.posterior, self.sites, self._noise = posterior, sites, noise
        self._scores: dict[int, Array] = {}
        self._lengths: list[Array] = []
        self._n_rows = None if posterior.has_runs else 1

    def _evaluate(self, chain: Chain | None, index: int) -> Array:
        generator = (
            create_generator(f"noise/{index}/{self._noise}") if self._noise else None
        )
        if chain is not None:
            return np.hstack(
                [chain.evaluate(part, generator) for part in _split(self.sites)]
            )
        if generator is None:
            return np.zeros((1, len(self.sites)))
        # The mean of this noise is known only from the runs of the reference.
        means = create_generator(f"rest/{index}").standard_normal((N_PAIRS, 1))
        noise = generator.standard_normal((N_PAIRS, len(self.sites)))
        noise += means / self.posterior.n_runs**0.5
        noise *= self.posterior.has_runs
        return np.vstack([0 * noise[0], noise, -noise])

    def get_scores(self, components: Array) -> Array:
        """Return the scores that make some components, as ``(score, draw, point)``."""
        indices = self.posterior.list_scores(components).tolist()
        for index in set(indices) - self._scores.keys():
            self._scores[index] = self._evaluate(self.posterior.chains[index], index)
        return np.array([self._scores[index] for index in indices])

    def get_values(self, components: Array) -> Array:
        """Return some components, as ``(component, draw, point)``."""
        return self.posterior.decode(self.get_scores(components), components)

    def get_reach(self, components: Array) -> Array:
        """Return whether the curves get to some components, as ``(component, draw, point)``."""
        if not self._lengths:
            self._lengths = [
                self._evaluate(chain, -2 - index)[: self._n_rows]
                for index, (_, chain) in enumerate(self.posterior.ends)
            ]
        masks = np.ones((len(components), *self._lengths[0].shape), dtype=bool)
        for (columns, _), lengths in zip(self.posterior.ends, self._lengths):
            rows = np.isin(components, columns[1:])
            masks[rows] = lengths > (components[rows] - columns[0] + 0.5)[:, None, None]
        return masks

    @cached_property
    def successes(self) -> Array | None:
        """Where the reference succeeds in each draw, if a run has failed."""
        survival = self.posterior.survival
        if survival is None:
            return None
        margins = self._evaluate(survival, -1)
        return margins[: self._n_rows] > 0
