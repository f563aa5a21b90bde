"""The algorithms for any ensemble of cheap models, ordered or not."""

from __future__ import annotations

from pydantic import Field

from gemseo_mlmc.algos._base import BaseMultilevelAlgorithm
from gemseo_mlmc.samplers._context import Context
from gemseo_mlmc.samplers._ensemble_samplers import AcvSampler, BlueSampler
from gemseo_mlmc.samplers._sampler import Sampler
from gemseo_mlmc.samplers._settings import (
    BaseMultilevelSettings,
    BaseSurrogateSettings,
    Ratio,
)


class BaseEnsembleSettings(BaseMultilevelSettings):
    """The settings of the algorithms that solve a planning problem at each round."""

    sampling_ratio: Ratio = Field(
        default=2.0, description="The factor by which a round makes the study grow."
    )


class MFMC_Settings(BaseEnsembleSettings):
    """The settings of MFMC."""


class W_RDiff_Settings(BaseEnsembleSettings):
    """The settings of W-RDiff."""


class ACV_IS_Settings(BaseEnsembleSettings):
    """The settings of ACV-IS."""


class ACV_MF_Settings(BaseEnsembleSettings):
    """The settings of ACV-MF."""


class ACV_KL_Settings(BaseEnsembleSettings):
    """The settings of ACV-KL."""


class MLBLUE_Settings(BaseEnsembleSettings):
    """The settings of MLBLUE."""


class MLBLUE_MLCV_Settings(BaseEnsembleSettings, BaseSurrogateSettings):
    """The settings of MLBLUE-MLCV."""


class BaseACV(BaseMultilevelAlgorithm):
    """An approximate control variate."""

    def _create_sampler(self, context: Context) -> Sampler:
        return AcvSampler(context, self.ALGO_NAME)


class MFMC(BaseACV):
    """Multifidelity Monte Carlo: nested samples, each level controls the one before."""

    ALGO_NAME = "MFMC"
    Settings = MFMC_Settings


class WRDiff(BaseACV):
    """The groups of MLMC, with the best weights."""

    ALGO_NAME = "W-RDiff"
    Settings = W_RDiff_Settings


class ACVIS(BaseACV):
    """Each cheap level controls the reference, and has points of its own."""

    ALGO_NAME = "ACV-IS"
    Settings = ACV_IS_Settings


class ACVMF(BaseACV):
    """Each cheap level controls the reference, on nested samples."""

    ALGO_NAME = "ACV-MF"
    Settings = ACV_MF_Settings


class ACVKL(BaseACV):
    """ACV-MF on the first K levels; the others control the L-th."""

    ALGO_NAME = "ACV-KL"
    Settings = ACV_KL_Settings


class MLBLUE(BaseMultilevelAlgorithm):
    """The multilevel best linear unbiased estimator."""

    ALGO_NAME = "MLBLUE"
    Settings = MLBLUE_Settings

    def _create_sampler(self, context: Context) -> Sampler:
        return BlueSampler(context, use_surrogates=False)


class MLBLUEMLCV(BaseMultilevelAlgorithm):
    """MLBLUE, with the surrogates of the levels as free columns of every group."""

    ALGO_NAME = "MLBLUE-MLCV"
    Settings = MLBLUE_MLCV_Settings

    def _create_sampler(self, context: Context) -> Sampler:
        return BlueSampler(context, use_surrogates=True)
