"""How a study went: the cost of its levels, their agreement, and its surrogates."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from gemseo_mlmc.functionals._layout import name_columns
from gemseo_mlmc.results.report._curves import correlate_levels
from gemseo_mlmc.results.report._document import Block, Table
from gemseo_mlmc.results.report._rows import list_rows
from gemseo_mlmc.results.report._summary import get_unit

_MAX_GAINS = 8


def _format(values: Iterable[float], style: str) -> list[str]:
    return [f"{value:{style}}" if np.isfinite(value) else "" for value in values]


def _describe_levels(result: Any) -> list[Block]:
    report, names = result._report, result.level_names
    columns = {"Level": names, "Runs": _format(result.n_evaluations, ",")}
    for title, counts in (("Failed", result.n_failures), ("Reused", result.n_reused)):
        if counts.any():
            columns[title] = _format(counts, ",")
    if report.level_costs:
        columns["Cost of a run"] = _format(result.level_costs, ".3g")
        columns["Cost"] = _format(result.level_costs * result.n_evaluations, ".5g")
    text, last = "", len(names) - 1
    correlations = [correlate_levels(result._answers, 0, k, last) for k in range(last)]
    if np.isfinite(correlations).any():
        columns["Correlation"] = _format([*correlations, np.nan], ".5f")
        label = name_columns(report.output_sizes)[0]
        text = f'The correlation is that of {label} with "{names[-1]}", where both ran.'
    return [Table(list(columns), list(zip(*columns.values()))), text]


def _describe_gain(result: Any) -> str:
    report = result._report
    if not (report.cost and report.level_costs):
        return ""
    share = report.level_costs[-1] / report.cost
    means, variances = (
        list_rows(result._answers, [(k, {})]) for k in ("mean", "variance")
    )
    gains = [
        f"{float(f'{share * variance.value / mean.standard_error**2:.2g}'):,.12g} for {mean.label}"
        for mean, variance in zip(means, variances)
        if mean.standard_error**2 > 0
    ]
    return bool(gains) * (
        "For the same error of the mean, plain Monte Carlo would cost this many times "
        f"more: {', '.join(gains[:_MAX_GAINS])}."
    )


def list_diagnostics(result: Any) -> list[Block]:
    """Return the diagnostics of a result."""
    report = result._report
    title = f"Algorithm: {report.algo_name}"
    if report.cost is not None:
        title += f', at the cost of {report.cost:.6g} runs of "{get_unit(report)}"'
    if report.surrogate_cost:
        title += f", of which {report.surrogate_cost:.6g} trained the surrogates"
    blocks = [f"{title}.", *_describe_levels(result), _describe_gain(result)]
    if report.q2:
        scores = (f"{np.median(q2):.4f} for {name}" for name, q2 in report.q2.items())
        blocks.append(
            "The share of the variance that the surrogates predict at runs that they were "
            f"not shown (Q2: 1 is perfect, 0 or less is useless) is {', '.join(scores)}."
        )
    if report.is_open_ended and (rates := result.rates):
        blocks.append(
            f"Rates by level, in powers of 2: bias {rates.bias:.2f}, "
            f"variance {rates.variance:.2f}, cost {rates.cost:.2f}."
        )
    return blocks
