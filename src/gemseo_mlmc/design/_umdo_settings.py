"""The settings that select this package in gemseo-umdo, which they do not need."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

from pydantic import Field

from gemseo_mlmc.emulator._stacking import DEFAULT_SURROGATES
from gemseo_mlmc.samplers._settings import BaseMultilevelSettings, Positive


class Multilevel_Settings(BaseMultilevelSettings):
    """The ``statistic_estimation_settings`` of a ``UMDOScenario`` of gemseo-umdo.

    ``budget`` is required, and covers the whole optimisation. The other settings are
    those of :class:`.MultilevelScenario`.
    """

    _TARGET_CLASS_NAME: ClassVar[str] = "Multilevel"

    cheaper_levels: Sequence[Any] = Field(
        default=(),
        description="The cheaper versions of the scenario's disciplines, from the cheapest.",
    )
    cost: Positive | None = Field(
        default=None,
        description="The cost of a run of the scenario's disciplines, in the unit of those "
        "of the cheaper levels; by default, all the costs are measured.",
    )
    surrogate: Any = Field(
        default=DEFAULT_SURROGATES,
        description="The name or settings of a GEMSEO regressor, or a list of candidates.",
    )
