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


def _narrow(design_space: Any, start: Array, bounds: Array) -> Any:
    """Return a copy that starts from a design, with its real variables within bounds."""
    space = deepcopy(design_space)
    space.set_current_value(space.round_vect(start.clip(*bounds)))
    lower, upper = map(space.convert_array_to_dict, bounds)
    for name in lower.keys() - list_integers(space):
        space.set_lower_bound(name, lower[name])
        space.set_upper_bound(name, upper[name])
    return space


def optimize(
    design_space: Any,
    start: Array,
    bounds: Array,
    kinds: Sequence[str],
    compute: Callable[[int, Array], float],
    differentiate: Callable[[int, Array], Array],
    algo_name: str,
    settings: Mapping[str, Any],
) -> list[Array]:
    """Minimise a first function quietly, under the others as constraints.

    Args:
        design_space: The design space, which is left untouched.
        start: The first design.
        bounds: The lower and upper bounds of the search.
        kinds: For each constraint, ``"ineq"`` if it must be negative, else ``"eq"``.
        compute: What gives a function's value, from its index and a design.
        differentiate: The same for its gradient.
        algo_name: A GEMSEO optimiser or DOE algorithm.
        settings: Its settings.

    Returns:
        The iterates, and last the best design.
    """
    problem = OptimizationProblem(_narrow(design_space, start, bounds))
    problem.objective, *constraints = (
        MDOFunction(
            partial(compute, i), f"function {i}", dim=1, jac=partial(differentiate, i)
        )
        for i in range(1 + len(kinds))
    )
    for constraint, kind in zip(constraints, kinds):
        problem.add_constraint(constraint, constraint_type=kind)
    logger = logging.getLogger("gemseo")
    level = logger.level
    kind = "doe" if DOELibraryFactory().is_available(algo_name) else "opt"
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


def _refuse(_: Any) -> None:
    msg = (
        "A statistic is estimated within the scenario's execute alone, so no other "
        "function can be made of it: bound it with the scenario's add_constraint."
    )
    raise NotImplementedError(msg)


def declare_function(name: str, **options: Any) -> Any:
    """Return a function that names a statistic in a problem, and cannot be evaluated."""
    return MDOFunction(_refuse, name, **options)


def empty_problem(problem: Any) -> None:
    """Take from a problem its objective, its constraints, its history and its listeners.

    A backup that listened to one history cannot append another to its file.
    """
    empty = OptimizationProblem(problem.design_space)
    empty.use_standardized_objective = problem.use_standardized_objective
    for observable in problem.observables:
        empty.add_observable(observable)
    vars(problem).update(vars(empty))


def publish_history(
    problem: Any,
    sizes: Sequence[int],
    designs: Array,
    values: Array,
    jacobians: Array | None = None,
    **fields: Any,
) -> Any:
    """Fill a problem's history, whose last row is its solution; return GEMSEO's result.

    Args:
        problem: The problem.
        sizes: The sizes of its objective and of its constraints.
        designs: The designs, shaped ``(n, d)``.
        values: The objective with its own sign, then the constraints, shaped ``(n, m)``.
        jacobians: Their derivatives, shaped ``(n, m, d)``, if they are known.
        **fields: Other fields of the result.
    """
    database = problem.database
    names = [function.name for function in (problem.objective, *problem.constraints)]
    signs = np.ones(values.shape[1])
    signs[0] = 1 if problem.minimize_objective else -1
    ends = np.cumsum(sizes)[:-1]
    for index, design in enumerate(designs):
        entry = dict(zip(names, np.split(signs * values[index], ends)))
        entry.update({one.name: one.evaluate(design) for one in problem.observables})
        if jacobians is not None:
            blocks = np.split(signs[:, None] * jacobians[index], ends)
            for name, block in zip(names, blocks):
                gradient = block if len(block) > 1 else block[0]
                entry[database.get_gradient_name(name)] = gradient
        database.store(design, entry)
    is_negated = not problem.minimize_objective and problem.use_standardized_objective
    is_restored = not (problem.minimize_objective or is_negated)
    split = problem.design_space.convert_array_to_dict
    problem.design_space.set_current_value(designs[-1])
    problem.solution = OptimizationResult(
        x_0=designs[0],
        x_0_as_dict=split(designs[0]),
        x_opt=designs[-1],
        x_opt_as_dict=split(designs[-1]),
        objective_name=names[0].removeprefix("-") if is_restored else names[0],
        f_opt=float(-values[-1, 0] if is_negated else values[-1, 0]),
        optimum_index=database.get_iteration(designs[-1]) - 1,
        n_obj_call=len(designs),
        **fields,
    )
    return problem.solution
