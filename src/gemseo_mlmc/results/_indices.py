"""The shares of the variance that a result gives: of an input, or of a group of them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._evidence import Evidence
from gemseo_mlmc.emulator._indices import Indices, Inputs
from gemseo_mlmc.estimation._sobol import find_round_off
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.functionals._curves import get_points, hold
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.results._report import Report


def _split_inputs(sizes: Mapping[str, int], other: Any) -> tuple[list[Inputs], int]:
    """Return the columns of the inputs, with those of a group as one, and its position."""
    groups = {name: tuple(c.tolist()) for name, c in locate(sizes).items()}
    names = list(other) if isinstance(other, (list, tuple, set)) and other else [other]
    for name in names:
        if not isinstance(name, str) or name not in groups:
            raise ValueError(describe_unknown("input", name, groups))
    first, *others = (name for name in groups if name in names)
    for name in others:
        groups[first] += groups.pop(name)
    return list(groups.values()), list(groups).index(first)


def _weigh(axis: Array) -> Array:
    """Return the weights of the trapezoidal rule."""
    return np.convolve(np.diff(axis), [0.5, 0.5])


def share_variance(
    get_indices: Callable[[], Indices],
    report: Report,
    evidence: Evidence,
    name: str,
    arguments: Mapping[str, Any],
    select: Callable[[Array], Array],
    outputs: Collection[str] = (),
) -> dict[str, tuple[Estimate, list[str]]]:
    """Return an index of each output, with its warnings.

    Args:
        get_indices: What gives the reader of indices, once the arguments are checked.
        report: What is known of the study.
        evidence: The runs.
        name: The name of the index.
        arguments: ``other``, an input or a list of them; and ``aggregate``, whether to
            give one index for all the components, which count by their variance.
        select: What picks the components that get an index each.
        outputs: The outputs; by default, all.
    """
    if set(arguments) - {"aggregate"} != {"other"}:
        msg = (
            f'The statistic "{name}" takes the argument other, the name of an input or a '
            "list of them, and aggregate=True for one index of a whole curve."
        )
        raise ValueError(msg)
    groups, index = _split_inputs(report.input_sizes, arguments["other"])
    indices, axes, answers = get_indices(), get_points(report.axes), {}
    if name != "shapley_effect" and indices.has_copula:
        msg = (
            "Sobol' indices need independent inputs, and this space has a copula: "
            'ask for "shapley_effect", which holds for dependent ones.'
        )
        raise ValueError(msg)
    runs = np.vstack([y for _, y in (*evidence.own[-1], *evidence.imported[-1])])
    for output, rows in locate(report.output_sizes).items():
        if outputs and output not in outputs:
            continue
        components, weights = select(rows), None
        if arguments.get("aggregate"):
            components = rows
            weights = _weigh(axes[output]) if output in axes else np.ones(len(rows))
        if name == "shapley_effect":
            estimate = indices.estimate_shapley(groups, index, components, weights)
        else:
            kind = name.split("_")[0]
            estimate = indices.estimate(kind, groups[index], components, weights)
        warnings = []
        if find_round_off(hold(runs[:, rows])).all():
            warnings.append(
                "It is constant up to round-off in the runs of the reference: "
                "its indices mean nothing."
            )
        if np.isnan(runs[:, components]).any():
            warnings.append(
                "Some of its curves end early, and its indices take them to go on in "
                "step with the others."
            )
        if any(map(len, evidence.failed[-1])):
            warnings.append(
                "Its indices take the emulator's word for the points where runs fail."
            )
        answers[output] = estimate, warnings
    return answers
