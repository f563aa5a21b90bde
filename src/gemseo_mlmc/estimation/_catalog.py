"""The statistics by name, and the check of their arguments."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from inspect import signature
from numbers import Integral, Real
from typing import Any

import numpy as np

from gemseo_mlmc._messages import describe_unknown, quote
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

SYSTEM = "system"
"""What stands for the output in the probability that any or all of several limits fail."""


def locate(sizes: Mapping[str, int]) -> dict[str, Array]:
    """Return the columns of variables that are laid end to end."""
    ends = np.cumsum(list(sizes.values()))
    return {
        name: np.arange(end - size, end)
        for (name, size), end in zip(sizes.items(), ends)
    }


def name_columns(sizes: Mapping[str, int]) -> list[str]:
    """Return one name for each component: ``x`` for a scalar, ``v[0]`` in a vector."""
    return [
        name if size == 1 else f"{name}[{index}]"
        for name, size in sizes.items()
        for index in range(size)
    ]


@dataclass(frozen=True)
class Layout:
    """The sizes of the inputs and of the outputs, in the order of their columns."""

    inputs: Mapping[str, int]
    outputs: Mapping[str, int]


def _check_number(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not np.isfinite(float(value)):
        msg = f"{name} must be a finite number; got {value!r}."
        raise ValueError(msg)
    return float(value)


def _moment(layout: Layout, order: int) -> Statistic:
    if not isinstance(order, Integral) or order < 1:
        msg = f"order must be a whole number, 1 or more; got {order!r}."
        raise ValueError(msg)
    return Linear(partial(CentralMoment, order=int(order)), order % 2 == 0)


def _quantile(layout: Layout, prob: float) -> Statistic:
    if not 0 <= _check_number("prob", prob) <= 1:
        msg = f"prob must be between 0 and 1; got {prob}."
        raise ValueError(msg)
    return Quantile(float(prob))


def _superquantile(
    layout: Layout, prob: float, greater: bool | None = None
) -> Statistic:
    if not 0 < _check_number("prob", prob) < 1:
        msg = f"prob must be strictly between 0 and 1; got {prob}."
        raise ValueError(msg)
    return Superquantile(float(prob), bool(prob >= 0.5 if greater is None else greater))


def _quartile(layout: Layout, order: int) -> Statistic:
    if order not in (1, 2, 3):
        msg = f"The order of a quartile must be 1, 2 or 3; got {order!r}."
        raise ValueError(msg)
    return Quantile(order / 4)


def _percentile(layout: Layout, order: int) -> Statistic:
    if not 0 <= _check_number("order", order) <= 100:
        msg = f"The order of a percentile must be between 0 and 100; got {order}."
        raise ValueError(msg)
    return Quantile(order / 100)


def _probability(
    kind: type[Probability],
    layout: Layout,
    thresh: Mapping[str, Any],
    greater: bool | Mapping[str, bool] = True,
    system: str | None = None,
) -> Statistic:
    if not isinstance(thresh, Mapping) or not thresh:
        example = {next(iter(layout.outputs)): 1.0}
        msg = f"thresh must map output names to values, as {example}; got {thresh!r}."
        raise ValueError(msg)
    columns = locate(layout.outputs)
    thresholds = np.full(sum(layout.outputs.values()), np.nan)
    sides = np.ones(len(thresholds), dtype=bool)
    if isinstance(greater, Mapping) and set(greater) != set(thresh):
        msg = f"greater must have the outputs of thresh, {quote(thresh)}; got {quote(greater)}."
        raise ValueError(msg)
    if system not in (None, "any", "all"):
        raise ValueError(describe_unknown("system", system, ("any", "all")))
    for name, value in thresh.items():
        if name not in columns:
            raise ValueError(describe_unknown("output", name, columns))
        values = np.ravel(np.asarray(value, dtype=float))
        if values.size not in (1, columns[name].size) or np.isnan(values).any():
            msg = (
                f'The threshold of "{name}" must be one number, or one for each of its '
                f"{columns[name].size} components; got {value!r}."
            )
            raise ValueError(msg)
        thresholds[columns[name]] = np.clip(values, -1e150, 1e150)
        sides[columns[name]] = (
            greater[name] if isinstance(greater, Mapping) else greater
        )
    if system:
        return JointProbability(thresholds, sides, system == "any")
    return kind(thresholds, sides)


def _covariance(layout: Layout, other: str) -> Statistic:
    variables = {**locate(layout.inputs), **locate(layout.outputs)}
    if other not in variables:
        raise ValueError(describe_unknown("variable", other, variables))
    if len(variables[other]) != 1:
        msg = f'other must be a scalar; "{other}" has size {len(variables[other])}.'
        raise ValueError(msg)
    is_input = other not in layout.outputs
    return Linear(partial(Covariance, other=variables[other][0], is_input=is_input))


STATISTICS: dict[str, Callable[..., Statistic]] = {
    "mean": lambda layout: Linear(Mean),
    "variance": lambda layout: _moment(layout, 2),
    "standard_deviation": lambda layout: StandardDeviation(),
    "margin": lambda layout, std_factor: Margin(
        _check_number("std_factor", std_factor)
    ),
    "variation_coefficient": lambda layout: VariationCoefficient(),
    "moment": _moment,
    "covariance": _covariance,
    "probability": partial(_probability, Probability),
    "joint_probability": partial(_probability, JointProbability),
    "quantile": _quantile,
    "superquantile": _superquantile,
    "median": lambda layout: Quantile(0.5),
    "quartile": _quartile,
    "percentile": _percentile,
}


def check_signature(name: str, arguments: Mapping[str, Any]) -> None:
    """Check the name of a statistic and those of its arguments."""
    if name not in STATISTICS:
        raise ValueError(describe_unknown("statistic", name, STATISTICS))
    expected = signature(STATISTICS[name])
    try:
        expected.bind(None, **arguments)
    except TypeError:
        msg = (
            f'The statistic "{name}" takes the arguments '
            f"{quote(list(expected.parameters)[1:])}; got {quote(arguments)}."
        )
        raise ValueError(msg) from None


def create_statistic(
    name: str, arguments: Mapping[str, Any], layout: Layout
) -> tuple[Statistic, dict[str, Array]]:
    """Return a statistic, and the columns of the outputs that it applies to."""
    check_signature(name, arguments)
    statistic = STATISTICS[name](layout, **arguments)
    columns = locate(layout.outputs)
    names = arguments.get("thresh", columns)
    columns = {name: columns[name] for name in columns if name in names}
    if arguments.get("system"):
        return statistic, {SYSTEM: np.concatenate(list(columns.values()))}
    return statistic, columns
