"""Plots of how the levels, the surrogates and the algorithms behave."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from gemseo_mlmc.planning._planning import Allocation
from gemseo_mlmc.post._figures import (
    OutputComponent,
    create_figure,
    deliver,
    find_component,
)
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.results.report._drawing import BLUE, ORANGE, draw_pair, literal


def plot_allocation(
    statistics: MultilevelStatistics,
    save: bool = True,
    show: bool = False,
    file_path: str | Path = "",
) -> Figure:
    """Plot the number of runs of each level, and its share of the cost."""
    counts = statistics.n_evaluations
    shares = 100 * counts * statistics.level_costs / statistics.cost
    has_costs = bool(np.isfinite(shares).all())
    figure, panels = create_figure(2 if has_costs else 1)
    rows = range(len(counts))
    names = list(map(literal, statistics.level_names))
    panels[0].bar_label(panels[0].barh(rows, counts, color=BLUE), padding=2)
    panels[0].set(xscale="log", xlabel="Number of runs", xlim=(0.8, 6 * counts.max()))
    if has_costs:
        panels[1].bar_label(
            panels[1].barh(rows, shares, color=ORANGE), fmt="%.1f", padding=2
        )
        panels[1].set(xlabel="Share of the cost (%)", xlim=(0, 1.18 * shares.max()))
    for panel in panels:
        panel.set_yticks(rows, names)
    return deliver(figure, "allocation", save, show, file_path)


def plot_decay(
    statistics: MultilevelStatistics,
    output: OutputComponent = "",
    save: bool = True,
    show: bool = False,
    file_path: str | Path = "",
) -> Figure:
    """Plot the mean and the variance of the step to each level, with fitted rates."""
    column, label = find_component(statistics, output)
    steps = {}
    for level in range(1, len(statistics.level_names)):
        pair = statistics._answers.source.pair_levels(column, level - 1, level)
        if pair is not None and (pair[1] != pair[0]).any():
            steps[level] = pair[1] - pair[0]
    if not steps:
        msg = "No two successive levels differ at shared points: there is no step to plot."
        raise ValueError(msg)
    figure, panels = create_figure(2)
    levels = np.array(list(steps))
    series = {
        "Absolute mean": np.array([abs(step.mean()) for step in steps.values()]),
        "Variance": np.array([step.var(ddof=1) for step in steps.values()]),
    }
    for panel, (name, values) in zip(panels, series.items()):
        panel.semilogy(levels, values, "o", color=BLUE, label="Observed")
        if len(levels) > 1 and values.all():
            slope, intercept = np.polyfit(levels, np.log2(values), 1)
            line = 2 ** (intercept + slope * levels)
            panel.semilogy(levels, line, "--", color=ORANGE, label=f"Rate {-slope:.2f}")
        panel.set(
            xlabel="Level", xticks=levels, ylabel=f"{name} of the step in {label}"
        )
        panel.legend()
    return deliver(figure, "decay", save, show, file_path)


def plot_correlation(
    statistics: MultilevelStatistics,
    output: OutputComponent = "",
    save: bool = True,
    show: bool = False,
    file_path: str | Path = "",
) -> Figure:
    """Plot the correlations of the levels; those that share under three points are left blank."""
    column, label = find_component(statistics, output)
    names = list(map(literal, statistics.level_names))
    matrix = np.where(np.eye(len(names)), 1.0, np.nan)
    source = statistics._answers.source
    for i, j in combinations(range(len(names)), 2):
        matrix[i, j] = matrix[j, i] = source.correlate_levels(column, i, j)
    figure, (panel,) = create_figure()
    panel.grid(False)
    image = panel.imshow(
        matrix, cmap="cividis", vmin=min(np.nanmin(matrix), 0.99), vmax=1
    )
    figure.colorbar(image, label=f"Correlation of {label}")
    for i, j in np.argwhere(np.isfinite(matrix)):
        colour = "black" if image.norm(matrix[i, j]) > 0.5 else "white"
        text = f"{matrix[i, j]:.{5 if len(names) < 6 else 2}f}"
        panel.text(j, i, text, ha="center", va="center", color=colour, fontsize=8)
    panel.set_xticks(range(len(names)), names, rotation=30, ha="right")
    panel.set_yticks(range(len(names)), names)
    return deliver(figure, "correlation", save, show, file_path)


def plot_surrogates(
    statistics: MultilevelStatistics,
    output: OutputComponent = "",
    save: bool = True,
    show: bool = False,
    file_path: str | Path = "",
) -> Figure:
    """Plot the surrogates' predictions against runs that they were not trained on."""
    column, label = find_component(statistics, output)
    pairs = statistics._answers.source.hold_out(column)
    if not pairs:
        msg = f"This {statistics.algo_name} study has no surrogate to plot."
        raise ValueError(msg)
    figure, panels = create_figure(len(pairs))
    for panel, (level, pair) in zip(panels, pairs.items()):
        name = statistics.level_names[level]
        q2 = statistics._record.q2.get(name)
        draw_pair(panel, pair, f"Held-out run of {label}", "Prediction")
        panel.set_title(literal(name) + (f": Q² = {q2[column]:.4f}" if q2 else ""))
    return deliver(figure, "surrogates", save, show, file_path)


def plot_comparison(
    allocations: Mapping[str, Allocation],
    save: bool = True,
    show: bool = False,
    file_path: str | Path = "",
) -> Figure:
    """Plot the errors that :func:`.compare_allocations` predicts, side by side."""
    errors = [plan.variance**0.5 for plan in allocations.values()]
    figure, (panel,) = create_figure()
    bars = panel.barh(list(allocations), errors, color=BLUE)
    panel.bar_label(
        bars, [f"gain {plan.gain:.3g}" for plan in allocations.values()], padding=3
    )
    panel.invert_yaxis()
    panel.set(
        xlabel="Predicted standard error of the mean", xlim=(0, 1.2 * max(errors) or 1)
    )
    return deliver(figure, "comparison", save, show, file_path)
