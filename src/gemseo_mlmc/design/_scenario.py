"""Design under uncertainty, on one budget for the whole optimisation."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import astuple, replace
from typing import Any

import numpy as np
import openturns as ot
from gemseo import execute_post
from gemseo.core.discipline.base_discipline import BaseDiscipline
from pydantic import Field
from scipy.stats import randint

from gemseo_mlmc._gemseo import READ_ONLY_EMPTY_DICT, ParameterSpace
from gemseo_mlmc._gemseo._names import OptimizationProblem
from gemseo_mlmc._gemseo._optimization import (
    declare_function,
    empty_problem,
    get_design_bounds,
    list_integers,
    name_optimizer,
    optimize,
    publish_history,
)
from gemseo_mlmc._messages import describe_unknown, quote, warn
from gemseo_mlmc._typing import Array
from gemseo_mlmc.design._constraints import DesignConstraint
from gemseo_mlmc.design._descent import DescentGoal
from gemseo_mlmc.design._goal import MAX_GLOBAL, DesignGoal
from gemseo_mlmc.design._measures import SUPPORTED, Measure
from gemseo_mlmc.design._search import Formulation
from gemseo_mlmc.emulator._section import Wiring
from gemseo_mlmc.emulator._stacking import DEFAULT_SURROGATES
from gemseo_mlmc.execution._hierarchy import Hierarchy, LevelLike
from gemseo_mlmc.functionals._catalog import check_signature
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.functionals._optimum import Optimum
from gemseo_mlmc.inputs._laws import describe_space
from gemseo_mlmc.inputs._random import create_generator, draw_net
from gemseo_mlmc.inputs._space import InputSpace, Marginal, refuse_deterministic
from gemseo_mlmc.regressors._predictors import list_surrogates
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.samplers._active import ActiveSampler
from gemseo_mlmc.samplers._context import Context
from gemseo_mlmc.samplers._settings import BaseMultilevelSettings
from gemseo_mlmc.study._driver import run_study

_SYNONYMS = {"factor": "std_factor", "threshold": "thresh"}
"""The names that gemseo-umdo gives to the arguments of statistics."""


class _Settings(BaseMultilevelSettings):
    surrogate: Any = Field(default=DEFAULT_SURROGATES)

    formulation: Any = Field(default=None)
    """The problem as plain data, which tells one optimisation from another in a store."""


def _create_measure(
    output: str, statistic: str, arguments: Mapping[str, Any], **fields: Any
) -> Measure:
    if statistic not in SUPPORTED:
        raise ValueError(describe_unknown("statistic", statistic, SUPPORTED))
    arguments = {_SYNONYMS.get(name, name): value for name, value in arguments.items()}
    if statistic == "margin":
        arguments.setdefault("std_factor", 2.0)
    if not isinstance(arguments.get("thresh", {}), Mapping):
        arguments["thresh"] = {output: arguments["thresh"]}
    check_signature(statistic, arguments)
    if arguments.get("system"):
        msg = "A scenario bounds each limit apart: leave system out."
        raise ValueError(msg)
    fields["label"] = fields.get("label") or f"{output}_{statistic}"
    return Measure(output, statistic, arguments, **fields)


def _read_tolerance(
    name: str,
    rule: str | Sequence[str],
    design: Mapping[str, int],
    uncertain: Mapping[str, int],
) -> list[str]:
    if isinstance(rule, str):
        match = re.fullmatch(
            r"\{\}(?:(\+)(\w+)|(\*)\(1\+(\w+)\))", rule.replace(" ", "")
        )
        rule = [part for part in match.groups() if part] if match else [rule]
    if len(rule) != 2 or rule[0] not in ("+", "*"):
        msg = f'The tolerance of "{name}" must be ("+", u) or ("*", u); got {rule!r}.'
        raise ValueError(msg)
    for kind, key, sizes in (
        ("design", name, design),
        ("uncertain", rule[1], uncertain),
    ):
        if key not in sizes:
            raise ValueError(describe_unknown(f"{kind} variable", key, sizes))
    if uncertain[rule[1]] not in (1, design[name]):
        msg = f'The tolerance "{rule[1]}" must have size 1 or {design[name]}, as "{name}".'
        raise ValueError(msg)
    return list(rule)


def _read_bounds(design_space: Any) -> dict[str, Array]:
    bounds = get_design_bounds(design_space)
    if loose := [k for k, ends in bounds.items() if not np.isfinite(ends).all()]:
        msg = f"The design variables {quote(loose)} need finite bounds, to spread runs."
        raise ValueError(msg)
    return bounds


def _join_spaces(formulation: Formulation) -> InputSpace:
    """Return the space of the levels' inputs, with each design variable uniform over its range."""
    wiring = formulation.wiring
    bounds = formulation.bounds
    uncertain = formulation.uncertain
    ends = np.transpose(
        [m.compute_quantiles(np.array([1e-6, 1 - 1e-6])) for m in uncertain.marginals]
    )
    n_design = bounds.shape[1]
    corners = np.vstack([wiring(design, ends) for design in bounds])[:, :n_design]
    marginals = [
        Marginal(ot.Uniform(low, max(high, low + 1e-9 * abs(low) + 1e-30)))
        for low, high in zip(corners.min(0), corners.max(0))
    ]
    for name in list_integers(formulation.design_space) - wiring.tolerances.keys():
        for c in locate(wiring.design_sizes)[name]:
            marginals[c] = Marginal(randint(int(bounds[0, c]), int(bounds[1, c]) + 1))
    columns = [
        c
        for name, own in locate(uncertain.sizes).items()
        if name in wiring.run_sizes
        for c in own.tolist()
    ]
    # The dependence only weighs the points of a sample, and the runs are not one.
    return InputSpace.assemble(
        dict(wiring.run_sizes),
        marginals + [uncertain.marginals[c] for c in columns],
        None,
    )


