"""Surrogates that follow the design.

At another design, a surrogate is that of the plan plus a polynomial fit of how the runs
have changed. The terms are chosen once, so the fit is linear in the runs, and smooth.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import combinations_with_replacement

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._groups import N_FOLDS, Column, Group, Key, is_level
from gemseo_mlmc.regressors._pce import fit_pce
from gemseo_mlmc.regressors._polynomials import Basis, ChaosTerm, evaluate_terms
from gemseo_mlmc.regressors._reduction import MAX_UNREDUCED, Reduction
from gemseo_mlmc.samplers._context import Context

Outputs = dict[tuple[str, int], Array]
"""The outputs of each level in each stream; NaN where a run failed or was not made."""

_N_CROSS_FOLDS = 4
"""This divides ``N_FOLDS``, so that one fit predicts each of the estimator's folds."""

_MAX_TRAINING_POINTS = 2048
_MAX_TERMS = 60
_MAX_FREE_POINTS = 2**15
"""The most points that integrate the surrogates, which is done again at every design."""


def _list_low_terms(basis: Basis) -> list[list[ChaosTerm]]:
    """Return the terms of degree one, and those of degree two."""
    linear = np.flatnonzero(basis.degrees == 1).tolist()
    squares = {basis.inputs[k]: (int(k),) for k in np.flatnonzero(basis.degrees == 2)}
    pairs = combinations_with_replacement(linear, 2)
    quadratic = (squares.get(basis.inputs[a]) if a == b else (a, b) for a, b in pairs)
    return [[(k,) for k in linear], list(filter(None, quadratic))]


