"""MLMC, MLCV, MLMC-CV and MLMC-MLCV, and the other estimators of El Amri et al. (2024).

In the paper's notation, level l gives Y_l = f_l(X), and L is the reference. The surrogate g_l
of f_l gives Z_l = g_l(X), and the surrogate h_l of f_l - f_(l-1) gives W_l = h_l(X). For a
statistic theta, T^(l)[V] is its Monte Carlo estimator for the variable V on the l-th sample.
For the mean, the estimators are::

    MLMC       T^(0)[Y_0] + sum over l > 0 of T^(l)[Y_l - Y_(l-1)]
    MLCV       T[Y_L] - sum over m of alpha_m (T[Z_m] - E[Z_m])
    MLMC-CV    MLMC - alpha_0 (T^(0)[Z_0] - E[Z_0])
                    - sum over l > 0 of alpha_l (T^(l)[W_l] - E[W_l])
    MLMC-MLCV  MLMC - sum over m of alpha_0m (T^(0)[Z_m] - E[Z_m])
                    - sum over l > 0 and m > 0 of alpha_lm (T^(l)[W_m] - E[W_m])

Each sample is a :class:`.GroupDefinition` below: the weights of its Y, then its Z, then its W.
``estimation/_weights.py`` fits the alpha, which minimise the variance, and
``samplers/_fixed_groups.py`` sizes the samples by the paper's sequential algorithm.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

from pydantic import Field

from gemseo_mlmc.algos._base import BaseMultilevelAlgorithm
from gemseo_mlmc.execution._level import Level
from gemseo_mlmc.samplers._context import Context
from gemseo_mlmc.samplers._fixed_groups import (
    FixedGroupSampler,
    GroupDefinition,
    define_steps,
)
from gemseo_mlmc.samplers._open_ended import OpenEndedSampler
from gemseo_mlmc.samplers._sampler import Sampler
from gemseo_mlmc.samplers._settings import (
    BaseMultilevelSettings,
    BaseOpenEndedSettings,
    BaseSurrogateSettings,
)


class MC_Settings(BaseMultilevelSettings):
    """The settings of MC."""


class MC(BaseMultilevelAlgorithm):
    """Plain Monte Carlo."""

    ALGO_NAME = "MC"
    Settings = MC_Settings

    def define_groups(self, levels: Sequence[Level]) -> list[GroupDefinition]:
        return [GroupDefinition({len(levels) - 1: 1.0})]


class CV_Settings(BaseSurrogateSettings):
    """The settings of CV."""


class CV(BaseMultilevelAlgorithm):
    """Control variates: the levels with a known mean, else the reference's surrogate."""

    ALGO_NAME = "CV"
    Settings = CV_Settings

    def define_groups(self, levels: Sequence[Level]) -> list[GroupDefinition]:
        last = len(levels) - 1
        known = {index: 0.0 for index in range(last) if levels[index].known_mean}
        return [GroupDefinition({**known, last: 1.0}, () if known else (last,))]


class MLMC_Settings(BaseOpenEndedSettings):
    """The settings of MLMC."""

    use_qmc: bool | None = Field(
        default=False,
        description="Whether to use eight scrambled Sobol' nets in each group instead of "
        "random points; with None, they are used if the budget allows.",
    )


class MLMC(BaseMultilevelAlgorithm):
    """Multilevel Monte Carlo: a telescoping sum, with one sample for each term."""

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


class MLCV_Settings(BaseSurrogateSettings):
    """The settings of MLCV."""


class MLCV(BaseMultilevelAlgorithm):
    """The surrogates of all the levels as control variates of the reference."""

    ALGO_NAME = "MLCV"
    Settings = MLCV_Settings

    def define_groups(self, levels: Sequence[Level]) -> list[GroupDefinition]:
        every_level = range(len(levels))
        return [GroupDefinition({len(levels) - 1: 1.0}, level_surrogates=every_level)]


class MLMC_CV_Settings(BaseSurrogateSettings):
    """The settings of MLMC-CV."""


class MLMCCV(BaseMultilevelAlgorithm):
    """MLMC, where each term has its own surrogate as a control variate."""

    ALGO_NAME = "MLMC-CV"
    Settings = MLMC_CV_Settings

    def define_groups(self, levels: Sequence[Level]) -> list[GroupDefinition]:
        first, *steps = define_steps(len(levels))
        groups = [GroupDefinition(first, level_surrogates=[0])]
        for level, step in enumerate(steps, 1):
            groups.append(GroupDefinition(step, step_surrogates=[level]))
        return groups


class MLMC_CV0_Settings(BaseSurrogateSettings):
    """The settings of MLMC-CV[0]."""


class MLMCCV0(BaseMultilevelAlgorithm):
    """MLMC, where only level 0 has a control variate."""

    ALGO_NAME = "MLMC-CV[0]"
    Settings = MLMC_CV0_Settings

    def define_groups(self, levels: Sequence[Level]) -> list[GroupDefinition]:
        first, *steps = define_steps(len(levels))
        return [
            GroupDefinition(first, level_surrogates=[0]),
            *map(GroupDefinition, steps),
        ]


def _share_surrogates(n_levels: int, n_trained: int) -> list[GroupDefinition]:
    """Return MLMC's groups, with the surrogates of the first levels in all of them."""
    first, *steps = define_steps(n_levels)
    trained = range(min(n_trained, n_levels))
    groups = [GroupDefinition(first, level_surrogates=trained)]
    for level, step in enumerate(steps, 1):
        nearest_first = sorted(trained[1:], key=lambda other: abs(other - level))
        groups.append(GroupDefinition(step, step_surrogates=nearest_first))
    return groups


class MLMC_MLCV_Settings(BaseSurrogateSettings):
    """The settings of MLMC-MLCV."""


class MLMCMLCV(BaseMultilevelAlgorithm):
    """MLMC, where each term has the surrogates of all the levels as control variates."""

    ALGO_NAME = "MLMC-MLCV"
    Settings = MLMC_MLCV_Settings

    def define_groups(self, levels: Sequence[Level]) -> list[GroupDefinition]:
        return _share_surrogates(len(levels), len(levels))


class MLMC_MLCV0_Settings(BaseSurrogateSettings):
    """The settings of MLMC-MLCV[0]."""


class MLMCMLCV0(BaseMultilevelAlgorithm):
    """MLMC-MLCV with the surrogates of the two cheapest levels alone."""

    ALGO_NAME = "MLMC-MLCV[0]"
    Settings = MLMC_MLCV0_Settings

    def define_groups(self, levels: Sequence[Level]) -> list[GroupDefinition]:
        return _share_surrogates(len(levels), 2)
