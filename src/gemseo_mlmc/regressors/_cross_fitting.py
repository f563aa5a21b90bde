"""Cross-fitting: surrogates that are trained on the estimator's own runs.

Point i of a stream is in the fold i % 4, and is predicted by surrogates that were trained
on the three other folds. A control variate is then independent of the point that it corrects.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import (
    N_FOLDS,
    Column,
    Group,
    Key,
    Moments,
    centre,
    level_key,
    surrogate_key,
)
from gemseo_mlmc.inputs._space import Points
from gemseo_mlmc.inputs._streams import Stream
from gemseo_mlmc.regressors._pce import fit_pce
from gemseo_mlmc.regressors._polynomials import Basis, ChaosTerm, Expansion
from gemseo_mlmc.regressors._predictors import Data, thin_data
from gemseo_mlmc.regressors._reduction import N_SAMPLE_ROWS, Reduction
from gemseo_mlmc.regressors._rotation import (
    Rotation,
    compute_covariance,
    fit_rotated_pce,
)

N_SURROGATE_FOLDS = 4
"""The number of folds; it divides that of the nets, so one fit predicts a whole net."""

_MAX_TRAINING_POINTS = 8192
_ONE = np.ones((1, 1))


class TrainingSet(NamedTuple):
    """Runs of a level, as scores on a fold's principal components, shaped (n, n_scores)."""

    points: Points
    scores: Array

    below: Array | None
    """The scores of the previous level at these points; the first level has none."""


class Fold(ABC):
    """The surrogates that predict one fold, and are trained on the others."""

    max_size = _MAX_TRAINING_POINTS
    """The most runs of a group, and the most other runs, that train a surrogate."""

    def __init__(self, index: int, groups: Sequence[Group]) -> None:
        self._index = index
        self.failures: list[str] = []
        """For each level that could not be fitted, the reason."""
        samples = [
            group.columns[level_key(group.levels[-1])].scores[
                self._get_rows(group)[:N_SAMPLE_ROWS]
            ]
            for group in groups
        ]
        steps = [b[: len(a)] - a[: len(b)] for a, b in pairwise(samples)]
        self.reduction = Reduction.fit(samples[:1] + steps)
        self.n_scores = self.reduction.encode(samples[0][:1]).shape[1]

    def _get_rows(self, group: Group) -> Array:
        """Return the rows of a group that are in the other folds."""
        is_seen = group.indices % N_SURROGATE_FOLDS != self._index
        return np.flatnonzero(is_seen)[:_MAX_TRAINING_POINTS]

    def train(self, group: Group, stream: Stream, others: Data | None) -> None:
        """Fit the last level of a group, on its points and on any other runs of that level."""
        *previous, level = group.levels[-2:]
        rows = self._get_rows(group)[: self.max_size]
        indices = group.indices[rows]
        points = stream.get_rows(indices.max(initial=0) + 1)[indices]

        def encode(level: int) -> Array:
            return self.reduction.encode(group.columns[level_key(level)].scores[rows])

        below = encode(previous[0]) if previous else None
        sets = [TrainingSet(points, encode(level), below)]
        if others is not None:
            points, outputs = thin_data(others, self.max_size)
            # At these points, the previous level is known by its surrogate alone.
            below = self.predict(points, previous)[0] if previous else None
            sets.append(TrainingSet(points, self.reduction.encode(outputs), below))
        self._fit(level, sets)

    @abstractmethod
    def _fit(self, level: int, sets: list[TrainingSet]) -> None:
        """Fit a level; the runs of its group are the first set."""

    @abstractmethod
    def predict(self, points: Points, levels: Sequence[int]) -> list[Array]:
        """Return the scores of each of some levels, shaped (n, n_scores)."""


def _interleave(folds: Sequence[Fold], scores: Sequence[Array]) -> Column:
    """Return the column whose point i comes from the scores of the fold i % 4."""
    parts = [fold.reduction.to_column(own) for fold, own in zip(folds, scores)]
    bases = [part.basis for part in parts if part.basis is not None]
    # Each fold has its own principal components, so its own block of scores.
    widths = [part.scores.shape[1] for part in parts]
    starts = np.cumsum([0, *widths]) if bases else np.zeros(len(parts) + 1, int)
    table = np.zeros((sum(map(len, scores)), starts[-1] or widths[0]))
    for i, part in enumerate(parts):
        table[i::N_SURROGATE_FOLDS, starts[i] : starts[i] + widths[i]] = part.scores
    return Column(table, np.vstack(bases) if bases else None)


