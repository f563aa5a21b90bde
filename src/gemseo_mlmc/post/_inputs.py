"""Plots of the inputs."""

from __future__ import annotations

from math import ceil
from pathlib import Path
from textwrap import fill

from matplotlib.figure import Figure

from gemseo_mlmc._gemseo import ParameterSpace
from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.post._figures import create_figure, deliver
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.results.report._drawing import literal
from gemseo_mlmc.results.report._measured_drawing import draw_measured

_MAX_COLUMNS = 3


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
    n_rows = ceil(len(names) / _MAX_COLUMNS)
    figure, panels = create_figure(ceil(len(names) / n_rows), n_rows)
    for panel, shown in zip(panels, names):
        draw_measured(panel, space, columns[shown])
        panel.set_xlabel(literal(shown))
        description = space.marginals[columns[shown]].distribution.description
        panel.set_title(
            fill(description[0].upper() + description[1:], 44), size="small"
        )
    for panel in panels[len(names) :]:
        panel.remove()
    return deliver(figure, "measurements", save, show, file_path)
