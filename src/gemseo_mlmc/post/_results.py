"""Plots of the estimates."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from gemseo_mlmc.estimation._quantile import Quantile
from gemseo_mlmc.estimation._statistics import Probability
from gemseo_mlmc.post._figures import (
    BLUE,
    ORANGE,
    Output,
    create_figure,
    deliver,
    find_component,
    literal,
)
from gemseo_mlmc.results._statistics import MultilevelStatistics


def plot_convergence(
    statistics: MultilevelStatistics,
    save: bool = True,
    show: bool = False,
    file_path: str | Path = "",
) -> Figure:
    """Plot the tuned statistic of the first output, and its interval, against the cost."""
    report = statistics._report
    if not report.history:
        msg = (
            "These statistics come from runs already made, and have no history to plot."
        )
        raise ValueError(msg)
    cost, value, _, lower, upper = np.transpose(report.history)
    tuned = report.statistic_arguments.get("thresh", report.output_sizes)
    name = next(name for name in report.output_sizes if name in tuned)
    figure, (panel,) = create_figure()
    panel.fill_between(cost, lower, upper, color=BLUE, alpha=0.2, label="95% interval")
    panel.plot(cost, value, "o-", color=BLUE, markersize=3, label="Estimate")
    statistic = report.statistic.replace("_", " ").capitalize()
    unit = literal(report.level_names[0 if report.is_open_ended else -1])
    panel.set(
        xscale="log" if cost[-1] > 20 * cost[0] else "linear",
        xlabel=f"Cost, in runs of {unit}",
        ylabel=f"{statistic} of {find_component(statistics, name)[1]}",
        title=report.algo_name,
    )
    panel.legend()
    return deliver(figure, "convergence", save, show, file_path)


def plot_distribution(
    statistics: MultilevelStatistics,
    output: Output = "",
    save: bool = True,
    show: bool = False,
    file_path: str | Path = "",
) -> Figure:
    """Plot the distribution function of an output, with its pointwise 95% band."""
    column, label = find_component(statistics, output)
    estimator, components = statistics._estimator, np.array([column])
    low, high = (
        Quantile(p).estimate(estimator, components).value[0] for p in (0.005, 0.995)
    )
    thresholds = np.linspace(low, high, 41)
    estimates = [
        statistics._publish(
            Probability(np.full(column + 1, t), False).estimate(estimator, components)
        )
        for t in thresholds
    ]
    # Sorting, unlike the noise of the estimates, respects that the function rises.
    value = np.sort([estimate.value[0] for estimate in estimates])
    bounds = np.sort(np.hstack([e.compute_confidence_interval() for e in estimates]))
    figure, (panel,) = create_figure()
    panel.fill_between(thresholds, *bounds, color=BLUE, alpha=0.25, label="95% band")
    panel.plot(thresholds, value, color=BLUE, label="Estimate")
    panel.set(xlabel=label, ylabel="Probability of being at or below")
    panel.legend()
    return deliver(figure, "distribution", save, show, file_path)


def plot_field(
    statistics: MultilevelStatistics,
    output: str = "",
    mesh: ArrayLike | None = None,
    mesh_name: str = "",
    save: bool = True,
    show: bool = False,
    file_path: str | Path = "",
) -> Figure:
    """Plot the mean of a vector output with its 95% band, and the output's own spread.

    ``mesh`` holds the abscissa of each component, and ``mesh_name`` names it.
    """
    find_component(statistics, output)
    name = output or statistics.names[0]
    mean = statistics.estimate("mean")[name]
    spread = statistics.compute_standard_deviation()[name]
    x = np.arange(len(spread)) if mesh is None else np.asarray(mesh)
    if x.shape != spread.shape:
        msg = f'The mesh must have the {len(spread)} points of "{name}"; got the shape {x.shape}.'
        raise ValueError(msg)
    figure, (panel,) = create_figure()
    band = mean.compute_confidence_interval()
    panel.fill_between(x, *band, color=BLUE, alpha=0.25, label="95% band of the mean")
    panel.plot(x, mean.value, color=BLUE, label="Mean")
    panel.plot(
        x, mean.value - spread, "--", color=ORANGE, label="Mean ± standard deviation"
    )
    panel.plot(x, mean.value + spread, "--", color=ORANGE)
    default = "Component" if mesh is None else "Mesh"
    panel.set(xlabel=literal(mesh_name or default), ylabel=literal(name))
    panel.legend()
    return deliver(figure, "field", save, show, file_path)
