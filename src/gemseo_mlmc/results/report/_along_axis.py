"""Drawings of statistics along an axis; the caller labels the panels."""

from __future__ import annotations

from collections.abc import Mapping

from matplotlib.axes import Axes

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.results.report._drawing import BLUE, ORANGE

_COLOURS = BLUE, ORANGE, "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000"
_STYLES = "-", "--", ":", "-."


def draw_estimates(
    panel: Axes, x: Array, estimates: Mapping[str, Estimate], first_style: int = 0
) -> None:
    """Draw statistics against an axis, each with its pointwise 95% intervals."""
    for rank, (label, estimate) in enumerate(estimates.items(), first_style):
        colour, style = _COLOURS[rank % len(_COLOURS)], _STYLES[rank % len(_STYLES)]
        bounds = estimate.compute_confidence_interval()
        panel.fill_between(x, *bounds, color=colour, alpha=0.2, linewidth=0)
        panel.plot(x, estimate.value, style, color=colour, label=label)
    panel.legend()


def draw_mean(panel: Axes, x: Array, mean: Estimate) -> None:
    """Draw a mean against an axis, with the band that holds everywhere at once."""
    band, label = mean.compute_confidence_band(), "95% band of the whole mean"
    panel.plot(x, mean.value, color=BLUE, label="Mean")
    panel.fill_between(x, *band, color=BLUE, alpha=0.3, linewidth=0, label=label)
    panel.legend()
