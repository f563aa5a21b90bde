"""At which levels a Jacobian is worth its cost."""

from __future__ import annotations

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._output import MAX_DIFFERENTIATED
from gemseo_mlmc.emulator._posterior import Posterior
from gemseo_mlmc.emulator._sloped import MIN_GRADIENTS
from gemseo_mlmc.samplers._context import Context

_COMPONENTS_PER_RUN = 10
"""How many components of a gradient teach as much as one more run at another point.

See ``benchmarks/gradients.py --kind hierarchy``: with fewer inputs, the values alone do as well.
"""


def _would_pay(context: Context, ratios: Array | float) -> Array:
    """Tell whether Jacobians that cost some runs promise more than these runs."""
    sizes = context.hierarchy.output_sizes.values()
    is_used = min(sizes, default=0) <= MAX_DIFFERENTIATED
    n_inputs = context.space.is_smooth.sum()
    return is_used & (n_inputs >= np.maximum(_COMPONENTS_PER_RUN * ratios, 1))


def choose_jacobians(context: Context, posterior: Posterior | None = None) -> Array:
    """Return a mask of the levels whose next runs come with their Jacobian.

    A level keeps buying as long as the posterior prefers its gradients to its values alone.
    """
    ratios = context.hierarchy.jacobian_ratios
    mask = _would_pay(context, ratios)
    for level, runs in posterior.runs.items() if posterior else ():
        is_tried = max(context.n_jacobians[level], runs.n_gradients) >= MIN_GRADIENTS
        if posterior and is_tried and ratios[level] > 0:
            mask[level] &= level in posterior.sloped_levels
    return mask


def list_unpriced(context: Context) -> list[str]:
    """Return the levels whose Jacobian would be bought at the cost of one run, if it had one."""
    hierarchy = context.hierarchy
    return [
        name
        for name, level in zip(hierarchy.names, hierarchy.levels)
        if level.jacobian_cost is None
        and level.has_jacobian
        and _would_pay(context, 1.0)
    ]
