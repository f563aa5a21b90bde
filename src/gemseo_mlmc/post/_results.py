"""Plots of the estimates, and of the measured inputs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from textwrap import fill
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from gemseo_mlmc._gemseo import ParameterSpace
from gemseo_mlmc._messages import describe_unknown, warn
from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._indices import INDEX_NAMES
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.post._figures import (
    OutputComponent,
    create_figure,
    deliver,
    find_component,
)
from gemseo_mlmc.results._allowances import Answer
from gemseo_mlmc.results._failure_regions import choose_tail, list_tails
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.results.report._drawing import (
    BLUE,
    ORANGE,
    add_grid,
    draw_convergence,
    draw_distribution,
    draw_estimates,
    draw_limit,
    draw_mean,
    draw_measured,
    draw_tail,
    literal,
)
from gemseo_mlmc.results.report._view import View

_MAX_INPUTS = 7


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
    output: OutputComponent = "",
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
    output: OutputComponent = "",
    save: bool = True,
    show: bool = False,
    file_path: str | Path = "",
) -> Figure:
    """Plot a limit and the runs in the two inputs that matter most, and the tail with its band.

    The limit is given as to :meth:`.MultilevelStatistics.find_failure_regions`; of several,
    ``output`` picks one. It is cut through the most likely failing point, whereas the runs
    are projected: with more than two inputs, a run may lie on the other side of the line.
    """
    view = View(statistics._answers)
    record = statistics._record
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
    band = mean.compute_confidence_interval()
    panel.fill_between(x, *band, color=BLUE, alpha=0.25, label="95% band of the mean")
    panel.plot(x, mean.value, color=BLUE, label="Mean")
    label = "Mean ± standard deviation"
    panel.plot(x, mean.value - spread, "--", color=ORANGE, label=label)
    panel.plot(x, mean.value + spread, "--", color=ORANGE)
    panel.legend()
    default = "Component" if mesh is None else "Mesh"
    panel.set(xlabel=literal(mesh_name or default), ylabel=literal(name))
    return deliver(figure, "field", save, show, file_path)


def _find_curve(
    statistics: MultilevelStatistics, output: str
) -> tuple[str, Array, str]:
    """Return an output, by default the first curve, its axis and that axis's title."""
    names = View(statistics._answers).names
    output = output or next(
        filter(names.is_curve, statistics.names), statistics.names[0]
    )
    find_component(statistics, output)
    if names.sizes[output] == 1:
        msg = f'The output "{output}" is a number, and this plot is that of a curve.'
        raise ValueError(msg)
    axis, points = names.get_axis(output)
    return output, np.array(points), literal(names.title(axis))


def plot_curve(
    statistics: MultilevelStatistics,
    output: str = "",
    quantiles: Sequence[float] = (0.05, 0.95),
    save: bool = True,
    show: bool = False,
    file_path: str | Path = "",
) -> Figure:
    """Plot the mean and some quantiles of a curve against its axis.

    The mean has the 95% band that holds everywhere at once, and the quantiles have their
    pointwise intervals. If some curves end early, a strip shows the share that is left.
    """
    output, x, title = _find_curve(statistics, output)
    view = View(statistics._answers, [output])
    heights = [3, 1] if view.reach else [3]
    figure, panels = plt.subplots(
        len(heights),
        sharex=True,
        squeeze=False,
        figsize=(6.4, 4.8),
        height_ratios=heights,
    )
    top = panels[0, 0]
    bottom = panels[-1, 0]
    draw_mean(top, x, statistics.estimate("mean")[output])
    estimates = {
        f"{100 * prob:g}% quantile": statistics.estimate("quantile", prob=prob)[output]
        for prob in quantiles
    }
    draw_estimates(top, x, estimates, 1)
    top.set_ylabel(literal(view.names.title(output)))
    for share in view.reach.values():
        draw_estimates(bottom, x, {"Runs that get there": share})
        bottom.set(ylabel="Share", ylim=(-0.05, 1.05))
    bottom.set_xlabel(title)
    for panel in panels.flat:
        add_grid(panel)
    return deliver(figure, "curve", save, show, file_path)


def plot_indices(
    statistics: MultilevelStatistics,
    output: str = "",
    index: str = "total_index",
    inputs: Sequence[str | Sequence[str]] = (),
    save: bool = True,
    show: bool = False,
    file_path: str | Path = "",
) -> Figure:
    """Plot an index of some inputs against a curve's axis; the legend has the whole curve's.

    ``index`` is ``"total_index"``, ``"first_order_index"`` or ``"shapley_effect"``. ``inputs``
    holds names, or lists of them for groups; by default, the seven inputs that matter most.
    """
    if index not in INDEX_NAMES:
        raise ValueError(describe_unknown("index", index, INDEX_NAMES))
    output, x, title = _find_curve(statistics, output)
    given = [inputs] if isinstance(inputs, str) else inputs
    others = given or View(statistics._answers).inputs

    def read(**arguments: Any) -> Answer:
        return statistics._answers.get(index, arguments, outputs=[output])[output]

    answers = [read(other=other, aggregate=True) for other in others]
    for message in answers[0].warnings:
        warn(f'Output "{output}": {message}')
    shares = [answer.estimate.value[0] for answer in answers]
    estimates = {}
    for rank in np.argsort(shares)[::-1][: None if inputs else _MAX_INPUTS]:
        other = others[rank]
        name = literal(other if isinstance(other, str) else ", ".join(other))
        estimates[f"{name}: {shares[rank]:.0%} in all"] = read(other=other).estimate
    figure, (panel,) = create_figure()
    draw_estimates(panel, x, estimates)
    label = f"{index.replace('_', ' ').capitalize()} in {literal(output)}"
    panel.set(xlabel=title, ylabel=label, ylim=(0, 1.02))
    return deliver(figure, "indices", save, show, file_path)


def plot_measurements(
    source: ParameterSpace | MultilevelStatistics,
    name: str = "",
    save: bool = True,
    show: bool = False,
    file_path: str | Path = "",
) -> Figure:
    """Plot the law of each measured input, and its 95% band, over the measurements.

    ``source`` is an uncertain space, or the statistics of a study. ``name`` picks one input.
    """
    is_result = isinstance(source, MultilevelStatistics)
    space = source._answers.space if is_result else InputSpace(source)
    if space is None or not space.measured:
        msg = "No input is Measured, so there are no measurements to plot."
        raise ValueError(msg)
    columns = {k: i for one in space.measured for k, i in zip(one.names, one.columns)}
    if name and name not in columns:
        raise ValueError(describe_unknown("measured input", name, columns))
    names = [name] if name else list(columns)
    figure, panels = create_figure(len(names))
    for panel, shown in zip(panels, names):
        draw_measured(panel, space, columns[shown])
        panel.set_xlabel(literal(shown))
        description = space.marginals[columns[shown]].distribution.description
        panel.set_title(
            fill(description[0].upper() + description[1:], 44), size="small"
        )
    return deliver(figure, "measurements", save, show, file_path)
