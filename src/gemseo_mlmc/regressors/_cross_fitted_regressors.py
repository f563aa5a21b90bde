"""The cross-fitting of any GEMSEO regressor."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import Group, centre, compute_variance, divide
from gemseo_mlmc.inputs._space import Points
from gemseo_mlmc.regressors._cross_fitting import Fold, TrainingSet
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
    """Return each score's least-squares slope on the previous level; 0 or 1 if runs are few."""
    if len(scores) < _MIN_SLOPE_POINTS:
        is_closer = compute_variance((scores - parents).T) < compute_variance(scores.T)
        return is_closer.astype(float)
    covariances = (centre(parents.T) * centre(scores.T)).mean(1)
    return divide(covariances, compute_variance(parents.T))


class RegressorFold(Fold):
    """A fold where each level is the previous one times a slope, plus a GEMSEO regressor.

    The regressor is the best of ``trainers`` on held-out points, and starts from no earlier
    fit. Its moments are not exact, so the estimator samples them.
    """

    def __init__(
        self,
        trainers: list[Trainer],
        index: int,
        groups: Sequence[Group],
        previous: Fold | None,
    ) -> None:
        super().__init__(index, groups)
        self._trainers = trainers
        self.links: dict[int, tuple[Array | float, Predictor]] = {}
        """The slopes and the regressor of each level."""
        self.max_size = max(trainer.max_size for trainer in trainers)

    def _fit(self, level: int, sets: list[TrainingSet]) -> None:
        _, scores, below = sets[0]
        slopes = 0.0 if below is None or not len(scores) else _fit_slopes(below, scores)
        own, *others = [
            (points, scores if below is None else scores - slopes * below)
            for points, scores, below in sets
        ]
        self.links[level] = slopes, self._select(own, others)

    def _select(self, own: Data, others: list[Data]) -> Predictor:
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
        self.failures.append(reason)
        return Constant(own[1].sum(0) / max(len(own[1]), 1))

    def predict(self, points: Points, levels: Sequence[int]) -> list[Array]:
        if not len(points):
            return [np.empty((0, self.n_scores))] * len(levels)
        scores: dict[int, Array] = {}
        last = np.zeros(())
        for level, (slopes, predictor) in self.links.items():
            if set(levels) <= set(scores):
                break
            scores[level] = last = slopes * last + predictor(points)
        return [scores[level] for level in levels]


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
