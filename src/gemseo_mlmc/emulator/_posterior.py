"""The posterior of a whole hierarchy: every output, and where the reference fails."""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._aliasing import Aliases, UnseenLabels, list_hidden_effects
from gemseo_mlmc.emulator._coordinates import Coordinates, Sites
from gemseo_mlmc.emulator._effect import ErrorSource
from gemseo_mlmc.emulator._evidence import MAX_RUNS, Evidence
from gemseo_mlmc.emulator._gate import Gate, Outcomes
from gemseo_mlmc.emulator._limit import Meshes
from gemseo_mlmc.emulator._linking import LevelFitter, LevelRuns
from gemseo_mlmc.emulator._output import (
    OutputPosterior,
    ScoreBlock,
    continue_curves,
    fit_limits,
)
from gemseo_mlmc.emulator._regimes import ScalarFitter, list_hints
from gemseo_mlmc.emulator._scalar import ScalarPosterior
from gemseo_mlmc.emulator._validation import Validation
from gemseo_mlmc.estimation._groups import compute_q2
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.inputs._laws import find_inside
from gemseo_mlmc.inputs._random import create_generator, draw_net

_N_POOLED = 256
"""The number of points at which the meshes are compared."""

_REFUTED = 2.0
"""The factor between the held-out errors and the posterior's from which it fails its test."""

_CLOSE_Q2 = 0.99
"""Unless it predicts this well, as when its errors are those of round-off."""

_MAX_HINTS = 3
"""The number of outputs whose values may tell where runs fail."""

_CHUNK_SIZE = 2048
"""Points are evaluated by chunks, which bounds the memory."""


def _split(sites: Sites) -> list[Sites]:
    starts = range(0, max(len(sites), 1), _CHUNK_SIZE)
    return [sites[start : start + _CHUNK_SIZE] for start in starts]


class HeldOut(NamedTuple):
    """Runs and their held-out predictions, as ``(run, component)``."""

    actual: Array
    predicted: Array
    standard_errors: Array


