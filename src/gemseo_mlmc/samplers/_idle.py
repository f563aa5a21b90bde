"""A budget of zero: the answer that the runs at hand give."""

from __future__ import annotations

from gemseo_mlmc.emulator._level import MIN_RUNS
from gemseo_mlmc.samplers._context import Context
from gemseo_mlmc.samplers._goal import Goal
from gemseo_mlmc.samplers._sampler import Conclusion, Sampler


class IdleSampler(Sampler):
    """Asks for no run, and reads an emulator of those that are stored or imported."""

    learns = True
    needs_whole_batches = False

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        context.borrows_runs = True

    def propose(self) -> None:
        count = self.context.count_runs(imported=True)
        if count < MIN_RUNS:
            msg = (
                f"A budget of 0 answers from the runs in store or in runs, and needs {MIN_RUNS} "
                f"of the reference; {count} hold for this study. Give a positive budget."
            )
            raise ValueError(msg)

    def estimate(self) -> None:
        return None

    def conclude(self) -> Conclusion:
        return Goal(self.context).conclude()
