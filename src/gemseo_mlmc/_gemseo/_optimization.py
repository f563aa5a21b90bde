"""Optimisation problems, from functions of arrays."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
from gemseo import execute_algo

from gemseo_mlmc._gemseo._names import (
    IS_GEMSEO_6,
    DOELibraryFactory,
    MDOFunction,
    OptimizationProblem,
    OptimizationResult,
    get_attribute,
)
from gemseo_mlmc._typing import Array


def get_design_bounds(design_space: Any) -> dict[str, Array]:
    """Return each design variable's lower and upper bounds, as two rows."""
    lower = design_space.get_lower_bounds(as_dict=True)
    upper = design_space.get_upper_bounds(as_dict=True)
    unbounded = [-np.inf], [np.inf]
    return {
        name: np.array(
            (lower[name], upper[name]) if name in lower else unbounded, float
        )
        for name in design_space
    }


def list_integers(design_space: Any) -> set[str]:
    """Return the design variables that take whole values."""
    if IS_GEMSEO_6:
        return {k for k in design_space if design_space.get_type(k) == "integer"}
    return {k for k in design_space if design_space.variables[k].type == "integer"}


def narrow_design_space(design_space: Any, start: Array, bounds: Array) -> Any:
    """Return a copy that starts from a design, with its real variables within bounds."""
    space = deepcopy(design_space)
    space.set_current_value(space.round_vect(start.clip(*bounds)))
    lower, upper = map(space.convert_array_to_dict, bounds)
    for name in lower.keys() - list_integers(space):
        space.set_lower_bound(name, lower[name])
        space.set_upper_bound(name, upper[name])
    return space


def create_problem(
    design_space: Any,
    names: Sequence[str],
    kinds: Sequence[str],
    compute: Callable[[int, Array], float],
    differentiate: Callable[[int, Array], Array] | None = None,
) -> Any:
    """Return the problem of minimising a first function, under the others as constraints.

    Args:
        design_space: The design space, which the problem keeps.
        names: The names of the functions.
        kinds: For each constraint, ``"ineq"`` if it must be negative, else ``"eq"``.
        compute: What gives a function's value, from its index and a design.
        differentiate: The same for its gradient.
    """
    problem = OptimizationProblem(design_space)
    for index, name in enumerate(names):
        jacobian = (
            {} if differentiate is None else {"jac": partial(differentiate, index)}
        )
        function = MDOFunction(partial(compute, index), name, dim=1, **jacobian)
        if index:
            problem.add_constraint(function, constraint_type=kinds[index - 1])
        else:
            problem.objective = function
    return problem


def solve_problem(
    problem: Any, algo_name: str, settings: Mapping[str, Any]
) -> list[Array]:
    """Run a GEMSEO optimiser quietly; return its iterates, and last its best design."""
    logger = logging.getLogger("gemseo")
    level, kind = (
        logger.level,
        "doe" if DOELibraryFactory().is_available(algo_name) else "opt",
    )
    logger.setLevel(logging.CRITICAL)
    try:
        options = {"enable_progress_bar": False, "ineq_tolerance": 1e-6, **settings}
        result = execute_algo(problem, kind, algo_name=algo_name, **options)
    finally:
        logger.setLevel(level)
    return [np.real(x) for x in (*problem.database.get_x_vect_history(), result.x_opt)]


def name_optimizer(settings_model: Any) -> tuple[str, dict[str, Any]]:
    """Return the algorithm that a settings model is for, and the settings that it gives."""
    given = {
        name: getattr(settings_model, name) for name in settings_model.model_fields_set
    }
    return get_attribute(settings_model, "target_class_name"), given


def publish_history(
    problem: Any, designs: Array, values: Array, is_maximum: bool, **fields: Any
) -> Any:
    """Fill a problem's history, whose last row is its solution; return GEMSEO's result."""
    if is_maximum:
        problem.minimize_objective = False
        problem.use_standardized_objective = False
    names = [function.name for function in (problem.objective, *problem.constraints)]
    signs = np.append(-1 if is_maximum else 1, np.ones(len(names) - 1))
    for design, row in zip(designs, values * signs):
        problem.database.store(
            design, {name: np.array([v]) for name, v in zip(names, row)}
        )
    split = problem.design_space.convert_array_to_dict
    problem.design_space.set_current_value(designs[-1])
    problem.solution = OptimizationResult(
        x_0=designs[0],
        x_0_as_dict=split(designs[0]),
        x_opt=designs[-1],
        x_opt_as_dict=split(designs[-1]),
        objective_name=names[0].removeprefix("-" * is_maximum),
        f_opt=float(values[-1, 0]),
        optimum_index=problem.database.get_iteration(designs[-1]) - 1,
        n_obj_call=len(designs),
        **fields,
    )
    return problem.solution
