"""The default algorithm."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, cast

from pydantic import Field

from gemseo_mlmc.algos._base import BaseMultilevelAlgorithm
from gemseo_mlmc.algos._context import Context
from gemseo_mlmc.algos._open_ended import OpenEndedSampler
from gemseo_mlmc.algos._sampler import Conclusion, Proposal, Sampler
from gemseo_mlmc.algos._settings import Ratio
from gemseo_mlmc.algos._telescoping import BaseOpenEndedSettings
from gemseo_mlmc.algos.auto._chain import ChainSampler
from gemseo_mlmc.algos.auto._spread import MAX_SPREAD, SpreadSampler
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.runs._table import Request
from gemseo_mlmc.sampling._designs import check_doe_name
from gemseo_mlmc.surrogates._level_model import DEFAULT_SURROGATES
from gemseo_mlmc.surrogates._predictors import Trainer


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
        given = settings.surrogate
        self._surrogates = list(given) if isinstance(given, (list, tuple)) else [given]
        for surrogate in (
            set(map(str, self._surrogates)) - set(DEFAULT_SURROGATES)
            and self._surrogates
        ):
            Trainer(surrogate, context.space)
        if settings.doe_algo_name:
            check_doe_name(settings.doe_algo_name)
        self._has_doe = bool(settings.doe_algo_name)
        self._spread = SpreadSampler(context, self._surrogates, settings.doe_algo_name)
        self._chain = ChainSampler(context)

    def _get_current(self) -> Sampler:
        """Return the sampler that asked for the last batch."""
        note = self.context.table.note
        # A study of format 1 has no note, and was sampling.
        is_old = not note and self.context.spent > MAX_SPREAD
        return self._chain if "chain" in note or is_old else self._spread

    def propose(self) -> Proposal | None:
        context, goal = self.context, self.context.goal
        sampler = self._get_current()
        is_begun = context.spent >= min(MAX_SPREAD, 0.2 * (goal.budget or 1e9))
        if sampler is self._spread and context.left > MAX_SPREAD / 2:
            if goal.rmse or self._has_doe:
                is_large = (
                    context.spent > MAX_SPREAD / 2 if goal.rmse else is_begun
                ) and sampler.excess > 1
            else:
                is_large = True
            if is_large and (goal.budget or 1e9) > MAX_SPREAD:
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
