"""A gate: an uncertain margin whose sign tells which of two things a run does.

It separates two regimes of an output, or the runs that succeed from those that fail. The
margin is a weighted sum of fixed functions. The cheapest level that has both outcomes sets
the weights, and each finer level shifts them by as little as its own outcomes allow.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, softmax
from scipy.stats import rankdata

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._classifier import Classifier, Weights, classify
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._effect import Effect, ErrorSources
from gemseo_mlmc.emulator._level import N_DRAWS, N_PAIRS
from gemseo_mlmc.emulator._limit import Limit
from gemseo_mlmc.inputs._random import create_generator

Hint = Callable[[Sites], Array]
"""A prediction of a smooth output: regimes often change where one reaches a value."""

_N_WAVES = 48
_SHARP = 1e-3
"""The noise of a margin whose sign is a function of the inputs."""

_BENDS = 0.03, 0.1, 0.3, 1.0, 5.0
"""The prior deviations of the margin's curved part, over that of its plane."""

_NOISES = {0.5: 0.02, 20.0: 0.2}
"""The prior of the noise in a margin, where outcomes may be left to chance."""

_SHIFTS = {0.02: 0.2, 0.07: 0.25, 0.2: 0.3, 0.6: 0.23, 2.5: 0.02}
"""The prior of the size of a level's shift, in standard deviations of the margin."""

_NOISY = 0.7
"""The noise, in standard deviations of the margin, from which outcomes are scattered."""

_RAMP = 0.015
"""In standard deviations of a margin; a net of 2,048 has about ten points on it."""

_MAX_COMPARED = 800

_RATE = 3.0
"""The r for which the variance of a gate's probability is taken to fall as n^-r."""


class Outcomes(NamedTuple):
    """The runs of a level, and their side of a gate."""

    level: int
    sites: Sites
    is_positive: Array

    blur: Array | float = 0.0
    """How far on the wrong side each run may be, in standard deviations of the margin."""


def soften(margins: Array) -> Array:
    """Return 1 where margins, as ``(draw, point)``, are positive, and else 0.

    Draws get a short ramp in place of the step, so that a net of points sees a small move of
    the gate. Only their differences from the first row are used, and the ramp cancels in these.
    """
    if len(margins) == 1:
        return 1.0 * (margins > 0)
    return (0.5 + margins / _RAMP).clip(0, 1)


class GateBasis:
    """The functions that a margin is made of: a constant, a plane, hints, and a curved part.

    Args:
        pooled: Points that follow the law of the inputs.
        hints: Functions that the margin may be close to.
        shares: How much each feature is expected to matter; they add up to one.
    """

    def __init__(self, pooled: Sites, hints: Sequence[Hint], shares: Array) -> None:
        self._hints = hints
        self._scales = np.sqrt(shares)
        values = self._evaluate_hints(pooled)
        self._centres = np.median(values, axis=0)
        self._spreads = values.std(0) + 1e-300
        # A hint extrapolates badly beyond its regime, and its own plane does not.
        scores = np.arcsinh((values - self._centres) / self._spreads)
        features = pooled.features
        gram = features.T @ features + np.eye(len(shares))
        self._planes = np.linalg.solve(gram, features.T @ (scores - scores.mean(0)))
        rng = create_generator("gate")
        rates = np.resize([0.7, 1.0, 2.0], _N_WAVES)
        self._frequencies = rng.standard_normal((len(shares), _N_WAVES)) * rates
        self._amplitudes = np.tile(1 / rates / _N_WAVES**0.5, 2)
        self.n_straight = 1 + len(shares) + 2 * len(hints)
        """The number of functions before the curved ones."""
        self.pooled = self(pooled)

    def _evaluate_hints(self, sites: Sites) -> Array:
        values = [hint(sites) for hint in self._hints]
        return np.reshape(values, (len(values), len(sites))).T

    def __call__(self, sites: Sites) -> Array:
        """Return the functions as ``(point, function)``, each times its prior deviation."""
        features = sites.features
        scaled = features * self._scales
        phases = (scaled @ self._frequencies).astype(np.float32)
        scores = (self._evaluate_hints(sites) - self._centres) / self._spreads
        return np.hstack(
            [
                np.full((len(sites), 1), 3.0),
                scaled,
                2 * np.arcsinh(scores / 2),
                2 * features @ self._planes,
                (features**2 - 1) * self._scales / 3,
                np.hstack([np.cos(phases), np.sin(phases)]) * self._amplitudes,
            ]
        )

    def create_prior(self, bend: float) -> Weights:
        """Return the prior whose curved part has some standard deviation."""
        is_curved = np.arange(self.pooled.shape[1]) >= self.n_straight
        return Weights(0.0 * is_curved, np.diag(np.where(is_curved, bend, 1.0)))

    def normalize(self, classifier: Classifier, prior: Weights) -> Classifier:
        """Return a classifier whose margin has a variance of one over the inputs.

        Signs say nothing of the weights' norm, so the draws are not left to vary in it.
        """
        weights = classifier.weights
        radial = weights.mean / prior.factor.diagonal() ** 2 @ weights.factor
        radial /= np.linalg.norm(radial) + 1e-300
        factor = weights.factor - np.outer(weights.factor @ radial, radial)
        margins = self.pooled @ np.column_stack([weights.mean, factor])
        ratio = (margins.var(0).sum() + classifier.noise**2) ** -0.5
        return replace(
            classifier,
            weights=Weights(weights.mean, factor).scale(ratio),
            noise=ratio * classifier.noise,
        )