@dataclass(frozen=True, eq=False)
class Posterior:
    """What the runs of all the levels tell of the reference, or of the limit of its mesh.

    Each output component is a linear combination of independent *scores*, which are numbered
    through all the outputs. Instances come from :func:`fit_posterior`.
    """

    coordinates: Coordinates

    runs: Mapping[int, LevelRuns]
    """The runs of the levels that have enough; the curves that end early are continued."""

    outputs: Sequence[OutputPosterior]

    survival: Gate | None
    """A margin that is positive where the reference succeeds, if one of its runs has failed."""

    hidden: Sequence[Aliases | UnseenLabels]
    """The effects that no run shows."""

    meshes: Meshes | None = None
    """The meshes whose limit is the target."""

    failures_exceed: bool = False
    """Whether a run that fails has passed every limit."""

    source: ErrorSource | None = None
    """The one source of error that the draws have; by default, they have all."""

    @property
    def mesh_sizes(self) -> Mapping[int, float]:
        """The sizes of :attr:`meshes`, by level."""
        return self.meshes.sizes if self.meshes else {}

    @property
    def may_diverge(self) -> Array:
        """For each component, whether the target may not exist, as its meshes diverge."""
        masks = [np.resize(one.may_diverge, len(one.columns)) for one in self.outputs]
        return np.hstack(masks) & bool(self.meshes)

    @property
    def sources(self) -> list[ErrorSource]:
        """The sources of error that the draws have."""
        if self.source is not None:
            return [self.source]
        sources: list[ErrorSource] = ["runs", "mesh"] if self.mesh_sizes else ["runs"]
        return sources + [
            ("inputs", one.name) for one in self.coordinates.space.measured
        ]

    @property
    def measured(self) -> list[Any]:
        """The measured inputs whose laws are drawn with the function."""
        measured = self.coordinates.space.measured
        return [one for one in measured if ("inputs", one.name) in self.sources]

    @cached_property
    def tested(self) -> Posterior:
        """The same posterior, as wide as its held-out runs show that it must be."""
        if self.scalars[0].smooth_parts[0].top.is_tested:
            return self
        return replace(self, outputs=[output.test() for output in self.outputs])

    def isolate(self, source: ErrorSource) -> Posterior:
        """Return the posterior whose draws have one source of error alone."""
        return replace(self, source=source)

    def at_level(self, level: int) -> Posterior:
        """Return the posterior whose target is a level."""
        outputs = [output.at_level(level) for output in self.outputs]
        return replace(self, outputs=outputs, meshes=None)

    def extrapolate_jointly(self, meshes: Meshes) -> Posterior:
        """Return the limit of scalar outputs that share a law of convergence near the runs."""
        limits = fit_limits(self.scalars, meshes, self.reference.sites)
        outputs = [
            replace(old, scalars=[new]) for old, new in zip(self.outputs, limits)
        ]
        return replace(self, outputs=outputs, meshes=meshes)

    @property
    def reference(self) -> LevelRuns:
        """The runs of the reference."""
        return list(self.runs.values())[-1]

    @cached_property
    def loadings(self) -> Array:
        """The slope of each component in each score, as ``(score, component)``."""
        return block_diag(*(output.loadings for output in self.outputs))

    @cached_property
    def offsets(self) -> Array:
        """The value of each component where the scores are zero."""
        return np.concatenate([output.offsets for output in self.outputs])

    @cached_property
    def _blocks(self) -> dict[int, ScoreBlock]:
        """The posteriors of the scores, by the number of their first score."""
        blocks = [block for output in self.outputs for block in output.blocks]
        return dict(zip(np.cumsum([0, *map(len, blocks)]).tolist(), blocks))

    @cached_property
    def leading(self) -> dict[int, ScalarPosterior]:
        """By number, the scores that have hyperparameters of their own."""
        return {k: v for k, v in self._blocks.items() if isinstance(v, ScalarPosterior)}

    @property
    def scalars(self) -> list[ScalarPosterior]:
        """The posteriors of the leading scores."""
        return list(self.leading.values())

    @property
    def gates(self) -> list[Gate]:
        """The gates between the regimes of the outputs, and that of the failures."""
        gates = [gate for scalar in self.scalars for gate in scalar.gates]
        return [*gates, self.survival] if self.survival else gates

    @property
    def used_levels(self) -> list[int]:
        """The levels that some leading score depends on."""
        return sorted({level for scalar in self.scalars for level in scalar.path})

    @property
    def sloped_levels(self) -> set[int]:
        """The levels whose gradients some score is fitted to."""
        return {level for scalar in self.scalars for level in scalar.sloped_levels}

    @property
    def rejected_levels(self) -> list[int]:
        """The levels whose imported runs contradict the study's own, and are left out."""
        return [
            level
            for level, runs in self.runs.items()
            if any(len(s.runs[level].sites) < len(runs.sites) for s in self.scalars)
        ]

    @property
    def n_runs(self) -> int:
        """The number of runs of the reference that every score is fitted to."""
        return min(len(scalar.runs[scalar.level].sites) for scalar in self.scalars)

    def list_scores(self, components: Array) -> Array:
        """Return the scores that some components are made of."""
        scores = np.flatnonzero(self.loadings[:, components].any(1))
        return scores if len(scores) else np.zeros(1, dtype=int)

    def list_scalars(self, components: Array) -> list[ScalarPosterior]:
        """Return the posteriors of the leading scores of some components."""
        return [
            self.leading[k] for k in self.list_scores(components) if k in self.leading
        ]

    def may_end(self, components: Array) -> bool:
        """Tell whether a curve may end before one of some components."""
        curves = (output for output in self.outputs if output.end)
        return any(np.isin(components, curve.columns[1:]).any() for curve in curves)

    def gather(
        self,
        components: Array,
        sites: Sites,
        read: Callable[[ScoreBlock, Sites, int], Array],
    ) -> Array:
        """Return an array for the scores of some components, as ``(score, ..., point)``.

        Args:
            components: The components.
            sites: The points.
            read: What gives the array for a block of scores, some points and a seed.
        """
        scores = self.list_scores(components)
        tables = []
        for chunk, part in enumerate(_split(sites)):
            rows = []
            for start, block in self._blocks.items():
                own = scores[(start <= scores) & (scores < start + len(block))] - start
                if len(own):
                    table = read(block, part, chunk * len(self.loadings) + start)
                    rows.append(table if len(own) == len(block) else table[own])
            tables.append(np.concatenate(rows))
        return np.concatenate(tables, -1) if len(tables) > 1 else tables[0]

    def _select_loadings(self, components: Array) -> Array:
        return self.loadings[np.ix_(self.list_scores(components), components)]

    def decode(self, scores: Array, components: Array) -> Array:
        """Return components as ``(component, ...)``, given their scores as ``(score, ...)``."""
        values = np.tensordot(self._select_loadings(components).T, scores, 1)
        return values + self.offsets[components].reshape(-1, *[1] * (values.ndim - 1))

    def decode_products(self, products: Array, components: Array) -> Array:
        """Return variances as ``(component, draw)``, given the scores' covariance in each draw."""
        loadings = self._select_loadings(components)
        return ((products @ loadings) * loadings).sum(-2).T

    def predict(self, sites: Sites, components: Array | None = None) -> Array:
        """Return components of the target, by default all, as ``(component, point)``."""
        components = np.arange(len(self.offsets)) if components is None else components
        scores = self.gather(components, sites, lambda block, x, _: block.predict(x))
        return self.decode(scores, components)

    def compute_deviations(self, sites: Sites, components: Array) -> Array:
        """Return the deviations of the error and of the noise, as ``(2, component, point)``."""
        table = self.gather(
            components,
            sites,
            lambda block, x, _: block.compute_variances(x, self.sources),
        )
        return np.sqrt(self._select_loadings(components).T ** 2 @ table.swapaxes(0, 1))

    def hold_out(self, level: int) -> HeldOut:
        """Return a level's runs, each with its prediction from the others."""
        tables = [block.hold_out(level) for block in self._blocks.values()]
        # The runs that a score may have rejected are the imported ones, which come last.
        size = min(table.shape[-1] for table in tables)
        scores, variances = np.hstack([table[..., :size] for table in tables])
        return HeldOut(
            self.runs[level].outputs[:size],
            scores.T @ self.loadings + self.offsets,
            np.sqrt(variances.T @ self.loadings**2),
        )

    def compute_q2(self, level: int) -> Array:
        """Return the share of each component's variance that held-out predictions explain."""
        return compute_q2(*self.hold_out(level)[:2])

    @cached_property
    def _tests(self) -> list[tuple[int, float, Validation]]:
        """The score of each process, the mean variance that it gives to it, and its test."""
        space = self.coordinates.space
        unit = draw_net(_N_POOLED // 4, space.dimension, create_generator("levels"))
        sites = self.coordinates.locate_inputs(space.from_unit(unit).values)
        return [
            (score, float(np.mean(one.gains**2 * one.variances)), one.validation)
            for score, scalar in self.leading.items()
            for one in scalar.linearize(sites)
            if one.validation
        ]

    def _pool(self, read: Callable[[Validation], float]) -> Array:
        """Return a factor on each component's error, given that on each level's."""
        totals = np.zeros((2, len(self.offsets)))
        for score, variance, validation in self._tests:
            weights = variance * self.loadings[score] ** 2 + 1e-300
            totals += weights, weights / read(validation) ** 2
        return np.sqrt(totals[0] / totals[1])

    @cached_property
    def stretches(self) -> Array:
        """The factor on the error that the runs leave in the statistics of each component."""
        return self._pool(lambda validation: validation.stretch)

    @cached_property
    def has_failed(self) -> Array:
        """For each component, whether the runs refute the posterior by errors that matter."""
        is_refuted = self._pool(lambda validation: validation.contradiction) > _REFUTED
        is_rough = np.min([self.compute_q2(k) for k in self.used_levels], 0) < _CLOSE_Q2
        return is_refuted & is_rough


def fit_posterior(
    coordinates: Coordinates,
    evidence: Evidence,
    meshes: Meshes | None = None,
    fitter: LevelFitter | None = None,
    ignored: Container[str] = (),
) -> Posterior:
    """Condition the model of a hierarchy on its runs; a result then takes it ``tested``.

    Args:
        coordinates: The coordinates of the uncertain space.
        evidence: The runs.
        meshes: The meshes whose limit is the target.
        fitter: What fits the levels; by default, with no other regressor and no cache.
        ignored: The outputs to take for zero, which saves their fit.
    """
    space = coordinates.space
    runs = evidence.select(coordinates)
    is_discrete = all(marginal.is_discrete for marginal in space.marginals)
    fitter = fitter or LevelFitter()
    fitter.age()
    # Runs are drawn to the edges of the space, where meshes are the least regular.
    unit = draw_net(_N_POOLED, space.dimension, create_generator("meshes"))
    pooled = coordinates.locate(space.from_unit(unit).values)
    scalar_fitter = ScalarFitter(fitter, pooled, is_discrete, bool(space.seeds))
    located = locate(evidence.output_sizes).values()
    zeros = {
        level: LevelRuns(own.sites, np.zeros(own.outputs.shape), own.is_own)
        for level, own in runs.items()
    }
    outputs = [
        OutputPosterior.fit(columns, zeros if name in ignored else runs, scalar_fitter)
        for name, columns in zip(evidence.output_sizes, located)
    ]
    survival = _fit_survival(coordinates, evidence, runs, pooled, outputs)
    if meshes := meshes and meshes.restrict(runs):
        outputs = [output.extrapolate(meshes, pooled) for output in outputs]
    for level, own in runs.items():
        curves = [continue_curves(own.outputs[:, columns]) for columns in located]
        runs[level] = replace(own, outputs=np.hstack(curves))
    return Posterior(
        coordinates,
        runs,
        outputs,
        survival,
        list_hidden_effects(
            coordinates, np.vstack([r.sites.values for r in runs.values()])
        ),
        meshes,
        evidence.failures_exceed,
    )


def _fit_survival(
    coordinates: Coordinates,
    evidence: Evidence,
    runs: Mapping[int, LevelRuns],
    pooled: Sites,
    outputs: Sequence[OutputPosterior],
) -> Gate | None:
    """Return the gate between the runs that succeed and those that fail, if any matter."""
    gate = None
    for level, own in runs.items():
        failed = np.vstack([own.sites.values[:0], *evidence.failed[level]])
        failed = failed[find_inside(coordinates.space, failed, 1.0)]
        if level == evidence.order[-1] and not (
            len(failed) or evidence.failures_exceed
        ):
            return None
        # The failures are thinned as the successes have been.
        failed = failed[
            : len(failed) * MAX_RUNS // max(evidence.count_runs(level), MAX_RUNS)
        ]
        sites = coordinates.locate(np.vstack([own.sites.values, failed]))
        outcomes = Outcomes(level, sites, np.arange(len(sites)) < len(own.sites))
        if gate is not None:
            gate = gate.shift(outcomes)
        elif len(failed):
            hints = list_hints([output.scalars[0] for output in outputs[:_MAX_HINTS]])
            gate = Gate.fit(outcomes, pooled, hints, may_be_random=True)
    return gate


class Draws:
    """The target at some points: as predicted, then in each posterior draw.

    Args:
        posterior: The posterior.
        sites: The points.
        seed: What seeds the simulator's noise here; with none, there is the prediction alone.
    """

    def __init__(self, posterior: Posterior, sites: Sites, seed: str = "") -> None:
        self.posterior = posterior
        self.sites = sites
        self._seed = seed
        self._scores: dict[bytes, Array] = {}

    def _create_generator(self, name: object) -> np.random.Generator | None:
        return create_generator(f"noise/{name}/{self._seed}") if self._seed else None

    def _evaluate_scalar(self, scalar: ScalarPosterior, name: str) -> Array:
        """Return a scalar that is no score, as ``(draw, point)``."""
        rng = self._create_generator(name)
        sources = self.posterior.sources
        return np.hstack(
            [scalar.evaluate(x, sources, rng)[0] for x in _split(self.sites)]
        )

    def _evaluate_block(self, block: ScoreBlock, sites: Sites, seed: int) -> Array:
        posterior = self.posterior
        values = block.evaluate(sites, posterior.sources, self._create_generator(seed))
        is_drawn = self._seed and "runs" in posterior.sources
        if not (posterior.hidden and is_drawn and isinstance(block, ScalarPosterior)):
            return values
        score = seed % len(posterior.loadings)
        effects = sum(effect.draw(sites, score) for effect in posterior.hidden)
        bounds = np.array([part.top.bounds for part in block.smooth_parts])
        values = values + block.runs[block.level].outputs.std() * effects
        return values.clip(bounds.min(), bounds.max())

    def get_scores(self, components: Array) -> Array:
        """Return the scores that make some components, as ``(score, draw, point)``."""
        key = self.posterior.list_scores(components).tobytes()
        if key not in self._scores:
            table = self.posterior.gather(components, self.sites, self._evaluate_block)
            self._scores[key] = table
        return self._scores[key]

    def get_values(self, components: Array) -> Array:
        """Return some components, as ``(component, draw, point)``."""
        return self.posterior.decode(self.get_scores(components), components)

    def get_reach(self, components: Array) -> Array:
        """Return whether the curves get to some components, as ``(component, draw, point)``."""
        masks = np.ones((len(components), *self._lengths[0][1].shape), dtype=bool)
        for columns, lengths in self._lengths:
            rows = np.isin(components, columns[1:])
            masks[rows] = lengths > (components[rows] - columns[0] + 0.5)[:, None, None]
        return masks

    @cached_property
    def _lengths(self) -> list[tuple[Array, Array]]:
        """For each curve that may end early: its components, and how many of them it has."""
        return [
            (output.columns, self._evaluate_scalar(output.end, f"end/{index}"))
            for index, output in enumerate(self.posterior.outputs)
            if output.end
        ]

    @cached_property
    def margins(self) -> Array:
        """The margin by which the reference succeeds, as ``(draw, point)``."""
        survival = self.posterior.survival
        assert survival is not None
        rng = self._create_generator("survival")
        sources = self.posterior.sources
        return np.hstack(
            [survival.evaluate(x, sources, rng) for x in _split(self.sites)]
        )

    @cached_property
    def successes(self) -> Array | None:
        """Where the reference succeeds, as ``(draw, point)``, if one of its runs has failed."""
        if self.posterior.survival is None:
            return None
        return self.margins > 0
