"""The algorithms that sample the reference level alone."""

from __future__ import annotations

from collections.abc import Sequence

from gemseo_mlmc.algos._base import BaseMultilevelAlgorithm
from gemseo_mlmc.algos._fixed_groups import GroupDefinition
from gemseo_mlmc.algos._settings import BaseMultilevelSettings, BaseSurrogateSettings
from gemseo_mlmc.execution._level import Level


class MC_Settings(BaseMultilevelSettings):
    """The settings of MC."""


class CV_Settings(BaseSurrogateSettings):
    """The settings of CV."""


class MLCV_Settings(BaseSurrogateSettings):
    """The settings of MLCV."""


class MC(BaseMultilevelAlgorithm):
    """Plain Monte Carlo."""

    ALGO_NAME = "MC"
    Settings = MC_Settings

    def define_groups(self, levels: Sequence[Level]) -> list[GroupDefinition]:
        return [GroupDefinition({len(levels) - 1: 1.0})]


class CV(BaseMultilevelAlgorithm):
    """Control variates: the levels with a known mean, else the reference's surrogate."""

    ALGO_NAME = "CV"
    Settings = CV_Settings

    def define_groups(self, levels: Sequence[Level]) -> list[GroupDefinition]:
        last = len(levels) - 1
        known = {index: 0.0 for index in range(last) if levels[index].known_mean}
        return [GroupDefinition({**known, last: 1.0}, () if known else (last,))]


class MLCV(BaseMultilevelAlgorithm):
    """The surrogates of all the levels as control variates of the reference."""

    ALGO_NAME = "MLCV"
    Settings = MLCV_Settings

    def define_groups(self, levels: Sequence[Level]) -> list[GroupDefinition]:
        return [GroupDefinition({len(levels) - 1: 1.0}, range(len(levels)))]