class CrossFittedSurrogates:
    """A surrogate for each level of a chain and each fold of its stream.

    Args:
        create_fold: A function of a fold's index, of the groups and of the same fold in
            ``previous``, which returns that fold untrained.
        stream: The stream of the groups.
        others: Runs of some levels at other points, which train every fold.
        previous: An earlier training, to start from.
    """

    def __init__(
        self,
        create_fold: Callable[..., Fold],
        stream: Stream,
        others: Mapping[int, Data],
        previous: CrossFittedSurrogates | None = None,
    ) -> None:
        self._create_fold = create_fold
        self._stream = stream
        self._others = others
        self._earlier: dict[int, Fold] = dict(
            enumerate(previous._folds if previous else ())
        )
        self._folds: list[Fold] = []
        self.sizes: dict[int, int] = {}
        """The number of points of each level that is fitted."""
        self.moments: dict[Key, Moments] = {}
        """The exact moments of the surrogates that have some."""

    @property
    def warnings(self) -> list[str]:
        """A sentence for each reason why a surrogate could not be trained."""
        reasons = dict.fromkeys(x for fold in self._folds for x in fold.failures)
        return [
            f"A surrogate is left out, as {x}. The estimate holds, but is less accurate."
            for x in reasons
        ]

    def train(self, groups: Sequence[Group]) -> None:
        """Fit the levels that are not yet fitted.

        Args:
            groups: The first of the chain's nested groups. Wide outputs need them all
                at once, for their principal components.
        """
        if not self._folds:
            self._folds = [
                self._create_fold(i, groups, self._earlier.pop(i, None))
                for i in range(N_SURROGATE_FOLDS)
            ]
        for group in groups[len(self.sizes) :]:
            level = group.levels[-1]
            for fold in self._folds:
                fold.train(group, self._stream, self._others.get(level))
            self.sizes[level] = group.size
            exact = [
                f.get_moments(level)
                for f in self._folds
                if isinstance(f, ExpansionFold)
            ]
            if parts := exact * (N_FOLDS // N_SURROGATE_FOLDS):
                self.moments[surrogate_key(level)] = Moments(
                    np.vstack([part.mean for part in parts]),
                    np.vstack([np.asarray(part.variance) for part in parts]),
                    np.mean([np.asarray(part.unseen) for part in parts], axis=0),
                )

    def predict(
        self, stream: Stream, size: int, keys: Sequence[Key]
    ) -> dict[Key, Column]:
        """Return columns at the first points of a stream."""
        points = stream.get_rows(size)
        levels = [key.level for key in keys]
        by_fold = [
            fold.predict(points[index::N_SURROGATE_FOLDS], levels)
            for index, fold in enumerate(self._folds)
        ]
        return {
            key: _interleave(self._folds, scores)
            for key, scores in zip(keys, zip(*by_fold))
        }


class _Series:
    """The surrogates of one score: each level's is the previous one's plus an expansion.

    All use the rotation that was learnt on the first level, which has the most runs.
    """

    def __init__(self, basis: Basis, previous: _Series | None) -> None:
        self._basis = basis
        self.rotation: Rotation = previous.rotation if previous else Rotation()
        self.expansions: dict[int, Expansion] = {}
        self._old_hints: dict[int, list[ChaosTerm]] = (
            previous._hints if previous else {}
        )
        self._hints: dict[int, list[ChaosTerm]] = {}
        """The terms that each level added, for the next training."""

    def start(self, level: int, table: Array, outputs: Array) -> None:
        """Fit the first level."""
        hints = self._old_hints.get(level, [])
        fit, self.rotation = fit_rotated_pce(
            self._basis, table, outputs, hints, self.rotation
        )
        self.expansions[level] = self._change = fit.expansion
        self._hints[level] = fit.expansion.terms

    def extend(self, level: int, table: Array, outputs: Array, parent: Array) -> None:
        """Fit the next level, given the previous level's outputs at the same points."""
        table = self.rotation.apply(table)
        below, lower = list(self.expansions.items())[-1]
        base = float(centre(outputs - parent).var() < centre(outputs).var())
        # Successive steps are often proportional, so the previous one is a regressor.
        extras = parent, self._change.evaluate(table)[:, 0]
        hints = self._old_hints.get(level) or self._hints[below]
        fit = fit_pce(self._basis, table, outputs - base * parent, hints, extras)
        self._change = Expansion.combine(
            [
                (fit.expansion.as_part(len(self.expansions)), _ONE),
                (lower, (base + fit.slopes[0] - 1) * _ONE),
                (self._change, fit.slopes[1] * _ONE),
            ]
        )
        self.expansions[level] = Expansion.combine(
            [(lower, _ONE), (self._change, _ONE)]
        )
        self._hints[level] = fit.expansion.terms


class ExpansionFold(Fold):
    """A fold of sparse polynomial chaos expansions, whose moments are exact."""

    def __init__(
        self,
        basis: Basis,
        index: int,
        groups: Sequence[Group],
        previous: ExpansionFold | None,
    ) -> None:
        super().__init__(index, groups)
        self._basis = basis
        earlier: dict[int, _Series] = dict(
            enumerate(previous._series if previous else ())
        )
        self._series: list[_Series] = [
            _Series(basis, earlier.get(score)) for score in range(self.n_scores)
        ]

    def _fit(self, level: int, sets: list[TrainingSet]) -> None:
        table = np.hstack([self._basis.tabulate(one.points) for one in sets])
        scores = np.vstack([one.scores for one in sets]).T
        below = [one.below for one in sets if one.below is not None]
        for index, series in enumerate(self._series):
            if below:
                series.extend(level, table, scores[index], np.vstack(below)[:, index])
            else:
                series.start(level, table, scores[index])

    def get_moments(self, level: int) -> Moments:
        """Return the exact moments of a level's surrogate."""
        parts = [series.expansions[level] for series in self._series]
        rotations = [series.rotation for series in self._series]
        return self.reduction.get_moments(
            np.hstack([part.coefficients[:1] for part in parts]),
            compute_covariance(self._basis, rotations, parts),
            np.hstack([part.unseen for part in parts]),
        )

    def predict(self, points: Points, levels: Sequence[int]) -> list[Array]:
        scores = np.empty((len(levels), len(points), self.n_scores))
        start = 0
        for table in self._basis.tabulate_blocks(points):
            rows = slice(start, start + table.shape[1])
            for column, series in enumerate(self._series):
                rotated = series.rotation.apply(table)
                for own, level in zip(scores, levels):
                    own[rows, column] = series.expansions[level].evaluate(rotated)[:, 0]
            start = rows.stop
        return list(scores)
