"""The default algorithm."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np
from pydantic import Field

from gemseo_mlmc.algos._base import BaseMultilevelAlgorithm
from gemseo_mlmc.algos._context import Context
from gemseo_mlmc.algos._open_ended import OpenEndedSampler
from gemseo_mlmc.algos._sampler import Conclusion, Proposal, Sampler
from gemseo_mlmc.algos._settings import Ratio
from gemseo_mlmc.algos._telescoping import BaseOpenEndedSettings
from gemseo_mlmc.algos.auto._aimed import AIMED, AimedSampler
from gemseo_mlmc.algos.auto._chain import ChainSampler
from gemseo_mlmc.algos.auto._spread import MAX_SPREAD, SpreadSampler
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.runs._table import Request
from gemseo_mlmc.sampling._designs import check_doe_name
from gemseo_mlmc.surrogates._level_model import DEFAULT_SURROGATES
from gemseo_mlmc.surrogates._predictors import Trainer, list_surrogates

_MIN_SAMPLE = 80
"""From this budget a sample is as good as chosen points where an emulator is poor.

The emulator still answers where it is sharper. ``benchmarks/auto.py heat`` shows the need.
"""

_MANY_EVENTS = 50


class Auto_Settings(BaseOpenEndedSettings):
    """The settings of Auto."""

    sampling_ratio: Ratio = Field(
        default=3.0,
        description="The factor by which a round of sampling makes the study grow.",
    )
    surrogate: Any = Field(
        default=DEFAULT_SURROGATES,
        description="The name or settings of a GEMSEO regressor, or a list of such "
        "candidates, which are blended by their held-out errors.",
    )
    doe_algo_name: str = Field(
        default="",
        description="The GEMSEO DOE algorithm of the emulator's points; by default, Auto "
        "picks them.",
    )


class AutoSampler(Sampler):
    """An emulator on chosen points while the study is small, then a sample of the levels.

    The chosen runs go on training the surrogates of the sample, whose estimate is
    unbiased: so the study converges even if the emulator is wrong.
    """

    learns = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        settings = cast(Auto_Settings, context.settings)
        self._surrogates = list_surrogates(settings.surrogate)
        for surrogate in self._surrogates:
            if surrogate not in DEFAULT_SURROGATES:
                Trainer(surrogate, context.space)
        if settings.doe_algo_name:
            check_doe_name(settings.doe_algo_name)
        self._has_doe = bool(settings.doe_algo_name)
        self._is_aimed = settings.statistic in AIMED
        kind = AimedSampler if self._is_aimed else SpreadSampler
        self._spread = kind(context, self._surrogates, settings.doe_algo_name)
        self._chain = ChainSampler(context, self._surrogates)

    def _get_current(self) -> Sampler:
        """Return the sampler that asked for the last batch."""
        note = self.context.table.note
        # A study of format 1 has no note, and was sampling.
        has_nets = any("/nets" in key.origin for key in self.context.table.sizes)
        is_old = (
            not note and has_nets and (self.context.goal.budget or np.inf) > _MIN_SAMPLE
        )
        return self._chain if "chain" in note or is_old else self._spread

    def _is_outgrown(self) -> bool:
        """Tell whether the rest of the study should be a sample."""
        context, goal, spread = self.context, self.context.goal, self._spread
        budget = goal.budget or np.inf
        if not self._is_aimed and any(v.known_mean for v in context.hierarchy.levels):
            # A sample takes a known mean as an exact control.
            return not context.table.batches or "is_timing" in context.table.note
        least = MAX_SPREAD if self._is_aimed or goal.rmse else _MIN_SAMPLE
        if context.left <= max(least, context.spent):
            return False
        is_begun = context.spent > (
            MAX_SPREAD / 2 if goal.rmse else 0.1 * min(budget, 2000)
        )
        if (goal.rmse or self._has_doe) and not (is_begun and spread.excess > 1):
            return False
        if not self._is_aimed:
            return True
        # A sample serves a tail only if many of its runs fall there.
        arguments = context.settings.statistic_arguments
        levels = arguments.get("prob", arguments.get("order", np.nan) / 100)
        if "thresh" in arguments:
            estimate = spread.estimate()
            levels = 0.0 if estimate is None else estimate.value
        return bool(
            np.minimum(levels, 1 - levels).min() * min(budget, 1000) >= _MANY_EVENTS
        )

    def propose(self) -> Proposal | None:
        sampler = self._get_current()
        if sampler is self._spread and self._is_outgrown():
            sampler = self._chain
        return sampler.propose()

    @property
    def needs_whole_batches(self) -> bool:
        return self._get_current().needs_whole_batches

    def estimate(self) -> Estimate | None:
        return self._get_current().estimate()

    def conclude(self) -> Conclusion | None:
        conclusion = self._get_current().conclude()
        if conclusion is not None:
            conclusion.surrogates, conclusion.may_emulate = self._surrogates, True
        return conclusion

    def prepare(self) -> Iterator[Sequence[Request]]:
        return self._get_current().prepare()


class Auto(BaseMultilevelAlgorithm):
    """Chooses the levels, the points and the surrogates from the runs so far."""

    ALGO_NAME = "Auto"
    Settings = Auto_Settings
    _TAKES_OPEN_HIERARCHY = True

    def _create_sampler(self, context: Context) -> Sampler:
        if context.hierarchy.is_open:
            settings = cast(Auto_Settings, context.settings)
            return OpenEndedSampler(context, settings.max_n_levels, None)
        return ChainSampler(context) if context.needs_sample else AutoSampler(context)
