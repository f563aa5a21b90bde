"""The law of a measured input, drawn over its measurements."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtr, ndtri

from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.results.report._drawing import BLUE, MAX_MARKERS, RED

_TICKS = np.array([1e-5, 1e-3, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 1 - 1e-5])


def draw_measured(panel: Axes, space: InputSpace, column: int) -> None:
    """Draw a measured input on normal probability paper, which opens up its tails.

    The band holds 95% of the quantiles of the laws that the measurements allow, and goes
    further than they do.
    """
    law = space.marginals[column].distribution
    values, n = np.sort(law.values), len(law.values)
    scores = np.linspace(1, -1, 121) * ndtri(min(1e-3, 0.2 / n))
    drawn = [np.interp(ndtr(scores), levels, law.quantiles) for levels in law.levels]
    low, middle, high = np.quantile(drawn, [0.025, 0.5, 0.975], axis=0)
    # Blom's plotting positions; of many, those that are evenly spread on the paper.
    positions = ndtri((np.arange(n) + 0.625) / (n + 0.25))
    spread = np.linspace(positions[0], positions[-1], MAX_MARKERS)
    shown = (
        np.unique(positions.searchsorted(spread)) if n > MAX_MARKERS else slice(None)
    )
    label = f"{n:,} measurements"
    panel.plot(values[shown], positions[shown], ".", color=RED, zorder=3, label=label)
    panel.plot(middle, scores, color=BLUE, label="fitted law")
    panel.fill_betweenx(
        scores, low, high, color=BLUE, alpha=0.2, linewidth=0, label="95% interval"
    )
    panel.set_yticks(ndtri(_TICKS), [f"{100 * level:g}%" for level in _TICKS])
    panel.set_ylim(scores[0], scores[-1])
    panel.set_ylabel("Chance of a lower value")
    panel.legend(loc="best", fontsize="small")
