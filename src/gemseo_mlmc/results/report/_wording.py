"""A statistic and an optimum in words, from plain data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from gemseo_mlmc.results.report._document import Block, Headline, Table, format_number

_MAX_DESIGN_VALUES = 12

Request = tuple[str, Mapping[str, Any]]
"""The name of a statistic, and its arguments."""


def _describe_limit(
    arguments: Mapping[str, Any], output: str, index: int | None
) -> str:
    greater, values = (
        arguments.get("greater", True),
        np.ravel(arguments["thresh"][output]),
    )
    sign = (
        ">=" if (greater[output] if isinstance(greater, Mapping) else greater) else "<="
    )
    if index is None and np.ptp(values):
        return f"{sign} its limits"
    return f"{sign} {values[min(index or 0, len(values) - 1)]:.10g}"


def describe_statistic(request: Request, output: str, index: int = 0) -> str:
    """Return a statistic in words, with its arguments."""
    name, arguments = request
    words = name.replace("_", " ")
    if system := arguments.get("system"):
        limits = (
            f"{k} {_describe_limit(arguments, k, None)}" for k in arguments["thresh"]
        )
        return f"{words} of {(' or ' if system == 'any' else ' and ').join(limits)}"
    if "thresh" in arguments:
        component = index if name == "probability" else None
        return f"{words} {_describe_limit(arguments, output, component)}"
    others = dict(arguments)
    if "prob" in others:
        words = f"{100 * others.pop('prob'):.12g}% {words}"
    details = ", ".join(f"{key}={value}" for key, value in others.items())
    return f"{words} ({details})" if details else words


def name_answer(request: Request, output: str, label: str, index: int = 0) -> str:
    """Return the subject of a sentence that gives a statistic of an output's component."""
    name, arguments = request
    text = describe_statistic(request, output, index)
    if "thresh" not in arguments:
        text += f" of {label}"
    elif not arguments.get("system"):
        words = name.replace("_", " ")
        text = f"{words} of {label}{text.removeprefix(words)}"
    return text[0].upper() + text[1:]


def name_history(sizes: Mapping[str, int], settings: Mapping[str, Any]) -> str:
    """Return what a study estimates after each batch, from its outputs and its settings."""
    if settings.get("formulation"):
        return "Objective"
    statistic = settings.get("statistic", "mean")
    arguments = settings.get("statistic_arguments", {})
    name = next(name for name in sizes if name in arguments.get("thresh", sizes))
    is_whole = sizes[name] == 1 or statistic == "joint_probability"
    label = name if is_whole else f"{name}[0]"
    if settings.get("n_rows", 1) > 1:
        return f"One Sobol' index of {label}"
    return name_answer((statistic, arguments), name, label)


def describe_optimum(optimum: Mapping[str, Any]) -> list[Block]:
    """Return the design that an optimisation found, and how it meets its constraints."""
    if not optimum:
        return []
    variables = []
    for name, values in optimum["design"].items():
        texts = [f"{value:.6g}" for value in values[:_MAX_DESIGN_VALUES]]
        text = ", ".join(texts + ["..."] * (len(values) > len(texts)))
        variables.append(f"{name} = {text if len(values) == 1 else f'[{text}]'}")
    cells, advice = [], []
    for row in optimum["rows"]:
        error = (row["upper"] - row["lower"]) / 4
        value, lower, upper = (
            format_number(row[k], error) for k in ("value", "lower", "upper")
        )
        limit = "" if row["limit"] is None else f"{row['limit']:.6g}"
        cells.append(
            [
                row["role"],
                row["label"],
                value,
                f"{lower} to {upper}",
                limit,
                row["verdict"],
            ]
        )
        advice += [f"{row['label']}: {row['advice']}"] * bool(row["advice"])
    return [
        Headline(f"Design found by {optimum['method']}: {', '.join(variables)}."),
        Table(
            ["Role", "Quantity", "Value", "95% interval", "Limit", "Verdict"], cells, 2
        ),
        *advice,
        optimum["message"],
    ]