class GateLevel:
    """The weights of one level's margin: a mixture of classifiers, weighed by their evidence.

    Args:
        sites: The points of the level's runs.
        classifiers: The classifiers.
        chances: Their prior probabilities.
    """

    def __init__(
        self, sites: Sites, classifiers: Sequence[Classifier], chances: Iterable[float]
    ) -> None:
        self.sites = sites
        logs = np.log(list(chances)) + [one.log_evidence for one in classifiers]
        self.log_evidence = float(logsumexp(logs))
        shares = softmax(logs)
        self.noise = float(np.sqrt(shares @ [one.noise**2 for one in classifiers]))
        self.held_out = shares @ [one.held_out for one in classifiers]
        """The probability that each run is positive, given the others."""
        parts = [one.weights for one in classifiers]
        mean = shares @ [part.mean for part in parts]
        columns = [
            share**0.5 * np.column_stack([part.mean - mean, part.factor])
            for share, part in zip(shares, parts)
            if share > 1e-3
        ]
        self.weights = Weights(mean, np.linalg.qr(np.hstack(columns).T)[1].T)
        """The normal law that has the mixture's moments."""
        rng = create_generator(f"gate/{len(sites)}")
        strata = (rng.permutation(N_PAIRS) + 0.5) / N_PAIRS
        drawn = [parts[k] for k in np.searchsorted(shares.cumsum()[:-1], strata)]
        errors = np.array(
            [one.factor @ rng.standard_normal(one.factor.shape[1]) for one in drawn]
        )
        centres = np.array([one.mean for one in drawn])
        self.draws = np.vstack([centres + errors, centres - errors])
        """The weights in each posterior draw, a row each."""

    def compute_scores(self, table: Array) -> tuple[Array, Array]:
        """Return the mean margins over their deviations, and the errors' loadings likewise."""
        loadings = table @ self.weights.factor
        deviations = np.sqrt((loadings**2).sum(1) + self.noise**2)
        return table @ self.weights.mean / deviations, loadings / deviations[:, None]


def _draw_flips(level: GateLevel, table: Array, jumps: Array) -> Array:
    """Return half the difference that the two draws of each pair make to the target."""
    chances = ndtr(level.draws @ table.T / level.noise)
    return jumps * np.subtract(*np.split(chances, 2)) / 2


