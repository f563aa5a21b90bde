"""What the loop asks of an algorithm."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gemseo_mlmc._errors import ModelFailureError
from gemseo_mlmc._typing import Array
from gemseo_mlmc.algos._context import Block, Context
from gemseo_mlmc.estimation._covariance import compute_covariances, pool_covariances
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._groups import Group, level_key
from gemseo_mlmc.estimation._statistics import Outcome, Statistic
from gemseo_mlmc.planning._allocation import get_next_net_size
from gemseo_mlmc.planning._planning import to_correlation
from gemseo_mlmc.runs._table import Request
from gemseo_mlmc.surrogates._columns import Surrogates

Rounds = Iterator[list[Request]]
"""Batches of runs; each is finished before the next is asked for."""

MAX_PROBES = 16
"""The number of components of an output that steer the allocation."""

_PILOT_SHARE = 0.2
_PILOT_ROOTS = 3
_PILOT_LAG = 1.25
"""A pilot that is less than this behind its least size is not worth a round."""


def thin(components: Array) -> Array:
    """Return a few components, evenly spread."""
    positions = np.linspace(0, len(components) - 1, MAX_PROBES + 2)[1:-1]
    return (
        components
        if len(components) <= MAX_PROBES
        else components[positions.astype(int)]
    )


@dataclass(frozen=True)
class State:
    """Where a study stands."""

    estimator: Estimator
    statistic: Statistic
    components: Array
    outcome: Outcome

    importances: Array
    """The weight of each component's variance, which removes its unit."""

    bias: Array

    tolerances: Array | None
    """The error to reach for each component, if there is one."""

    def compute_correlations(
        self, groups: Sequence[Group], levels: Sequence[int]
    ) -> Array:
        """Return the levels' correlations, for each kernel and a few components.

        They are those of what the groups' surrogates leave unexplained.
        """
        matrices = []
        for kernel in self.statistic.get_kernels(self.estimator, thin(self.components)):
            parts = [compute_covariances(g, kernel, kernel.stack(g)) for g in groups]
            pooled = pool_covariances(parts)
            keys = [level_key(level) for level in levels]
            others = [key for key in pooled.keys if key[0] != "f"]
            matrix = pooled.select([*others, *keys])[-1]
            for row in range(len(others)):
                pivot = matrix[:, row, row, None, None]
                outer = matrix[:, row, :, None] * matrix[:, row, None]
                is_new = pivot > 1e-10 * pooled.select([others[row]])[-1]
                matrix = matrix - is_new * outer / np.where(is_new, pivot, 1)
            matrices.append(matrix[:, len(others) :, len(others) :])
        stacked = np.concatenate(matrices)
        varies = stacked[:, -1, -1] > 0
        return to_correlation(stacked[varies] if varies.any() else stacked[:1])


class Sampler(ABC):
    """The choices of an algorithm during one study.

    Args:
        context: The study.
    """

    rate: float = 1.0
    """At best, the variance falls as ``cost**(-rate)``."""

    is_ordered = False
    """Whether it expects the costs to rise from each level to the next."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.blocks: list[Block] = []
        self.surrogates: Surrogates | None = None
        self.surrogate_cost = 0.0
        self.q2: dict[str, Array] = {}
        """The predictivity of each surrogate."""

    @abstractmethod
    def start(self) -> Rounds:
        """Ask for the training and pilot runs."""

    @abstractmethod
    def build(self) -> Estimator:
        """Return the estimator of the runs so far."""

    @abstractmethod
    def propose(self, state: State, allowance: float, limit: float) -> None:
        """Enlarge the blocks, by a cost of about ``allowance`` and at most ``limit``."""

    def prepare(self) -> Rounds:
        """Yield parts of the round under way, and work on each once it is run.

        This is done only while workers make the other runs. It saves time, and must
        change no result.
        """
        yield from ()

    def estimate_bias(self, outcome: Outcome) -> Array:
        """Return the distance from the last level to the quantity of interest."""
        return np.zeros_like(outcome.value)

    def finish(self, estimator: Estimator) -> str:
        """Complete the report, and return what was chosen and why."""
        return ""

    def get_requests(self) -> list[Request]:
        """Return the runs of all the blocks."""
        return [request for block in self.blocks for request in block.get_requests()]

    def resize(self, sizes: Sequence[int]) -> None:
        """Give the blocks new sizes."""
        self.blocks = [replace(b, size=size) for b, size in zip(self.blocks, sizes)]

    def enlarge(
        self, climb: Callable[..., list[int]], limit: float, n_bits: int
    ) -> None:
        """Resize the blocks by :func:`.grow`, keeping nets to sizes of few digits."""
        if not self.blocks[0].stream.n_nets:
            self.resize(climb())
            return
        sizes = climb(get_next=partial(get_next_net_size, n_bits=n_bits))
        is_stuck = sizes == [block.size for block in self.blocks]
        if is_stuck and limit > 0.05 * self.context.spent:
            # Ragged nets are still better than a budget left unspent.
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
        size = self.context.settings.n_initial_samples
        if size is None:
            affordable = budget / price
            wanted = max(_PILOT_SHARE * affordable, min(5, 0.6 * affordable))
            size = max(int(np.clip(wanted, 2, most)), self.get_least_size(price))
        return size

    def get_least_size(self, price: float) -> int:
        """Return the size that the pilot must have in a study as large as this one.

        A step can look exact at a few points, and be far from it in a small part of the
        space. An allocation by observed variances would never sample it again, and the
        error would stay whatever the budget. So the pilot grows as the root of the cost.
        """
        context, goal = self.context, self.context.goal
        is_fixed = context.settings.n_initial_samples or context.hierarchy.is_open
        if is_fixed or context.revision < 2:
            return 0
        total = context.spent if goal.rmse or not goal.budget else goal.budget
        count = max(total - self.surrogate_cost, 0) / price
        size = min(_PILOT_SHARE * count, _PILOT_ROOTS * count**0.5)
        return min(int(size), context.max_size // 2)

    def get_pilot(self) -> tuple[int, float]:
        """Return how many of the first blocks continue the pilot, and a point's cost."""
        prices = [self.context.get_price(block.levels) for block in self.blocks]
        return len(prices), sum(prices)

    def widen_pilot(self, limit: float, wanted: int = 0) -> bool:
        """Bring a growing pilot to its least size or a wanted one; tell if that costs."""
        (count, price), blocks = self.get_pilot(), self.blocks
        least, sizes = self.get_least_size(price), [block.size for block in blocks]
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

    def run_blocks(self) -> Rounds:
        """Ask for the blocks' runs, and for more where failures leave under two points."""
        context = self.context
        while True:
            yield self.get_requests()
            lacks = [max(2 - context.count_successes(b), 0) for b in self.blocks]
            if not any(lacks):
                return
            lacking = self.blocks[int(np.argmax(lacks))]
            self.resize([block.size + max(lacks) for block in self.blocks])
            if context.get_price_of(self.get_requests()) > context.left:
                names = [context.hierarchy.names[level] for level in lacking.levels]
                msg = (
                    f"The budget is spent, and the levels {names} have run without "
                    "failing at fewer than two points. Fix them, or raise the budget."
                )
                raise ModelFailureError(msg)
