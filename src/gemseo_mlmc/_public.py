"""The public names, which the package loads when one is first asked for."""

from gemseo_mlmc._errors import (
    ModelFailureError,
    StoreError,
    StudyInterrupted,
)
from gemseo_mlmc._messages import MultilevelWarning
from gemseo_mlmc.algos._auto import Auto_Settings
from gemseo_mlmc.algos._base import BaseMultilevelAlgorithm
from gemseo_mlmc.algos._el_amri import (
    CV_Settings,
    MC_Settings,
    MLCV_Settings,
    MLMC_CV0_Settings,
    MLMC_CV_Settings,
    MLMC_MLCV0_Settings,
    MLMC_MLCV_Settings,
    MLMC_Settings,
)
from gemseo_mlmc.algos._ensemble import (
    ACV_IS_Settings,
    ACV_KL_Settings,
    ACV_MF_Settings,
    MFMC_Settings,
    MLBLUE_MLCV_Settings,
    MLBLUE_Settings,
    W_RDiff_Settings,
)
from gemseo_mlmc.algos._factory import MultilevelAlgorithmFactory
from gemseo_mlmc.analyses._estimate import estimate_statistics
from gemseo_mlmc.analyses._load import load_statistics
from gemseo_mlmc.analyses._reliability import (
    MultilevelReliability,
    MultilevelReliability_Settings,
)
from gemseo_mlmc.analyses._sobol import MultilevelSobolAnalysis
from gemseo_mlmc.analyses._study import Study
from gemseo_mlmc.calibration._calibrate import calibrate
from gemseo_mlmc.calibration._result import Calibration
from gemseo_mlmc.design._discipline import MultilevelDiscipline
from gemseo_mlmc.design._scenario import MultilevelScenario
from gemseo_mlmc.design._umdo_settings import Multilevel_Settings
from gemseo_mlmc.emulator._kriging_regressor import (
    KrigingRegressor,
    KrigingRegressor_Settings,
)
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.execution._level import Level
from gemseo_mlmc.execution.command._discipline import Command
from gemseo_mlmc.execution.slurm._queue import Slurm
from gemseo_mlmc.functionals._curves import Curve
from gemseo_mlmc.inputs._declarations import Categorical, Measured, RandomField, Seed
from gemseo_mlmc.planning._planning import (
    Allocation,
    compare_allocations,
    plan_allocation,
)
from gemseo_mlmc.planning._rates import Rates
from gemseo_mlmc.regressors._sparse_pce_regressor import (
    SparsePCERegressor,
    SparsePCERegressor_Settings,
)
from gemseo_mlmc.results._failure_regions import FailureRegion
from gemseo_mlmc.results._meshes import MeshConvergence
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.samplers._fixed_groups import GroupDefinition
from gemseo_mlmc.samplers._settings import BaseMultilevelSettings, BaseSurrogateSettings
from gemseo_mlmc.study._from_data import estimate_from_data
from gemseo_mlmc.study._uncertain_space import create_uncertain_space

__all__ = [
    "ACV_IS_Settings",
    "ACV_KL_Settings",
    "ACV_MF_Settings",
    "Allocation",
    "Auto_Settings",
    "BaseMultilevelAlgorithm",
    "BaseMultilevelSettings",
    "BaseSurrogateSettings",
    "CV_Settings",
    "Calibration",
    "Categorical",
    "Command",
    "Curve",
    "Estimate",
    "FailureRegion",
    "GroupDefinition",
    "KrigingRegressor",
    "KrigingRegressor_Settings",
    "Level",
    "MC_Settings",
    "MFMC_Settings",
    "MLBLUE_MLCV_Settings",
    "MLBLUE_Settings",
    "MLCV_Settings",
    "MLMC_CV0_Settings",
    "MLMC_CV_Settings",
    "MLMC_MLCV0_Settings",
    "MLMC_MLCV_Settings",
    "MLMC_Settings",
    "Measured",
    "MeshConvergence",
    "ModelFailureError",
    "MultilevelAlgorithmFactory",
    "MultilevelDiscipline",
    "MultilevelReliability",
    "MultilevelReliability_Settings",
    "MultilevelScenario",
    "MultilevelSobolAnalysis",
    "MultilevelStatistics",
    "MultilevelWarning",
    "Multilevel_Settings",
    "RandomField",
    "Rates",
    "Seed",
    "Slurm",
    "SparsePCERegressor",
    "SparsePCERegressor_Settings",
    "StoreError",
    "Study",
    "StudyInterrupted",
    "W_RDiff_Settings",
    "calibrate",
    "compare_allocations",
    "create_uncertain_space",
    "estimate_from_data",
    "estimate_statistics",
    "load_statistics",
    "plan_allocation",
]
