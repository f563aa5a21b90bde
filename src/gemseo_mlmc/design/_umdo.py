"""The U-MDO formulation that hands a scenario of gemseo-umdo to MultilevelScenario."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from gemseo.core.discipline.base_discipline import BaseDiscipline

from gemseo_mlmc._gemseo import READ_ONLY_EMPTY_DICT, ParameterSpace
from gemseo_mlmc._gemseo._umdo import (
    add_noise,
    create_formulation_base,
    find_noiser,
    take_over_scenario,
)
from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc.design._measures import SUPPORTED
from gemseo_mlmc.design._scenario import MultilevelScenario
from gemseo_mlmc.design._umdo_settings import Multilevel_Settings
from gemseo_mlmc.execution._level import Level
from gemseo_mlmc.results._statistics import MultilevelStatistics

_STATISTICS = {name.title().replace("_", ""): name for name in SUPPORTED}
_Base: Any = create_formulation_base(list(_STATISTICS))


def _translate(name: str, parameters: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """Return a statistic under this package's name, with gemseo-umdo's defaults."""
    if name not in _STATISTICS:
        raise ValueError(describe_unknown("statistic", name, _STATISTICS))
    defaults = {"threshold": 0.0} if name == "Probability" else {}
    return _STATISTICS[name], {**defaults, **parameters}


def _list_levels(
    disciplines: Sequence[Any], mdo_formulation: Any, settings: Multilevel_Settings
) -> list[Level]:
    reference, *others = mdo_formulation.get_top_level_disciplines()
    if others:
        msg = (
            f"The formulation {type(mdo_formulation).__name__} does not make one level of "
            'the disciplines: use "MDF" or "DisciplinaryOpt".'
        )
        raise ValueError(msg)
    levels = [v if isinstance(v, Level) else Level(v) for v in settings.cheaper_levels]
    if (noiser := find_noiser(disciplines)) is not None:
        if not all(isinstance(level.model, BaseDiscipline) for level in levels):
            msg = "With uncertain_design_variables, the cheaper levels must be disciplines."
            raise ValueError(msg)
        levels = [
            replace(level, model=add_noise(noiser, level.model), vectorized=False)
            for level in levels
        ]
    return [*levels, Level(reference, settings.cost)]


class Multilevel(_Base):
    """Estimates the statistics of a ``UMDOScenario`` from levels, on one budget."""

    Settings = Multilevel_Settings

    def __init__(
        self,
        disciplines: Sequence[Any],
        objective_name: str,
        design_space: Any,
        mdo_formulation: Any,
        uncertain_space: ParameterSpace,
        objective_statistic_name: str,
        settings_model: Multilevel_Settings,
        minimize_objective: bool = True,
        objective_statistic_parameters: Mapping[str, Any] = READ_ONLY_EMPTY_DICT,
        mdo_formulation_settings: Mapping[str, Any] = READ_ONLY_EMPTY_DICT,
    ) -> None:
        take_over_scenario(self.solve)
        names = settings_model.model_fields_set - {"cheaper_levels", "cost"}
        self._scenario = MultilevelScenario(
            _list_levels(disciplines, mdo_formulation, settings_model),
            objective_name,
            design_space,
            uncertain_space,
            *_translate(objective_statistic_name, objective_statistic_parameters),
            maximize_objective=not minimize_objective,
            **{name: getattr(settings_model, name) for name in names},
        )
        super().__init__(
            disciplines,
            objective_name,
            design_space,
            mdo_formulation,
            uncertain_space,
            objective_statistic_name,
            settings_model,
            minimize_objective,
            objective_statistic_parameters,
            mdo_formulation_settings,
        )
        self._objective_name = self.optimization_problem.objective.name.lstrip("-")

    @property
    def statistics(self) -> MultilevelStatistics | None:
        """The statistics at the optimum, once the scenario is executed."""
        return self._scenario.statistics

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
        """Bound a statistic."""
        name, arguments = _translate(statistic_name, statistic_parameters)
        bound = constraint_type, constraint_name, value, positive
        super().add_constraint(
            output_name, statistic_name, *bound, **statistic_parameters
        )
        scenario = self._scenario
        count = len(self._scenario._measures)
        scenario.add_constraint(output_name, name, *bound, **arguments)
        function = self.optimization_problem.constraints[-1]
        scenario._declared.append((function, scenario._measures[count:]))

    def add_observable(
        self, output_names: str | Sequence[str], *_: Any, **__: Any
    ) -> None:
        """Keep more outputs, whose statistics at the optimum are in :attr:`statistics`."""
        self._scenario.add_observable(output_names)

    def solve(self, problem: Any, algo_name: str, **settings: Any) -> Any:
        """Solve the scenario's problem as it now stands, and give it the history."""
        name = problem.objective.name
        is_negated = (len(name) - len(name.lstrip("-"))) % 2
        if (
            name.lstrip("-") != self._objective_name
            or is_negated == problem.minimize_objective
        ):
            msg = (
                f'The objective of the problem has been replaced by "{name}", but it must '
                "be the scenario's statistic. To change its sense, set minimize_objective."
            )
            raise ValueError(msg)
        model = settings.pop("settings_model", None)
        settings["algo_name"] = algo_name
        result = self._scenario._solve_problem(problem, model, settings)
        self._objective_name = problem.objective.name.lstrip("-")
        return result
