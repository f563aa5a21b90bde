"""Where the error of an answer comes from, and what would reduce it most."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gemseo_mlmc.results._meshes import MeshConvergence, describe_convergence
from gemseo_mlmc.results.report._document import Block, Table
from gemseo_mlmc.results.report._numbers import (
    enumerate_words,
    format_count,
    format_rough,
)
from gemseo_mlmc.results.report._view import Row, View
from gemseo_mlmc.results.report._wording import capitalize

_MANY_POINTS = 300
"""By the rule of three, an event that this many runs missed has a probability under 1%."""


class _Contribution(NamedTuple):
    """A source of error, with its standard error."""

    kind: str
    label: str
    error: float

    subject: str = ""
    """The inputs that were measured."""

    n_measurements: int = 0


def _describe_reference(view: View, row: Row) -> str:
    """Say that the reference's own error is left out, and how far the level below is."""
    names = view.record.level_names
    output, index, column = view.find_component(row)
    text = f'The interval leaves out the error of "{names[-1]}" itself'
    for level in range(len(names) - 1)[::-1]:
        pair = view.answers.source.pair_levels(column, level, len(names) - 1)
        if pair is not None:
            gap = view.names.write(output, np.mean((pair[1] - pair[0]) ** 2) ** 0.5, 2)
            label = view.names.label(output, index)
            return f'{text}; "{names[level]}" is about {gap} from it in {label}.'
    return f"{text}."


def _list_sources(view: View, row: Row) -> list[_Contribution]:
    """Return the sources of a statistic's error, the largest first."""
    estimate = row.answer.estimate
    k = row.position
    budget = {name: errors[k] for name, errors in estimate.error_budget.items()}
    sources = [_Contribution("runs", "the runs", budget["runs"])]
    if "mesh" in budget or row.bias:
        error = np.hypot(budget.get("mesh", 0), row.bias)
        sources.append(_Contribution("mesh", "the mesh", error))
    for one in view.uncertain_space.measured if "inputs" in budget else ():
        subject = enumerate_words([*map(view.names.label, dict.fromkeys(one.names))])
        error = estimate._input_errors.get(one.name, 0 * estimate.value)[k]
        label = f"the {one.n_measurements:,} measurements of {subject}"
        sources.append(
            _Contribution("inputs", label, error, subject, one.n_measurements)
        )
    return sorted(sources, key=lambda source: -source.error)


def describe_error(view: View, row: Row, is_brief: bool) -> list[Block]:
    """Say what the interval of a statistic is made of, and what it leaves out."""
    record = view.record
    sources = _list_sources(view, row)
    unit = view.names.get_unit(row.query, row.output)
    blocks: list[Block] = []
    if not (record.meshes or record.is_open_ended):
        target = _describe_reference(view, row)
    elif row.bias:
        target = (
            f'The value is that of "{record.level_names[-1]}", about '
            f"{format_rough(row.bias, unit)} from the limit of the levels; the interval "
            "is that of the limit."
        )
    else:
        target = "The value is that of the limit of a zero mesh size."
    total = sum(source.error**2 for source in sources)
    if len(sources) > 1 and 0 < total < np.inf:
        shares = [source.error**2 / total for source in sources]
        subject = view.names.describe_in_words(*row.about)
        parts = [f"{s.label} ({x:.0%})" for s, x in zip(sources, shares)]
        cells = [
            [capitalize(s.label), f"{x:.0%}", format_rough(s.error, unit)]
            for s, x in zip(sources, shares)
        ]
        blocks = [
            f"The error of {subject} comes from:",
            Table(
                ["Source", "Share of the variance", "Standard error"], cells, 1, shares
            ),
        ]
        if is_brief:
            subject = f" of {subject}" if len(view.key_rows) > 1 else ""
            blocks = [f"The error{subject} comes from {enumerate_words(parts)}."]
    return [target, *blocks]


def describe_blind_spot(view: View) -> str:
    """Give the rule of three, as no interval can allow for what no run has shown."""
    source = view.answers.source
    record = view.record
    n_points = source.n_points
    start = f"The intervals rest on {n_points} points of the reference: they can miss"
    if source.is_emulated and (record.is_tail_study or record.optimum):
        # Points that are aimed at a limit are no sample, so the rule does not apply.
        return f"{start} a way of failing that no run came near."
    if n_points > _MANY_POINTS or record.is_open_ended:
        return ""
    return (
        f"{start} a behaviour that it alone has, if that occurs in under "
        f"{min(300 / n_points, 100):.0f}% of cases."
    )


def _count_runs(view: View, row: Row) -> float:
    """Return the further cost that would halve the error of the runs."""
    # Elsewhere in a vector, the error may be of another size, or infinite.
    row = view.read_one(*row.about)
    runs, *others = np.ravel(list(row.answer.estimate.error_budget.values()))
    rmse = float(np.linalg.norm([runs / 2, *others]))
    total = view.answers.forecast(rmse, *row.query, row.select, [row.output])
    return max(np.round(total - (view.record.cost or 0)), 1)


def converge(view: View, row: Row) -> MeshConvergence:
    """Return the statistic of a row, and of the others of its answer, on each mesh."""
    found = describe_convergence(view.answers, *row.query, row.select, [row.output])
    return found[row.output]


def advise(view: View, row: Row) -> str:
    """Say what would most reduce the error of a statistic."""
    record = view.record
    first, *others = _list_sources(view, row)
    if not 0 < first.error < np.inf:
        return ""
    if first.kind == "inputs":
        return (
            f"More tests of {first.subject} would help most: about {4 * first.n_measurements:,} in "
            "all would halve their part of the error."
        )
    if first.kind == "mesh":
        if not record.meshes:
            return "A finer level would help more than further runs."
        size = format_rough(converge(view, row).finer_size)
        return f"A finer mesh, of size about {size}, would help more than further runs."
    if (
        not record.cost
        or record.optimum
        or (record.n_failures[-1] and record.is_tail_study)
    ):
        # More of the same runs would not shrink what makes this interval wide.
        return ""
    if not np.isfinite([count := _count_runs(view, row), row.lower, row.upper]).all():
        return ""
    more = f'about {format_count(count)} more runs of "{view.cost_unit}", or their cost'
    if others:
        return f"Further runs would help most: halving their part would take {more}."
    return f"Halving the interval would take {more}."
