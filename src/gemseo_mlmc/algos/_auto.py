"""The default algorithm."""

from __future__ import annotations

from typing import Any, cast

from pydantic import Field

from gemseo_mlmc.algos._base import BaseMultilevelAlgorithm
from gemseo_mlmc.emulator._stacking import DEFAULT_SURROGATES
from gemseo_mlmc.inputs._designs import check_doe_name
from gemseo_mlmc.regressors._predictors import Trainer, list_surrogates
from gemseo_mlmc.samplers._context import Context
from gemseo_mlmc.samplers._open_ended import OpenEndedSampler
from gemseo_mlmc.samplers._sampler import Sampler
from gemseo_mlmc.samplers._settings import DOE, BaseOpenEndedSettings, Ratio
from gemseo_mlmc.samplers.auto._sample import ChainSampler
from gemseo_mlmc.samplers.auto._sampler import AutoSampler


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
    doe_algo_name: DOE = Field(
        default="",
        description="The GEMSEO DOE algorithm of the emulator's points; by default, Auto "
        "picks them.",
    )


class Auto(BaseMultilevelAlgorithm):
    """Chooses the levels, the points and the surrogates from the runs so far."""

    ALGO_NAME = "Auto"
    Settings = Auto_Settings
    _TAKES_OPEN_HIERARCHY = True
    _GIVES_LIMIT = True

    def _create_sampler(self, context: Context) -> Sampler:
        settings = cast(Auto_Settings, context.settings)
        if context.hierarchy.is_open:
            return OpenEndedSampler(context, settings.max_n_levels, None)
        if context.needs_sample:
            return ChainSampler(context)
        # A wrong name must show before any run is paid for.
        surrogates = list_surrogates(settings.surrogate)
        for surrogate in surrogates:
            if surrogate not in DEFAULT_SURROGATES:
                Trainer(surrogate, context.space)
        if settings.doe_algo_name:
            check_doe_name(settings.doe_algo_name)
        return AutoSampler(context, surrogates, settings.doe_algo_name)