def _covary_flips(
    scores: Array, loadings: Array, jumps: Array, rows: slice
) -> tuple[Array, Array]:
    """Return the covariance of the part of an outcome that is linear in its margin.

    The rest of the outcome's variance counts as the noise of a run.
    """
    densities = np.exp(-(scores[rows] ** 2) / 2) / np.sqrt(2 * np.pi)
    linear = loadings[rows] * (jumps[rows] * densities)[:, None]
    variances = jumps[rows] ** 2 * ndtr(scores[rows]) * ndtr(-scores[rows])
    return linear @ linear.T, np.maximum(variances - (linear**2).sum(1), 0)


@dataclass(frozen=True, eq=False)
class Gate:
    """The posterior of the margin of a level, or of its limit in the mesh."""

    basis: GateBasis

    levels: Mapping[int, GateLevel]
    """From the cheapest that has both outcomes."""

    level: int
    limit: Limit | None = None

    @staticmethod
    def fit(
        outcomes: Outcomes,
        pooled: Sites,
        hints: Sequence[Hint],
        may_be_random: bool = False,
    ) -> Gate:
        """Return the gate of one level.

        Args:
            outcomes: Its runs.
            pooled: Points that follow the law of the inputs.
            hints: Functions that the margin may be close to.
            may_be_random: Whether two runs at one point could have different outcomes.
        """
        level, sites, is_positive, blur = outcomes
        signs = np.where(is_positive, 1.0, -1.0)
        size = sites.features.shape[1]
        shares = np.full(size, 1 / size)
        basis = GateBasis(pooled, hints, shares)
        table = basis(sites)[:, : basis.n_straight]
        deviations = np.ones(basis.n_straight)
        plane = slice(1, 1 + size)
        # A few steps of expectation and maximisation find the inputs that matter.
        for _ in range(3):
            prior = Weights(0 * deviations, np.diag(deviations))
            weights = classify(prior, table, signs, 0.1).weights
            squares = (weights.mean**2 + (weights.factor**2).sum(1))[plane]
            shares = 0.85 * squares / squares.sum() + 0.15 / size
            deviations[plane] = np.sqrt(size * shares)
        basis = GateBasis(pooled, hints, shares)
        table = basis(sites)

        def fit_level(chances: Mapping[tuple[float, float], float]) -> GateLevel:
            priors = [(basis.create_prior(bend), noise) for bend, noise in chances]
            classifiers = [
                basis.normalize(classify(prior, table, signs, noise, blur), prior)
                for prior, noise in priors
            ]
            return GateLevel(sites, classifiers, chances.values())

        fits = [fit_level({(bend, _SHARP): 1 / len(_BENDS) for bend in _BENDS})]
        # A share of noise would blur every draw, so the noise is chosen and not averaged.
        for noise, chance in _NOISES.items() if may_be_random else ():
            fits.append(fit_level({(0.3, noise): chance}))
        return Gate(basis, {level: max(fits, key=lambda fit: fit.log_evidence)}, level)

    def shift(self, outcomes: Outcomes) -> Gate:
        """Return the gate of a finer level, given the outcomes of its runs."""
        level, sites, is_positive, blur = outcomes
        signs = np.where(is_positive, 1.0, -1.0)
        table = self.basis(sites)
        *earlier, below = (own.weights for own in self.levels.values())
        # The shifts of converging meshes are multiples of one another.
        last_shift = below.mean - (earlier[-1].mean if earlier else below.mean)
        shape = self.basis.create_prior(0.5).factor.diagonal().copy()
        shape /= np.linalg.norm((self.basis.pooled * shape).std(0))
        classifiers = []
        for size in _SHIFTS:
            deviations = size * min(0.3 + size / 2, 1) * shape
            deviations[0] = size / table[0, 0]
            factor = np.column_stack(
                [below.factor, last_shift / 2, np.diag(deviations)]
            )
            prior = Weights(below.mean, factor)
            classifiers.append(classify(prior, table, signs, self.top.noise, blur))
        own = GateLevel(sites, classifiers, _SHIFTS.values())
        return Gate(self.basis, {**self.levels, level: own}, level)

    @cached_property
    def top(self) -> GateLevel:
        """The weights of :attr:`level`; those of the first, for a cheaper one."""
        return self.levels.get(self.level) or next(iter(self.levels.values()))

    @property
    def is_scattered(self) -> bool:
        """Whether the outcomes are mostly chance, and so fill no region."""
        return self.top.noise > _NOISY

    def at_level(self, level: int) -> Gate:
        """Return the gate of a level."""
        return Gate(self.basis, self.levels, level)

    def extrapolate(self, limit: Limit) -> Gate:
        """Return the gate of the limit, if every mesh has one."""
        is_known = set(limit.levels) <= set(self.levels)
        return replace(self, level=limit.levels[-1], limit=limit if is_known else None)

    def _read(self, weights: Array, has_mesh_error: bool = False) -> Array:
        """Return the weights of the target, given those of its level as ``(draw, function)``."""
        if self.limit is None:
            return weights
        coarser = [self.levels[k].weights.mean[None] for k in self.limit.levels[:-1]]
        return weights + self.limit.convergence.combine(
            [*coarser, weights], has_mesh_error
        )

    def predict(self, sites: Sites) -> Array:
        """Return the mean margin, as ``(1, point)``."""
        return self._read(self.top.weights.mean[None]) @ self.basis(sites).T

    def compute_variances(self, sites: Sites) -> Array:
        """Return the variance of the margin's error and that of its noise, as two rows."""
        errors = ((self.basis(sites) @ self.top.weights.factor) ** 2).sum(1)
        return np.array([errors, np.full(len(sites), self.top.noise**2)])

    def compute_chances(self, sites: Sites) -> Array:
        """Return the probability that a run of the level is on the positive side."""
        return ndtr(self.top.compute_scores(self.basis(sites))[0])

    def evaluate(
        self, sites: Sites, sources: ErrorSources, rng: np.random.Generator | None
    ) -> Array:
        """Return the mean margin, then the draws if there is a generator: ``(draw, point)``."""
        table = self.basis(sites).T
        mean = self.top.weights.mean[None]
        margins = self._read(mean) @ table
        if rng is None:
            return margins
        weights = self.top.draws if "runs" in sources else mean
        draws = self._read(weights, "mesh" in sources) @ table
        if "runs" in sources:
            noise = self.top.noise * rng.standard_normal((N_PAIRS, len(sites)))
            draws += np.vstack([noise, -noise])
        return np.vstack([margins, np.broadcast_to(draws, (N_DRAWS, len(sites)))])

    def weigh_edges(self, sites: Sites) -> Array:
        """Return a density over some points, which is high where some level is uncertain."""
        table = self.basis(sites)
        scores = np.array(
            [own.compute_scores(table)[0] for own in self.levels.values()]
        )
        return softmax(-(scores**2) / 2, axis=1).mean(0)

    def linearize(self, sites: Sites, jumps: Array) -> list[Effect]:
        """Return the effect of each level, on a target that changes by ``jumps`` at the gate."""
        table = self.basis(sites)
        effects = []
        for level, own in self.levels.items():
            if level <= max(self.level, min(self.levels)) or own is self.top:
                scores, loadings = own.compute_scores(table)
                variances = jumps**2 * ndtr(scores) * ndtr(-scores)
                known = (loadings**2).sum(1)
                effect = Effect(
                    level,
                    np.ones(len(sites)),
                    known * variances,
                    (1 - known) * variances,
                    _RATE,
                    partial(_draw_flips, own, table, jumps),
                    partial(_covary_flips, scores, loadings, jumps),
                )
                effects.append(effect)
        return effects


def fill_region(failed: Array, done: Array) -> bool:
    """Tell whether the inputs of the runs that failed lie apart from those of the others."""
    rng = create_generator("region")
    failed = rng.permutation(failed)[: _MAX_COMPARED // 4]
    values = np.vstack([failed, rng.permutation(done)[:_MAX_COMPARED]])
    scores = ndtri(rankdata(values, axis=0) / (len(values) + 1))
    none = np.zeros(values.shape[1], bool)
    sites = Sites(values, scores, none, none, scores[:, :0])
    outcomes = Outcomes(0, sites, np.arange(len(sites)) < len(failed))
    return not Gate.fit(outcomes, sites, (), may_be_random=True).is_scattered
