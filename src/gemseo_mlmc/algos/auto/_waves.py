"""Rounds that keep the workers busy: the reference runs in whole waves, or beside cheap runs."""

from __future__ import annotations

from gemseo_mlmc.algos._context import Context
from gemseo_mlmc.planning._chains import list_levels

_FEW_WORKERS = 3
"""So few are busy enough in any round, and make the same study as one."""

_LEAST_WAVES = 4
"""A budget is cut into this many waves at least, so that rounds can learn from one another."""

_FILLED = 1.25
"""The cost of a wave with the cheap runs that fill its gaps, over that of the wave."""


class Waves:
    """The sizes of rounds that suit a study's workers.

    A round lasts as long as its slowest worker. With run times that vary twofold, one
    wave of eight leaves them idle a fifth of the time, unless cheap runs follow it.

    Args:
        context: The problem and its runs.
    """

    def __init__(self, context: Context) -> None:
        size = int(min(context.n_workers, (context.goal.budget or 1e9) / _LEAST_WAVES))
        self.size = size if size > _FEW_WORKERS else 1
        price = context.get_price(list_levels(context.costs))
        count = max(price, _FILLED) if price > 1 else 2
        self.least_cost = count * self.size * (self.size > 1)
        """That of a round."""

    def fill(self, wanted: int, most: int, taken: int = 0, cost: float = 0) -> int:
        """Return the runs of the reference that come nearest to a wish, in whole waves.

        Args:
            wanted: The wish.
            most: The most that can be paid for.
            taken: The runs that the round has besides.
            cost: That of the round; cheap runs that outlast the reference's leave no gap.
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
