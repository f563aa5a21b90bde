"""The summary of a result, as text and as HTML."""

from __future__ import annotations

from html import escape
from textwrap import fill
from typing import Any

import numpy as np
from prettytable import PrettyTable

_MAX_ROWS = 4
"""The number of components that are shown of a vector."""

_MANY_POINTS = 300
"""Past this many points, what the reference can have missed is under 1% of the space."""


def _format(value: float, error: float) -> str:
    """Write a number down to the second digit of its error."""
    if not (error > 0 and np.isfinite(value) and value):
        return f"{value:.6g}"
    digits = np.floor(np.log10(abs(value))) - np.floor(np.log10(error)) + 2
    floor = 2 if abs(value) >= 1e6 else max(np.floor(np.log10(abs(value))) + 1, 2)
    return f"{value:.{int(np.clip(digits, floor, 16))}g}"


def _tabulate_estimates(result: Any) -> tuple[PrettyTable, list[str]]:
    report = result._report
    columns = ["Output", "Statistic", "Value", "Standard error", "95% interval"]
    table = PrettyTable(columns + ["Bias"] * report.is_open_ended, align="r")
    requests = {
        "mean": {},
        "standard_deviation": {},
        report.statistic: report.statistic_arguments,
    }
    lines, variances = [], {}
    for name, arguments in requests.items():
        for output, answer in result._answers.get(
            name, arguments, lambda rows: rows[:_MAX_ROWS]
        ).items():
            estimate = answer.estimate
            bounds = np.transpose(estimate.compute_confidence_interval())
            lines += [f"Warning: {text}" for text in answer.warnings]
            for i, (value, error) in enumerate(
                zip(estimate.value, estimate.standard_error)
            ):
                label = output if len(estimate.value) == 1 else f"{output}[{i}]"
                interval = ", ".join(_format(bound, error) for bound in bounds[i])
                cells = [name.replace("_", " "), _format(value, error), f"{error:.2g}"]
                extra = [f"{estimate.bias[i]:.2g}"] * report.is_open_ended
                table.add_row([label, *cells, f"[{interval}]", *extra])
                variances[name, label] = value**2, error**2
    if report.cost and report.level_costs:
        share = report.level_costs[-1] / report.cost
        gains = [
            f"{share * variances['standard_deviation', label][0] / error:.3g} for {label}"
            for (name, label), (_, error) in variances.items()
            if name == "mean" and error > 0
        ]
        if gains:
            lines.insert(0, f"Gain over plain MC, for the mean: {', '.join(gains)}.")
    if max(report.output_sizes.values()) > _MAX_ROWS:
        lines.append(f"Only the first {_MAX_ROWS} components of a vector are shown.")
    return table, lines


def _tabulate_levels(result: Any) -> PrettyTable:
    table = PrettyTable(align="r")
    table.add_column("Level", result.level_names, "l")
    table.add_column("Runs", result.n_evaluations.tolist(), "r")
    if result.n_failures.any():
        table.add_column("Failures", result.n_failures.tolist(), "r")
    if result._report.level_costs:
        costs = result.level_costs
        table.add_column("Cost of a run", [f"{cost:.3g}" for cost in costs], "r")
        table.add_column(
            "Cost", [f"{c:.5g}" for c in costs * result.n_evaluations], "r"
        )
    return table


def _describe_blind_spot(result: Any) -> str:
    """Give the rule of three, as no interval can allow for what no run has shown."""
    n_points = result.n_samples
    if n_points > _MANY_POINTS or result._report.is_open_ended:
        return ""
    return (
        f"The intervals rest on {n_points} points of the reference: they can miss what "
        f"it alone does in under {min(300 / n_points, 100):.0f}% of the space."
    )


def _list_parts(result: Any) -> list[str | PrettyTable]:
    report = result._report
    title = report.algo_name
    if report.cost is not None:
        unit = report.level_names[0 if report.is_open_ended else -1]
        title += f', at the cost of {report.cost:.6g} runs of "{unit}"'
    else:
        title += f', for "{report.level_names[-1]}"'
    if report.surrogate_cost:
        title += f", of which {report.surrogate_cost:.6g} trained the surrogates"
    estimates, lines = _tabulate_estimates(result)
    if report.q2:
        scores = (f"{np.median(q2):.4f} for {name}" for name, q2 in report.q2.items())
        lines.append(f"Q2 of the surrogates: {', '.join(scores)}.")
    rates = result.rates if report.is_open_ended else None
    if rates:
        lines.append(
            f"Rates by level, in powers of 2: bias {rates.bias:.2f}, "
            f"variance {rates.variance:.2f}, cost {rates.cost:.2f}."
        )
    lines += [report.choice, _describe_blind_spot(result)]
    lines += [f"Warning: {text}" for text in report.warnings]
    return [
        title,
        estimates,
        _tabulate_levels(result),
        *filter(None, dict.fromkeys(lines)),
    ]


def format_text(result: Any) -> str:
    """Return the summary for a terminal."""
    parts = _list_parts(result)
    return "\n".join(fill(p, 88) if isinstance(p, str) else str(p) for p in parts)


def format_html(result: Any) -> str:
    """Return the summary for a notebook, with every name escaped."""

    def render(cells: list[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(str(c))}</{tag}>' for c in cells)}</tr>"

    blocks = []
    for part in _list_parts(result):
        if isinstance(part, str):
            blocks.append(f"<p>{escape(part)}</p>")
        else:
            rows = [
                render(part.field_names, "th"),
                *(render(r, "td") for r in part.rows),
            ]
            blocks.append(f"<table>{''.join(rows)}</table>")
    # These classes keep MathJax away from a name with dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'
