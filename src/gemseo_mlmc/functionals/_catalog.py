"""The statistics by name, and the check of their arguments."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from inspect import signature
from numbers import Integral, Real
from typing import Any

import numpy as np

from gemseo_mlmc._messages import describe_unknown, quote
from gemseo_mlmc.functionals._layout import Layout, locate
from gemseo_mlmc.functionals._moments import (
    CentralMoment,
    Covariance,
    Margin,
    Mean,
    Moment,
    StandardDeviation,
    Variance,
    VariationCoefficient,
)
from gemseo_mlmc.functionals._tails import Tail

Functional = Moment | Tail
"""A statistic in canonical form: two that are equal are the same statistic."""

Query = tuple[str, Mapping[str, Any]]
"""The name of a statistic, and its arguments."""

SYSTEM = "system"
"""The output name under which the probability of a system of limits is returned."""

TAILS = ("probability", "joint_probability", "quantile", "percentile", "superquantile")
"""The statistics for which a study aims its runs at a limit."""

LEAST_TAIL = 1e-14
"""The tail probability that stands in for 0, when a minimum or a maximum is asked for."""


def _check_number(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not np.isfinite(float(value)):
        msg = f"{name} must be a finite number; got {value!r}."
        raise ValueError(msg)
    return float(value)


def _list_components(layout: Layout) -> dict[str, tuple[int, ...]]:
    return {name: tuple(c.tolist()) for name, c in locate(layout.outputs).items()}


def _create_moments(
    kind: type[Moment], layout: Layout, *fields: Any
) -> dict[str, Moment]:
    return {name: kind(c, *fields) for name, c in _list_components(layout).items()}


def _create_quantiles(
    layout: Layout, level: float, is_upper: bool, has_excess: bool = False
) -> dict[str, Tail]:
    sign, tail = (1.0, 1 - level) if is_upper else (-1.0, level)
    return {
        name: Tail(
            c, (sign,) * len(c), (0.0,) * len(c), max(tail, LEAST_TAIL), has_excess
        )
        for name, c in _list_components(layout).items()
    }


def _moment(layout: Layout, order: int) -> dict[str, Moment]:
    if not isinstance(order, Integral) or order < 1:
        msg = f"order must be a whole number, 1 or more; got {order!r}."
        raise ValueError(msg)
    if order == 2:
        return _create_moments(Variance, layout)
    return _create_moments(CentralMoment, layout, int(order))


def _margin(layout: Layout, std_factor: float) -> dict[str, Moment]:
    return _create_moments(Margin, layout, _check_number("std_factor", std_factor))


def _quantile(layout: Layout, prob: float) -> dict[str, Tail]:
    if not 0 <= _check_number("prob", prob) <= 1:
        msg = f"prob must be between 0 and 1; got {prob}."
        raise ValueError(msg)
    return _create_quantiles(layout, float(prob), prob >= 0.5)


def _superquantile(
    layout: Layout, prob: float, greater: bool | None = None
) -> dict[str, Tail]:
    if not 0 < _check_number("prob", prob) < 1:
        msg = f"prob must be strictly between 0 and 1; got {prob}."
        raise ValueError(msg)
    is_upper = bool(prob >= 0.5 if greater is None else greater)
    return _create_quantiles(layout, float(prob), is_upper, True)


def _quartile(layout: Layout, order: int) -> dict[str, Tail]:
    if order not in (1, 2, 3):
        msg = f"The order of a quartile must be 1, 2 or 3; got {order!r}."
        raise ValueError(msg)
    return _quantile(layout, order / 4)


def _percentile(layout: Layout, order: int) -> dict[str, Tail]:
    if not 0 <= _check_number("order", order) <= 100:
        msg = f"The order of a percentile must be between 0 and 100; got {order}."
        raise ValueError(msg)
    return _quantile(layout, order / 100)


def _probability(
    joint: str,
    layout: Layout,
    thresh: Mapping[str, Any],
    greater: bool | Mapping[str, bool] = True,
    system: str | None = None,
) -> dict[str, Tail]:
    if not isinstance(thresh, Mapping) or not thresh:
        example = {next(iter(layout.outputs)): 1.0}
        msg = f"thresh must map output names to values, as {example}; got {thresh!r}."
        raise ValueError(msg)
    if isinstance(greater, Mapping) and set(greater) != set(thresh):
        msg = f"greater must have the outputs of thresh, {quote(thresh)}; got {quote(greater)}."
        raise ValueError(msg)
    if system not in (None, "any", "all"):
        raise ValueError(describe_unknown("system", system, ("any", "all")))
    columns = _list_components(layout)
    fields = {}
    for name, value in thresh.items():
        if name not in columns:
            raise ValueError(describe_unknown("output", name, columns))
        values = np.ravel(np.asarray(value, dtype=float))
        size = len(columns[name])
        if values.size not in (1, size) or np.isnan(values).any():
            msg = (
                f'The threshold of "{name}" must be one number, or one for each of its '
                f"{size} components; got {value!r}."
            )
            raise ValueError(msg)
        is_upper = greater[name] if isinstance(greater, Mapping) else greater
        thresholds = np.resize(np.clip(values, -1e150, 1e150), size).tolist()
        fields[name] = (
            columns[name],
            (1.0 if is_upper else -1.0,) * size,
            tuple(thresholds),
        )
    fields = {name: fields[name] for name in columns if name in fields}
    if system:
        joined: Any = [sum(parts, ()) for parts in zip(*fields.values())]
        return {SYSTEM: Tail(joined[0], joined[1], joined[2], joint=system)}
    return {name: Tail(*parts, joint=joint) for name, parts in fields.items()}


def _covariance(layout: Layout, other: str) -> dict[str, Moment]:
    variables = {**locate(layout.inputs), **locate(layout.outputs)}
    if other not in variables:
        raise ValueError(describe_unknown("variable", other, variables))
    if len(variables[other]) != 1:
        msg = f'other must be a scalar; "{other}" has size {len(variables[other])}.'
        raise ValueError(msg)
    column = int(variables[other][0])
    return _create_moments(Covariance, layout, column, other not in layout.outputs)


STATISTICS: dict[str, Callable[..., Mapping[str, Functional]]] = {
    "mean": lambda layout: _create_moments(Mean, layout),
    "variance": lambda layout: _create_moments(Variance, layout),
    "standard_deviation": lambda layout: _create_moments(StandardDeviation, layout),
    "margin": _margin,
    "variation_coefficient": lambda layout: _create_moments(
        VariationCoefficient, layout
    ),
    "moment": _moment,
    "covariance": _covariance,
    "probability": partial(_probability, ""),
    "joint_probability": partial(_probability, "all"),
    "quantile": _quantile,
    "superquantile": _superquantile,
    "median": lambda layout: _quantile(layout, 0.5),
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


def create_functionals(
    name: str, arguments: Mapping[str, Any], layout: Layout
) -> Mapping[str, Functional]:
    """Return a statistic of each output that it applies to."""
    check_signature(name, arguments)
    return STATISTICS[name](layout, **arguments)


def list_tuned_tails(
    name: str, arguments: Mapping[str, Any], layout: Layout
) -> list[Tail]:
    """Return the tail behind each value of a statistic; none if it is a moment."""
    functionals = create_functionals(name, arguments, layout).values()
    return [
        tail for one in functionals if isinstance(one, Tail) for tail in one.split()
    ]
