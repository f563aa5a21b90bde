"""Plots of the estimates."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from gemseo_mlmc.post._figures import Output, create_figure, deliver, find_component
from gemseo_mlmc.results._failure_regions import choose_tail, list_tails
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.results.report._drawing import (
    draw_convergence,
    draw_distribution,
    draw_field,
    draw_limit,
    draw_tail,
    literal,
)
from gemseo_mlmc.results.report._view import View


def plot_convergence(
    statistics: MultilevelStatistics,
    save: bool = True,
    show: bool = False,
    file_path: str | Path = "",
) -> Figure:
    """Plot the tuned statistic of the first output, and its interval, against the cost."""
    record = statistics._record
    if not record.history:
        msg = (
            "These statistics come from runs already made, and have no history to plot."
        )
        raise ValueError(msg)
    figure, (panel,) = create_figure()
    draw_convergence(panel, View(statistics._answers))
    panel.set_title(record.algo_name)
    return deliver(figure, "convergence", save, show, file_path)


def plot_distribution(
    statistics: MultilevelStatistics,
    output: Output = "",
    save: bool = True,
    show: bool = False,
    file_path: str | Path = "",
) -> Figure:
    """Plot the distribution function of an output, with its pointwise 95% band."""
    column, _ = find_component(statistics, output)
    figure, (panel, strip) = create_figure(2)
    draw_distribution(panel, View(statistics._answers), column, strip)
    return deliver(figure, "distribution", save, show, file_path)


def plot_tail(
    statistics: MultilevelStatistics,
    thresh: Mapping[str, Any] | None = None,
    greater: bool | Mapping[str, bool] = True,
    system: str | None = None,
    output: Output = "",
    save: bool = True,
    show: bool = False,
    file_path: str | Path = "",
) -> Figure:
    """Plot a limit and the runs in the two inputs that matter most, and the tail with its band.

    The limit is given as to :meth:`.MultilevelStatistics.find_failure_regions`; of several,
    ``output`` picks one. It is cut through the most likely failing point, whereas the runs
    are projected: with more than two inputs, a run may lie on the other side of the line.
    """
    view, record = View(statistics._answers), statistics._record
    tails = list_tails(record, choose_tail(record, thresh, greater, system))
    if output:
        column = find_component(statistics, output)[0]
        tails = [tail for tail in tails if column in tail.limit.components]
        if not tails:
            msg = f"The output {output!r} has no limit: give it one in thresh."
            raise ValueError(msg)
    figure, (left, right) = create_figure(2)
    draw_limit(left, view, tails[0])
    draw_tail(right, view, tails[0])
    return deliver(figure, "tail", save, show, file_path)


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

    ``mesh`` holds the abscissa of each component, by default the output's axis, and
    ``mesh_name`` names it.
    """
    find_component(statistics, output)
    name = output or statistics.names[0]
    mean = statistics.estimate("mean")[name]
    spread = statistics.compute_standard_deviation()[name]
    mesh = statistics.axes.get(name) if mesh is None else mesh
    x = np.arange(len(spread)) if mesh is None else np.asarray(mesh)
    if x.shape != spread.shape:
        msg = f'The mesh must have the {len(spread)} points of "{name}"; got the shape {x.shape}.'
        raise ValueError(msg)
    figure, (panel,) = create_figure()
    draw_field(
        panel, x, mean.value, np.array(mean.compute_confidence_interval()), spread
    )
    default = "Component" if mesh is None else "Mesh"
    panel.set(xlabel=literal(mesh_name or default), ylabel=literal(name))
    return deliver(figure, "field", save, show, file_path)
