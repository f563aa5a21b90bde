"""The posterior of a whole hierarchy: every output, and where the reference fails."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._chain import MIN_RUNS, Chain, Observations
from gemseo_mlmc.emulator._coordinates import Coordinates, Sites
from gemseo_mlmc.emulator._evidence import Evidence
from gemseo_mlmc.emulator._level import N_PAIRS
from gemseo_mlmc.emulator._stacking import DEFAULT_SURROGATES, stack
from gemseo_mlmc.estimation._groups import compute_q2
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.inputs._laws import find_inside
from gemseo_mlmc.inputs._streams import create_generator
from gemseo_mlmc.regressors._reduction import Reduction

_MAX_RANK = 10
_BLOCK = 2048
"""Points are evaluated by blocks, which bounds the memory."""


class Posterior:
    """What the runs of all the levels tell of the reference.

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
    """

    def __init__(
        self,
        coordinates: Coordinates,
        evidence: Evidence,
        order: Sequence[int],
        sizes: Mapping[str, int],
        surrogates: Sequence[Any] = DEFAULT_SURROGATES,
        cache: dict[bytes, Any] | None = None,
    ) -> None:
        self.coordinates, self._evidence, self._top = coordinates, evidence, order[-1]
        gathered = {level: evidence.gather(level, coordinates.space) for level in order}
        self.runs = runs = {
            k: r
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
        loadings, offsets = [], []
        is_discrete = all(m.is_discrete for m in coordinates.space.marginals)
        stacker = partial(stack, surrogates, coordinates.space)
        for columns in locate(sizes).values():
            outputs = {level: y[:, columns] for level, (_, y, _) in runs.items()}
            reduction = Reduction.fit(list(outputs.values())[::-1], _MAX_RANK)
            scores = {
                level: reduction.encode(y).T.copy() for level, y in outputs.items()
            }
            self.chains += [
                Chain(
                    {k: Observations(sites[k], scores[k][i], runs[k][2]) for k in runs},
                    cache,
                    stacker,
                    is_discrete,
                )
                for i in range(len(scores[self._top]))
            ]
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
        for key in cache.keys() - {
            k for chain in self.list_chains() for k in chain.keys
        }:
            del cache[key]

    def list_chains(self) -> list[Chain]:
        """Return the chains of the scores that have one."""
        return [chain for chain in self.chains if chain is not None]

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
        return Chain(runs, {}) if self._top in runs else None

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
            chain, table[1, row] = self.chains[index], self.chains[index] is None
            if chain is not None and np.ptp(chain.levels[chain.path[0]].outputs):
                table[:, row] = np.hstack(
                    [
                        sum(
                            np.array([level.gains**2 * level.variances, level.noise])
                            for level in chain.linearize(part).values()
                        )
                        for part in _split(sites)
                    ]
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
        return self.runs[level][1][:size], np.transpose(
            scores
        ) @ self.loadings + self.offsets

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

    @cached_property
    def successes(self) -> Array | None:
        """Where the reference succeeds in each draw, if a run has failed."""
        survival = self.posterior.survival
        return self._evaluate(survival, -1) > 0 if survival else None
