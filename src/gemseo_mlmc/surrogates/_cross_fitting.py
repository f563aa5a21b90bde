"""Surrogates that are trained on the estimator's own runs, fold by fold."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import (
    N_FOLDS,
    Column,
    Group,
    Moments,
    centre,
    level_key,
)
from gemseo_mlmc.sampling._streams import Stream
from gemseo_mlmc.surrogates._pce import fit_pce
from gemseo_mlmc.surrogates._polynomials import Basis, Expansion, Term
from gemseo_mlmc.surrogates._reduction import N_SAMPLE_ROWS, Reduction

_MAX_TRAINING_POINTS = 8192
_ONE = np.ones((1, 1))


@dataclass(frozen=True)
class _Fold:
    """The surrogates that one fold is predicted by, and has had no part in."""

    reduction: Reduction

    expansions: dict[int, Expansion]
    """The scores of each level."""

    hints: dict[tuple[int, int], list[Term]]
    """The terms that each level and score added, for the next training."""


def _train_fold(
    basis: Basis,
    stream: Stream,
    groups: Sequence[Group],
    masks: Sequence[Array],
    hints: dict[tuple[int, int], list[Term]],
) -> _Fold:
    """Fit each level of a chain as the level before, plus an expansion."""
    levels = groups[-1].levels
    rows = [np.flatnonzero(mask)[:_MAX_TRAINING_POINTS] for mask in masks]
    outputs = [g.columns[level_key(level)].scores for g, level in zip(groups, levels)]
    samples = [y[r[:N_SAMPLE_ROWS]] for y, r in zip(outputs, rows)]
    steps = [fine - coarse[: len(fine)] for coarse, fine in itertools.pairwise(samples)]
    reduction = Reduction.fit(samples[:1] + steps)
    fold = _Fold(reduction, {}, {})
    lower: list[Expansion] = []
    changes: list[Expansion] = []
    for position, (group, level, used) in enumerate(zip(groups, levels, rows)):
        table = basis.tabulate(
            stream.get_rows(group.indices[-1] + 1)[group.indices[used]]
        )
        stop = used[-1] + 1 if len(used) else 0
        scores = reduction.encode(outputs[position][:stop])[used].T
        parents = scores
        if position:
            cheaper = group.columns[level_key(levels[position - 1])].scores
            parents = reduction.encode(cheaper[:stop])[used].T
        upper, new_changes = [], []
        for index, (y, parent) in enumerate(zip(scores, parents)):
            tried = hints.get((level, index), [])
            if not position:
                fit = fit_pce(basis, table, y, tried)
                expansion = change = fit.expansion
            else:
                base = float(centre(y - parent).var() < centre(y).var())
                # Successive steps often have one shape, which the cheaper one has learnt.
                extras = parent, changes[index].evaluate(table)[:, 0]
                tried = tried or fold.hints[levels[position - 1], index]
                fit = fit_pce(basis, table, y - base * parent, tried, extras)
                change = Expansion.combine(
                    [
                        (fit.expansion.as_part(position), _ONE),
                        (lower[index], (base + fit.slopes[0] - 1) * _ONE),
                        (changes[index], fit.slopes[1] * _ONE),
                    ]
                )
                expansion = Expansion.combine([(lower[index], _ONE), (change, _ONE)])
            fold.hints[level, index] = fit.expansion.terms
            upper.append(expansion)
            new_changes.append(change)
        lower, changes = upper, new_changes
        fold.expansions[level] = Expansion.stack(upper)
    return fold


class CrossFittedSurrogates:
    """A surrogate for each level of a chain and each fold of its stream.

    A point is always predicted by surrogates whose terms, coefficients and principal
    components all come from the other folds.

    Args:
        basis: The univariate polynomials.
        stream: The stream of the groups.
        groups: The nested groups of the chain.
        n_folds: The number of folds, a divisor of that of the nets.
        previous: An earlier training, whose terms are tried first.
    """

    def __init__(
        self,
        basis: Basis,
        stream: Stream,
        groups: Sequence[Group],
        n_folds: int,
        previous: CrossFittedSurrogates | None,
    ) -> None:
        self._basis = basis
        self.sizes = {group.levels[-1]: group.size for group in groups}
        self._folds: list[_Fold] = [
            _train_fold(
                basis,
                stream,
                groups,
                [group.indices % n_folds != fold for group in groups],
                previous._folds[fold].hints if previous else {},
            )
            for fold in range(n_folds)
        ]
        self.moments = {}
        for level in self.sizes:
            parts = [f.reduction.get_moments(f.expansions[level]) for f in self._folds]
            parts *= N_FOLDS // n_folds
            self.moments[f"g{level}"] = Moments(
                np.vstack([part.mean for part in parts]),
                np.vstack([np.asarray(part.variance) for part in parts]),
                np.mean([np.asarray(part.unseen) for part in parts], axis=0),
            )

    def predict(
        self, stream: Stream, size: int, keys: Sequence[str]
    ) -> dict[str, Column]:
        points, n_folds = stream.get_rows(size), len(self._folds)
        columns = {}
        for key in keys:
            parts = [
                fold.reduction.to_column(
                    fold.expansions[int(key[1:])].predict(
                        self._basis, points[i::n_folds]
                    )
                )
                for i, fold in enumerate(self._folds)
            ]
            bases = [part.basis for part in parts if part.basis is not None]
            # Each fold has its own principal components, so its own block of scores.
            widths = [part.scores.shape[1] for part in parts]
            starts = np.cumsum([0, *widths]) * bool(bases)
            scores = np.zeros((size, starts[-1] or widths[0]))
            for i, part in enumerate(parts):
                scores[i::n_folds, starts[i] : starts[i] + widths[i]] = part.scores
            columns[key] = Column(scores, np.vstack(bases) if bases else None)
        return columns
