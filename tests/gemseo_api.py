"""What the tests alone use of GEMSEO, and differs between its versions."""

# ruff: noqa: F401

import pytest

from gemseo_mlmc._gemseo import IS_GEMSEO_6

if IS_GEMSEO_6:
    from gemseo.core.chains.chain import MDOChain
    from gemseo.core.chains.parallel_chain import MDOParallelChain
    from gemseo.disciplines.array_based_function import ArrayBasedFunctionDiscipline
    from gemseo.disciplines.factory import DisciplineFactory
    from gemseo.disciplines.wrappers.disc_from_exe import DiscFromExe
    from gemseo.disciplines.wrappers.retry_discipline import RetryDiscipline
    from gemseo.mlearning import create_regression_model
    from gemseo.mlearning.regression.algos.pce_settings import PCERegressor_Settings
    from gemseo.settings.doe import CustomDOE_Settings, OT_HALTON_Settings
    from gemseo.settings.opt import SLSQP_Settings
    from gemseo.uncertainty.distributions.openturns.uniform_settings import (
        OTUniformDistribution_Settings,
    )

    GAUSS_SEIDEL_INSIDE = {"inner_mda_name": "MDAGaussSeidel"}
else:
    from gemseo.discipline.array_based_function import ArrayBasedFunctionDiscipline
    from gemseo.discipline.chain.chain import DisciplineChain as MDOChain
    from gemseo.discipline.chain.parallel_chain import (
        ParallelDisciplineChain as MDOParallelChain,
    )
    from gemseo.discipline.factory import DisciplineFactory
    from gemseo.discipline.wrapper.disc_from_exe import DiscFromExe
    from gemseo.discipline.wrapper.retry_discipline import RetryDiscipline
    from gemseo.doe import CustomDOE_Settings, OT_HALTON_Settings
    from gemseo.machine_learning import create_regression_model
    from gemseo.machine_learning.regression.model.pce_settings import (
        PCERegressor_Settings,
    )
    from gemseo.mda.gauss_seidel_settings import MDAGaussSeidel_Settings
    from gemseo.optimization import SLSQP_Settings
    from gemseo.uncertainty.distribution.openturns.uniform_settings import (
        OTUniformDistribution_Settings,
    )
    from gemseo.util.derivative.check.discipline import DisciplineJacobianChecker

    GAUSS_SEIDEL_INSIDE = {"inner_mda_settings": MDAGaussSeidel_Settings()}

needs_umdo = pytest.mark.skipif(
    not IS_GEMSEO_6, reason="gemseo-umdo has no release for GEMSEO 7."
)


def add_uniform_vector(space, name, bounds):
    laws = [OTUniformDistribution_Settings(minimum=a, maximum=b) for a, b in bounds]
    if IS_GEMSEO_6:
        space.add_random_vector(name, laws)
    else:
        space.add_variable(name, *laws)


def check_jacobian(discipline, inputs, tolerance):
    if IS_GEMSEO_6:
        return discipline.check_jacobian(inputs, threshold=tolerance)
    return DisciplineJacobianChecker(discipline).check(inputs, tolerance, tolerance)


def list_entries(cache):
    """Return the inputs and the outputs of each run in a cache."""
    if IS_GEMSEO_6:
        return [(entry.inputs, entry.outputs) for entry in cache]
    return [(inputs, entry.outputs) for inputs, entry in cache.items()]


def set_copula(space, copula):
    """Couple all the variables of a space."""
    if IS_GEMSEO_6:
        space.build_joint_distribution(copula)
    else:
        space.add_copula(list(space), copula)
