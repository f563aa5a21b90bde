"""The start that the named algorithms share: training runs, then a pilot."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from gemseo_mlmc.algos._context import Context
from gemseo_mlmc.algos._sampler import Rounds, Sampler
from gemseo_mlmc.algos._training import Training
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._groups import Group
from gemseo_mlmc.surrogates._columns import Sum

_POINTS_PER_CONTROL = 4
"""With fewer points for each fitted weight, fitting costs more than it gains."""


def count_controls(group: Group) -> int:
    """Return how many control variates a group has the points to fit."""
    return max(group.size - 2, 0) // _POINTS_PER_CONTROL


class TrainedSampler(Sampler):
    """A sampler whose surrogates, if it has any, are trained once on runs of their own.

    Args:
        context: The study.
        sums: The surrogates' columns, as combinations of :class:`.Training`'s surrogates.
    """

    def __init__(self, context: Context, sums: Mapping[str, Sum] | None) -> None:
        super().__init__(context)
        self._training = Training(context, sums) if sums else None

    def run_pilot(
        self, price: float, open_blocks: Callable[[int], None], most: int = 30
    ) -> Rounds:
        """Ask for the training and pilot runs, once the budget is known to allow them.

        Args:
            price: The cost of one point in each block.
            open_blocks: What creates the blocks, given their size.
            most: The largest default size.
        """
        context, training = self.context, self._training
        requests, what, advice = [], "", ""
        if training is not None:
            training.plan(
                context.left - (context.settings.n_initial_samples or 2) * price
            )
            requests = training.requests
            what, advice = "the training runs and ", ", use smaller surrogate_sizes"
        self.surrogate_cost = context.get_price_of(requests)
        open_blocks(
            self.get_pilot_size(context.left - self.surrogate_cost, price, most)
        )
        # One round for both, which keeps more workers busy.
        requests = requests + self.get_requests()
        context.check_affordable(
            requests,
            f"{what}{self.blocks[0].size} points in each group",
            f'{advice}, drop a level, or use algo_name="Auto"',
        )
        yield requests
        self._fit()
        yield from self.run_blocks()

    def _fit(self) -> None:
        if self._training is not None and self.surrogates is None:
            self.surrogates = self._training.fit()

    def prepare(self) -> Rounds:
        requests = self._training.requests if self._training else []
        if requests and self.surrogates is None:
            yield requests
            # Failures may call for the loop's error, which comes before any fit.
            if not any(self.context.book[r.key].failures for r in requests):
                self._fit()

    def finish(self, estimator: Estimator) -> str:
        if self._training is not None:
            self.q2 = self._training.compute_q2(self.blocks)
        return ""
