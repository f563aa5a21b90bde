"""How a round's cost is shared between the levels."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._evidence import MAX_RUNS
from gemseo_mlmc.planning._allocation import SLACK

_LEAST_SHARE = 0.2
"""The least part of a round for the reference, which alone can show the others wrong."""


def allocate(
    variances: Array,
    sizes: Array,
    rates: Array,
    costs: Array,
    allowance: float,
    limit: float,
    fill: Callable[[int, int], int] = min,
) -> Array:
    """Return the new runs of each level that leave the least variance.

    At the optimum, the last unit of cost buys as much at every level that gets any.

    Args:
        variances: What each level adds to the variance, from the cheapest.
        sizes: Its runs so far.
        rates: The power of these at which that variance falls.
        costs: The cost of its run.
        allowance: The cost to aim at.
        limit: The cost never to exceed.
        fill: What gives the runs of the reference, from those wanted and the most affordable.
    """
    prices = np.exp(np.linspace(-60, 30, 4000))[:, None]
    merits = rates * (variances / variances.sum() + 1e-12) / (sizes * costs)
    wishes = sizes * ((merits / prices) ** (1 / (1 + rates)) - 1)
    wishes = wishes.clip(0, np.maximum(MAX_RUNS - sizes, 0))
    wishes[:, -1] = np.maximum(wishes[:, -1], _LEAST_SHARE * allowance / costs[-1])
    # A level is run at the new points of every costlier one.
    wishes = np.maximum.accumulate(wishes[:, ::-1], axis=1)[:, ::-1]
    counts, least = np.zeros(len(costs), dtype=int), 0
    for level in reversed(range(len(costs))):
        own = slice(level + 1)
        totals = np.maximum(wishes[:, own], least) @ costs[own]
        wish = wishes[min((totals > allowance).sum(), len(totals) - 1), level]
        if not level and totals[0] > allowance:
            wish = allowance / costs[0]
        most = int((limit + SLACK) / costs[own].sum())
        count = (fill if level == len(costs) - 1 else min)(round(wish), most)
        counts[level] = least = max(count, least)
        allowance, limit = (cost - least * costs[level] for cost in (allowance, limit))
    return counts
