"""What the unbiased algorithms share: groups of levels on streams, grown by rounds."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gemseo_mlmc._errors import ModelFailureError
from gemseo_mlmc._limits import MAX_BUDGET
from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._groups import Group
from gemseo_mlmc.estimation._statistics import Outcome
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.planning._allocation import get_next_net_size
from gemseo_mlmc.regressors._columns import Surrogates
from gemseo_mlmc.runs._table import Request
from gemseo_mlmc.samplers._context import Context, SampleBlock
from gemseo_mlmc.samplers._sampler import Conclusion, Proposal, Sampler
from gemseo_mlmc.samplers._settings import BY_LEVEL
from gemseo_mlmc.samplers._state import (
    State,
    assess,
    count_validation_points,
    list_sample_cautions,
)

_PILOT_SHARE = 0.2
"""The largest share of the budget that a default pilot aims to take."""

_PILOT_ROOTS = 3
"""If the budget pays for n points of the pilot, it needs c sqrt(n) of them; this is c."""

_PILOT_LAG = 1.25
"""The pilot is enlarged only once its required size is this many times its size."""

_BLIND_EFFORT = 300
"""While the estimated variance is exactly zero, sampling goes on up to this cost."""

_MIN_EFFORT = 1000
"""The cost that is spent before a target is declared out of reach."""


class GroupSampler(Sampler):
    """Reads blocks from the table, and proposes larger ones.

    Args:
        context: The problem and its runs.
    """

    rate: float = 1.0
    """At best, the variance falls as ``cost**(-rate)``."""

    is_set_by_level = False
    """Whether each level can have its own pilot size and ratio; if not, the largest hold."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        hierarchy = context.hierarchy
        for name in BY_LEVEL:
            values = getattr(context.settings, name)
            if not isinstance(values, tuple):
                continue
            if len(values) != len(hierarchy) and not hierarchy.is_open:
                msg = (
                    f"{name} must be one value, or one for each of the {len(hierarchy)} "
                    f"levels; got {values}."
                )
                raise ValueError(msg)
            if not self.is_set_by_level:
                setattr(context.settings, name, max(values))
        self.blocks: list[SampleBlock] = []
        self.surrogates: Surrogates | None = None
        self.surrogate_cost = 0.0
        self._state: tuple[object, State] | None = None

    @abstractmethod
    def read(self) -> None:
        """Set the blocks from the table and its note; to none before the pilot."""

    @abstractmethod
    def start(self) -> None:
        """Set the blocks of the pilot, once the budget is known to allow them."""

    @abstractmethod
    def build(self) -> Estimator:
        """Return the estimator of the blocks."""

    @abstractmethod
    def extend(self, state: State, allowance: float, limit: float) -> None:
        """Enlarge the blocks, by a cost of about ``allowance`` and at most ``limit``."""

    def get_note(self) -> dict[str, Any]:
        """Return the decisions that :meth:`read` cannot tell from the runs."""
        return {}

    def estimate_bias(self, outcome: Outcome) -> Array:
        """Return the distance from the last level to the quantity of interest."""
        return np.zeros_like(outcome.value)

    def explain(self, state: State, conclusion: Conclusion) -> None:
        """Add to a conclusion what was chosen, and how the surrogates fare."""

    def _assess(self) -> State | None:
        """Return the current estimate and its error; ``None`` while a block lacks runs."""
        context = self.context
        self.read()
        if not self.blocks or context.get_price_of(self.get_requests()):
            return None
        if min(map(context.count_successes, self.blocks)) < 2:
            return None
        if self._state is None or self._state[0] != context.sizes:
            self._state = (
                context.sizes,
                assess(context, self.build(), self.estimate_bias),
            )
        return self._state[1]

    def estimate(self) -> Estimate | None:
        state = self._assess()
        if state is None:
            return None
        first = next(iter(self.context.get_target()[1].values()))[:1]
        if state.components[:1] == first:
            return state.outcome.to_estimate(state.bias)
        # The state holds only the components that size the sample; the first is not one.
        outcome = state.statistic.estimate(state.estimator, first)
        return outcome.to_estimate(self.estimate_bias(outcome))

    def propose(self) -> Proposal | None:
        state = self._assess()
        if not self.blocks:
            self.start()
        elif state is not None:
            if not self._grow(state):
                return None
        elif not self.context.get_price_of(self.get_requests()):
            self._replace_failures()
        return Proposal(self.get_requests(), self.get_note())

    def conclude(self) -> Conclusion | None:
        state = self._assess()
        if state is None:
            return None
        conclusion = Conclusion(state.estimator, state.excess, self.surrogate_cost)
        self.explain(state, conclusion)
        conclusion.warnings += list_sample_cautions(self.context, state)
        return conclusion

    def _replace_failures(self) -> None:
        """Enlarge the blocks, as failures leave one with under two points."""
        context = self.context
        lacks = [2 - context.count_successes(block) for block in self.blocks]
        lacking = self.blocks[int(np.argmax(lacks))]
        self.resize([block.size + max(lacks) for block in self.blocks])
        if context.get_price_of(self.get_requests()) > context.left:
            names = [context.hierarchy.names[level] for level in lacking.levels]
            msg = (
                f"The budget is spent, and the levels {names} have run without "
                "failing at fewer than two points. Fix them, or raise the budget."
            )
            raise ModelFailureError(msg)

    def _grow(self, state: State) -> bool:
        """Enlarge the blocks, unless the study is over."""
        context = self.context
        stop = context.stop
        spent = context.spent
        excess = state.excess
        limit = context.limit
        if excess <= 1:
            if state.outcome.error.variance.any() or spent >= _BLIND_EFFORT:
                return self.widen_pilot(limit, count_validation_points(context, state))
            # An error of zero is more often an event that has not been seen yet.
            excess = 2.0
        if limit <= 0:
            return False
        budget = stop.budget or 0
        batch = context.batch_size or max(min(32, budget / 4 or 32), budget / 25)
        allowance = max((context.settings.largest_ratio - 1) * spent, batch)
        if state.tolerances is not None:
            needed = spent * excess ** (1 / self.rate)
            if stop.budget is None and spent > _MIN_EFFORT and self._is_hopeless(state):
                return False
            allowance = min(
                allowance, max(1.05 * needed - spent, context.batch_size or 0)
            )
        if limit < 1.5 * allowance and not stop.rmse:
            allowance = limit
        if not self.widen_pilot(limit):
            self.extend(state, min(allowance, limit), limit)
        return context.get_price_of(self.get_requests()) > 0

    def _is_hopeless(self, state: State) -> bool:
        """Tell whether the target is past the limits, even with the best allocation."""
        context = self.context
        blocks = self.blocks
        assert state.tolerances is not None
        costs = np.array([b.size * context.get_price(b.levels) for b in blocks])
        roots = np.sqrt(state.outcome.error.group_variances * costs[:, None]).sum(0)
        largest = max(block.size for block in blocks)
        most = min(MAX_BUDGET, 10 * context.spent * context.max_size / largest)
        reach = context.spent * (most / context.spent) ** self.rate
        return bool((roots**2 > reach * state.tolerances**2).any())

    def get_requests(self) -> list[Request]:
        """Return the runs of all the blocks."""
        return [request for block in self.blocks for request in block.get_requests()]

    def resize(self, sizes: Sequence[int]) -> None:
        """Give the blocks new sizes."""
        self.blocks = [replace(b, size=size) for b, size in zip(self.blocks, sizes)]

    def enlarge(
        self, climb: Callable[..., list[int]], limit: float, n_bits: int
    ) -> None:
        """Resize the blocks to the sizes that ``climb``, a partial :func:`.grow`, returns.

        The size of a scrambled net keeps ``n_bits`` significant bits, unless this would
        leave much of the cost ``limit`` unspent.
        """
        if not self.blocks[0].stream.n_nets:
            self.resize(climb())
            return
        sizes = climb(get_next=partial(get_next_net_size, n_bits=n_bits))
        is_stuck = sizes == [block.size for block in self.blocks]
        if is_stuck and limit > 0.05 * self.context.spent:
            # Unbalanced nets are still better than a budget left unspent.
            sizes = climb(get_next=partial(get_next_net_size, n_bits=n_bits + 3))
        self.resize(sizes)

    def get_groups(self) -> list[Group]:
        """Return the runs of the blocks, with their surrogates."""
        groups = []
        for block in self.blocks:
            columns = {}
            if self.surrogates is not None:
                columns = self.surrogates.predict(
                    block.stream, block.size, block.surrogate_keys
                )
            groups.append(self.context.get_group(block, columns))
        return groups

    def get_pilot_size(self, budget: float, price: float, most: int = 30) -> int:
        """Return the size of a pilot that leaves most of a budget to allocate."""
        size = self.context.settings.largest_pilot_size
        if size is None:
            affordable = budget / price
            wanted = max(_PILOT_SHARE * affordable, min(5, 0.6 * affordable))
            size = max(int(np.clip(wanted, 2, most)), self.get_least_size(price))
        return size

    def get_least_size(self, price: float) -> int:
        """Return the least size of the pilot, given the cost ``price`` of one of its points.

        The step between two levels can be zero at a few points, and large in a small
        region. An allocation by observed variances would then never sample it again, and
        the estimator would not be consistent. So the pilot grows as the square root of the
        budget.
        """
        context = self.context
        stop = context.stop
        if context.settings.n_initial_samples or context.hierarchy.is_open:
            return 0
        total = context.spent if stop.rmse or not stop.budget else stop.budget
        count = max(total - self.surrogate_cost, 0) / price
        size = min(_PILOT_SHARE * count, _PILOT_ROOTS * count**0.5)
        return min(int(size), context.max_size // 2)

    def get_pilot(self) -> tuple[int, float]:
        """Return how many of the first blocks continue the pilot, and a point's cost."""
        prices = [self.context.get_price(block.levels) for block in self.blocks]
        return len(prices), sum(prices)

    def widen_pilot(self, limit: float, wanted: int = 0) -> bool:
        """Enlarge the pilot to its required size or to ``wanted``; tell whether it grew."""
        count, price = self.get_pilot()
        blocks = self.blocks
        least = self.get_least_size(price)
        sizes = [block.size for block in blocks]
        if least:
            least = max(least, wanted)
        if _PILOT_LAG * min(sizes[:count]) >= least:
            return False
        if blocks[0].stream.n_nets:
            least = get_next_net_size(least - 1, 2)
        self.resize([max(size, least) for size in sizes[:count]] + sizes[count:])
        if not 0 < self.context.get_price_of(self.get_requests()) <= limit:
            self.blocks = blocks
        return self.blocks != blocks