def _choose_terms(basis: Basis, table: Array, scores: Array) -> list[ChaosTerm]:
    """Return the terms of sparse fits, and those of degree 1 or 2 if the points allow.

    A term of low degree may be zero at the planned design, and matter at other designs.
    """
    terms: dict[ChaosTerm, None] = {}
    for score in scores.T:
        fit = fit_pce(basis, table, score, max_terms=_MAX_TERMS)
        terms.update(dict.fromkeys(fit.expansion.terms))
    terms = dict.fromkeys(list(terms)[: max(2 * len(scores) // 3, 2)])
    for low in _list_low_terms(basis):
        more = {**terms, **dict.fromkeys(low)}
        if len(more) <= min(len(scores) / 3, 2 * _MAX_TERMS):
            terms = more
    return list(terms)


@dataclass(frozen=True)
class _StepFit:
    """The regression of the change in a step between levels, on fixed polynomial terms."""

    fold: int
    level: int
    parent: int | None
    rows: Array
    components: Array
    terms: list[ChaosTerm]
    matrix: Array
    inverse: Array

    def solve(self, changes: Mapping[int, Array]) -> Array:
        """Return the coefficients, shaped ``(n_terms, n_components)``."""
        target = changes[self.level][self.rows]
        if self.parent is not None:
            target = target - changes[self.parent][self.rows]
        is_valid = np.isfinite(target).all(1)
        inverse = self.inverse if is_valid.all() else _invert(self.matrix[is_valid])
        return inverse @ target[is_valid][:, self.components]


def _invert(matrix: Array) -> Array:
    return np.linalg.pinv(matrix, 1e-8)


class Drift:
    """The change of an estimator's surrogates with the design.

    Args:
        context: The planning study.
        estimator: Its estimator.
        origin: The points that train: a design of their own, or else the stream of a
            chain, where a point is predicted from the other folds.
        outputs: The runs at the planned design.
    """

    def __init__(
        self, context: Context, estimator: Estimator, origin: str, outputs: Outputs
    ) -> None:
        is_crossed = origin == estimator.groups[0].stream
        self._n_folds = _N_CROSS_FOLDS if is_crossed else 1
        self._streams = context.streams
        self._origin = origin
        self._levels = (
            estimator.groups[-1].levels
            if is_crossed
            else sorted(level for name, level in outputs if name == origin)
        )
        self._start = {level: outputs[origin, level] for level in self._levels}
        self._basis = Basis(context.space)
        self._fits = [
            fit
            for fold in range(self._n_folds)
            for pair in zip(self._levels, [None, *self._levels])
            for fit in self._prepare(fold, *pair)
        ]
        terms = dict.fromkeys([(), *(t for fit in self._fits for t in fit.terms)])
        self._positions = {term: index for index, term in enumerate(terms)}
        self._tables: dict[str, Array] = {}
        assert estimator.get_auxiliary is not None
        size = max(_MAX_FREE_POINTS, *(group.size for group in estimator.groups))
        self._free = estimator.get_auxiliary().get_head(2 ** (size - 1).bit_length())

    def _prepare(self, fold: int, level: int, parent: int | None) -> list[_StepFit]:
        target = self._start[level]
        if parent is not None:
            size = min(len(target), len(self._start[parent]))
            target = target[:size] - self._start[parent][:size]
        rows = np.flatnonzero(np.isfinite(target).all(1))
        if self._n_folds > 1:
            rows = rows[rows % self._n_folds != fold]
        rows = rows[:_MAX_TRAINING_POINTS]
        if not len(rows):
            return []
        points = self._streams[self._origin].get_rows(rows[-1] + 1)[rows]
        table = self._basis.tabulate(points)
        target = target[rows]
        components = np.arange(target.shape[1])
        parts: Sequence[tuple[Array, Array]] = (
            [(components, Reduction.fit([target]).encode(target))]
            if len(components) > MAX_UNREDUCED
            else [(own, target[:, own]) for own in components[:, None]]
        )
        fits = []
        for own, scores in parts:
            terms = _choose_terms(self._basis, table, scores)
            matrix = evaluate_terms(table, terms).T
            fits.append(
                _StepFit(fold, level, parent, rows, own, terms, matrix, _invert(matrix))
            )
        return fits

    def _tabulate(self, group: Group) -> Array:
        """Return the terms at the points of a group, shaped ``(n_points, n_terms)``."""
        stop = group.indices[-1] + 1
        if len(self._tables.get(group.stream, ())) < stop:
            points = self._streams[group.stream].get_rows(stop)
            self._tables[group.stream] = np.vstack(
                [
                    evaluate_terms(table, list(self._positions)).T
                    for table in self._basis.tabulate_blocks(points)
                ]
            )
        table = self._tables[group.stream]
        return table[:stop] if group.size == stop else table[group.indices]

    def _move_group(self, group: Group, changes: Mapping[Key, Array]) -> Group:
        columns = dict(group.columns)
        table = self._tabulate(group)
        folds = group.indices % self._n_folds
        keys = [key for key in changes if key in columns]
        if keys and all(columns[key].basis is None for key in keys):
            stacked = np.concatenate([changes[key] for key in keys], axis=-1)
            shifts = np.empty((group.size, stacked.shape[-1]))
            for fold, change in enumerate(stacked):
                shifts[folds == fold] = table[folds == fold] @ change
            for key, shift in zip(keys, np.hsplit(shifts, len(keys))):
                columns[key] = Column(columns[key].scores + shift)
        else:
            # Wide outputs stay a product, with a block of terms for each fold.
            blocks = [table * (folds == k)[:, None] for k in range(self._n_folds)]
            for key in keys:
                old = columns[key]
                basis = np.eye(old.scores.shape[1]) if old.basis is None else old.basis
                columns[key] = Column(
                    np.hstack([old.scores, *blocks]), np.vstack([basis, *changes[key]])
                )
        return replace(group, columns=columns)

    def move(self, estimator: Estimator, outputs: Outputs) -> Estimator:
        """Return an estimator with the surrogates of the design that gave some runs."""
        moves = {k: outputs[self._origin, k] - y for k, y in self._start.items()}
        width = moves[self._levels[0]].shape[1]
        steps = np.zeros((len(moves), self._n_folds, len(self._positions), width))
        for fit in self._fits:
            rows = np.array([self._positions[term] for term in fit.terms])
            cells = np.ix_(rows, fit.components)
            steps[self._levels.index(fit.level), fit.fold][cells] = fit.solve(moves)
        totals = dict(zip(self._levels, steps.cumsum(0)))
        changes = {}
        moments = dict(estimator.moments)
        for key in {k for g in estimator.groups for k in g.columns if not is_level(k)}:
            # The shadow of level l, its surrogate minus its step's, predicts level l - 1.
            level = key.level - 1 if key.kind == "shadow" else key.level
            if (change := totals.get(level)) is None:
                continue
            changes[key] = change
            if key in moments:
                means = change[np.arange(N_FOLDS) % self._n_folds, 0]
                # The new variance has a cross term with the old surrogate, so it is sampled.
                moments[key] = replace(
                    moments[key], mean=moments[key].mean + means, variance=None
                )
        return replace(
            estimator,
            groups=[self._move_group(group, changes) for group in estimator.groups],
            moments=moments,
            get_auxiliary=cache(partial(self._move_group, self._free, changes)),
        )
