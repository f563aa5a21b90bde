"""The estimator that a sample has for each functional."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._kernels import CentralMoment, Covariance, Mean
from gemseo_mlmc.estimation._quantile import Quantile, Superquantile
from gemseo_mlmc.estimation._statistics import (
    JointProbability,
    Linear,
    Margin,
    Probability,
    StandardDeviation,
    Statistic,
    VariationCoefficient,
)
from gemseo_mlmc.functionals._catalog import LEAST_TAIL, create_functionals
from gemseo_mlmc.functionals._layout import Layout
from gemseo_mlmc.functionals._moments import Moment
from gemseo_mlmc.functionals._tails import Tail


def _convert_moment(moment: Moment) -> Statistic:
    if moment.name in ("variance", "moment"):
        order = int(moment.parameter or 2)
        return Linear(partial(CentralMoment, order=order), order % 2 == 0)
    other = partial(
        Covariance, other=int(moment.parameter), is_input=moment.is_with_input
    )
    return {
        "mean": Linear(Mean),
        "standard_deviation": StandardDeviation(),
        "margin": Margin(moment.parameter),
        "variation_coefficient": VariationCoefficient(),
        "covariance": Linear(other),
    }[moment.name]


def convert_tails(tails: list[Tail], size: int) -> Statistic:
    """Return the statistic of tails of one kind, given the number of output components."""
    first = tails[0]
    if first.probability:
        is_upper = first.signs[0] > 0
        tail = first.probability * (first.probability > LEAST_TAIL)
        level = 1 - tail if is_upper else tail
        return Superquantile(level, is_upper) if first.has_excess else Quantile(level)
    thresholds, sides = np.full(size, np.nan), np.ones(size, dtype=bool)
    for one in tails:
        thresholds[list(one.components)] = one.thresholds
        sides[list(one.components)] = np.greater(one.signs, 0)
    if first.joint:
        return JointProbability(thresholds, sides, first.joint == "any")
    return Probability(thresholds, sides)


def create_statistic(
    name: str, arguments: Mapping[str, Any], layout: Layout
) -> tuple[Statistic, dict[str, Array]]:
    """Return a statistic, and the columns of the outputs that it applies to."""
    functionals = create_functionals(name, arguments, layout)
    columns = {output: np.array(one.components) for output, one in functionals.items()}
    listed: list[Any] = list(functionals.values())
    if isinstance(listed[0], Moment):
        return _convert_moment(listed[0]), columns
    return convert_tails(listed, sum(layout.outputs.values())), columns
