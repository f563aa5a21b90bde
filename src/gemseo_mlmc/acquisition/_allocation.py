"""How a round's cost is shared between the levels, and fitted to the workers."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._evidence import MAX_RUNS
from gemseo_mlmc.planning._allocation import SLACK

_LEAST_SHARE = 0.2
"""The least part of a round for the reference, which alone can show the others wrong."""

_FEW_WORKERS = 3
"""Up to this many workers are busy enough in any round, and make the same study as one."""

_LEAST_WAVES = 4
"""A budget is cut into this many waves at least, so that rounds can learn from one another."""

_FILLED = 1.25
"""The cost of a wave with the cheap runs that fill its gaps, over that of the wave."""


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
    counts = np.zeros(len(costs), dtype=int)
    least = 0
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


class Waves:
    """The sizes of rounds that suit a study's workers.

    A round lasts as long as its slowest worker. With run times that vary twofold, one
    wave of eight leaves them idle a fifth of the time, unless cheap runs follow it.

    Args:
        n_workers: The number of runs that can be made at once.
        budget: The budget of the study.
        price: The cost of a point at which every level is run.
    """

    def __init__(self, n_workers: int, budget: float, price: float) -> None:
        size = int(min(n_workers, budget / _LEAST_WAVES))
        self.size = size if size > _FEW_WORKERS else 1
        """The number of runs of the reference in a wave."""
        per_worker = max(price, _FILLED) if price > 1 else 2
        self.least_cost = per_worker * self.size if self.size > 1 else 0.0
        """The least cost of a round."""

    def fill(self, wanted: int, most: int, taken: int = 0, cost: float = 0) -> int:
        """Return the runs of the reference that come nearest to a wanted number, in whole waves.

        Args:
            wanted: The number of runs that the allocation asks for.
            most: The most that can be paid for.
            taken: The runs that the round has besides.
            cost: The cost of the round; cheap runs that outlast the reference's leave no gap.
        """
        if cost >= _FILLED * self.size * -(-(wanted + taken) // self.size):
            return min(wanted, most)
        count = (
            min(round((wanted + taken) / self.size), (most + taken) // self.size)
            * self.size
            - taken
        )
        # Less than half a wave runs beside the cheap levels, which then take the longer.
        return count if count > 0 else min(wanted, most)
