"""The one loop: propose points, wait for their runs, update the estimate."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gemseo_mlmc._limits import MAX_BUDGET, get_max_points
from gemseo_mlmc._messages import quote, warn
from gemseo_mlmc.algos._context import Context, Goal
from gemseo_mlmc.algos._doubts import count_witnesses, list_doubts
from gemseo_mlmc.algos._sampler import Rounds, Sampler, State, thin
from gemseo_mlmc.estimation._groups import divide
from gemseo_mlmc.execution._evaluator import check_failure_rate
from gemseo_mlmc.planning._allocation import SLACK
from gemseo_mlmc.results._report import Report
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.runs._table import Request

_N_TIMING_RUNS = 3
_BLIND_EFFORT = 300
"""The cost that is spent before an output is taken for a constant."""

_MIN_EFFORT = 1000
"""The cost that is spent before a target is declared out of reach."""


class Loop:
    """A study as a sequence of batches of runs.

    Given the same runs it makes the same choices, so replaying it resumes it.

    Args:
        algo_name: The name of the algorithm.
        sampler: The algorithm's choices.
        goals: The goals to reach in turn; a study that is extended has several.
        batch_size: The least cost of a round, if it is not the default.
    """

    def __init__(
        self,
        algo_name: str,
        sampler: Sampler,
        goals: Sequence[Goal],
        batch_size: float | None,
    ) -> None:
        self._algo_name = algo_name
        self.sampler = sampler
        self.context: Context = sampler.context
        self._goals = goals
        self._batch_size = batch_size
        self.state: State | None = None
        self.history: list[list[float]] = []

    def run(self) -> Rounds:
        """Yield batches; the runs of each must be in the book before the next."""
        for requests in self._plan():
            yield requests
            self.context.take(requests)
            self._check()

    def _check(self) -> None:
        context, hierarchy = self.context, self.context.hierarchy
        if context.has_skipped_points:
            counts = zip(hierarchy.names, context.n_failures, context.n_evaluations)
            for name, n_failures, n_runs in counts:
                check_failure_rate(name, n_failures, n_runs, "")

    def check_request(self) -> bool:
        """Check the budget and the statistic; tell if the outputs' sizes allowed it."""
        context = self.context
        if not context.hierarchy.output_sizes:
            return False
        context.get_target()
        most = get_max_points(context.space.dimension, context.hierarchy.output_size)
        budget = self._goals[-1].budget
        if budget and budget > most and not self._goals[-1].rmse:
            msg = (
                f"The budget of {budget:g} is above the limit of {most} runs that fit in "
                "memory with these inputs and outputs."
            )
            raise ValueError(msg)
        return True

    def _plan(self) -> Rounds:
        context, sampler = self.context, self.sampler
        context.goal = self._goals[0]
        if context.hierarchy.given_costs is None:
            stream = context.get_stream(len(context.hierarchy) - 1)
            levels = range(len(context.hierarchy))
            yield [Request(stream, level, _N_TIMING_RUNS) for level in levels]
        self._check_order()
        yield from sampler.start()
        self._update()
        for goal in self._goals:
            if goal != context.goal:
                context.goal = goal
                self._update(is_new=False)
            while self._propose():
                yield from sampler.run_blocks()
                self._update()

    def _check_order(self) -> None:
        costs, names = self.context.costs, self.context.hierarchy.names
        # Measured costs are noisy: only a clear fall counts.
        margin = 1 if self.context.hierarchy.given_costs is not None else 2
        falls = costs[:-1] > margin * (
            costs[1:] if self.sampler.is_ordered else costs[-1]
        )
        if falls.any():
            levels = quote(names[level] for level in np.flatnonzero(falls))
            warn(
                f"The levels {levels} cost more than a later one: the order may be "
                f'reversed. The statistics are those of the last level, "{names[-1]}".'
            )

    def _update(self, is_new: bool = True) -> None:
        context, goal = self.context, self.context.goal
        last = None if is_new else self.state
        estimator = last.estimator if last else self.sampler.build()
        statistic, columns = context.get_target()
        # An rmse must hold for every component; a few are enough to share a budget.
        is_whole = goal.rmse or statistic.is_joint
        parts = [part if is_whole else thin(part) for part in columns.values()]
        outcome = statistic.estimate_outputs(estimator, parts)
        bias = self.sampler.estimate_bias(outcome)
        variance, size = outcome.error.variance, np.abs(outcome.value)
        tolerances = None
        if goal.rmse:
            tolerances = goal.rmse * (
                size if goal.relative_rmse else np.ones_like(size)
            )
            scales = np.where(tolerances > 0, tolerances**2, variance)
        elif statistic.is_unitless:
            scales = np.ones_like(variance)
        else:
            # Each variance counts relative to itself, unless it is mere rounding.
            scales = np.where(variance > (1e-15 * size) ** 2, variance, 0.0)
            if len(variance) == sum(map(len, parts)):
                scales *= np.concatenate([np.full(len(p), len(p)) for p in parts])
        self.state = State(
            estimator,
            statistic,
            np.concatenate(parts),
            outcome,
            divide(1.0, scales),
            bias,
            tolerances,
        )
        if is_new:
            lower, upper = outcome.intervals[0].compute(0.95)
            first = (
                outcome.value[0],
                variance[0] ** 0.5,
                lower[0] - bias[0],
                upper[0] + bias[0],
            )
            self.history.append([context.spent, *map(float, first)])

    def _get_excess(self) -> float:
        """Return how many times the squared error is above its target."""
        state = self.state
        assert state is not None
        if state.tolerances is None:
            return np.inf
        squares = state.outcome.error.variance + state.bias**2
        if (squares[state.tolerances == 0] > 0).any():
            return np.inf
        return float(divide(squares, state.tolerances**2).max())

    def _propose(self) -> bool:
        """Enlarge the study, unless it is over."""
        context, settings, state = self.context, self.context.settings, self.state
        assert state is not None
        goal, spent, excess = context.goal, context.spent, self._get_excess()
        left = context.left
        # Keep enough aside for every run of the round to be tried again.
        limit = left / (1 + settings.n_retries)
        if excess <= 1:
            if state.outcome.error.variance.any() or spent >= _BLIND_EFFORT:
                return self.sampler.widen_pilot(limit, count_witnesses(context, state))
            # An error of zero is more often an event that has not been seen yet.
            excess = 2.0
        if context.hierarchy.given_costs is None and left < 0.01 * spent:
            return False
        budget = goal.budget or 0
        batch = self._batch_size or max(min(32, budget / 4 or 32), budget / 25)
        allowance = max((settings.sampling_ratio - 1) * spent, batch)
        if state.tolerances is not None:
            needed = spent * excess ** (1 / self.sampler.rate)
            if goal.budget is None and spent > _MIN_EFFORT and self._is_hopeless(state):
                return False
            allowance = min(
                allowance, max(1.05 * needed - spent, self._batch_size or 0)
            )
        if limit < 1.5 * allowance and not goal.rmse:
            allowance = limit
        if not self.sampler.widen_pilot(limit):
            self.sampler.propose(state, min(allowance, limit), limit)
        price = context.get_price_of(self.sampler.get_requests())
        assert price <= limit + 1e3 * SLACK or not price
        return price > 0

    def _is_hopeless(self, state: State) -> bool:
        """Tell whether the target is past the limits, even with the best allocation."""
        context, blocks = self.context, self.sampler.blocks
        assert state.tolerances is not None
        costs = np.array([b.size * context.get_price(b.levels) for b in blocks])
        roots = np.sqrt(state.outcome.error.group_variances * costs[:, None]).sum(0)
        largest = max(block.size for block in blocks)
        most = min(MAX_BUDGET, 10 * context.spent * context.max_size / largest)
        reach = context.spent * (most / context.spent) ** self.sampler.rate
        return bool((roots**2 > reach * state.tolerances**2).any())

    def _list_warnings(self, is_final: bool) -> list[str]:
        context, state = self.context, self.state
        assert state is not None
        texts = list(context.warnings)
        if not is_final:
            texts.append("The study is not finished: more runs remain to be made.")
        elif context.goal.rmse and self._get_excess() > 1:
            reached = context.goal.rmse * self._get_excess() ** 0.5
            texts.append(
                f"The target rmse of {context.goal.rmse:g} was not reached: the error is "
                f"{reached:.3g}, and the target is out of reach of the budget or of the "
                "levels. This is the best estimate."
            )
        return texts + list_doubts(context, state)

    def get_result(self, is_final: bool = True) -> MultilevelStatistics:
        """Return the statistics of the runs so far."""
        context, hierarchy, sampler = (
            self.context,
            self.context.hierarchy,
            self.sampler,
        )
        assert self.state is not None
        estimator = self.state.estimator
        choice = sampler.finish(estimator)
        cost, budget = context.spent, context.goal.budget
        report = Report(
            algo_name=self._algo_name,
            input_sizes=context.space.sizes,
            output_sizes=hierarchy.output_sizes,
            level_names=list(hierarchy.names),
            level_costs=context.costs.tolist(),
            n_evaluations=context.n_evaluations.tolist(),
            n_failures=context.n_failures.tolist(),
            cost=budget if budget and abs(cost - budget) < 1e3 * SLACK else cost,
            surrogate_cost=float(sampler.surrogate_cost),
            statistic=context.settings.statistic,
            statistic_arguments=context.settings.statistic_arguments,
            is_open_ended=hierarchy.is_open,
            q2={name: values.tolist() for name, values in sampler.q2.items()},
            history=list(self.history),
            choice=choice,
            warnings=list(dict.fromkeys(self._list_warnings(is_final))),
        )
        runs = [context.book.get_runs(k, used_only=True) for k in range(len(hierarchy))]
        return MultilevelStatistics(estimator, report, runs)
