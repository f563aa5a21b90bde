"""What GEMSEO 7 has moved or renamed, under its name in GEMSEO 6.3.

GEMSEO imports every module of a plugin, so no module may hold one version alone.
"""

# mypy: disable-error-code="no-redef"

from __future__ import annotations

from abc import update_abstractmethods
from importlib.metadata import version
from typing import Any, TypeVar

IS_GEMSEO_6 = version("gemseo").startswith("6.")

if IS_GEMSEO_6:
    from gemseo.algos.doe.factory import DOELibraryFactory
    from gemseo.algos.optimization_problem import OptimizationProblem
    from gemseo.algos.optimization_result import OptimizationResult
    from gemseo.algos.parameter_space import ParameterSpace
    from gemseo.caches.base_cache import BaseCache
    from gemseo.caches.base_full_cache import BaseFullCache
    from gemseo.caches.hdf5_cache import HDF5Cache
    from gemseo.caches.simple_cache import SimpleCache
    from gemseo.core.chains.warm_started_chain import MDOWarmStartedChain
    from gemseo.core.execution_statistics import ExecutionStatistics
    from gemseo.core.execution_status import ExecutionStatus
    from gemseo.core.mdo_functions.mdo_function import MDOFunction
    from gemseo.core.namespaces import namespaces_separator
    from gemseo.datasets.io_dataset import IODataset
    from gemseo.disciplines.remapping import RemappingDiscipline
    from gemseo.disciplines.wrappers.filtering_discipline import FilteringDiscipline
    from gemseo.mda.base_mda import BaseMDA
    from gemseo.mda.base_mda_solver import BaseMDASolver
    from gemseo.mda.mda_chain import MDAChain
    from gemseo.mda.sequential_mda import MDASequential
    from gemseo.mlearning.regression.algos.base_regressor import BaseRegressor
    from gemseo.mlearning.regression.algos.base_regressor_settings import (
        BaseRegressorSettings,
    )
    from gemseo.mlearning.regression.algos.factory import RegressorFactory
    from gemseo.scenarios.base_scenario import BaseScenario
    from gemseo.settings.base_settings import BaseSettings
    from gemseo.uncertainty.distributions.factory import DistributionFactory
    from gemseo.uncertainty.sensitivity.sobol_analysis import SobolAnalysis
    from gemseo.uncertainty.statistics.base_statistics import BaseStatistics
    from gemseo.uncertainty.statistics.tolerance_interval.distribution import (
        BaseToleranceInterval,
    )
    from gemseo.utils.base_name_generator import BaseNameGenerator
    from gemseo.utils.constants import READ_ONLY_EMPTY_DICT
    from gemseo.utils.matplotlib_figure import save_show_figure

    ReliabilityResult: Any = None

    class BaseReliabilityAlgorithm:
        """The base that GEMSEO 6.3 lacks."""

    class BaseReliabilityAlgorithmSettings(BaseSettings):
        """Its settings, which say so."""

        def __init__(self, **settings: Any) -> None:
            msg = (
                "ReliabilityScenario comes with GEMSEO 7. With GEMSEO 6.3, call "
                'estimate_statistics with statistic="probability".'
            )
            raise ImportError(msg)

