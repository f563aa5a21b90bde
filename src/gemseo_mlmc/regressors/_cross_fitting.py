"""Surrogates that are trained on the estimator's own runs, fold by fold."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise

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
from gemseo_mlmc.regressors._polynomials import Basis, Expansion, Term
from gemseo_mlmc.regressors._predictors import Data, thin_data
from gemseo_mlmc.regressors._reduction import N_SAMPLE_ROWS, Reduction
from gemseo_mlmc.regressors._rotation import (
    Rotation,
    compute_covariance,
    fit_rotated_pce,
)

N_SURROGATE_FOLDS = 4
"""It divides the number of nets, so that each net has one surrogate."""
_MAX_TRAINING_POINTS = 8192
_ONE = np.ones((1, 1))


class Fold:
    """The surrogates that one fold is predicted by, and has had no part in."""

    def __init__(self, index: int, groups: Sequence[Group]) -> None:
        self._index = index
        samples = [
            group.columns[level_key(group.levels[-1])].scores[
                self.get_rows(group)[:N_SAMPLE_ROWS]
            ]
            for group in groups
        ]
        steps = [b[: len(a)] - a[: len(b)] for a, b in pairwise(samples)]
        self.reduction = Reduction.fit(samples[:1] + steps)
        self.n_scores = self.reduction.encode(samples[0][:1]).shape[1]

    def get_rows(self, group: Group) -> Array:
        """Return the points of a group that it may be trained on."""
        is_seen = group.indices % N_SURROGATE_FOLDS != self._index
        return np.flatnonzero(is_seen)[:_MAX_TRAINING_POINTS]

    def get_scores(self, group: Group, rows: Array) -> list[Array]:
        """Return those of a group's last level, after those of the level before."""
        columns = (group.columns[level_key(level)] for level in group.levels[-2:])
        return [self.reduction.encode(column.scores[rows]) for column in columns]


def interleave(folds: Sequence[Fold], scores: Sequence[Array]) -> Column:
    """Return the column whose points are dealt from the scores of each fold."""
    parts = [fold.reduction.to_column(own) for fold, own in zip(folds, scores)]
    bases = [part.basis for part in parts if part.basis is not None]
    # Each fold has its own principal components, so its own block of scores.
    widths = [part.scores.shape[1] for part in parts]
    starts = np.cumsum([0, *widths]) * bool(bases)
    table = np.zeros((sum(map(len, scores)), starts[-1] or widths[0]))
    for i, part in enumerate(parts):
        table[i::N_SURROGATE_FOLDS, starts[i] : starts[i] + widths[i]] = part.scores
    return Column(table, np.vstack(bases) if bases else None)


class _Series:
    """The surrogates of one score along a chain: each is the last, plus an expansion.

    They are written in the functions learnt on the first level, which has the most runs.
    """

    def __init__(self, basis: Basis, previous: _Series | None) -> None:
        self._basis = basis
        self.rotation: Rotation = previous.rotation if previous else Rotation()
        self.expansions: dict[int, Expansion] = {}
        self._old_hints: dict[int, list[Term]] = previous._hints if previous else {}
        self._hints: dict[int, list[Term]] = {}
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
        """Fit the next level, given the last one's outputs at the same points."""
        table = self.rotation.apply(table)
        below, lower = list(self.expansions.items())[-1]
        base = float(centre(outputs - parent).var() < centre(outputs).var())
        # Successive steps often have one shape, which the cheaper one has learnt.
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


class _Fold(Fold):
    """A fold whose surrogates are expansions."""

    def __init__(
        self, basis: Basis, index: int, groups: Sequence[Group], previous: _Fold | None
    ) -> None:
        super().__init__(index, groups)
        self._basis = basis
        earlier: dict[int, _Series] = dict(
            enumerate(previous._series if previous else ())
        )
        self._series: list[_Series] = [
            _Series(basis, earlier.get(score)) for score in range(self.n_scores)
        ]

    def train(self, group: Group, points: Points, others: Data | None) -> None:
        """Fit the last level of a group, given the points of its stream.

        At the points of other runs, the level before is known by its surrogate alone.
        """
        rows, level = self.get_rows(group), group.levels[-1]
        table = self._basis.tabulate(points[group.indices[rows]])
        outputs = self.get_scores(group, rows)
        if others is not None:
            x, y = thin_data(others, _MAX_TRAINING_POINTS)
            more = self._basis.tabulate(x)
            below = [self.predict(k, more) for k in group.levels[-2:-1]]
            blocks = [*below, self.reduction.encode(y)]
            outputs = [np.vstack(pair) for pair in zip(outputs, blocks)]
            table = np.hstack([table, more])
        *parents, scores = (block.T for block in outputs)
        for index, series in enumerate(self._series):
            if parents:
                series.extend(level, table, scores[index], parents[0][index])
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

    def predict(self, level: int, table: Array) -> Array:
        """Return the scores of a level's surrogate at the points of a table."""
        return np.hstack(
            [
                series.expansions[level].evaluate(series.rotation.apply(table))
                for series in self._series
            ]
        )


class CrossFittedSurrogates:
    """A surrogate for each level of a chain and each fold of its stream.

    A point is always predicted by surrogates whose functions, terms, coefficients and
    principal components all come from the other folds.

    Args:
        basis: The univariate polynomials.
        stream: The stream of the groups.
        previous: An earlier training, whose functions and terms are tried first.
        others: Runs of some levels at other points, which train every fold.
    """

    def __init__(
        self,
        basis: Basis,
        stream: Stream,
        previous: CrossFittedSurrogates | None,
        others: Mapping[int, Data],
    ) -> None:
        self._basis = basis
        self._stream = stream
        self._others = others
        self._earlier: dict[int, _Fold] = dict(
            enumerate(previous._folds if previous else ())
        )
        self._folds: list[_Fold] = []
        self.sizes: dict[int, int] = {}
        """The number of points of each level that is fitted."""
        self.moments: dict[Key, Moments] = {}

    def train(self, groups: Sequence[Group]) -> None:
        """Fit the levels that are not yet fitted.

        Args:
            groups: The first of the chain's nested groups. Wide outputs need them all
                at once, for their principal components.
        """
        self._folds = self._folds or [
            _Fold(self._basis, i, groups, self._earlier.pop(i, None))
            for i in range(N_SURROGATE_FOLDS)
        ]
        for group in groups[len(self.sizes) :]:
            level = group.levels[-1]
            points = self._stream.get_rows(group.indices[-1] + 1)
            for fold in self._folds:
                fold.train(group, points, self._others.get(level))
            parts = [fold.get_moments(level) for fold in self._folds]
            parts *= N_FOLDS // N_SURROGATE_FOLDS
            self.moments[surrogate_key(level)] = Moments(
                np.vstack([part.mean for part in parts]),
                np.vstack([np.asarray(part.variance) for part in parts]),
                np.mean([np.asarray(part.unseen) for part in parts], axis=0),
            )
            self.sizes[level] = group.size

    def predict(
        self, stream: Stream, size: int, keys: Sequence[Key]
    ) -> dict[Key, Column]:
        return {key: self._predict(stream.get_rows(size), key.level) for key in keys}

    def _predict(self, points: Points, level: int) -> Column:
        step = len(self._folds)
        # A block holds as many points of each fold.
        blocks = [
            [
                fold.predict(level, np.ascontiguousarray(table[:, i::step]))
                for i, fold in enumerate(self._folds)
            ]
            for table in self._basis.tabulate_blocks(points)
        ]
        return interleave(self._folds, list(map(np.vstack, zip(*blocks))))
