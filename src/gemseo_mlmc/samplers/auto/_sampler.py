"""When Auto turns from chosen runs to a sample."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gemseo_mlmc.emulator._link import compute_rms
from gemseo_mlmc.emulator._posterior import Posterior
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.functionals._catalog import TAILS
from gemseo_mlmc.runs._table import Request
from gemseo_mlmc.samplers._active import ActiveSampler
from gemseo_mlmc.samplers._context import Context
from gemseo_mlmc.samplers._sampler import Conclusion, Proposal, Sampler
from gemseo_mlmc.samplers.auto._goals import MomentGoal, TailGoal
from gemseo_mlmc.samplers.auto._sample import ChainSampler

_HORIZON = 100
"""The cost that goes to chosen runs, if the budget can then pay for a sample twice as large."""

_POOR = 0.25
"""The held-out error from which a sample is tried; ``benchmarks/auto.py heat`` needs it."""

_MIN_SAMPLE = 50
"""The least cost that is worth a sample."""

_MANY_EVENTS = 50
"""The number of runs in a tail from which a sample serves it."""


def _is_reliable(posterior: Posterior) -> bool:
    """Tell whether more chosen runs will pay.

    They help little while the posterior predicts little, whereas the expansions of a sample
    may. A gate is left out of this test, as runs are sent where it is the least sure.
    """
    if posterior.sloped_levels:
        return True
    misfits = []
    for scalar in posterior.scalars:
        level = scalar.path[0]
        parts = [
            one.levels[level] for one in scalar.smooth_parts if level in one.levels
        ]
        errors = np.hstack([part.held_out_errors for part in parts])
        if spread := scalar.runs[level].outputs.std():
            misfits.append(compute_rms(errors) / spread)
    return bool(np.median(misfits or [0]) <= _POOR)


class AutoSampler(Sampler):
    """An emulator on chosen points while the study is small, then a sample of the levels.

    The chosen runs go on training the surrogates of the sample, whose estimate is
    unbiased: so the study converges even if the emulator is wrong.

    Args:
        context: The problem and its runs.
        surrogates: The names or settings of the regressors to stack.
        doe_algo_name: The DOE algorithm of the chosen points; by default, they are picked.
    """

    learns = True
    borrows = True

    def __init__(
        self, context: Context, surrogates: Sequence[Any], doe_algo_name: str
    ) -> None:
        super().__init__(context)
        kind = TailGoal if context.settings.statistic in TAILS else MomentGoal
        self._goal = kind(context, surrogates)
        self._active = ActiveSampler(self._goal, doe_algo_name)
        self._chain = ChainSampler(context, surrogates)

    @property
    def _current(self) -> Sampler:
        """The sampler that asked for the last batch."""
        return self._chain if "chain" in self.context.table.note else self._active

    def _get_horizon(self) -> float:
        """Return the cost from which the rest of the study is a sample."""
        context = self.context
        goal = self._goal
        budget = context.stop.budget or np.inf
        if len(context.space.seeds) == context.space.dimension:
            # There is nothing to emulate.
            return 0.0
        if not goal.is_local:
            # A sample takes a known mean as an exact control.
            if any(level.known_mean for level in context.hierarchy.levels):
                return 0.0
            can_sample = goal.has_runs() and context.left >= _MIN_SAMPLE
            if can_sample and not _is_reliable(goal.reader.posterior):
                return 0.0
        if budget < max(3 * _HORIZON, 2 * context.spent):
            return np.inf
        if goal.is_local and self._get_least_tail() * min(budget, 1000) < _MANY_EVENTS:
            return np.inf
        return _HORIZON

    def _get_least_tail(self) -> float:
        """Return the probability of the rarest tail that the study is tuned for."""
        arguments = self.context.settings.statistic_arguments
        levels = arguments.get("prob", arguments.get("order", np.nan) / 100)
        if "thresh" in arguments:
            estimate = self._active.estimate()
            levels = 0.0 if estimate is None else estimate.value
        return float(np.minimum(levels, 1 - levels).min())

    def propose(self) -> Proposal | None:
        if self._current is self._active:
            horizon = self._active.horizon = self._get_horizon()
            # Runs that validate a target are made even past the horizon.
            if self.context.spent < 0.9 * horizon or (
                horizon and self._goal.excess <= 1
            ):
                return self._active.propose()
        return self._chain.propose()

    @property
    def needs_whole_batches(self) -> bool:  # type: ignore[override]
        return self._current.needs_whole_batches

    def estimate(self) -> Estimate | None:
        return self._current.estimate()

    def conclude(self) -> Conclusion | None:
        conclusion = self._current.conclude()
        if conclusion is None:
            return None
        return replace(conclusion, surrogates=self._goal.surrogates, may_emulate=True)

    def prepare(self) -> Iterator[Sequence[Request]]:
        return self._current.prepare()
