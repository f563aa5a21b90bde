"""How a study went: the cost of its levels, their agreement, its surrogates and its failures."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.results.report._document import Block, Table
from gemseo_mlmc.results.report._error_budget import describe_blind_spot
from gemseo_mlmc.results.report._numbers import format_count
from gemseo_mlmc.results.report._view import View, list_components

_MAX_OUTPUTS = 4
_MAX_INPUTS = 12
_MAX_FAILURES = 10


def _format(values: Iterable[float], style: str) -> list[str]:
    return [f"{value:{style}}" if np.isfinite(value) else "" for value in values]


def _describe_levels(result: Any, view: View) -> list[Block]:
    names = result.level_names
    output, index, column = view.find_component(view.key_rows[0])
    columns = {"Level": names, "Runs": _format(result.n_evaluations, ",")}
    others = result.n_jacobians, result.n_failures, result.n_reused
    for title, counts in zip(("Jacobians", "Failed", "Reused"), others):
        if counts.any():
            columns[title] = _format(counts, ",")
    if view.record.level_costs:
        columns["Cost of a run"] = _format(result.level_costs, ".3g")
        title = "Cost of the runs" if result.n_jacobians.any() else "Cost"
        columns[title] = _format(result.level_costs * result.n_evaluations, ",.1f")
    text = ""
    last = len(names) - 1
    values = [
        view.answers.source.correlate_levels(column, k, last) for k in range(last)
    ]
    if np.isfinite(values).any():
        columns["Correlation"] = _format([*values, np.nan], ".5f")
        label = view.names.label(output, index)
        text = f'The correlation is that of {label} with "{names[-1]}", where both ran.'
    return [Table(list(columns), list(zip(*columns.values()))), text]


def _describe_gain(result: Any, view: View) -> str:
    if view.record.optimum or not (view.record.cost and view.record.level_costs):
        return ""
    gains = {
        name: np.nanmedian(result.gain[name]) for name in view.outputs[:_MAX_OUTPUTS]
    }
    texts = [
        f"{format_count(gain)} for {view.names.label(name)}"
        for name, gain in gains.items()
        if np.isfinite(gain)
    ]
    if not texts:
        return ""
    return (
        "For the same error of the mean, plain Monte Carlo would cost this many times "
        f"more: {', '.join(texts)}."
    )


def _describe_surrogates(view: View) -> list[Block]:
    if not view.record.q2:
        return []
    outputs = view.outputs[:_MAX_OUTPUTS]
    located = locate(view.record.output_sizes)
    cells = [
        [
            name,
            *_format((np.nanmedian(np.take(q2, located[k])) for k in outputs), ".4f"),
        ]
        for name, q2 in view.record.q2.items()
    ]
    text = (
        "Q2 is the share of the variance that a surrogate predicts at runs that it was not "
        "shown: 1 is perfect, and 0 is useless."
    )
    if any(len(located[name]) > 1 for name in outputs):
        text += " A vector has the median of its components."
    return [
        text,
        Table(["Surrogate", *(f"Q2 of {view.names.label(k)}" for k in outputs)], cells),
    ]


def list_diagnostics(result: Any, view: View) -> list[Block]:
    """Return the diagnostics of a result."""
    record = view.record
    title = f"Algorithm: {record.algo_name}"
    if record.cost is not None:
        title += (
            f', at the cost of {round(record.cost, 1):,.10g} runs of "{view.cost_unit}"'
        )
    if record.surrogate_cost:
        title += f", of which {record.surrogate_cost:,.1f} trained the surrogates"
    blocks = [
        f"{title}.",
        *_describe_levels(result, view),
        _describe_gain(result, view),
        *_describe_surrogates(view),
        describe_blind_spot(view),
    ]
    if record.is_open_ended and (rates := result.rates):
        blocks.append(
            f"Rates by level, in powers of 2: bias {rates.bias:.2f}, "
            f"variance {rates.variance:.2f}, cost {rates.cost:.2f}."
        )
    return blocks


def describe_failures(view: View) -> list[Block]:
    """Return the points at which runs failed, and why."""
    record = view.record
    names = view.names
    cells = []
    inputs = list_components(record.run_sizes)
    levels = record.level_names
    for level, blocks in list(zip(levels, view.answers.evidence.failed))[::-1]:
        for point in np.vstack([np.empty((0, len(inputs))), *blocks])[:_MAX_FAILURES]:
            texts = [
                f"{names.label(name, index)} = {names.write(name, x, 6)}"
                for (name, index), x in zip(inputs[:_MAX_INPUTS], point)
            ]
            if len(inputs) > len(texts):
                texts.append("...")
            cells.append([level, ", ".join(texts)])
    if not cells:
        count = sum(record.n_failures)
        text = f"{count} run(s) failed, and succeeded when tried again."
        return [text] if count else []
    reasons = [
        [levels[k], text, f"{n:,}"]
        for k, text, n in record.failure_reasons
        if k < len(levels)
    ]
    return [
        f"Runs failed at these points; at most {_MAX_FAILURES} are listed for each level.",
        Table(["Level", "Inputs"], cells, 2),
        Table(["Level", "Commonest reasons", "Runs"], reasons, 2) if reasons else "",
    ]
