"""The start that the named algorithms share: training runs, then a pilot."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence

from gemseo_mlmc.estimation._groups import Group, Key
from gemseo_mlmc.regressors._columns import Sum
from gemseo_mlmc.runs._table import Request
from gemseo_mlmc.samplers._context import Context
from gemseo_mlmc.samplers._groups import GroupSampler
from gemseo_mlmc.samplers._sampler import Conclusion
from gemseo_mlmc.samplers._settings import get_at_level
from gemseo_mlmc.samplers._state import State
from gemseo_mlmc.samplers._training import Training

_POINTS_PER_CONTROL = 4
"""With fewer points for each fitted weight, fitting costs more than it gains."""


def count_controls(group: Group) -> int:
    """Return how many control variates a group has the points to fit."""
    return max(group.size - 2, 0) // _POINTS_PER_CONTROL


class TrainedSampler(GroupSampler):
    """A sampler whose surrogates, if it has any, are trained once on runs of their own.

    Args:
        context: The problem and its runs.
        sums: The surrogates' columns, as combinations of :class:`.Training`'s surrogates.
    """

    def __init__(self, context: Context, sums: Mapping[Key, Sum] | None) -> None:
        super().__init__(context)
        self._training = Training(context, sums) if sums else None
        self.learns = self._training is not None and self._training.learns
        self.families = range(self._training.n_families if self._training else 0)
        """The kinds of surrogate, each of which has all the columns."""

    def list_keys(self, keys: Iterable[Key]) -> list[Key]:
        """Return the names of some columns in every family."""
        return [key._replace(family=k) for key in keys for k in self.families]

    def settle(self) -> None:
        """Finish reading the blocks: there are none until the pilot is asked for whole."""
        context, training = self.context, self._training
        is_trained = training is None or training.read()
        is_open = min(block.size for block in self.blocks) >= 2
        if context.table.note.get("is_timing") or not (is_trained and is_open):
            self.blocks = []
        elif training is not None:
            self.surrogate_cost = sum(
                r.stop * r.key.weight * context.costs[r.level]
                for r in training.requests
            )

    def get_requests(self) -> list[Request]:
        # One round for both, which keeps more workers busy.
        training = self._training.requests if self._training else []
        return training + super().get_requests()

    def open_pilot(
        self,
        groups: Sequence[Collection[int]],
        open_blocks: Callable[[int], None],
        most: int = 30,
    ) -> None:
        """Choose the training and pilot runs.

        Args:
            groups: The levels of each block.
            open_blocks: What creates the blocks, given their size.
            most: The largest default size.
        """
        context, training = self.context, self._training
        what, advice = "", ""
        price = sum(map(context.get_price, groups))
        if training is not None:
            least = context.settings.n_initial_samples or 2
            costs = (get_at_level(least, max(g)) * context.get_price(g) for g in groups)
            training.plan(context.left - sum(costs))
            self.surrogate_cost = context.get_price_of(training.requests)
            what, advice = "the training runs and ", ", use smaller surrogate_sizes"
        open_blocks(
            self.get_pilot_size(context.left - self.surrogate_cost, price, most)
        )
        sizes = [block.size for block in self.blocks]
        context.check_affordable(
            self.get_requests(),
            f"{what}{sizes if len(set(sizes)) > 1 else sizes[0]} points in each group",
            f'{advice}, drop a level, or use algo_name="Auto"',
        )

    def get_groups(self) -> list[Group]:
        self._fit()
        return super().get_groups()

    def _fit(self) -> None:
        if self._training is not None and self.surrogates is None:
            self.surrogates = self._training.fit()

    def prepare(self) -> Iterator[Sequence[Request]]:
        self.read()
        requests = self._training.requests if self._training and self.blocks else []
        if requests and self.surrogates is None:
            yield requests
            # Failures may call for the loop's error, which comes before any fit.
            if not any(self.context.table[r.key].failures for r in requests):
                self._fit()

    def explain(self, state: State, conclusion: Conclusion) -> None:
        if self._training is not None:
            conclusion.q2 = self._training.compute_q2(self.blocks)
            conclusion.warnings += self._training.warnings
