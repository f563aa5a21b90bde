"""The sample estimator of each functional."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from gemseo_mlmc.estimation._integrands import CentredPower, CentredProduct, Identity
from gemseo_mlmc.estimation._quantile import Quantile, Superquantile
from gemseo_mlmc.estimation._statistics import (
    DeltaMethod,
    JointProbability,
    Linear,
    Probability,
    Root,
    Statistic,
)
from gemseo_mlmc.functionals._catalog import LEAST_TAIL, Functional
from gemseo_mlmc.functionals._moments import (
    CentralMoment,
    Covariance,
    Dispersion,
    Mean,
    Moment,
    StandardDeviation,
    Variance,
)
from gemseo_mlmc.functionals._tails import Tail


def _convert_moment(moment: Moment) -> Statistic:
    match moment:
        case Mean():
            return Linear(Identity)
        case Variance():
            return Linear(CentredPower, is_positive=True)
        case StandardDeviation():
            return Root()
        case Dispersion():
            return DeltaMethod(moment)
        case CentralMoment(order=order):
            return Linear(
                partial(CentredPower, order=order), is_positive=order % 2 == 0
            )
        case Covariance(other=other, is_input=is_input):
            return Linear(partial(CentredProduct, other=other, is_input=is_input))
    raise TypeError(moment)


def _convert_tails(tails: Sequence[Tail]) -> Statistic:
    first = tails[0]
    if first.probability:
        is_upper = first.signs[0] > 0
        tail = first.probability if first.probability > LEAST_TAIL else 0.0
        level = 1 - tail if is_upper else tail
        return Superquantile(level, is_upper) if first.has_excess else Quantile(level)
    size = 1 + max(max(one.components) for one in tails)
    thresholds = np.full(size, np.nan)
    sides = np.ones(size, dtype=bool)
    for one in tails:
        thresholds[list(one.components)] = one.thresholds
        sides[list(one.components)] = np.greater(one.signs, 0)
    if first.joint:
        return JointProbability(thresholds, sides, first.joint == "any")
    return Probability(thresholds, sides)


def create_statistic(*functionals: Functional) -> Statistic:
    """Return the estimator of some functionals of one kind, which share no component."""
    if isinstance(functionals[0], Moment):
        return _convert_moment(functionals[0])
    return _convert_tails([one for one in functionals if isinstance(one, Tail)])
