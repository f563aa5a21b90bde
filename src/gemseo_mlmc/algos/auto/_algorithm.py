"""The default algorithm."""

from __future__ import annotations

from typing import cast

from pydantic import Field

from gemseo_mlmc.algos._base import BaseMultilevelAlgorithm
from gemseo_mlmc.algos._context import Context
from gemseo_mlmc.algos._open_ended import OpenEndedSampler
from gemseo_mlmc.algos._sampler import Sampler
from gemseo_mlmc.algos._settings import Ratio
from gemseo_mlmc.algos._telescoping import BaseOpenEndedSettings
from gemseo_mlmc.algos.auto._chain import ChainSampler


class Auto_Settings(BaseOpenEndedSettings):
    """The settings of Auto."""

    sampling_ratio: Ratio = Field(
        default=3.0, description="The factor by which a round makes the study grow."
    )


class Auto(BaseMultilevelAlgorithm):
    """Chooses the levels, the points and the surrogates from the runs so far."""

    ALGO_NAME = "Auto"
    Settings = Auto_Settings
    _TAKES_OPEN_HIERARCHY = True

    def _create_sampler(self, context: Context) -> Sampler:
        if context.hierarchy.is_open:
            settings = cast(Auto_Settings, context.settings)
            return OpenEndedSampler(context, settings.max_n_levels, None)
        return ChainSampler(context)
