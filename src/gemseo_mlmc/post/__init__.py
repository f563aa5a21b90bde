"""Plots.

Each function returns its matplotlib figure. As in GEMSEO, ``save`` writes it to
``file_path``, by default a PNG named after the plot, and ``show`` displays it.
``output`` is a name, or a name and a component; by default, the first output.
"""

from gemseo_mlmc.post._diagnostics import (
    plot_allocation,
    plot_comparison,
    plot_correlation,
    plot_decay,
    plot_surrogates,
)
from gemseo_mlmc.post._results import (
    plot_convergence,
    plot_curve,
    plot_distribution,
    plot_field,
    plot_indices,
    plot_measurements,
    plot_tail,
)

__all__ = [
    "plot_allocation",
    "plot_comparison",
    "plot_convergence",
    "plot_correlation",
    "plot_curve",
    "plot_decay",
    "plot_distribution",
    "plot_field",
    "plot_indices",
    "plot_measurements",
    "plot_surrogates",
    "plot_tail",
]
