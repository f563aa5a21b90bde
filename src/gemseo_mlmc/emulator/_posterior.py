"""The posterior of a whole hierarchy: every output, and where the reference fails."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import cached_property, partial
from itertools import zip_longest
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._aliasing import UnseenLabels, find_aliases
from gemseo_mlmc.emulator._chain import Chain
from gemseo_mlmc.emulator._components import MinorScores
from gemseo_mlmc.emulator._coordinates import Coordinates, Sites
from gemseo_mlmc.emulator._evidence import Evidence
from gemseo_mlmc.emulator._level import MIN_RUNS
from gemseo_mlmc.emulator._limit import Meshes
from gemseo_mlmc.emulator._linking import LinkedLevels, Observations
from gemseo_mlmc.emulator._output import Columns, Output
from gemseo_mlmc.emulator._stacking import DEFAULT_SURROGATES, stack
from gemseo_mlmc.estimation._groups import compute_q2
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.inputs._laws import find_inside
from gemseo_mlmc.inputs._streams import create_generator, draw_net

_N_POOLED = 256
"""The number of free points at which the meshes are compared."""

_BLOCK = 2048
"""Points are evaluated by blocks, which bounds the memory."""

Source = str | tuple[str, str]
"""``"runs"``, ``"mesh"``, or ``"inputs"`` with the name of a measured one."""


class Posterior:
    """What the runs of all the levels tell of the reference, or of the limit of its mesh.

    Each output component is a linear combination of independent scores, which are numbered
    through all the outputs.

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
        runs = {
            k: r
            for k, r in gathered.items()
            if r and len(r[0]) >= (1 if k == self._top else MIN_RUNS)
        }
        if self._top not in runs:
            msg = (
                "No run of the reference is near the uncertain space: check the units."
            )
            raise ValueError(msg)
        meshes = meshes and meshes.restrict(runs)
        self.mesh_sizes = meshes.sizes if meshes else {}
        """The meshes that have runs, if there are enough for a limit."""
        self.has_runs = True
        """Whether the error that the runs leave is in its draws."""
        self.laws: Sequence[str] | None = None
        """The measured inputs whose laws are drawn; by default, all."""
        sites = {level: coordinates.locate(x) for level, (x, _, _) in runs.items()}
        fits = {} if cache is None else cache
        is_discrete = all(m.is_discrete for m in coordinates.space.marginals)
        stacker = partial(stack, surrogates, coordinates.space)

        def fit(values: Columns) -> Chain:
            own = {k: Observations(sites[k], values[k], runs[k][2]) for k in runs}
            return Chain(LinkedLevels(own, fits, stacker), is_discrete)

        self.outputs = [
            Output(c, sites, {k: y[:, c] for k, (_, y, _) in runs.items()}, fit)
            for c in locate(sizes).values()
        ]
        if meshes is not None:
            # Runs are drawn to the edges of the space, where meshes are the least regular.
            space, generator = coordinates.space, create_generator("meshes")
            unit = draw_net(_N_POOLED, space.dimension, generator)
            pooled = coordinates.locate(space.from_unit(unit).values)
            for output in self.outputs:
                output.extrapolate(meshes, pooled)
        self.runs = {
            k: (x, np.hstack([output.runs[k] for output in self.outputs]), is_own)
            for k, (x, _, is_own) in runs.items()
        }
        self.reference = self.runs[self._top][1]
        """The outputs of the reference's runs, with the curves that end early continued."""
        inputs = np.vstack([r[0] for r in runs.values()])
        self.aliases = find_aliases(coordinates, inputs)
        """The terms that a regular design of runs hides, if it does."""
        labels = coordinates.space.list_missing_labels(inputs)
        unseen = UnseenLabels(labels) if labels else None
        self.hidden = [terms for terms in (self.aliases, unseen) if terms]
        """All the terms that no run shows."""
        self.loadings = block_diag(*(output.loadings for output in self.outputs))
        """The slope of each component in each score, one row a score."""
        self.offsets = np.concatenate([output.offsets for output in self.outputs])
        self.is_reached = np.concatenate([output.is_reached for output in self.outputs])
        used = (chain for output in self.outputs for chain in output.list_chains())
        for key in fits.keys() - {k for chain in used for k in chain.linked.keys}:
            del fits[key]

    @property
    def chains(self) -> list[Chain | None]:
        """The chain of each score, but for the minor ones of wide outputs."""
        return [
            chain
            for output in self.outputs
            for chain, _ in zip_longest(output.chains, output.loadings)
        ]

    def gather(
        self,
        indices: Array,
        sites: Sites,
        read_chain: Callable[[Chain, Sites, int], Array],
        read_minor: Callable[[MinorScores, Chain, Sites, int], Array],
    ) -> Array:
        """Return what some scores give at points, with the scores first and the points last.

        Args:
            indices: The scores, in order.
            sites: The points.
            read_chain: What reads a score that has a chain, given a seed.
            read_minor: What reads all the minor scores of an output.
        """
        blocks = []
        for block, part in enumerate(_split(sites)):
            rows, start = [], 0
            for output in self.outputs:
                own = indices[
                    (start <= indices) & (indices < start + len(output.loadings))
                ]
                seed, count = block * len(self.loadings) + start, len(output.chains)
                own, start = own - start, start + len(output.loadings)
                rows += [
                    read_chain(output.chains[i], part, seed + i)
                    for i in own[own < count]
                ]
                if output.minor and (own >= count).any():
                    table = read_minor(
                        output.minor, output.chains[0], part, seed + count
                    )
                    rows += [table[i - count] for i in own[own >= count]]
            blocks.append(np.array(rows))
        return np.concatenate(blocks, -1) if len(blocks) > 1 else blocks[0]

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
        for chain in (c for output in part.outputs for c in output.list_chains()):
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
        other.outputs = [output.convert(convert) for output in self.outputs]
        return other

    def find_spikes(self) -> Array:
        """Return a mask of the components of which a run defies the posterior."""
        sizes = np.array([chain.spike if chain else 0.0 for chain in self.chains])
        deviations = self.runs[self.list_chains()[0].path[0]][1].std(0)
        deviations = np.maximum(deviations, self.reference.std(0))
        return (sizes[:, None] * np.abs(self.loadings)).max(0) > 2 * deviations

    def compute_misfits(self) -> Array:
        """Return the held-out error of each component's first level, over its deviation."""
        return np.sqrt(1 - self.compute_q2(self.list_chains()[0].path[0]))

    def list_chains(self) -> list[Chain]:
        """Return the chains of the scores that have one."""
        return [chain for chain in self.chains if chain is not None]

    def may_end(self, components: Array) -> bool:
        """Tell whether a curve may end before one of some components."""
        return any(
            o.end and np.isin(components, o.columns[1:]).any() for o in self.outputs
        )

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
        chains = map(self.chains.__getitem__, self.list_scores(components))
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
        scores = self.gather(
            self.list_scores(components),
            sites,
            lambda chain, part, _: chain.predict(part),
            lambda minor, lead, part, _: minor.evaluate(lead, part, None)[:, 0],
        )
        return self.decode(scores, components)

    def compute_deviations(
        self, sites: Sites, components: Array
    ) -> tuple[Array, Array]:
        """Return the deviation of that prediction's error, and that of the noise."""
        scores = self.list_scores(components)
        table = self.gather(
            scores,
            sites,
            lambda chain, part, _: chain.compute_variances(part),
            lambda minor, lead, part, _: minor.compute_variances(lead, part),
        )
        squares = self.loadings[np.ix_(scores, components)].T ** 2
        errors, noise = np.sqrt(squares @ table.swapaxes(0, 1))
        return errors, noise

    def hold_out(self, level: int) -> tuple[Array, Array]:
        """Return a level's runs, and their predictions by a posterior that lacks each."""
        tables = [output.hold_out(level) for output in self.outputs]
        rows = self.list_chains()[0].linked.rows[level][: min(map(len, tables))]
        return self.runs[level][1][rows], np.hstack([t[: len(rows)] for t in tables])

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
        self._scores: dict[bytes, Array] = {}

    def _seed(self, seed: object) -> np.random.Generator | None:
        return create_generator(f"noise/{seed}/{self._noise}") if self._noise else None

    def _evaluate(self, chain: Chain, name: str) -> Array:
        """Return a chain that is no score."""
        generator = self._seed(name)
        return np.hstack(
            [chain.evaluate(part, generator) for part in _split(self.sites)]
        )

    def _evaluate_score(self, chain: Chain, sites: Sites, seed: int) -> Array:
        posterior, values = self.posterior, chain.evaluate(sites, self._seed(seed))
        if posterior.hidden and posterior.has_runs and self._noise:
            turn = seed % len(posterior.loadings)
            terms = sum(one.draw(sites, turn) for one in posterior.hidden)
            values = values + chain.top.outputs.std() * terms
            return values.clip(*chain.top.bounds)
        return values

    def get_scores(self, components: Array) -> Array:
        """Return the scores that make some components, as ``(score, draw, point)``."""
        indices = self.posterior.list_scores(components)
        if (key := indices.tobytes()) not in self._scores:
            self._scores[key] = self.posterior.gather(
                indices,
                self.sites,
                self._evaluate_score,
                lambda minor, lead, part, seed: minor.evaluate(
                    lead, part, self._seed(seed)
                ),
            )
        return self._scores[key]

    def get_values(self, components: Array) -> Array:
        """Return some components, as ``(component, draw, point)``."""
        return self.posterior.decode(self.get_scores(components), components)

    def get_reach(self, components: Array) -> Array:
        """Return whether the curves get to some components, as ``(component, draw, point)``."""
        shape = len(components), *self._lengths[0][1].shape
        masks = np.ones(shape, dtype=bool)
        for columns, lengths in self._lengths:
            rows = np.isin(components, columns[1:])
            masks[rows] = lengths > (components[rows] - columns[0] + 0.5)[:, None, None]
        return masks

    @cached_property
    def _lengths(self) -> list[tuple[Array, Array]]:
        """For each curve that may end early: its components, and how many of them it has."""
        return [
            (output.columns, self._evaluate(output.end, f"end/{index}"))
            for index, output in enumerate(self.posterior.outputs)
            if output.end
        ]

    @cached_property
    def successes(self) -> Array | None:
        """Where the reference succeeds in each draw, if a run has failed."""
        survival = self.posterior.survival
        if survival is None:
            return None
        return (
            self._evaluate(survival, "-1")[: None if self.posterior.has_runs else 1] > 0
        )