class MultilevelScenario:
    """Optimises statistics of the last of several levels, within one budget.

    Every run, at any design and level, teaches one emulator. A GEMSEO optimiser works on
    its statistics, new runs go where they decide the optimum and its active constraints,
    and the last ones are of the reference, at the optimum.

    Args:
        levels: The levels; the last is the reference. A function gets the design
            variables as its first columns, then the uncertain ones.
        objective_name: The output to optimise.
        design_space: The design variables, with finite bounds; it is left untouched.
        uncertain_space: The uncertain variables.
        objective_statistic_name: ``"mean"``, ``"standard_deviation"``, ``"variance"``,
            ``"variation_coefficient"``, ``"margin"``, ``"median"``, ``"quantile"``,
            ``"superquantile"`` or ``"probability"``.
        objective_statistic_parameters: Its arguments, as for
            :meth:`.MultilevelStatistics.estimate`.
        uncertain_design_variables: Tolerances: ``{"x": ("+", "u")}`` gives the levels
            ``x + u`` as ``x``, and ``("*", "u")`` gives them ``x (1 + u)``.
        name: The name of the scenario.
        maximize_objective: Whether to maximise.
        **settings: ``budget``, which is required, and the settings of Auto that do not
            choose a statistic or a target: ``seed``, ``store``, ``runs``, ``max_time``,
            ``surrogate``, ``on_failure``, ``n_processes`` and so on.
    """

    def __init__(
        self,
        levels: Sequence[LevelLike],
        objective_name: str,
        design_space: Any,
        uncertain_space: ParameterSpace,
        objective_statistic_name: str = "mean",
        objective_statistic_parameters: Mapping[str, Any] = READ_ONLY_EMPTY_DICT,
        uncertain_design_variables: Mapping[
            str, str | tuple[str, str]
        ] = READ_ONLY_EMPTY_DICT,
        name: str = "",
        maximize_objective: bool = False,
        **settings: Any,
    ) -> None:
        self._settings = _Settings(**settings)
        refused = settings.keys() & {"rmse", "statistic", "statistic_arguments"}
        if self._settings.budget is None or refused:
            msg = "A scenario needs a budget, and takes neither rmse nor statistic."
            raise ValueError(msg)
        if callable(levels):
            msg = "A scenario needs a list of levels, not an open-ended hierarchy."
            raise ValueError(msg)
        self.name = name or type(self).__name__
        self.design_space = design_space
        self._levels = levels
        self._uncertain = InputSpace(uncertain_space)
        bounds = _read_bounds(design_space)
        uncertain = self._uncertain.sizes
        sizes = {k: ends.shape[1] for k, ends in bounds.items()}
        if not sizes or sizes.keys() & uncertain:
            msg = f"Give design variables, none uncertain; got {quote(sizes.keys() & uncertain)}."
            raise ValueError(msg)
        refuse_deterministic(uncertain_space, sizes)
        tolerances = {
            k: _read_tolerance(k, v, sizes, uncertain)
            for k, v in uncertain_design_variables.items()
        }
        models = [getattr(level, "model", level) for level in levels]
        taken = {
            k
            for m in models
            if isinstance(m, BaseDiscipline)
            for k in m.io.input_grammar
        }
        absorbed = {other for _, other in tolerances.values()} - taken
        run_sizes = {
            **sizes,
            **{k: size for k, size in uncertain.items() if k not in absorbed},
        }
        self._wiring = Wiring(sizes, uncertain, run_sizes, tolerances)
        sign = -1.0 if maximize_objective else 1.0
        self._measures = [
            _create_measure(
                objective_name,
                objective_statistic_name,
                objective_statistic_parameters,
                sign=sign,
            )
        ]
        self._observed: list[str] = []
        self._declared: list[tuple[Any, list[Measure]]] = []
        """The functions that stand for bounds on statistics in a GEMSEO problem."""
        self.optimization_result: Any = None
        """GEMSEO's ``OptimizationResult``, once the scenario is executed."""
        self.optimization_problem: Any = None
        """GEMSEO's ``OptimizationProblem``, with the history of the search on the emulator.

        There, each constraint is in the unit of its output: a bound on a probability shows
        as the gap between a quantile and the threshold.
        """
        self.statistics: MultilevelStatistics | None = None
        """The statistics at the optimum, with the verdict on each constraint."""

    @property
    def cost(self) -> float:
        """The cost of all the runs, in runs of the reference."""
        return 0.0 if self.statistics is None else self.statistics.cost

    def add_constraint(
        self,
        output_name: str | Sequence[str],
        statistic_name: str,
        constraint_type: str = "ineq",
        constraint_name: str = "",
        value: float = 0.0,
        positive: bool = False,
        **statistic_parameters: Any,
    ) -> None:
        """Bound a statistic of each component of an output.

        Args:
            output_name: The output, or several.
            statistic_name: The statistic.
            constraint_type: ``"ineq"``, or ``"eq"`` for an equality.
            constraint_name: The name; by default, as ``stress_probability``.
            value: The bound.
            positive: Whether the statistic must be above the bound, not below.
            **statistic_parameters: The arguments of the statistic; ``thresh`` is a number.
        """
        if constraint_type not in ("ineq", "eq"):
            raise ValueError(
                describe_unknown("constraint type", constraint_type, ("ineq", "eq"))
            )
        if not np.isfinite(value) or (
            statistic_name == "probability" and not 0 < value < 1
        ):
            msg = (
                "value must be finite, and between 0 and 1 for a probability: give the "
                f"risk that is allowed, as in value=0.001. It is {value}."
            )
            raise ValueError(msg)
        for output in [output_name] if isinstance(output_name, str) else output_name:
            label = constraint_name or f"{output}_{statistic_name}"
            while label in [measure.label for measure in self._measures]:
                label += "'"
            measure = _create_measure(
                output,
                statistic_name,
                statistic_parameters,
                label=label,
                limit=float(value),
                sign=-1.0 if positive else 1.0,
                is_equality=constraint_type == "eq",
            )
            self._measures.append(measure)

    def add_observable(
        self, output_names: str | Sequence[str], *_: Any, **__: Any
    ) -> None:
        """Keep more outputs, whose statistics at the optimum are then in :attr:`statistics`."""
        self._observed += (
            [output_names] if isinstance(output_names, str) else list(output_names)
        )

    def execute(self, algo_settings_model: Any = None, **algo_settings: Any) -> Any:
        """Optimise.

        Args:
            algo_settings_model: The settings of a GEMSEO optimiser, as a model.
            **algo_settings: Or its ``algo_name``, by default ``"SLSQP"``, and its settings.
                It runs on the emulator, several times; ``max_iter`` bounds each search.

        Returns:
            The optimization result.
        """
        problem = OptimizationProblem(deepcopy(self.design_space))
        problem.use_standardized_objective = self._measures[0].sign > 0
        return self._solve(
            problem, self._measures, (), algo_settings_model, algo_settings
        )

    def _solve_problem(
        self, problem: Any, algo_settings_model: Any, algo_settings: dict[str, Any]
    ) -> Any:
        """Optimise with the sense, the constraints and the bounds that a problem has now."""
        sign = 1.0 if problem.minimize_objective else -1.0
        measures = [replace(self._measures[0], sign=sign)]
        functions = []
        declared = {id(function): own for function, own in self._declared}
        for function in problem.constraints:
            if id(function) in declared:
                labels = [measure.label for measure in measures]
                measures += [m for m in declared[id(function)] if m.label not in labels]
            else:
                functions.append(function)
        return self._solve(
            problem, measures, functions, algo_settings_model, algo_settings
        )

    def _solve(
        self,
        problem: Any,
        measures: Sequence[Measure],
        functions: Sequence[Any],
        algo_settings_model: Any,
        algo_settings: dict[str, Any],
    ) -> Any:
        """Optimise statistics, under constraints on the design too, and fill a problem."""
        algo_name = algo_settings.pop("algo_name", "SLSQP")
        if algo_settings_model is not None:
            algo_name, given = name_optimizer(algo_settings_model)
            algo_settings = {**given, **algo_settings}
        bounds = _read_bounds(problem.design_space)
        sizes = {name: ends.shape[1] for name, ends in bounds.items()}
        if list(sizes.items()) != list(self._wiring.design_sizes.items()):
            msg = (
                f"The design variables were {dict(self._wiring.design_sizes)} and are now "
                f"{sizes}, by size: create the scenario again."
            )
            raise ValueError(msg)
        box = np.hstack(list(bounds.values()))
        constraints = [DesignConstraint(function, box) for function in functions]
        formulation = Formulation(
            problem.design_space,
            self._uncertain,
            self._wiring,
            measures,
            algo_name,
            algo_settings,
            constraints,
        )
        # A wrong optimiser or setting must show before any run is paid for.
        optimize(
            problem.design_space,
            formulation.start,
            box,
            formulation.list_kinds(measures),
            lambda i, x: 0.0 if i else float(x @ x),
            lambda i, x: np.zeros_like(x) if i else 2 * x,
            algo_name,
            algo_settings,
        )

        space = _join_spaces(formulation)
        outputs = list(
            dict.fromkeys([*(measure.output for measure in measures), *self._observed])
        )
        identity = [
            list(map(astuple, measures)),
            algo_name,
            algo_settings,
            formulation.start,
            self._wiring.tolerances,
            describe_space(self._uncertain),
        ]
        if constraints:
            # A function is known by its values at a few designs.
            shares = draw_net(8, box.shape[1], create_generator("constraints"))
            probes = box[0] + shares * np.ptp(box, axis=0)
            identity += [
                [one.kind, one.labels, one.compute(probes)] for one in constraints
            ]
        if self._settings.budget == 0:
            raise ValueError(
                "A design is checked by runs at its optimum: give a positive budget."
            )
        settings = self._settings.model_copy(update={"formulation": identity})
        outputs += [
            name for name in (*settings.axes, *settings.derived) if name not in outputs
        ]
        hierarchy = Hierarchy(
            self._levels,
            space.sizes,
            outputs,
            (),
            settings.axes,
            settings.derived,
            space,
        )
        context = Context(space, hierarchy, settings)
        context.borrows_runs = True
        is_large = box.shape[1] > MAX_GLOBAL and space.is_smooth.all()
        has_price = hierarchy.levels[-1].jacobian_cost is not None
        kind = DescentGoal if is_large and has_price else DesignGoal
        goal = kind(context, list_surrogates(settings.surrogate), formulation)
        self.statistics = run_study(type(self).__name__, ActiveSampler(goal))

        optimum = self.statistics._record.optimum
        assert optimum is not None
        if not optimum.is_feasible:
            warn(optimum.message)
        self._publish(problem, formulation, optimum, context.hierarchy.output_sizes)
        return self.optimization_result

    def _publish(
        self,
        problem: Any,
        formulation: Formulation,
        optimum: Optimum,
        output_sizes: Mapping[str, int],
    ) -> None:
        """Give a problem one function for each row of an optimum, and its history."""
        objective, *others = formulation.measures
        measures = [m for m in others for _ in range(output_sizes[m.output])]
        empty_problem(problem)
        problem.objective = declare_function(objective.label, dim=1)
        problem.minimize_objective = objective.sign > 0
        gaps = {}
        for measure, row in zip(measures, optimum.rows[1:]):
            kind = "eq" if measure.is_equality else "ineq"
            problem.add_constraint(
                declare_function(row.label, dim=1), constraint_type=kind
            )
            self._declared.append((problem.constraints[-1], [measure]))
            gaps[row.label] = np.array([row.gap])
        # The designs and their values may come without Jacobians.
        history = list(map(np.array, optimum.history))
        for constraint in formulation.constraints:
            problem.add_constraint(constraint.function)
            gaps[constraint.function.name] = constraint.compute(history[0][-1:])[0]
        self.optimization_problem = problem
        self.optimization_result = publish_history(
            problem,
            [1, *map(len, gaps.values())],
            *history,
            constraint_values=gaps,
            is_feasible=optimum.is_feasible,
            message=optimum.message,
            optimizer_name=formulation.algo_name,
        )

    def to_dataset(self, **options: Any) -> Any:
        """Return the history of the search as a GEMSEO dataset, with GEMSEO's options."""
        return self._get_problem().to_dataset(**options)

    def _get_problem(self) -> Any:
        if self.optimization_problem is None:
            msg = "There is no history: call execute first."
            raise ValueError(msg)
        return self.optimization_problem

    def post_process(self, settings_model: Any = None, **settings: Any) -> Any:
        """Run a GEMSEO post-processing on the history, as a GEMSEO scenario does."""
        return execute_post(self._get_problem(), settings_model, **settings)