else:
    from gemseo.core.cache.base import BaseCache
    from gemseo.core.cache.base_full import BaseFullCache
    from gemseo.core.cache.hdf5 import HDF5Cache
    from gemseo.core.cache.simple import SimpleCache
    from gemseo.core.discipline.execution_statistics import ExecutionStatistics
    from gemseo.core.discipline.execution_status import ExecutionStatus
    from gemseo.core.discipline.namespace import namespaces_separator
    from gemseo.core.function.array_function import ArrayFunction as MDOFunction
    from gemseo.dataset.io_dataset import IODataset
    from gemseo.discipline.chain.warm_started_chain import (
        WarmStartedDisciplineChain as MDOWarmStartedChain,
    )
    from gemseo.discipline.remapping import RemappingDiscipline
    from gemseo.discipline.wrapper.filtering_discipline import FilteringDiscipline
    from gemseo.doe.factory import DOELibraryFactory
    from gemseo.machine_learning.regression.core.base_regressor import BaseRegressor
    from gemseo.machine_learning.regression.core.base_regressor_settings import (
        BaseRegressorSettings,
    )
    from gemseo.machine_learning.regression.model.factory import RegressorFactory
    from gemseo.mda.chain import MDAChain
    from gemseo.mda.core.base import BaseMDA
    from gemseo.mda.core.base_solver import BaseMDASolver
    from gemseo.mda.sequential import MDASequential
    from gemseo.optimization.problem import OptimizationProblem
    from gemseo.optimization.result import OptimizationResult
    from gemseo.scenario.evaluation import EvaluationScenario as BaseScenario
    from gemseo.space.random import RandomSpace as ParameterSpace
    from gemseo.uncertainty.distribution.factory import DistributionFactory
    from gemseo.uncertainty.reliability.core.base import BaseReliabilityAlgorithm
    from gemseo.uncertainty.reliability.core.base_settings import (
        BaseReliabilityAlgorithmSettings,
    )
    from gemseo.uncertainty.reliability.result import ReliabilityResult
    from gemseo.uncertainty.sensitivity.sobol import SobolAnalysis
    from gemseo.uncertainty.statistic.core.base import BaseStatistics
    from gemseo.uncertainty.statistic.tolerance_interval.base import (
        BaseToleranceInterval,
    )
    from gemseo.util.base_name_generator import BaseNameGenerator
    from gemseo.util.constant import read_only_empty_dict as READ_ONLY_EMPTY_DICT
    from gemseo.util.matplotlib_figure import save_show_figure
    from gemseo.util.pydantic import BaseSettings

_NAMES_IN_6 = {
    "_attr_not_to_serialize": "_ATTR_NOT_TO_SERIALIZE",
    "_class": "_CLASS",
    "_package_names": "_PACKAGE_NAMES",
    "_warm_start_variable_name_to_value": "_warm_start_variable_names_to_values",
    "_BaseNameGenerator__naming": "_BaseNameGenerator__naming_method",
    "column_level_names": "COLUMN_LEVEL_NAMES",
    "default_transformer": "DEFAULT_TRANSFORMER",
    "input_group": "INPUT_GROUP",
    "library": "LIBRARY",
    "normalized_residual_norm": "normed_residual",
    "normalized_residual_norm_name": "NORMALIZED_RESIDUAL_NORM",
    "output_group": "OUTPUT_GROUP",
    "parameter_group": "PARAMETER_GROUP",
    "settings_class": "Settings",
    "short_name": "SHORT_ALGO_NAME",
    "target_class_name": "_TARGET_CLASS_NAME",
}

_Class = TypeVar("_Class", bound=type)


def translate(name: str) -> str:
    """Return the installed version's name for an attribute of GEMSEO 7."""
    return _NAMES_IN_6[name] if IS_GEMSEO_6 else name


def get_attribute(owner: object, name: str) -> Any:
    """Return an attribute that has been renamed, from its name in GEMSEO 7."""
    return getattr(owner, translate(name))


def add_former_names(kind: _Class) -> _Class:
    """Give a class, written for GEMSEO 7, the attributes that GEMSEO 6.3 reads."""
    for name in _NAMES_IN_6.keys() & vars(kind):
        setattr(kind, translate(name), vars(kind)[name])
    update_abstractmethods(kind)
    return kind


COLUMN_LEVEL_NAMES = get_attribute(IODataset, "column_level_names")
INPUT_GROUP = get_attribute(IODataset, "input_group")
OUTPUT_GROUP = get_attribute(IODataset, "output_group")
PARAMETER_GROUP = get_attribute(IODataset, "parameter_group")
