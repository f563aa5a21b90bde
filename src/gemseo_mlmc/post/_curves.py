"""Plots of the statistics of a curve along its axis."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from gemseo_mlmc._messages import describe_unknown, warn
from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._indices import INDEX_NAMES
from gemseo_mlmc.post._figures import create_figure, deliver, find_component
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.results.report._along_axis import draw_estimates, draw_mean
from gemseo_mlmc.results.report._drawing import add_grid, literal
from gemseo_mlmc.results.report._view import View

_MAX_INPUTS = 7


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
    heights = [3, 1][: 1 + len(view.reach)]
    figure, panels = plt.subplots(
        len(heights),
        sharex=True,
        squeeze=False,
        figsize=(6.4, 4.8),
        height_ratios=heights,
    )
    top, bottom = panels[0, 0], panels[-1, 0]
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
    others = (
        [inputs]
        if isinstance(inputs, str)
        else inputs or View(statistics._answers).inputs
    )
    answers = [
        statistics._answers.get(
            index, {"other": other, "aggregate": True}, outputs=[output]
        )[output]
        for other in others
    ]
    for message in answers[0].warnings:
        warn(f'Output "{output}": {message}')
    shares, estimates = [answer.estimate.value[0] for answer in answers], {}
    for rank in np.argsort(shares)[::-1][: None if inputs else _MAX_INPUTS]:
        other = others[rank]
        name = literal(other if isinstance(other, str) else ", ".join(other))
        answer = statistics._answers.get(index, {"other": other}, outputs=[output])[
            output
        ]
        estimates[f"{name}: {shares[rank]:.0%} in all"] = answer.estimate
    figure, (panel,) = create_figure()
    draw_estimates(panel, x, estimates)
    label = f"{index.replace('_', ' ').capitalize()} in {literal(output)}"
    panel.set(xlabel=title, ylabel=label, ylim=(0, 1.02))
    return deliver(figure, "indices", save, show, file_path)
