"""Rounds that keep the workers busy: the reference runs in whole waves, or beside cheap runs."""

from __future__ import annotations

_FEW_WORKERS = 3
"""Up to this many workers are busy enough in any round, and make the same study as one."""

_LEAST_WAVES = 4
"""A budget is cut into this many waves at least, so that rounds can learn from one another."""

_FILLED = 1.25
"""The cost of a wave with the cheap runs that fill its gaps, over that of the wave."""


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
