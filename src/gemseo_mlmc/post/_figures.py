"""What the plots share: colours, the choice of an output, and saving."""

from __future__ import annotations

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

Output = str | tuple[str, int]


def create_figure(n_columns: int = 1, n_rows: int = 1) -> tuple[Figure, list[Axes]]:
    """Return a figure and its panels, each with a light grid."""
    size = (6.4, 4.2) if n_columns == 1 else (4.0 * n_columns, 3.8 * n_rows)
    figure, panels = plt.subplots(n_rows, n_columns, figsize=size, squeeze=False)
    for panel in panels.flat:
        add_grid(panel)
    return figure, list(panels.flat)


def find_component(statistics: MultilevelStatistics, output: Output) -> tuple[int, str]:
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
