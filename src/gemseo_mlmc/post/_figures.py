"""What the plots share: the panels, the choice of an output, and saving."""

from __future__ import annotations

from math import ceil
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gemseo_mlmc._gemseo import save_show_figure
from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.results.report._drawing import add_grid, literal
from gemseo_mlmc.results.report._view import View

OutputComponent = str | tuple[str, int]
"""An output's name, which means its first component, or its name and an index."""


def create_figure(n_panels: int = 1) -> tuple[Figure, list[Axes]]:
    """Return a figure and its panels, in even rows of three at most."""
    n_rows = ceil(n_panels / 3)
    n_columns = ceil(n_panels / n_rows)
    size = (6.4, 4.2) if n_columns == 1 else (4.0 * n_columns, 3.8 * n_rows)
    figure, panels = plt.subplots(n_rows, n_columns, figsize=size, squeeze=False)
    for panel in panels.flat:
        add_grid(panel)
    for panel in panels.flat[n_panels:]:
        panel.remove()
    return figure, list(panels.flat[:n_panels])


def find_component(
    statistics: MultilevelStatistics, output: OutputComponent
) -> tuple[int, str]:
    """Return the column and the label of an output component; by default, the first."""
    sizes = statistics._record.output_sizes
    name, index = (output, 0) if isinstance(output, str) else output
    name = name or next(iter(sizes))
    if name not in sizes:
        raise ValueError(describe_unknown("output", name, sizes))
    if not 0 <= index < sizes[name]:
        msg = f'The output "{name}" has {sizes[name]} component(s); got the index {index}.'
        raise ValueError(msg)
    column = int(locate(sizes)[name][index])
    return column, literal(View(statistics._answers).names.label(name, index))


def deliver(
    figure: Figure, name: str, save: bool, show: bool, file_path: str | Path
) -> Figure:
    """Save a figure, by default as ``<name>.png``, and show it."""
    figure.tight_layout()
    path = Path(file_path or name)
    path = path if path.suffix else path.with_suffix(".png")
    save_show_figure(figure, show, path if save else "")
    return figure
