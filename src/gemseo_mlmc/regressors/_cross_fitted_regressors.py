"""Any GEMSEO regressor, trained on the estimator's own runs, fold by fold."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import (
    Column,
    Group,
    Key,
    Moments,
    centre,
    compute_variance,
    divide,
)
from gemseo_mlmc.inputs._space import InputSpace, Points
from gemseo_mlmc.inputs._streams import Stream
from gemseo_mlmc.regressors._cross_fitting import N_SURROGATE_FOLDS, Fold, interleave
from gemseo_mlmc.regressors._predictors import (
    Constant,
    Data,
    Predictor,
    Trainer,
    join_data,
    thin_data,
)

_MIN_SLOPE_POINTS = 8


def _fit_slopes(parents: Array, scores: Array) -> Array:
    """Return the factor on the level before that leaves the least to learn."""
    if len(scores) < _MIN_SLOPE_POINTS:
        return 1.0 * (
            compute_variance((scores - parents).T) < compute_variance(scores.T)
        )
    covariances = (centre(parents.T) * centre(scores.T)).mean(1)
    return divide(covariances, compute_variance(parents.T))


class _Fold(Fold):
    """A fold whose surrogates are regressors."""

    def __init__(self, index: int, groups: Sequence[Group]) -> None:
        super().__init__(index, groups)
        self.links: dict[int, tuple[Array | float, Predictor]] = {}
        """Each level's scores are the last one's times a slope, plus a regressor."""

    def predict(self, points: Points, levels: Sequence[int]) -> dict[int, Array]:
        """Return the scores of some levels, and of those before them."""
        scores: dict[int, Array] = {}
        last = np.zeros(())
        for level, (slopes, predictor) in self.links.items():
            if set(levels) <= set(scores):
                break
            scores[level] = last = slopes * last + predictor(points)
        return scores


class CrossFittedRegressors:
    """A GEMSEO regressor for each level of a chain and each fold of its stream.

    A point is always predicted by regressors that were chosen and trained on the other
    folds. Their statistics are not known exactly: the estimator samples them.

    Args:
        surrogates: The names or the settings of the candidate regressors.
        space: The uncertain space.
        stream: The stream of the groups.
        others: Runs of some levels at other points, which train every fold.
    """

    def __init__(
        self,
        surrogates: Sequence[Any],
        space: InputSpace,
        stream: Stream,
        others: Mapping[int, Data],
    ) -> None:
        self._trainers = [Trainer(candidate, space) for candidate in surrogates]
        self._stream = stream
        self._others = others
        self._folds: list[_Fold] = []
        self.sizes: dict[int, int] = {}
        """The number of points of each level that is fitted."""
        self.moments: dict[Key, Moments] = {}
        self.warnings: list[str] = []

    def train(self, groups: Sequence[Group]) -> None:
        """Fit the levels that are not yet fitted.

        Args:
            groups: The first of the chain's nested groups. Wide outputs need them all
                at once, for their principal components.
        """
        self._folds = self._folds or [
            _Fold(i, groups) for i in range(N_SURROGATE_FOLDS)
        ]
        for group in groups[len(self.sizes) :]:
            level = group.levels[-1]
            for fold in self._folds:
                slopes, own, others = self._get_data(fold, group)
                fold.links[level] = slopes, self._fit(own, others)
            self.sizes[level] = group.size

    def _get_data(
        self, fold: _Fold, group: Group
    ) -> tuple[Array | float, Data, list[Data]]:
        """Return the slopes on the level before, and what they leave of the runs."""
        most = max(trainer.max_size for trainer in self._trainers)
        rows, encode = fold.get_rows(group)[:most], fold.reduction.encode
        indices = group.indices[rows]
        points = self._stream.get_rows(indices.max(initial=0) + 1)[indices]
        *parents, scores = fold.get_scores(group, rows)
        slopes = _fit_slopes(parents[0], scores) if parents and len(rows) else 0.0
        others = []
        if group.levels[-1] in self._others:
            x, y = thin_data(self._others[group.levels[-1]], most)
            # At these points, the level before is known by its surrogate alone.
            below = [fold.predict(x, [k])[k] for k in group.levels[-2:-1]]
            others.append((x, encode(y) - slopes * sum(below)))
        return slopes, (points, scores - slopes * sum(parents)), others

    def _fit(self, own: Data, others: list[Data]) -> Predictor:
        """Return the best candidate that can be trained."""
        trainers = self._trainers
        if len(trainers) > 1:
            trainers = sorted(trainers, key=lambda t: _score(t, own, others))
        for trainer in trainers:
            try:
                return _train(trainer, own, others)
            except Exception as error:
                reason = f"{trainer.name} raised {error!r}"
        # The runs are paid for: the estimate can do without this surrogate.
        text = f"A surrogate is left out, as {reason}. The estimate holds, but is less accurate."
        self.warnings = list(dict.fromkeys([*self.warnings, text]))
        return Constant(own[1].sum(0) / max(len(own[1]), 1))

    def predict(
        self, stream: Stream, size: int, keys: Sequence[Key]
    ) -> dict[Key, Column]:
        points, levels = stream.get_rows(size), [key.level for key in keys]
        folds = self._folds[:size]
        scores = [
            f.predict(points[i::N_SURROGATE_FOLDS], levels) for i, f in enumerate(folds)
        ]
        return {
            key: interleave(folds, [own[key.level] for own in scores]) for key in keys
        }


def _train(trainer: Trainer, own: Data, others: list[Data]) -> Predictor:
    most = trainer.max_size
    head = own[0][:most], own[1][:most]
    return trainer.train(*join_data([head, *(thin_data(d, most) for d in others)]))


def _score(trainer: Trainer, own: Data, others: list[Data]) -> float:
    """Return a candidate's relative error on the last quarter of the training points."""
    points, outputs = own
    cut = min(3 * len(points) // 4, trainer.max_size)
    try:
        predictor = _train(trainer, (points[:cut], outputs[:cut]), others)
        # A constant error does no harm to a control variate.
        errors = compute_variance((predictor(points[cut:]) - outputs[cut:]).T)
    except Exception:
        return np.inf
    return float(divide(errors, compute_variance(outputs.T)).sum())
