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
from gemseo_mlmc.algos.auto._active import ActiveSampler
from gemseo_mlmc.algos.auto._chain import ChainSampler
from gemseo_mlmc.emulator._posterior import Posterior
from gemseo_mlmc.emulator._stacking import DEFAULT_SURROGATES
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.inputs._designs import check_doe_name
from gemseo_mlmc.regressors._predictors import Trainer, list_surrogates
from gemseo_mlmc.runs._table import Request

_HORIZON = 100
"""The cost that goes to chosen runs, if the budget can then pay for a sample twice as large."""

_POOR = 0.25
"""The held-out error from which a sample is tried; ``benchmarks/auto.py heat`` needs it."""

_MIN_SAMPLE = 50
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
        "candidates, which are stacked by their held-out errors.",
    )
    doe_algo_name: str = Field(
        default="",
        description="The GEMSEO DOE algorithm of the emulator's points; by default, Auto "
        "picks them.",
    )


def _is_reliable(posterior: Posterior) -> bool:
    """Tell whether more chosen runs will pay.

    They would not make the posterior honest about a jump or a pole. Nor do they help much
    while it predicts little, whereas the expansions of a sample may.
    """
    misfit = float(np.median(posterior.compute_misfits()))
    return misfit <= _POOR and not posterior.find_spikes().any()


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
        self._active = ActiveSampler(context, self._surrogates, settings.doe_algo_name)
        self._chain = ChainSampler(context, self._surrogates)

    def _get_current(self) -> Sampler:
        """Return the sampler that asked for the last batch."""
        note, sizes = self.context.table.note, self.context.table.sizes
        # A study of format 1 has no note, and was sampling.
        is_old = not note and any("/nets" in key.origin for key in sizes)
        return self._chain if "chain" in note or is_old else self._active

    def _get_horizon(self) -> float:
        """Return the cost from which the rest of the study is a sample."""
        context, active = self.context, self._active
        budget = context.goal.budget or np.inf
        if not active.is_local and any(v.known_mean for v in context.hierarchy.levels):
            # A sample takes a known mean as an exact control.
            return 0.0
        reader = None if active.is_local else active.get_reader()
        if (
            reader
            and context.left >= _MIN_SAMPLE
            and not _is_reliable(reader.posterior)
        ):
            return 0.0
        if budget < max(3 * _HORIZON, 2 * context.spent):
            return np.inf
        if not active.is_local:
            return _HORIZON
        # A sample serves a tail only if many of its runs fall there.
        arguments = context.settings.statistic_arguments
        levels = arguments.get("prob", arguments.get("order", np.nan) / 100)
        if "thresh" in arguments:
            estimate = active.estimate()
            levels = 0.0 if estimate is None else estimate.value
        n_events = np.minimum(levels, 1 - levels).min() * min(budget, 1000)
        return _HORIZON if n_events >= _MANY_EVENTS else np.inf

    def propose(self) -> Proposal | None:
        active = self._active
        if self._get_current() is active:
            active.horizon = self._get_horizon()
            # Runs that validate a target are made even past the horizon.
            if self.context.spent < 0.9 * active.horizon or (
                active.horizon and active.excess <= 1
            ):
                return active.propose()
        return self._chain.propose()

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
