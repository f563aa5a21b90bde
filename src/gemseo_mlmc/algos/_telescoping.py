"""MLMC, and El Amri et al.'s variants of it with surrogates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, cast

from pydantic import Field

from gemseo_mlmc._limits import MAX_LEVELS
from gemseo_mlmc.algos._base import BaseMultilevelAlgorithm
from gemseo_mlmc.algos._context import Context
from gemseo_mlmc.algos._fixed_groups import (
    FixedGroupSampler,
    GroupDefinition,
    define_steps,
)
from gemseo_mlmc.algos._open_ended import OpenEndedSampler
from gemseo_mlmc.algos._sampler import Sampler
from gemseo_mlmc.algos._settings import BaseMultilevelSettings, BaseSurrogateSettings
from gemseo_mlmc.execution._hierarchy import N_FIRST_LEVELS
from gemseo_mlmc.execution._level import Level


class BaseOpenEndedSettings(BaseMultilevelSettings):
    """The settings of the algorithms that take an open-ended hierarchy."""

    max_n_levels: Annotated[int, Field(ge=N_FIRST_LEVELS, le=MAX_LEVELS)] = Field(
        default=12,
        description="The largest number of levels of an open-ended hierarchy.",
    )


class MLMC_Settings(BaseOpenEndedSettings):
    """The settings of MLMC."""

    use_qmc: bool | None = Field(
        default=False,
        description="Whether to use eight scrambled Sobol' nets in each group instead of "
        "random points; with None, they are used if the budget allows.",
    )


class MLMC_CV_Settings(BaseSurrogateSettings):
    """The settings of MLMC-CV."""


class MLMC_CV0_Settings(BaseSurrogateSettings):
    """The settings of MLMC-CV[0]."""


class MLMC_MLCV_Settings(BaseSurrogateSettings):
    """The settings of MLMC-MLCV."""


class MLMC_MLCV0_Settings(BaseSurrogateSettings):
    """The settings of MLMC-MLCV[0]."""


class MLMC(BaseMultilevelAlgorithm):
    """Multilevel Monte Carlo."""

    ALGO_NAME = "MLMC"
    Settings = MLMC_Settings
    _TAKES_OPEN_HIERARCHY = True

    def define_groups(self, levels: Sequence[Level]) -> list[GroupDefinition]:
        return [GroupDefinition(step) for step in define_steps(len(levels))]

    def _create_sampler(self, context: Context) -> Sampler:
        settings = cast(MLMC_Settings, context.settings)
        if context.hierarchy.is_open:
            return OpenEndedSampler(context, settings.max_n_levels, settings.use_qmc)
        groups = self.define_groups(context.hierarchy.levels)
        return FixedGroupSampler(context, groups, settings.use_qmc)


class MLMCCV(BaseMultilevelAlgorithm):
    """MLMC, where each term has its own surrogate as a control variate."""

    ALGO_NAME = "MLMC-CV"
    Settings = MLMC_CV_Settings

    def define_groups(self, levels: Sequence[Level]) -> list[GroupDefinition]:
        first, *steps = define_steps(len(levels))
        return [GroupDefinition(first, [0])] + [
            GroupDefinition(step, (), [max(step)]) for step in steps
        ]


class MLMCCV0(BaseMultilevelAlgorithm):
    """MLMC, where only level 0 has a control variate."""

    ALGO_NAME = "MLMC-CV[0]"
    Settings = MLMC_CV0_Settings

    def define_groups(self, levels: Sequence[Level]) -> list[GroupDefinition]:
        first, *steps = define_steps(len(levels))
        return [GroupDefinition(first, [0]), *map(GroupDefinition, steps)]


def _share_surrogates(n_levels: int, n_trained: int) -> list[GroupDefinition]:
    """Give level 0 the surrogates of the first levels, and each step their steps'."""
    first, *steps = define_steps(n_levels)
    trained = range(min(n_trained, n_levels))
    return [GroupDefinition(first, trained)] + [
        GroupDefinition(step, (), sorted(trained[1:], key=lambda k: abs(k - max(step))))
        for step in steps
    ]


class MLMCMLCV(BaseMultilevelAlgorithm):
    """MLMC, where each term has the surrogates of all the levels as control variates."""

    ALGO_NAME = "MLMC-MLCV"
    Settings = MLMC_MLCV_Settings

    def define_groups(self, levels: Sequence[Level]) -> list[GroupDefinition]:
        return _share_surrogates(len(levels), len(levels))


class MLMCMLCV0(BaseMultilevelAlgorithm):
    """MLMC-MLCV with the surrogates of the two cheapest levels alone."""

    ALGO_NAME = "MLMC-MLCV[0]"
    Settings = MLMC_MLCV0_Settings

    def define_groups(self, levels: Sequence[Level]) -> list[GroupDefinition]:
        return _share_surrogates(len(levels), 2)
